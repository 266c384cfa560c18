//! Syncs what the appender has written, on a thread of its own unless the policy is `Always`.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;

use super::batch::Batch;
use super::writable::Writable;
use crate::store::error::Result;
use crate::store::options::SyncPolicy;
use crate::store::runtime::{self, Instant, Signal};
use crate::store::shared::Shared;
use crate::store::types::Seq;

const PERIOD: Duration = Duration::from_secs(1);
/// With this many segments unsynced the appender syncs them itself, which bounds open files and dirty pages.
const MAX_UNSYNCED: usize = 16;

pub struct Syncer {
    unsynced: Mutex<(Vec<Writable>, Seq)>,
    /// Held across a sync, so that no caller returns while another is still syncing its data.
    syncing: Mutex<()>,
    synced: AtomicU64,
    /// The writer is to be woken after the next sync.
    is_awaited: AtomicBool,
    work: Signal,
}

impl Syncer {
    pub fn new(synced: Seq) -> Syncer {
        Syncer {
            unsynced: Mutex::new((Vec::new(), synced)),
            syncing: Mutex::new(()),
            synced: AtomicU64::new(synced.0),
            is_awaited: AtomicBool::new(false),
            work: Signal::default(),
        }
    }

    pub fn synced(&self) -> Seq {
        Seq(self.synced.load(Acquire))
    }

    /// Notes that part of a batch has been written. Returns true if the caller should sync before it writes more.
    pub fn note_part(&self, target: &Writable) -> bool {
        let (segments, _) = &mut *self.unsynced.lock();
        if segments.last().is_none_or(|last| last.segment.id != target.segment.id) {
            segments.push(target.clone());
        }
        segments.len() >= MAX_UNSYNCED
    }

    /// Notes that all parts of a batch have been written.
    pub fn note_batch(&self, batch: &Batch) {
        let before = std::mem::replace(&mut self.unsynced.lock().1, batch.end.seq);
        assert!(before < batch.end.seq, "batches reach the log in the order of their sequence numbers");
        if batch.parts.len() > 1 {
            self.work.raise();
        }
    }

    /// Syncs every batch that was written before the call. A failure is final: the kernel may have dropped the
    /// pages, and a second sync would then succeed without them.
    #[track_caller]
    pub fn sync(&self, shared: &Shared) -> Result<()> {
        let _one_at_a_time = runtime::lock(&self.syncing);
        shared.check_writable()?;
        let (segments, written) = {
            let (segments, written) = &mut *self.unsynced.lock();
            (std::mem::take(segments), *written)
        };
        for segment in &segments {
            segment.sync().inspect_err(|error| shared.stop_writing(error))?;
        }
        // All segments but the last are finished, and can be closed. One batch may have more parts than there are
        // descriptors.
        for full in segments.iter().rev().skip(1) {
            full.close();
        }
        let before = self.synced.swap(written.0, Release);
        assert!(before <= written.0, "what is synced stays synced");
        Ok(())
    }

    pub fn wake(&self) {
        self.work.raise();
    }

    pub fn request(&self) {
        self.is_awaited.store(true, Release);
        self.wake();
    }

    pub fn run(&self, shared: &Shared) {
        let mut last = Instant::now();
        while !shared.is_closing() {
            let is_woken = self.work.wait_for(PERIOD.saturating_sub(last.elapsed()));
            last = Instant::now();
            let is_awaited = self.is_awaited.swap(false, AcqRel);
            let due = is_woken || is_awaited || shared.tunables.sync() != SyncPolicy::Never;
            if due && !shared.is_closing() && self.sync(shared).is_err() {
                return;
            } else if is_awaited {
                shared.wake_writer();
            }
        }
    }
}
