//! The five "Rules at a bound" of `docs/architecture.md`, checked on a small simulated disk. A seed decides everything,
//! the order of the threads included.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

use super::{
    Admission, Change, Db, Deadline, Error, Growth, Intent, Key, Keyspace, Lfu, Order, Policy, Progress, Result,
};
use crate::store::tests::{SimDisk, for_seeds, open_engine, sealed_segments, sim, sound_contents};
use crate::store::{self, Instant, Options, SyncPolicy};

/// No request may wait longer, in simulated time.
const STUCK: Duration = Duration::from_secs(30);
/// The segment provider frees what an ended snapshot has held at its next turn, and excuses those bytes until then.
const RELEASE_TIME: Duration = Duration::from_millis(200);
const MAX_BATCH: usize = 3 << 20;
const LFU: Order = Order::LeastFrequentlyUsed(Lfu { log_factor: 10, decay_minutes: 1 });

#[derive(Clone)]
enum Write {
    Set(Vec<u8>, Vec<u8>, Deadline),
    /// Sets a string in chunks, as a large value.
    SetLarge(Vec<u8>, Vec<u8>, Deadline),
    Delete(Vec<u8>),
    Flush,
}

/// A keyspace, driven as the server drives it, and what it should hold.
struct Run {
    random: Rng,
    disk: SimDisk,
    options: Options,
    policy: Option<Policy>,
    /// `max_disk`, or else the size of the disk.
    bound: u64,
    keys: Keyspace,
    model: BTreeMap<Vec<u8>, (Vec<u8>, Deadline)>,
    snapshot: Option<Keyspace>,
    last_tick: Instant,
    /// How many keys had been evicted when the request was first tried. Until then, earlier writes are the cause.
    evicted_before_try: Option<u64>,
    /// When there last was a snapshot under `max_disk`.
    snapshot_seen: Option<Instant>,
    /// The bound has been lowered, or a snapshot has held room, and the directory has not been back within it since.
    may_exceed: bool,
    /// How many keys may be unreadable.
    harmed: usize,
    refusals: u64,
}

fn key(name: &[u8]) -> Key<'_> {
    Key { db: Db(0), name }
}

fn start(disk: &SimDisk, options: &Options, policy: Option<Policy>) -> Keyspace {
    let mut keys = Keyspace::on(open_engine(disk, options).unwrap(), 1).unwrap();
    keys.set_eviction(policy);
    keys.changes.is_propagating = true;
    keys
}

impl Run {
    fn new(seed: u64) -> Run {
        let mut random = Rng::with_seed(seed);
        let orders =
            [None, Some(Order::LeastRecentlyUsed), Some(LFU), Some(Order::Random), Some(Order::NearestDeadline)];
        let policy = orders[seed as usize % orders.len()]
            .map(|order| Policy { order, is_volatile: order == Order::NearestDeadline || random.bool() });
        let bound = random.u64(300 << 10..800 << 10);
        let is_real = random.u32(..3) == 0;
        let disk = if is_real { SimDisk::with_capacity(bound) } else { SimDisk::default() };
        let options = Options {
            sync: SyncPolicy::EverySecond,
            memory_budget: Some(4 << 20),
            max_disk: Some(bound).filter(|_| !is_real),
            segment_size: 1 << random.u32(12..14),
            node_size: [256, 1024][random.usize(..2)],
            index_segments: random.usize(1..3),
            max_open_files: 4,
            evicts: policy.is_some(),
            max_batch: Some(MAX_BATCH),
            hot_limit: (seed % 2 == 1).then_some(bound / 16),
            ..Options::default()
        };
        Run {
            keys: start(&disk, &options, policy),
            random,
            disk,
            options,
            policy,
            bound,
            model: BTreeMap::new(),
            snapshot: None,
            last_tick: Instant::now(),
            evicted_before_try: None,
            snapshot_seen: None,
            may_exceed: false,
            harmed: 0,
            refusals: 0,
        }
    }

    fn absorb_changes(&mut self) {
        for change in self.keys.changes.iter() {
            if let Change::Dropped(key) = change {
                let (_, deadline) = self.model.remove(key.name).expect("a key was dropped twice");
                let may_evict = self.policy.is_some_and(|policy| deadline.is_set() || !policy.is_volatile);
                assert!(may_evict || self.keys.has_passed(deadline), "a key was evicted against the policy");
            }
        }
        self.keys.changes.clear();
    }

