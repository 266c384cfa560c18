//! The state and requests that the writer and the compactor exchange.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use parking_lot::Mutex;

use crate::store::error::{Error, Result};
use crate::store::memory::heat::Candidate;
use crate::store::runtime::{self, Signal};
use crate::store::shared::Shared;
use crate::store::types::Seq;

const MAX_PROMOTIONS: usize = 1 << 17;

#[derive(Default)]
pub struct Inbox {
    work: Signal,
    promotions: Mutex<Vec<Candidate>>,
    checkpoint_request: Mutex<Option<CheckpointRequest>>,
    /// Dead bytes pile up faster than they are reclaimed, so writers may log only as compaction lets them.
    pub is_behind: AtomicBool,
    /// While it is behind, writers wait once the count of appended bytes has reached this.
    ration: AtomicU64,
    /// The sequence number up to which the writes had left nothing to reclaim on a full disk. 0 if that has not
    /// happened.
    exhausted_at: AtomicU64,
    /// The last step failed for a reason other than lack of space, so no space will be freed for now.
    pub is_failing: AtomicBool,
    /// Little has been written for a while, so space and quick reads matter more than the bytes that they cost.
    pub is_idle: AtomicBool,
    /// Writers are going about as fast as one core can demote and compress, or often wait for it.
    pub is_pressed: AtomicBool,
    /// Writers wait for demotion once the count of appended bytes has reached this. 0 is no limit.
    write_limit: AtomicU64,
}

pub struct CheckpointRequest {
    pub done: Sender<Result<()>>,
    /// The store is closing, so work after this checkpoint would be thrown away.
    pub is_last: bool,
}

impl Inbox {
    pub fn wake(&self) {
        self.work.raise();
    }

    pub fn wait_for(&self, timeout: Duration) {
        self.work.wait_for(timeout);
    }

    /// Lets writers log `bytes` more, or any amount.
    pub fn limit_writes(&self, shared: &Shared, bytes: Option<u64>) {
        let was_holding = self.holds_writers(shared);
        self.write_limit.store(bytes.map_or(0, |bytes| shared.meters.appended.get() + bytes), Relaxed);
        if was_holding {
            shared.wake_writer();
        }
    }

    /// Lets writers log `bytes` more, however far behind compaction is.
    pub fn ration_writes(&self, shared: &Shared, bytes: u64) {
        let was_holding = self.holds_writers(shared);
        self.ration.store(shared.meters.appended.get() + bytes, Relaxed);
        if was_holding {
            shared.wake_writer();
        }
    }

    pub fn limits_writes(&self) -> bool {
        self.write_limit.load(Relaxed) != 0
    }

    pub fn holds_writers(&self, shared: &Shared) -> bool {
        let appended = shared.meters.appended.get();
        self.is_behind.load(Relaxed) && appended >= self.ration.load(Relaxed)
            || (1..=appended).contains(&self.write_limit.load(Relaxed))
    }

    /// Queues the candidates for promotion, unless too many are waiting.
    pub fn offer_promotions(&self, candidates: &mut Vec<Candidate>) -> bool {
        let mut waiting = self.promotions.lock();
        let has_room = waiting.len() < MAX_PROMOTIONS;
        if has_room {
            waiting.append(candidates);
            self.wake();
        }
        has_room
    }

    pub fn take_promotions(&self) -> Vec<Candidate> {
        std::mem::take(&mut self.promotions.lock())
    }

    /// Takes back the candidates that promotion has not reached.
    pub fn return_promotions(&self, candidates: &[Candidate]) {
        self.promotions.lock().extend_from_slice(candidates);
    }

    pub fn promotions_waiting(&self) -> usize {
        self.promotions.lock().len()
    }

    /// Waits for a checkpoint that includes every table queued so far.
    pub fn checkpoint(&self, shared: &Shared, is_last: bool) -> Result<()> {
        let (done, answer) = mpsc::channel();
        *self.checkpoint_request.lock() = Some(CheckpointRequest { done, is_last });
        self.wake();
        receive(shared, &answer)?
    }

    pub fn take_checkpoint_request(&self) -> Option<CheckpointRequest> {
        self.checkpoint_request.lock().take()
    }

    pub fn note_exhausted(&self, shared: &Shared, settled: Seq) {
        if self.exhausted_at.swap(settled.next().0, Relaxed) != settled.next().0 {
            shared.wake_writer();
        }
    }

    pub fn forget_exhaustion(&self) {
        self.exhausted_at.store(0, Relaxed);
    }

    pub fn is_exhausted_since(&self, seq: Seq) -> bool {
        self.exhausted_at.load(Relaxed) > seq.0
    }
}

/// Waits for another thread's answer, unless the store fails or closes first.
pub fn receive<T>(shared: &Shared, answer: &Receiver<T>) -> Result<T> {
    loop {
        match runtime::receive(answer, Duration::from_millis(20)) {
            Ok(answer) => return Ok(answer),
            Err(RecvTimeoutError::Timeout) if !shared.is_closing() => shared.check_writable()?,
            Err(_) => return shared.check_writable().and(Err(Error::Stopped("the store is closing".into()))),
        }
    }
}
