//! What an inspection makes of damage.

use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};

use super::*;
use crate::store::Error;
use crate::store::api::Operation;
use crate::store::checkpoint::Checkpoint;
use crate::store::log::record::Kind;
use crate::store::log::scan::Scanner;
use crate::store::log::segment::{FIRST_OFFSET, LogDir};
use crate::store::types::Seq;

/// A store with dead records, tombstones and perhaps a tail.
struct Worn {
    disk: SimDisk,
    /// Each state that it has had.
    states: Vec<Model>,
    /// The last sequence number of the batch that led to each state.
    batch_ends: Vec<Seq>,
    hidden: Vec<Hidden>,
    /// The records of deleted prefixes.
    tombstones: Vec<Located>,
    commits: Vec<Located>,
}

/// A put that was never visible, because its own batch went on to delete a prefix of its key.
struct Hidden {
    key: Vec<u8>,
    value: Vec<u8>,
    /// The prefixes that hide it, and the sequence numbers of the batch.
    prefixes: Vec<Vec<u8>>,
    batch: RangeInclusive<Seq>,
}

/// One copy of a record in the log.
struct Located {
    key: Vec<u8>,
    seq: Seq,
    path: PathBuf,
    place: Range<usize>,
}

fn worn(random: &mut Rng, is_killed: bool) -> Worn {
    let disk = SimDisk::default();
    let mut model = Model::new();
    let mut states = Vec::new();
    let mut hidden = Vec::new();
    let mut store =
        open(&disk, &Options { sync: SyncPolicy::Always, hot_limit: None, ..tiny_options(random) }).unwrap();
    let mut batch_ends = Vec::new();
    for round in 0..120 {
        let batch = random_batch(random, &mut model);
        let first = store.engine.last().next();
        store.write(&batch).unwrap();
        hidden.extend(hidden_in(&batch.0, first..=store.engine.last()));
        states.push(model.clone());
        batch_ends.push(store.engine.last());
        if round == 80 {
            store.engine.checkpoint().unwrap();
        }
    }
    if !is_killed {
        store.engine.close().unwrap();
    }
    let disk = disk.after_kill();
    let tombstones = find_records(&disk, store.engine.store_id(), Kind::DeletePrefix);
    let commits = find_records(&disk, store.engine.store_id(), Kind::Commit);
    Worn { disk, states, batch_ends, hidden, tombstones, commits }
}

fn hidden_in(steps: &[Operation], batch: RangeInclusive<Seq>) -> impl Iterator<Item = Hidden> {
    steps.iter().enumerate().filter_map(move |(at, step)| {
        let Operation::Put(key, value) = step else { return None };
        let hiding = |later: &Operation| match later {
            Operation::DeletePrefix(prefix) if key.starts_with(prefix) => Some(prefix.clone()),
            _ => None,
        };
        let prefixes: Vec<_> = steps[at..].iter().filter_map(hiding).collect();
        (!prefixes.is_empty()).then(|| Hidden {
            key: key.clone(),
            value: value.clone(),
            prefixes,
            batch: batch.clone(),
        })
    })
}

fn find_records(disk: &SimDisk, store_id: u64, kind: Kind) -> Vec<Located> {
    let log = LogDir::new(Arc::new(disk.clone()), "/db/log".into(), store_id, 1);
    let mut found = Vec::new();
    for (id, size) in BTreeMap::from_iter(LogDir::list(disk, &log.path).unwrap()) {
        let segment = log.segment_of_size(id, size);
        let mut scanner = Scanner::over(disk.open(&segment.path).unwrap(), &segment, FIRST_OFFSET, segment.capacity());
        while let records @ [_, ..] = &scanner.next_records().unwrap()[..] {
            for record in records.iter().filter(|record| record.header.kind == kind) {
                let start = record.address.offset as usize;
                found.push(Located {
                    key: record.key().to_vec(),
                    seq: record.header.seq,
                    path: segment.path.clone(),
                    place: start..start + record.bytes.len(),
                });
            }
        }
    }
    found.sort_by_key(|record| record.seq);
    found
}