    /// What the server does between two requests.
    fn turn(&mut self) {
        if self.last_tick.elapsed() >= Duration::from_millis(100) {
            self.last_tick = Instant::now();
            self.keys.tick();
            self.snapshot.take_if(|_| self.keys.engine().needs_snapshots_ended());
        }
        self.keys.run_maintenance();
        self.absorb_changes();
        assert_eq!(self.keys.commit(), Progress::Fine);
        assert_eq!(self.keys.poll(), Progress::Fine);
        for (_, fetched) in self.keys.take_fetched() {
            self.keys.resume_maintenance(fetched);
        }
        assert_eq!(self.keys.engine().failure(), None);
        let used = self.disk.used();
        // Deletions and compaction may pass `max_disk`, but are slowed so that they do not get far.
        // Compaction also goes on while a large write takes the segments that it has been granted, up to its next checkpoint.

        // So does demotion, whose tables take space before its segments free any.
        let share = if self.options.hot_limit.is_some() { 32 } else { 64 };
        let limit = self.bound + 4 * u64::from(self.options.segment_size) + self.bound / share;
        if self.snapshot.is_some() && self.options.max_disk.is_some() {
            self.snapshot_seen = Some(Instant::now());
        }
        let is_releasing = self.snapshot_seen.is_some_and(|seen| seen.elapsed() < RELEASE_TIME);
        assert!(
            used <= limit || self.may_exceed || is_releasing,
            "the directory takes {used} bytes of {}: {:?}",
            self.bound,
            self.keys.engine().disk_space()
        );
    }

    fn wait_until(&mut self, what: &str, is_done: impl Fn(&mut Run) -> bool) {
        let began = Instant::now();
        loop {
            self.turn();
            if is_done(self) {
                return;
            }
            assert!(began.elapsed() < STUCK, "never happened: {what}: {:?}", self.keys.engine().disk_space());
            sim::pass(Duration::from_millis(2));
        }
    }

    fn apply(&mut self, write: &Write) -> Result<()> {
        let keys = &mut self.keys;
        keys.begin(if matches!(write, Write::Set(..) | Write::SetLarge(..)) { Intent::Grow } else { Intent::Shrink });
        match write {
            Write::Set(name, value, deadline) => {
                let old = keys.lookup(key(name))?;
                keys.set_string(key(name), old, value, *deadline)
            }
            Write::SetLarge(name, value, deadline) => {
                let old = keys.lookup(key(name))?;
                keys.set_string(key(name), old, &[], *deadline)?;
                let empty = keys.peek(key(name))?;
                keys.write_string_range(key(name), empty, 0, value).map(drop)
            }
            Write::Delete(name) => keys.delete(key(name)).map(drop),
            Write::Flush => keys.flush_all(),
        }
    }

    /// Returns `None` if the transaction has to wait.
    fn try_transaction(&mut self, writes: &[Write]) -> Option<Result<()>> {
        self.keys.advance_clock();
        self.evicted_before_try.get_or_insert(self.keys.counters.evicted);
        self.keys.touches = true;
        self.keys.begin_transaction();
        for write in writes {
            match self.apply(write) {
                Ok(()) => self.keys.finish(),
                Err(error) => {
                    assert!(self.keys.engine().is_transaction_doomed(), "{error}");
                    self.keys.roll_back();
                }
            }
        }
        self.keys.touches = false;
        // Each key that it has found expired, it has also written.
        self.keys.changes.clear();
        match self.keys.end_transaction(false) {
            Ok(()) => Some(Ok(())),
            Err(aborted) if self.keys.demand_room(&aborted) => None,
            Err(aborted) => Some(Err(aborted.error.into())),
        }
    }

    fn request(&mut self, writes: &[Write]) -> Result<()> {
        let adds_data = writes.iter().any(|write| matches!(write, Write::Set(..) | Write::SetLarge(..)));
        let asked_at = self.keys.engine().last();
        let began = Instant::now();
        loop {
            self.wait_until("admission", |run| run.keys.engine().admission() != Admission::Wait);
            match if adds_data { self.keys.admit_growth(asked_at) } else { Growth::Allowed } {
                Growth::Refused => return Err(store::Error::Full.into()),
                Growth::Waits => {}
                Growth::Allowed => match self.try_transaction(writes) {
                    Some(Ok(())) => break,
                    Some(refusal) => return refusal,
                    None => {}
                },
            }
            assert!(began.elapsed() < STUCK, "a request is stuck: {:?}", self.keys.engine().disk_space());
            sim::pass(Duration::from_millis(1));
        }
        for write in writes.iter().cloned() {
            match write {
                Write::Set(name, value, deadline) | Write::SetLarge(name, value, deadline) => {
                    self.model.insert(name, (value, deadline));
                }
                Write::Delete(name) => _ = self.model.remove(&name),
                Write::Flush => self.model.clear(),
            }
        }
        Ok(())
    }

