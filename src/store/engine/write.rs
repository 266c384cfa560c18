//! The write path: statements, group commit and acknowledgements.
//!
//! All statements since the last commit form one batch, which is written, and synced, as one. While the appender is
//! busy with a batch, the next one grows.

use std::time::Duration;

use super::Engine;
use super::pending::InFlight;
use crate::store::error::{Error, Result};
use crate::store::hash::KeyHash;
use crate::store::log::appender::Outcome;
use crate::store::log::record::{Header, Kind};
use crate::store::log::space::Purpose;
use crate::store::options::SyncPolicy;
use crate::store::runtime::{self, Instant};
use crate::store::table::Recent;
use crate::store::types::{Deadline, MAX_KEY_LEN, MAX_VALUE_LEN, Seq};

/// How long the writer spins for an acknowledgement before it turns to other work.
const SPIN_TIME: Duration = Duration::from_micros(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    /// Every batch up to [`Engine::acknowledged`] is in the log.
    Fine,
    /// A batch was refused. Every write after [`Engine::acknowledged`] has been rolled back.
    Lost,
}

impl Engine {
    /// Starts a statement. One for [`Purpose::Deletion`] may use the disk's reserve.
    #[inline]
    pub fn begin(&mut self, purpose: Purpose) {
        self.purpose = purpose;
        self.pending.begin_statement(&mut self.active);
        self.heat.get_mut().settle_statement(&self.shared);
        self.cold.local.cache.get_mut().settle_statement();
    }

    /// Changes what the rest of the statement is for, and returns the earlier purpose.
    pub fn set_purpose(&mut self, purpose: Purpose) -> Purpose {
        std::mem::replace(&mut self.purpose, purpose)
    }

    #[inline]
    pub fn statement_has_writes(&self) -> bool {
        self.pending.statement_has_writes()
    }

    pub fn roll_back(&mut self) {
        self.pending.roll_back(&mut self.active);
        self.return_surplus();
        self.heat.get_mut().forget_statement();
        self.cold.local.cache.get_mut().forget_statement();
        if self.pending.is_empty() {
            self.last = self.submitted();
        }
    }

    /// Rolls back every statement since the last commit.
    pub fn abandon(&mut self) {
        self.pending.abandon(&mut self.active);
        self.transaction = None;
        self.last = self.submitted();
        self.return_surplus();
    }

    fn return_surplus(&mut self) {
        for unused in self.pending.take_surplus() {
            self.shared.provider.give_back(&self.shared, unused);
        }
    }

    #[inline]
    pub fn put(&mut self, key: &[u8], value: &[u8], tag: u8, deadline: Deadline) -> Result<()> {
        self.stage(Kind::Put, key, value, tag, deadline)
    }

    /// Overwrites the value of a put that is still in the pending batch, with one of the same length. It cannot fail,
    /// and a rollback does not undo it.
    pub fn amend(&mut self, key: &[u8], value: &[u8]) {
        let entry = self.active.get(key, KeyHash::of(key)).and_then(|recent| recent.entry);
        let index = entry.and_then(|entry| entry.address.as_staged()).expect("the put has not been committed");
        self.pending.value_mut(index).copy_from_slice(value);
    }

    /// Patches a few bytes of a value in place, which is possible only while its put is in the pending batch. `choose`
    /// is given the value, and returns the offset, the new bytes and a result. `None` means that nothing was changed. A
    /// rollback undoes the patch.
    #[inline]
    pub fn patch<T, const N: usize>(
        &mut self,
        key: &[u8],
        choose: impl FnOnce(&[u8]) -> Option<(usize, [u8; N], T)>,
    ) -> Option<T> {
        let index = self.active.get(key, KeyHash::of(key))?.entry?.address.as_staged()?;
        let (offset, bytes, result) = choose(self.pending.value(index))?;
        self.observe_all();
        self.pending.patch(index, offset, &bytes).then_some(result)
    }

    pub fn delete(&mut self, key: &[u8]) -> Result<()> {
        self.stage(Kind::Delete, key, &[], 0, Deadline::NEVER)
    }

