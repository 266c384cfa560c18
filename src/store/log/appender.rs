//! The LogAppender: the thread that writes batches and acknowledges them by advancing a counter.
//!
//! Waking it costs more than copying a small batch into the page cache does. So while writes are quick, a batch that
//! needs no sync is written by the thread that has made it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use parking_lot::Mutex;

use super::batch::Batch;
use super::writable::PREWRITE;
use crate::store::error::Result;
use crate::store::options::SyncPolicy;
use crate::store::runtime::{Instant, Signal};
use crate::store::shared::Shared;
use crate::store::types::Seq;

/// Past this size, the next batch is better formed while this one is written.
const MAX_DIRECT_BATCH: usize = 2 << 20;
/// After a write has taken this long, all batches go to the appender thread until no write has been slow for a while.
const SLOW_WRITE: Duration = Duration::from_millis(20);
const SLOW_SPELL: Duration = Duration::from_secs(10);

pub struct LogAppender {
    queue: ArrayQueue<Arc<Batch>>,
    work: Signal,
    acknowledged: AtomicU64,
    refused: AtomicBool,
    /// The batch for which the writer has stopped spinning, and wants to be woken.
    awaited: AtomicU64,
    last_slow_write: Mutex<Option<Instant>>,
}

/// What became of a batch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Waiting,
    Acknowledged,
    Refused,
}

impl LogAppender {
    pub fn new(acknowledged: Seq) -> LogAppender {
        LogAppender {
            // One batch is written while the next is formed, so a second place would never be used.
            queue: ArrayQueue::new(1),
            work: Signal::default(),
            acknowledged: AtomicU64::new(acknowledged.0),
            refused: AtomicBool::new(false),
            awaited: AtomicU64::new(0),
            last_slow_write: Mutex::default(),
        }
    }

    /// Submits a batch. The previous one must have completed. This one may have completed too when the call returns.
    pub fn submit(&self, shared: &Shared, batch: &Arc<Batch>) {
        let is_light = batch.parts.len() == 1 && batch.bytes.len() <= MAX_DIRECT_BATCH;
        let is_disk_quick = || self.last_slow_write.lock().is_none_or(|when| when.elapsed() > SLOW_SPELL);
        if is_light && shared.tunables.sync() != SyncPolicy::Always && is_disk_quick() {
            return self.answer(shared, batch.end.seq, self.write(shared, batch));
        }
        assert!(self.queue.push(batch.clone()).is_ok(), "a batch was submitted before the last was answered");
        self.work.raise();
    }

    pub fn outcome(&self, last: Seq) -> Outcome {
        if self.acknowledged.load(SeqCst) >= last.0 {
            Outcome::Acknowledged
        } else if self.refused.load(SeqCst) {
            Outcome::Refused
        } else {
            Outcome::Waiting
        }
    }

    /// Asks for a wake-up when the batch completes. The caller must look at the outcome once more afterwards.
    pub fn request_wake(&self, last: Seq) {
        self.awaited.store(last.0, SeqCst);
    }

    pub fn wake(&self) {
        self.work.raise();
    }

    pub fn run(&self, shared: &Shared) {
        loop {
            while let Some(batch) = self.queue.pop() {
                let last = batch.end.seq;
                let written = self.append(shared, &batch);
                // The writer takes the buffer back once it sees the answer.
                drop(batch);
                self.answer(shared, last, written);
                if self.awaited.load(SeqCst) == last.0 {
                    shared.wake_writer();
                }
            }
            if shared.is_closing() {
                return;
            }
            self.work.wait();
        }
    }

    fn answer(&self, shared: &Shared, last: Seq, written: Result<()>) {
        match written {
            Ok(()) => self.acknowledged.store(last.0, SeqCst),
            Err(error) => {
                shared.stop_writing(&error);
                self.refused.store(true, SeqCst);
            }
        }
    }

    fn write(&self, shared: &Shared, batch: &Batch) -> Result<()> {
        shared.check_writable()?;
        for part in &batch.parts {
            let began = Instant::now();
            part.write(&batch.bytes)?;
            if batch.bytes.len() <= MAX_DIRECT_BATCH && began.elapsed() > SLOW_WRITE {
                *self.last_slow_write.lock() = Some(Instant::now());
            }
            if shared.syncer.note_part(&part.target) {
                sync(shared)?;
            }
        }
        shared.syncer.note_batch(batch);
        Ok(())
    }

    fn append(&self, shared: &Shared, batch: &Batch) -> Result<()> {
        self.write(shared, batch)?;
        if shared.tunables.sync() != SyncPolicy::Always {
            return Ok(());
        }
        if let Some(last) = batch.parts.last().filter(|_| batch.bytes.len() < PREWRITE as usize / 8) {
            last.target.prewrite(last.end())?;
        }
        sync(shared)
    }
}

/// The appender's one call of a sync, whether the policy asks for it or too many segments are unsynced.
fn sync(shared: &Shared) -> Result<()> {
    shared.syncer.sync(shared)
}
