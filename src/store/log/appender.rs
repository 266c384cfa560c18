//! The LogAppender: the thread that writes batches and acknowledges them by advancing a counter.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_queue::ArrayQueue;

use super::batch::Batch;
use crate::store::error::Result;
use crate::store::options::SyncPolicy;
use crate::store::runtime::Signal;
use crate::store::shared::Shared;
use crate::store::types::Seq;

pub struct LogAppender {
    queue: ArrayQueue<Arc<Batch>>,
    work: Signal,
    acknowledged: AtomicU64,
    refused: AtomicBool,
    /// The batch for which the writer has stopped spinning, and wants to be woken.
    awaited: AtomicU64,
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
        }
    }

    pub fn submit(&self, batch: Arc<Batch>) {
        assert!(self.queue.push(batch).is_ok(), "a batch was submitted before the last was answered");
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

    /// Asks for a wake-up when the batch is answered. The caller must look at the outcome once more afterwards.
    pub fn request_wake(&self, last: Seq) {
        self.awaited.store(last.0, SeqCst);
    }

    pub fn wake(&self) {
        self.work.raise();
    }

    pub fn run(&self, shared: &Shared) {
        loop {
            while let Some(batch) = self.queue.pop() {
                let (last, written) = (batch.end.seq, append(shared, &batch));
                // The writer takes the buffer back once it sees the answer.
                drop(batch);
                match written {
                    Ok(()) => self.acknowledged.store(last.0, SeqCst),
                    Err(error) => {
                        shared.stop_writing(&error);
                        self.refused.store(true, SeqCst);
                    }
                }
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
}

fn append(shared: &Shared, batch: &Batch) -> Result<()> {
    shared.check_writable()?;
    batch.write()?;
    let behind = shared.syncer.note_written(batch);
    if behind || shared.tunables.sync() == SyncPolicy::Always {
        shared.syncer.sync(shared)?;
    }
    Ok(())
}
