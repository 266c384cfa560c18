//! Uploads: the chunks of a very long string, written a slice at a time before the statement that stores it.
//!
//! Until then the body belongs to a generation that no database has. So no client can see it, and after a crash, or
//! once its [`Upload`] has been dropped, it is freed as the large values of a flushed database are.

use std::sync::{Arc, Weak};

use super::SLICE;
use crate::keyspace::body::Body;
use crate::keyspace::layout::{self, PARTS};
use crate::keyspace::{Key, Keyspace, Result};
use crate::store::Deadline;

/// The generation that owns the bodies of uploads.
const GENERATION: u64 = u64::MAX;

#[derive(Default)]
pub struct Upload {
    /// `None` until it has been started.
    target: Option<Arc<Target>>,
    written: usize,
    pub starts: u32,
}

struct Target {
    body: u64,
    len: usize,
}

#[derive(Default)]
pub struct Uploads {
    active: Vec<Weak<Target>>,
    /// The body that holds the string at this address and of this length, for the running statement.
    offered: Option<(u64, (usize, usize))>,
}

fn identity(value: &[u8]) -> (usize, usize) {
    (value.as_ptr().addr(), value.len())
}

impl Uploads {
    /// Returns true if the body with this id is still being written, or waits for its statement.
    pub fn is_active(&self, id: u64) -> bool {
        self.active.iter().filter_map(Weak::upgrade).any(|active| active.body == id)
    }
}

impl Keyspace {
    /// Writes the next slice of `value` within the current statement, which must add data and be kept unless this fails.
    /// Returns true if all of `value` had been written already.
    pub fn upload(&mut self, upload: &mut Upload, value: &[u8]) -> Result<bool> {
        let is_listed = |target: &&Arc<Target>| self.uploads.active.iter().any(|it| it.as_ptr() == Arc::as_ptr(target));
        let Some(id) = upload.target.as_ref().filter(is_listed).map(|target| target.body) else {
            let id = self.engine.last().next().0;
            self.engine.put(&layout::owner_key(GENERATION, id), &[], 0, Deadline::NEVER)?;
            let target = Arc::new(Target { body: id, len: value.len() });
            self.uploads.active.push(Arc::downgrade(&target));
            *upload = Upload { target: Some(target), written: 0, starts: upload.starts + 1 };
            return Ok(false);
        };
        let end = value.len().min(upload.written + SLICE);
        for (name, part) in self.parts_for(upload.written, &value[upload.written..end]) {
            self.engine.put(&layout::join(&[&[PARTS], &id.to_be_bytes(), &name]), part, 0, Deadline::NEVER)?;
        }
        Ok(std::mem::replace(&mut upload.written, end) == end)
    }

    /// Lets the next statement store `value`, which has been uploaded, without writing it again. The offer must be
    /// withdrawn before `value` is moved or dropped.
    pub fn offer_upload(&mut self, upload: &Upload, value: &[u8]) {
        self.uploads.offered = upload.target.as_ref().map(|target| (target.body, identity(value)));
    }

    /// The lengths of the strings that are being uploaded, together.
    pub fn uploading_bytes(&self) -> usize {
        self.uploads.active.iter().filter_map(Weak::upgrade).map(|target| target.len).sum()
    }

    pub fn withdraw_upload(&mut self) {
        self.uploads.offered = None;
    }

    /// Gives `key` the body that has been offered for `value`, if there is one.
    pub(super) fn adopt_upload<'a>(&mut self, key: Key<'a>, value: &[u8]) -> Result<Option<Body<'a>>> {
        let Some((id, _)) = self.uploads.offered.filter(|offered| offered.1 == identity(value)) else {
            return Ok(None);
        };
        self.engine.delete(&layout::owner_key(GENERATION, id))?;
        self.own_body(key, id).map(Some)
    }

    /// Has the bodies of the uploads that have been dropped freed, unless they have been adopted.
    pub(in crate::keyspace) fn sweep_uploads(&mut self) {
        let before = self.uploads.active.len();
        self.uploads.active.retain(|target| target.strong_count() > 0);
        self.maintenance.has_no_orphans &= self.uploads.active.len() == before;
    }

    /// Makes all uploads and downloads start again, since what they have written or read may be gone.
    pub(in crate::keyspace) fn restart_slices(&mut self) {
        self.downloads.clear();
        self.maintenance.has_no_orphans &= self.uploads.active.is_empty();
        self.uploads = Uploads::default();
    }
}