fn read_file(disk: &SimDisk, path: &Path) -> Option<Vec<u8>> {
    let file = disk.open(path).ok()?;
    let mut bytes = vec![0; file.size().unwrap() as usize];
    file.read_at(&mut bytes, 0).unwrap();
    Some(bytes)
}

impl Worn {
    fn is_log_changed_on(&self, disk: &SimDisk) -> bool {
        files_in(&self.disk, "log").iter().any(|path| read_file(disk, path) != read_file(&self.disk, path))
    }

    fn is_damaged_on(&self, disk: &SimDisk, record: &Located) -> bool {
        let bytes = |disk| Some(read_file(disk, &record.path)?.get(record.place.clone())?.to_vec());
        bytes(disk) != bytes(&self.disk)
    }

    /// Whether this is a hidden put, each of whose tombstones is damaged on `disk`.
    fn is_uncovered_on(&self, disk: &SimDisk, key: &[u8], value: &[u8]) -> bool {
        self.hidden.iter().filter(|put| put.key == key && put.value == value).any(|put| {
            put.prefixes.iter().all(|prefix| {
                let mut copies = self.tombstones.iter().filter(|it| it.key == *prefix && put.batch.contains(&it.seq));
                copies.any(|copy| self.is_damaged_on(disk, copy))
            })
        })
    }

    /// The states that a killed store may come back with. Damage that reaches the last commit looks like a torn write.
    /// It can span several batches, and any number if no commit is left to say that they were synced.
    fn states_after_kill(&self, disk: &SimDisk) -> &[Model] {
        let last_intact = self.commits.iter().rfind(|commit| !self.is_damaged_on(disk, commit));
        let synced = last_intact.map_or(0, |commit| self.batch_ends.partition_point(|&end| end < commit.seq));
        &self.states[synced.saturating_sub(1).min(self.states.len() - 8)..]
    }
}

fn harm(disk: &SimDisk, path: &Path, random: &mut Rng) {
    match random.u32(..8) {
        0 => disk.remove(path).unwrap(),
        1 => disk.tamper(path, |bytes| bytes.truncate(random.usize(..=bytes.len()))),
        kind => disk.tamper(path, |bytes| {
            let start = random.usize(..=bytes.len());
            let harmed = bytes[start..].iter_mut().take(if kind < 4 { 600 } else { 1 });
            for byte in harmed {
                *byte = if kind == 2 { 0 } else { *byte ^ random.u8(1..) };
            }
        }),
    }
}