    /// Deletes every key that starts with `prefix`, in constant time. The space is reclaimed in the background.
    pub fn delete_prefix(&mut self, prefix: &[u8]) -> Result<()> {
        self.stage(Kind::DeletePrefix, prefix, &[], 0, Deadline::NEVER)
    }

    #[inline]
    fn stage(&mut self, kind: Kind, key: &[u8], value: &[u8], tag: u8, deadline: Deadline) -> Result<()> {
        let purpose = if kind == Kind::Put { self.purpose } else { Purpose::Deletion };
        if self.pending.is_empty() && self.stamp.is_some() {
            self.stage_stamp(purpose)?;
        }
        self.shared.check_writable()?;
        assert!(!self.is_snapshot, "a snapshot is only read");
        if key.len() > MAX_KEY_LEN {
            return Err(Error::TooLarge { what: "key", limit: MAX_KEY_LEN });
        } else if value.len() > MAX_VALUE_LEN {
            return Err(Error::TooLarge { what: "value", limit: MAX_VALUE_LEN });
        }
        self.admit_record(purpose, value.len())?;
        let seq = self.last.next();
        let header = Header { kind, seq, tag, deadline, key_len: key.len() as u16, value_len: value.len() as u32 };
        let hash = KeyHash::of(key);
        let staged = || self.active.get(key, hash)?.entry?.address.as_staged();
        if kind == Kind::Put && staged().is_some_and(|index| self.pending.overwrite(index, &header, value)) {
            self.observe_all();
            return Ok(());
        }
        let shared = &*self.shared;
        let take =
            |size| shared.provider.take(shared, size, self.bounds.entitlement(shared, purpose, self.acknowledged.seq));
        let reach = self.pending.reserve(header.size(), take)?;
        let item = if kind == Kind::DeletePrefix {
            self.active.prefixes.insert(key, seq);
            self.cold.local.cache.get_mut().forget_prefix(key);
            None
        } else {
            self.cold.local.cache.get_mut().forget_row(hash);
            let entry = (kind == Kind::Put).then(|| header.entry(self.pending.next_address()));
            Some(self.active.set(key, hash, Recent { seq, entry }))
        };
        self.pending.push(header, key, value, item, reach);
        self.last = seq;
        self.observe_all();
        Ok(())
    }

    /// Makes the next record's number greater than `seq`, for a caller whose data holds numbers from another store.
    /// It lasts only if that record is committed.
    pub fn skip_to(&mut self, seq: Seq) {
        self.last = self.last.max(seq);
    }

    /// The sequence number of the latest write. Once it is acknowledged, everything written so far is.
    #[inline]
    pub fn last(&self) -> Seq {
        self.last
    }

    #[inline]
    pub fn acknowledged(&self) -> Seq {
        self.acknowledged.seq
    }

    /// The sequence number up to which writes would survive a power cut.
    pub fn synced(&self) -> Seq {
        self.shared.syncer.synced()
    }

    /// Requests a sync of everything acknowledged, whatever the policy. The waker is called when it completes.
    pub fn request_sync(&self) {
        if self.synced() < self.acknowledged() {
            self.shared.syncer.request();
        }
    }

    /// The last sequence number submitted to the log. Later records are in the pending batch.
    #[inline]
    pub fn submitted(&self) -> Seq {
        self.in_flight.as_ref().map_or(self.acknowledged.seq, |sent| sent.batch.end.seq)
    }

    /// Returns true if a batch is pending and the appender is idle.
    pub fn can_commit(&self) -> bool {
        self.in_flight.is_none() && (!self.pending.is_empty() || self.bounds.must_roll_over)
    }

    pub fn has_unacknowledged(&self) -> bool {
        self.in_flight.is_some() || !self.pending.is_empty()
    }

