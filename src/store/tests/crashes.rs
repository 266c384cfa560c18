//! Kills and power cuts, at any call of any thread. A seed decides everything, the order of the threads included.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::*;
use crate::store::disk::sim::{Crash, SLOWEST_CALL, SyncSite, Trigger};
use crate::xxh3::{xxh3_64, xxh3_64_with_seed};

const POWER_CUTS_A_SEED: usize = 10;
/// Under `everysec`, a write this old is on the disk. A sync may have to wait for another, of 16 files each.
const EVERYSEC_BOUND: Duration = Duration::from_secs(1).saturating_add(SLOWEST_CALL.saturating_mul(40));

/// Within how many changes a crash comes, and from which call on. Rare steps would seldom be hit without aiming.
const AIMS: [(usize, Option<Trigger>); 16] = [
    (4, None),
    (30, None),
    (200, None),
    (1000, None),
    (3, Some(("rename", "log"))),
    (12, Some(("rename", "log"))),
    (12, Some(("sync", "tree"))),
    (8, Some(("create", "tree"))),
    (2, Some(REPLACEMENT)),
    (8, Some(("create", "table"))),
    (60, Some(("create", "table"))),
    (8, Some(("create", "values"))),
    (4, Some(("create", "dict"))),
    (4, Some(("remove", "table"))),
    (2, Some(COPY)),
    (6, Some(COPY)),
];
/// Promotion and compaction write to the log as appends do, so this aim is taken only while the writer pauses.
const COPY: Trigger = ("write", "log");
/// A checkpoint or a manifest takes the place of the last.
const REPLACEMENT: Trigger = ("rename", "new");

/// Each kind of step, and a function that is on the stack during it, with its file.
const STEPS: [(&str, &str, &str); 14] = [
    ("append", "write", "batch.rs"),
    ("roll-over", "write_link", "batch.rs"),
    ("sync", "sync", "syncer.rs"),
    ("new segment", "create", "segment.rs"),
    ("compaction", "advance", "compactor/mod.rs"),
    ("promotion", "promote", "copier.rs"),
    ("checkpoint", "checkpoint", "compactor/mod.rs"),
    ("recovery", "recover", "recovery/mod.rs"),
    ("rebuild", "rebuild", "rebuild.rs"),
    ("demotion", "demote", "demotion.rs"),
    ("dictionary", "prepare_compressor", "demotion.rs"),
    ("merge", "write_next", "merge.rs"),
    ("table", "finish", "builder.rs"),
    ("deletion of a table", "delete_unused", "directory.rs"),
];

/// One disk, through many lives of the store.
struct Run {
    random: Rng,
    disk: SimDisk,
    /// A digest of each state since the last start, and when it was acknowledged.
    history: Vec<(u64, Option<Instant>)>,
    /// The state in `history` that a power cut must keep, and the earliest that the next start may find.
    synced: usize,
    floor: usize,
    /// The last state that was handed over, and whether a start has taken it.
    handover: (u64, bool),
    crashes: Vec<Crash>,
}

fn digest(model: &Model) -> u64 {
    model.iter().fold(0, |sum, (key, value)| xxh3_64_with_seed(value, sum ^ xxh3_64(key)))
}

impl Run {
    fn go(seed: u64, removed: Option<SyncSite>) -> Run {
        let random = Rng::with_seed(seed);
        let disk = SimDisk::without_sync(removed);
        let history = vec![(0, None)];
        let mut run = Run { random, disk, history, synced: 0, floor: 0, handover: (0, true), crashes: Vec::new() };
        sim::run(seed, || {
            let mut cuts = 0;
            while cuts < POWER_CUTS_A_SEED {
                cuts += usize::from(run.live_and_crash());
            }
            run.start(&fixed_options()).unwrap().close().unwrap();
            assert_eq!(digest(&sound_contents(&run.disk)), run.history[0].0);
        });
        run
    }

    /// Returns true if the power was cut.
    fn live_and_crash(&mut self) -> bool {
        // A life with a low `hot_limit` after one with none is a migration.
        let options = tiny_options(&mut self.random);
        let (reach, mut trigger) = AIMS[self.random.usize(..AIMS.len())];
        let mut changes = self.random.usize(..reach);
        let mut spares_start = self.random.bool() || trigger == Some(COPY);
        if self.random.u32(..6) == 0 {
            delete_index(&self.disk);
            if self.random.bool() {
                changes = 1;
                trigger = Some(REPLACEMENT);
                spares_start = false;
            }
        }
        self.disk.crash_after(if spares_start { usize::MAX } else { changes }, trigger);
        let ended = self.start(&options).and_then(|store| {
            let in_pauses = (trigger == Some(COPY)).then_some(changes);
            if spares_start && in_pauses.is_none() {
                self.disk.crash_after(changes, trigger);
            }
            self.work(store, options.sync, in_pauses)
        });
        let crash = self.disk.crash();
        assert!(crash.is_some() || ended.is_ok(), "{ended:?}");

        let acknowledged_by = |age, now: Instant| {
            self.history.iter().rposition(|state| state.1.is_some_and(|then| now.duration_since(then) >= age))
        };
        if let (SyncPolicy::EverySecond, Some(crash)) = (options.sync, &crash) {
            self.synced = self.synced.max(acknowledged_by(EVERYSEC_BOUND, crash.time).unwrap_or(0));
        }
        let is_cut = self.random.u32(..3) > 0;
        if is_cut {
            self.disk = self.disk.after_power_cut(&mut self.random);
            self.floor = self.synced;
        } else {
            self.disk = self.disk.after_kill();
        }
        for state in &mut self.history {
            state.1 = None;
        }
        if self.random.u32(..3) == 0 {
            self.expect_promised(&sound_contents(&self.disk));
        }
        self.crashes.extend(crash);
        is_cut
    }