fn run_damage(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let is_killed = random.bool();
    let worn = worn(&mut random, is_killed);
    let states = &worn.states;
    for _ in 0..12 {
        let disk = worn.disk.after_kill();
        // Random damage seldom hits one of the few deleted prefixes.
        if let Some(Located { path, place, .. }) = random.choice(&worn.tombstones).filter(|_| random.u32(..6) == 0) {
            disk.tamper(path, |bytes| bytes[random.usize(place.clone())] ^= random.u8(1..));
        }
        for _ in 0..random.usize(1..4) {
            let paths = if random.u32(..4) == 0 { disk.paths() } else { files_in(&disk, "log") };
            harm(&disk, &paths[random.usize(..paths.len())], &mut random);
        }
        let trace = disk.trace();
        let (findings, kept, harmed) = inspect(&disk);
        assert_eq!(disk.trace(), trace, "an inspection changes nothing");
        let is_log_damaged = !findings.log_damage.is_empty();
        assert!(!is_log_damaged || worn.is_log_changed_on(&disk), "{:?}", findings.log_damage);
        for (key, value) in &kept {
            let was_committed = states.iter().any(|state| state.get(key) == Some(value));
            assert!(
                was_committed || is_log_damaged && worn.is_uncovered_on(&disk, key, value),
                "{key:?} was never visible"
            );
        }
        let truths = if is_killed { worn.states_after_kill(&disk) } else { &states[states.len() - 1..] };
        let is_named = |truth: &Model| {
            truth.keys().chain(kept.keys()).all(|key| truth.get(key) == kept.get(key) || harmed.contains(key))
        };
        assert!(findings.has_unnamed_losses || truths.iter().any(is_named), "unnamed: {:?}", findings.log_damage);
        assert!(harmed.is_empty() && !findings.has_unnamed_losses || !findings.is_sound());

        // The server refuses to start, or gives each key its value or an error.
        let mut store = match open(&disk, &fixed_options()) {
            Ok(store) => store,
            Err(error) => {
                // Damage to a checkpoint's version number cannot be told from a later release's checkpoint.
                assert!(
                    is_log_damaged || matches!(error, Error::NewerFormat { .. }) && !findings.is_sound(),
                    "{error}"
                );
                continue;
            }
        };
        let keys: BTreeSet<_> =
            states.iter().flat_map(Model::keys).chain(worn.hidden.iter().map(|put| &put.key)).collect();
        let is_served = |store: &Store, truth: &Model, may_fail: bool| {
            keys.iter().all(|&key| store.get(key).map_or(may_fail, |value| value.as_ref() == truth.get(key)))
        };
        let served: Vec<_> = truths.iter().filter(|truth| is_served(&store, truth, !findings.is_sound())).collect();
        assert!(!served.is_empty(), "{:?}", findings.log_damage);

        // A new index depends on the log alone, and shows the same state as the old one.
        match store.engine.rebuild_index() {
            Ok(()) => {
                assert!(
                    served.iter().any(|truth| is_served(&store, truth, is_log_damaged)),
                    "{:?}",
                    findings.log_damage
                );
                assert!(!store.engine.is_index_damaged());
            }
            Err(error) => assert!(is_log_damaged, "the rebuild from a sound log has failed: {error}"),
        }
    }
}

#[test]
fn damage_is_never_served_and_every_loss_is_named_or_owned_up_to() {
    for_seeds(25, |seed| sim::run(seed, || run_damage(seed)));
}

#[test]
fn an_index_that_is_whole_but_wrong_is_found_out() {
    let tamperings: [fn(&mut Checkpoint); 3] = [
        |checkpoint| checkpoint.trees[0].keys += 1,
        |checkpoint| checkpoint.trees[0].stats = Default::default(),
        |checkpoint| checkpoint.trees[0].blocks.fill(0),
    ];
    let Worn { disk: original, states, .. } = sim::run(1, || worn(&mut Rng::with_seed(1), false));
    for tamper in tamperings {
        let disk = original.after_kill();
        let index_dir = Path::new("/db/index");
        let mut checkpoint = Checkpoint::load(&disk, index_dir).unwrap().unwrap();
        tamper(&mut checkpoint);
        let log = LogDir::new(Arc::new(disk.clone()), "/db/log".into(), checkpoint.manifest.store_id, 1);
        checkpoint.save(&log, index_dir, []).unwrap();
        let (findings, kept, _) = inspect(&disk);
        assert!(findings.log_damage.is_empty() && !findings.index_faults.is_empty() && Some(&kept) == states.last());
    }
}

#[test]
fn an_index_entry_that_is_not_the_newest_record_is_found_out() {
    // Two stores that agree in all but one key, with the index of one on the log of the other.
    let disks = ["first", "other"].map(|key| {
        sim::run(1, || {
            let disk = SimDisk::default();
            let mut store = open(&disk, &fixed_options()).unwrap();
            for key in &["first", key] {
                put(&mut store, key, "value").unwrap();
            }
            disk
        })
    });
    for path in files_in(&disks[0], "index") {
        disks[1].tamper(&path, |other| disks[0].tamper(&path, |own| own.clone_from(other)));
    }
    let (findings, kept, _) = inspect(&disks[0]);
    assert_eq!(findings.index_faults.iter().filter(|fault| fault.contains("disagrees")).count(), 2);
    assert_eq!(kept.len(), 1);
}