    /// Hands the batch to the appender, unless it is still busy with the last, and spins briefly for the answer.
    /// If that is not enough, the waker is called when the answer comes.
    pub fn commit(&mut self) -> Progress {
        if self.poll() == Progress::Lost {
            return Progress::Lost;
        }
        if self.in_flight.is_some() {
            return Progress::Fine;
        }
        let rolls_over = self.bounds.must_roll_over && self.prepare_roll_over();
        if self.pending.is_empty() && !rolls_over {
            return Progress::Fine;
        }
        self.settle_stamp();
        self.last = self.last.next();
        let appender = &self.shared.appender;
        let last = self.last;
        let sent =
            self.pending.commit(&mut self.active, self.acknowledged, last, self.shared.syncer.synced(), rolls_over);
        appender.submit(&self.shared, &sent.batch);
        self.in_flight = Some(sent);
        // A sync outlasts any spin, and the time is better spent on the next batch.
        if appender.outcome(last) == Outcome::Waiting && self.shared.tunables.sync() != SyncPolicy::Always {
            let began = Instant::now();
            while appender.outcome(last) == Outcome::Waiting && began.elapsed() < SPIN_TIME {
                runtime::yield_now();
            }
        }
        if appender.outcome(last) == Outcome::Waiting {
            appender.request_wake(last);
        }
        self.poll()
    }

    /// Returns true if the next batch can move on to a new segment.
    #[cold]
    fn prepare_roll_over(&mut self) -> bool {
        let shared = &*self.shared;
        self.bounds.must_roll_over = false;
        let take = |size| shared.provider.take(shared, size, Purpose::Deletion);
        let is_ready = shared.failure().is_none() && self.pending.reserve_next(take).is_ok();
        if is_ready {
            self.bounds.postpone_verdict(self.last.next());
        }
        is_ready
    }

    /// Collects the results of the other threads. It must not be called in the middle of a statement.
    pub fn poll(&mut self) -> Progress {
        assert!(self.transaction.is_none(), "a transaction sees no change but its own");
        self.last_checked.set(None);
        let mut progress = Progress::Fine;
        if let Some(sent) = &self.in_flight {
            let outcome = self.shared.appender.outcome(sent.batch.end.seq);
            match (outcome, self.in_flight.take_if(|_| outcome != Outcome::Waiting)) {
                (Outcome::Acknowledged, Some(sent)) => self.accept(sent),
                (_, Some(sent)) => {
                    self.abandon();
                    for record in sent.records.iter().rev() {
                        record.undo(&mut self.active);
                    }
                    self.last = self.acknowledged.seq;
                    progress = Progress::Lost;
                }
                (_, None) => {}
            }
        }
        self.refresh();
        self.regulate();
        progress
    }

    fn accept(&mut self, sent: InFlight) {
        let shared = &*self.shared;
        let end = sent.batch.end;
        assert!(end.seq > self.acknowledged.seq && end.seq <= self.last, "batches are acknowledged in order");
        let mut accepted = 0;
        for record in &sent.records {
            let header = &record.header;
            self.active.note_replaced(record.item.and_then(|item| item.1), header.seq);
            if let Some(address) = record.address.filter(|_| header.kind != Kind::Put) {
                self.active.stats.note_tombstone(address.segment, header.size(), header.seq);
            }
            accepted += u64::from(header.key_len) + u64::from(header.value_len);
        }
        for part in &sent.batch.parts {
            let segment = &part.target.segment;
            assert!(!segment.is_sealed(), "a sealed segment is never written");
            assert!(part.end() <= segment.capacity(), "a batch lies within the room that was reserved for it");
            let is_first = segment.is_empty();
            segment.set_length(part.end());
            if !part.link.is_empty() {
                segment.set_age(shared.next_age());
                segment.seal(end.seq);
                shared.note_sealed(segment);
            } else if is_first {
                shared.note_segment_change();
            }
        }
        shared.meters.accepted.add(accepted);
        shared.meters.appended.add(end.logged - self.acknowledged.logged);
        self.acknowledged = end;
        if sent.batch.parts.len() > 1 {
            self.measure_tables();
            self.limit_tables();
        }
        self.pending.recycle(sent);
        self.return_surplus();
    }

    /// Commits, and waits for the acknowledgement however long it takes.
    pub fn flush(&mut self) -> Result<()> {
        while self.has_unacknowledged() {
            if self.commit() == Progress::Lost {
                return self.shared.check_writable();
            }
            if self.in_flight.is_some() {
                self.wait_for_news();
            }
        }
        Ok(())
    }
}