    fn expect_promised(&self, found: &Model) {
        let found = digest(found);
        let is_promised = self.history[self.floor..].iter().any(|state| state.0 == found);
        assert!(is_promised, "the state is no prefix of the history that holds what was promised");
    }

    fn start(&mut self, options: &Options) -> Result<Store> {
        let store = open(&self.disk, options)?;
        let rebuilt = store.engine.recovery().rebuilt.as_deref();
        assert!(rebuilt.is_none_or(|why| why == "there is no checkpoint"), "a crash has harmed the index: {rebuilt:?}");
        let found = store.range::<&[u8]>(..).collect::<Result<Model>>()?;
        self.expect_promised(&found);
        // Clients may now see this state, so it is promised.
        self.history = vec![(digest(&found), None)];
        self.synced = 0;
        self.floor = 0;
        if let Some(state) = store.engine.take_over()? {
            assert!(state != self.handover.0.to_le_bytes() || !self.handover.1, "a handover was taken twice");
            self.handover.1 |= state == self.handover.0.to_le_bytes();
        }
        Ok(store)
    }

    /// With `in_pauses`, the crash comes that many changes after a copy.
    fn work(&mut self, mut store: Store, sync: SyncPolicy, in_pauses: Option<usize>) -> Result<()> {
        let mut model = store.range::<&[u8]>(..).collect::<Result<Model>>()?;
        for _ in 0..[0, 30, 400, 400][self.random.usize(..4)] {
            let batch = random_batch(&mut self.random, &mut model);
            self.history.push((digest(&model), None));
            store.write(&batch)?;
            self.floor = self.history.len() - 1;
            self.history[self.floor].1 = Some(Instant::now());
            let action = self.random.u32(..200);
            if let Some(changes) = in_pauses.filter(|_| (12..=22).contains(&action)) {
                self.disk.crash_after(changes, Some(COPY));
            }
            let is_synced = match action {
                0..=2 => store.sync().map(|()| true),
                3..=5 => store.engine.checkpoint().map(|()| true),
                6 => store.engine.rebuild_index().map(|()| false),
                7..=16 => store.engine.promote(model.keys().filter(|_| self.random.u32(..4) == 0)).map(|()| false),
                17..=22 => Ok(!sim::pass(Duration::from_millis(self.random.u64(..3000)))),
                _ => Ok(false),
            };
            if sync == SyncPolicy::Always || *is_synced.as_ref().unwrap_or(&false) {
                self.synced = self.floor;
            }
            is_synced?;
            if in_pauses.is_some() {
                self.disk.crash_after(usize::MAX, None);
            }
        }
        store.engine.close()?;
        self.synced = self.floor;
        self.handover = (self.handover.0 + 1, false);
        store.engine.hand_over(&self.handover.0.to_le_bytes())
    }
}

fn steps_of(crash: &Crash) -> Vec<&'static str> {
    let stack = crash.backtrace.to_string();
    let frames = stack.lines().zip(stack.lines().skip(1));
    let is_on_stack = |(_, function, file): &&(_, &str, &str)| {
        frames.clone().any(|(name, place)| name.rsplit([' ', ':']).next() == Some(function) && place.contains(file))
    };
    let mut steps: Vec<_> = STEPS.iter().filter(is_on_stack).map(|step| step.0).collect();
    steps.extend(
        (crash.call == "rename" && crash.path.extension().is_some_and(|end| end == "log")).then_some("recycling"),
    );
    steps
}

#[test]
fn a_crash_at_any_step_leaves_a_prefix_of_the_history() {
    let steps = Mutex::new(BTreeMap::<_, usize>::new());
    let seeds = for_seeds(40, |seed| {
        let met: Vec<_> = Run::go(seed, None).crashes.iter().flat_map(steps_of).collect();
        for step in met {
            *steps.lock().entry(step).or_default() += 1;
        }
    });
    println!("{} power cuts; crashes by step: {:?}", seeds * POWER_CUTS_A_SEED as u64, steps.lock());
    assert!(seeds < 40 || steps.lock().len() == STEPS.len() + 1, "some kind of step was never met");
}

#[test]
fn a_seed_replays_every_call() {
    assert_eq!(Run::go(1, None).disk.trace(), Run::go(1, None).disk.trace());
}

#[test]
fn without_any_one_sync_some_seed_fails() {
    let sites: BTreeSet<_> = (0..4).flat_map(|seed| Run::go(seed, None).disk.syncs().seen).collect();
    assert!(sites.len() >= 20, "{sites:#?}");
    for site in sites {
        let failing = (0..400).find(|&seed| std::panic::catch_unwind(|| Run::go(seed, Some(site))).is_err());
        let failing = failing.unwrap_or_else(|| panic!("{site} is not missed"));
        Run::go(failing, None);
        println!("without the sync at {site}, seed {failing} fails");
    }
}