    fn random_set(&mut self, size: usize) -> Write {
        let name = self.random.u32(..20_000).wrapping_mul(0x9e37_79b9).to_be_bytes().to_vec();
        // Values that cannot be compressed take as much room in a table as in the log.
        let mut value = vec![0; size];
        self.random.fill(&mut value);
        let lifetime = if self.random.u32(..10) == 0 { 1..2000 } else { 10_000_000..20_000_000 };
        let has_deadline = self.policy.is_some_and(|policy| policy.is_volatile) || self.random.u32(..4) == 0;
        let deadline =
            if has_deadline { Deadline(store::unix_millis() + self.random.u64(lifetime)) } else { Deadline::NEVER };
        if size > 4096 && self.random.bool() {
            Write::SetLarge(name, value, deadline)
        } else {
            Write::Set(name, value, deadline)
        }
    }

    fn random_deletes(&mut self, count: usize) -> Vec<Write> {
        self.random.choose_multiple(self.model.keys().cloned(), count).into_iter().map(Write::Delete).collect()
    }

    /// Rule 3: under an eviction policy, a write that could fit is never refused. Rule 2: one that is refused changes
    /// nothing.
    fn add(&mut self, count: usize, size: usize) {
        let mut writes = self.random_deletes(1);
        writes.extend((0..count).map(|_| self.random_set(size)));
        let could_fit = (count * (size + 120)) as u64 <= self.bound / 3;
        self.evicted_before_try = None;
        match self.request(&writes) {
            Ok(()) => assert!((count * size) as u64 <= self.bound),
            Err(Error::Store(store::Error::Full | store::Error::TooLarge { .. })) => {
                assert!(
                    self.policy.is_none() || !could_fit,
                    "{count} values of {size} bytes were refused beside {} keys: {:?}",
                    self.model.len(),
                    self.keys.engine().disk_space()
                );
                let is_hopeless = (count * size) as u64 > self.bound;
                let evicted = self.evicted_before_try.map_or(0, |before| self.keys.counters.evicted - before);
                assert!(!is_hopeless || evicted <= 1024, "it has emptied the cache");
                self.refusals += 1;
            }
            Err(error) => panic!("{error}"),
        }
    }

    /// Rule 4: however often a transaction writes the same keys, it takes the memory of those keys only.
    fn rewrite(&mut self) {
        let Write::Set(name, _, deadline) = self.random_set(0) else { unreachable!("an empty value is small") };
        let write = |round: usize| match round % 5 {
            0 => Write::Delete(name.clone()),
            _ => Write::Set(name.clone(), vec![round as u8; 200 + round % 7], deadline),
        };
        let result = self.request(&(0..MAX_BATCH / 200).map(write).collect::<Vec<_>>());
        assert!(result.is_ok() || self.policy.is_none() && matches!(result, Err(Error::Store(store::Error::Full))));
    }

    /// Rule 1: deleting is never refused, and a lowered bound is reached without help wherever keys may be evicted.
    fn lower_bound(&mut self) {
        let Some(max_disk) = &mut self.options.max_disk else { return };
        *max_disk = (*max_disk / 2).max(250 << 10);
        self.bound = *max_disk;
        self.may_exceed = true;
        self.keys.reconfigure(self.options.clone());
        let deletes = self.random_deletes(if self.policy.is_some() { 10 } else { self.model.len() * 3 / 4 });
        for some in deletes.chunks(40) {
            self.request(some).unwrap();
        }
        self.snapshot = None;
        self.come_back();
    }

    fn come_back(&mut self) {
        let is_within = |run: &mut Run| run.disk.used() <= run.bound && !run.keys.engine().is_full();
        if self.policy.is_some()
            || self.model.values().map(|(value, _)| value.len() as u64 + 150).sum::<u64>() < self.bound / 3
        {
            self.wait_until("room", is_within);
        }
        self.may_exceed &= !is_within(self);
    }

    /// Rule 5: a fault costs the keys that it hits, and all else goes on.
    fn harm(&mut self) {
        assert_eq!(self.keys.flush(), Progress::Fine);
        self.keys.engine.checkpoint().unwrap();
        let Some((path, length)) = self.random.choice(sealed_segments(&self.disk)).filter(|(_, length)| *length > 40)
        else {
            return;
        };
        if self.random.bool() {
            let at = self.random.usize(40..length);
            self.disk.tamper(&path, |bytes| bytes[at] ^= 1);
            self.harmed += 1;
        } else {
            self.disk.fail_with(Some(libc::EIO), move |call, other| call == "read" && other == path);
            // The compactor may still be filling the segment.
            self.harmed += length.max(self.options.segment_size as usize) / 24;
        }
    }

