//! Random operations against a `BTreeMap`, with compaction, reopening and rebuilds running.

use std::ops::Bound;

use super::*;
use crate::store::{Range, Snapshot};

fn random_bounds(random: &mut Rng) -> (Bound<Vec<u8>>, Bound<Vec<u8>>) {
    let mut keys = [random_key(random), random_key(random)];
    keys.sort();
    let [start, end] = keys;
    let start =
        [Bound::Included(start.clone()), Bound::Excluded(start.clone()), Bound::Unbounded][random.usize(..3)].clone();
    let is_empty = start == Bound::Excluded(end.clone());
    let ends = [Bound::Included(end.clone()), Bound::Unbounded, Bound::Excluded(end)];
    (start, ends[random.usize(..if is_empty { 2 } else { 3 })].clone())
}

/// Walks from both ends at random.
fn check_range<'a>(range: impl FnOnce((Bound<Vec<u8>>, Bound<Vec<u8>>)) -> Range<'a>, model: &Model, random: &mut Rng) {
    let bounds = random_bounds(random);
    let mut range = range(bounds.clone());
    let mut expected = model.range(bounds);
    let forward = [0.0, 0.5, 1.0][random.usize(..3)];
    loop {
        let (found, expected) = if random.f64() < forward {
            (range.next(), expected.next())
        } else {
            (range.next_back(), expected.next_back())
        };
        let found = found.transpose().unwrap();
        assert_eq!(found.as_ref().map(|(key, value)| (key, value)), expected);
        if found.is_none() {
            return;
        }
    }
}

fn run(seed: u64) -> u64 {
    let mut random = Rng::with_seed(seed);
    let mut disk = SimDisk::default();
    let mut model = Model::new();
    let mut compacted = 0;
    let mut store = open(&disk, &tiny_options(&mut random)).unwrap();
    let mut snapshots: Vec<(Snapshot, Model)> = Vec::new();
    for _ in 0..1200 {
        store.write(&random_batch(&mut random, &mut model)).unwrap();
        let key = random_key(&mut random);
        assert_eq!(store.get(&key).unwrap().as_ref(), model.get(&key));
        match random.u32(..400) {
            0..=20 => check_range(|bounds| store.range(bounds), &model, &mut random),
            21..=25 => snapshots.push((store.snapshot(), model.clone())),
            26..=32 if !snapshots.is_empty() => {
                let (snapshot, then) = snapshots.swap_remove(random.usize(..snapshots.len()));
                assert_eq!(snapshot.get(&key).unwrap().as_ref(), then.get(&key));
                check_range(|bounds| snapshot.range(bounds), &then, &mut random);
            }
            33..=36 => store.engine.checkpoint().unwrap(),
            37..=39 => {
                snapshots.clear();
                compacted += figure(&store, "compacted_segments");
                if random.bool() {
                    disk = disk.after_kill();
                } else {
                    store.engine.close().unwrap();
                    assert!(sound_contents(&disk) == model);
                }
                if random.bool() {
                    delete_index(&disk);
                }
                store = open(&disk, &tiny_options(&mut random)).unwrap();
                assert!(contents(&store) == model);
            }
            _ => {}
        }
    }
    assert!(contents(&store) == model);
    store.engine.close().unwrap();
    assert!(sound_contents(&disk) == model);
    compacted + figure(&store, "compacted_segments")
}

#[test]
fn agrees_with_a_model() {
    let compacted = std::sync::atomic::AtomicU64::new(0);
    for_seeds(16, |seed| _ = compacted.fetch_add(run(seed), std::sync::atomic::Ordering::Relaxed));
    assert!(compacted.into_inner() > 0, "the runs never met the compactor");
}

#[test]
fn a_snapshot_is_read_on_another_thread_while_its_records_are_compacted_away() {
    let mut store = open(&SimDisk::default(), &fixed_options()).unwrap();
    for n in 0..500 {
        put(&mut store, &format!("key{n}"), format!("old{n}")).unwrap();
    }
    let snapshot = store.snapshot();
    for round in 0..20 {
        for n in 0..500 {
            put(&mut store, &format!("key{n}"), format!("new{round}")).unwrap();
        }
        store.engine.checkpoint().unwrap();
    }
    let reader = std::thread::spawn(move || {
        (0..500).all(|n| snapshot.get(format!("key{n}")).unwrap() == Some(format!("old{n}").into_bytes()))
    });
    assert!(reader.join().unwrap());
}
