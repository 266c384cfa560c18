//! What an inspection makes of damage.

use super::*;
use crate::store::api::Operation;
use crate::store::checkpoint::Checkpoint;
use crate::store::log::segment::LogDir;

type Pair = (Vec<u8>, Vec<u8>);

/// A store with dead records, tombstones and perhaps a tail, each state that it has had, and the puts that a
/// deleted prefix of their own batch has hidden.
fn worn(random: &mut Rng, is_killed: bool) -> (SimDisk, Vec<Model>, Vec<Pair>) {
    let (disk, mut model, mut states, mut hidden) = (SimDisk::default(), Model::new(), Vec::new(), Vec::new());
    let mut store = open(&disk, &Options { sync: SyncPolicy::Always, ..tiny_options(random) }).unwrap();
    for round in 0..120 {
        let batch = random_batch(random, &mut model);
        store.write(&batch).unwrap();
        hidden.extend(hidden_in(&batch.0));
        states.push(model.clone());
        if round == 80 {
            store.engine.checkpoint().unwrap();
        }
    }
    if !is_killed {
        store.engine.close().unwrap();
    }
    (disk.after_kill(), states, hidden)
}

fn hidden_in(batch: &[Operation]) -> impl Iterator<Item = Pair> {
    batch.iter().enumerate().filter_map(|(at, step)| {
        let Operation::Put(key, value) = step else { return None };
        let hides = |later: &Operation| matches!(later, Operation::DeletePrefix(prefix) if key.starts_with(prefix));
        batch[at..].iter().any(hides).then(|| (key.clone(), value.clone()))
    })
}

fn harm(disk: &SimDisk, path: &Path, random: &mut Rng) {
    match random.u32(..8) {
        0 => disk.remove(path).unwrap(),
        1 => disk.tamper(path, |bytes| bytes.truncate(random.usize(..=bytes.len()))),
        kind => disk.tamper(path, |bytes| {
            let start = random.usize(..=bytes.len());
            let harmed = bytes[start..].iter_mut().take(if kind < 4 { 600 } else { 1 });
            harmed.for_each(|byte| *byte = if kind == 2 { 0 } else { *byte ^ random.u8(1..) });
        }),
    }
}

fn run_damage(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let is_killed = random.bool();
    let (original, states, hidden) = worn(&mut random, is_killed);
    for _ in 0..12 {
        let disk = original.after_kill();
        for _ in 0..random.usize(1..4) {
            let paths = if random.u32(..4) == 0 { disk.paths() } else { files_in(&disk, "log") };
            harm(&disk, &paths[random.usize(..paths.len())], &mut random);
        }
        let trace = disk.trace();
        let (findings, kept, harmed) = inspect(&disk);
        assert_eq!(disk.trace(), trace, "an inspection changes nothing");
        for (key, value) in &kept {
            let was_committed = states.iter().any(|state| state.get(key) == Some(value));
            // With a deleted prefix's tombstone lost, a value can show that its own batch had hidden.
            assert!(was_committed || !findings.is_sound() && hidden.contains(&(key.clone(), value.clone())));
        }
        // After a kill, damage that reaches the last commit looks like a torn write. It can span several batches.
        let truths = &states[states.len() - if is_killed { 8 } else { 1 }..];
        let is_named = |truth: &Model| {
            truth.keys().chain(kept.keys()).all(|key| truth.get(key) == kept.get(key) || harmed.contains(key))
        };
        assert!(findings.has_unnamed_losses || truths.iter().any(is_named), "unnamed: {:?}", findings.log_damage);
        assert!(harmed.is_empty() && !findings.has_unnamed_losses || !findings.is_sound());

        // The server refuses to start, or gives each key its value or an error.
        let Ok(mut store) = open(&disk, &fixed_options()) else {
            assert!(!findings.is_sound());
            continue;
        };
        let is_served = |store: &Store, truth: &Model| {
            let mut keys = states.iter().flat_map(Model::keys).collect::<std::collections::BTreeSet<_>>().into_iter();
            keys.all(|key| store.get(key).map_or(!findings.is_sound(), |value| value.as_ref() == truth.get(key)))
        };
        assert!(truths.iter().any(|truth| is_served(&store, truth)), "{:?}", findings.log_damage);
        assert!(
            !store.engine.is_index_damaged()
                || store.engine.rebuild_index().is_err()
                || is_served(&store, &truths[0])
                || is_killed
        );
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
    let (original, states, _) = sim::run(1, || worn(&mut Rng::with_seed(1), false));
    for tamper in tamperings {
        let (disk, index_dir) = (original.after_kill(), Path::new("/db/index"));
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
            ["first", key].iter().for_each(|key| put(&mut store, key, "value").unwrap());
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