    fn restart(&mut self) {
        self.snapshot = None;
        assert_eq!(self.keys.flush(), Progress::Fine);
        self.disk = self.disk.after_kill();
        self.keys = start(&self.disk, &self.options, self.policy);
    }

    fn verify(&mut self) {
        assert_eq!(self.keys.size(Db(0)).0, self.model.len() as u64);
        self.keys.begin(Intent::Read);
        self.keys.set_expiry_disabled(true);
        let mut unreadable = Vec::new();
        for (name, (value, _)) in &self.model {
            match self.keys.get_string(key(name)) {
                Ok(found) => assert!(found.as_deref() == Some(value)),
                Err(error) if error.is_unreadable() => unreadable.push(error.to_string()),
                Err(error) => panic!("{error}"),
            }
        }
        self.keys.set_expiry_disabled(false);
        assert!(unreadable.len() <= self.harmed, "{} keys cannot be read: {}", unreadable.len(), unreadable[0]);
    }

    fn step(&mut self, size: usize, may_harm: bool) {
        match self.random.u32(..200) {
            0 => self.add(2 * self.bound as usize / 5000, 5000),
            1..=2 => self.add(self.bound as usize / 20_000, 5000),
            3 => self.add(1, self.bound as usize / 4),
            4 => self.rewrite(),
            5 if self.random.u32(..3) == 0 => self.lower_bound(),
            6 if may_harm => self.harm(),
            7 => self.restart(),
            8..=9 if self.snapshot.is_none() => {
                self.snapshot = Some(self.keys.snapshot());
                self.may_exceed |= self.options.max_disk.is_some();
            }
            10..=15 if self.snapshot.take().is_some() => self.come_back(),
            16..=19 => self.verify(),
            20..=39 => {
                let deletes = self.random_deletes(30);
                // On a disk that is really full, a snapshot may hold all that deleting could free.
                let result = self.request(&deletes);
                assert!(result.is_ok() || self.snapshot.is_some() && self.options.max_disk.is_none(), "{result:?}");
            }
            _ => {
                let count = self.random.usize(1..=(8000 / (size + 60)));
                self.add(count, size);
            }
        }
    }

    /// Returns whether the bound was reached.
    fn go(mut self) -> bool {
        let may_harm = self.random.bool();
        let mut has_evicted = false;
        for _ in 0..2 {
            let size = [4, 4, 100, 1000, 6000][self.random.usize(..5)];
            for _ in 0..300 {
                self.step(size, may_harm);
                has_evicted |= self.keys.counters.evicted > 0;
            }
        }
        self.snapshot = None;
        sim::pass(RELEASE_TIME);
        let soon = Deadline(store::unix_millis() + 2000);
        self.wait_until("expiry", |run| run.model.values().all(|(_, deadline)| *deadline > soon));
        self.verify();
        self.request(&[Write::Flush]).unwrap();
        let write = self.random_set(100);
        assert!(
            self.request(&[write]).is_ok(),
            "a write is refused after a flush: {:?}",
            self.keys.engine().disk_space()
        );
        self.wait_until("the space to come back", |run| run.disk.used() < run.bound / 2);
        self.keys.close().unwrap();
        if self.harmed == 0 {
            sound_contents(&self.disk);
        }
        has_evicted || self.refusals > 10
    }
}

#[test]
fn the_rules_at_a_bound_hold() {
    let reached = std::cell::Cell::new(0);
    let seeds = for_seeds(20, |seed| reached.set(reached.get() + u64::from(sim::run(seed, || Run::new(seed).go()))));
    assert!(reached.get() >= seeds * 2 / 3, "too few runs have reached their bound");
}

#[test]
fn writes_are_refused_and_not_held_while_flushed_tables_wait_for_a_checkpoint_that_has_no_room() {
    let has_cold_tier_and_evicts = |run: &Run| run.options.hot_limit.is_some() && run.policy.is_some();
    for seed in [1, 3, 7] {
        sim::run(seed, || {
            let mut run = Run::new(seed);
            assert!(has_cold_tier_and_evicts(&run));
            while run.keys.counters.evicted == 0 {
                run.add(5, 1000);
            }
            run.disk.fail_with(Some(libc::ENOSPC), |call, path| {
                call == "write" && path.file_name().is_some_and(|name| name.to_string_lossy().contains("CHECKPOINT"))
            });
            run.request(&[Write::Flush]).unwrap();
            let is_refused = (0..run.bound / 500).any(|_| {
                let write = run.random_set(1000);
                run.request(&[write]).is_err()
            });
            assert!(is_refused);

            run.disk.fail_when(|_, _| false);
            sim::pass(Duration::from_secs(5));
            run.add(5, 1000);
            run.verify();
            run.keys.close().unwrap();
        });
    }
}
