//! Downloads: a very long string, copied into a buffer a slice at a time by several tries of one command.
//!
//! Other statements run between the tries. The chunks that they change are noted, and the last try copies those again.
//! So the result is the string as it is at that moment.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{CHUNK, SLICE};
use crate::keyspace::{Found, Key, Keyspace, Result};

/// After this many starts the string is evidently replaced faster than it can be copied, and is copied at once.
const MAX_STARTS: u32 = 4;
/// Room for what may follow the string in its buffer, so that the buffer need not move.
const SLACK: usize = 64 << 10;

#[derive(Default)]
pub struct Download {
    source: Option<Arc<Source>>,
    /// The bytes that have been copied follow `margin` unused ones.
    buffer: Vec<u8>,
    margin: usize,
    starts: u32,
}

pub struct Source {
    body: u64,
    start: usize,
    changed_chunks: Mutex<BTreeSet<usize>>,
}

pub type Downloads = Vec<Weak<Source>>;

impl Keyspace {
    /// Copies the next slice of `range`, which lies within a large string. Once that is complete, it returns a buffer
    /// and where the bytes start in it. That is `margin` as it was at the first slice.
    pub fn download(
        &mut self,
        download: &mut Download,
        (key, found): (Key, &Found),
        range: Range<usize>,
        margin: usize,
    ) -> Result<Option<(Vec<u8>, usize)>> {
        let body = self.open_string(key, found)?.body.id();
        let is_current = |source: &Arc<Source>| {
            (source.body, source.start) == (body, range.start)
                && download.buffer.len() - download.margin <= range.len()
                && self.downloads.iter().any(|active| active.as_ptr() == Arc::as_ptr(source))
        };
        let source = match download.source.clone().filter(is_current) {
            Some(source) => source,
            None => {
                let source = Arc::new(Source { body, start: range.start, changed_chunks: Mutex::default() });
                self.downloads.retain(|active| active.strong_count() > 0);
                self.downloads.push(Arc::downgrade(&source));
                let mut buffer = Vec::with_capacity(margin + range.len() + SLACK);
                buffer.resize(margin, 0);
                *download = Download { source: Some(source.clone()), buffer, margin, starts: download.starts + 1 };
                source
            }
        };
        let Download { buffer, margin, starts, .. } = download;
        let copied = buffer.len();
        let from = range.start + copied - *margin;
        let to = if *starts < MAX_STARTS { range.end.min(from + SLICE) } else { range.end };
        self.copy_string(key, found, from..to, buffer).inspect_err(|_| buffer.truncate(copied))?;
        if to < range.end {
            return Ok(None);
        }
        let mut changed = source.changed_chunks.lock();
        while let Some(&number) = changed.first() {
            let part = range.start.max(number * CHUNK)..range.end.min((number + 1) * CHUNK);
            if !part.is_empty() {
                let bytes = self.read_string_range(key, found, part.clone())?;
                buffer[*margin + part.start - range.start..][..part.len()].copy_from_slice(&bytes);
            }
            changed.pop_first();
        }
        self.engine.observe_all();
        download.source = None;
        Ok(Some((std::mem::take(buffer), *margin)))
    }

    /// Tells the downloads of a body that the bytes of `range` may change.
    #[inline]
    pub(super) fn note_change(&mut self, body: u64, range: Range<usize>) {
        self.downloads.retain(|active| {
            let Some(source) = active.upgrade() else { return false };
            if source.body == body {
                source.changed_chunks.lock().extend(range.start / CHUNK..range.end.div_ceil(CHUNK));
            }
            true
        });
    }
}
