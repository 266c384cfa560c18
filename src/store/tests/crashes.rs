//! Power cuts, and calls that fail.

use super::*;
use crate::store::Error;

/// Cuts the power again and again at a random call, be it the writer's, a background thread's or recovery's.
fn run_power_cuts(seed: u64) {
    let mut random = Rng::with_seed(seed);
    // The states since the last one that was promised, which is the first.
    let (mut disk, mut history) = (SimDisk::default(), vec![Model::new()]);
    for _ in 0..12 {
        let options = tiny_options(&mut random);
        if random.u32(..4) == 0 {
            delete_index(&disk);
        }
        let reach = [20, 200, 1500][random.usize(..3)];
        disk.cut_power_after(random.usize(..reach), random.u64(..));
        let mut store = open(&disk, &options).unwrap();
        let mut model = contents(&store);
        assert!(history.contains(&model), "the state is no prefix of the history that holds what was promised");
        history = vec![model.clone()];
        let mut is_promised = true;
        disk = loop {
            if let Some(after) = disk.take_cut() {
                break after;
            }
            if is_promised {
                history.drain(..history.len() - 1);
            }
            store.write(&random_batch(&mut random, &mut model)).unwrap();
            history.push(model.clone());
            is_promised = match random.u32(..60) {
                0 => store.sync().is_ok(),
                1 => store.engine.checkpoint().is_ok(),
                _ => options.sync == SyncPolicy::Always,
            };
        };
    }
    let mut store = open(&disk, &tiny_options(&mut random)).unwrap();
    assert!(history.contains(&contents(&store)));
    store.engine.close_and_verify();
}

#[test]
fn a_power_cut_leaves_a_prefix_of_the_history() {
    for_seeds(30, run_power_cuts);
}

fn run_failure(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let (disk, options) = (SimDisk::default(), tiny_options(&mut random));
    let (mut store, mut model) = (open(&disk, &options).unwrap(), Model::new());
    // Only one call fails, so a store that tried again would succeed.
    let (failing, mut left) = (["write", "sync"][random.usize(..2)], random.i32(..).rem_euclid(150));
    disk.fail_when(move |call, _| {
        left -= i32::from(call == failing);
        call == failing && left == -1
    });
    let mut refused = None;
    for round in 0..600 {
        let mut next = model.clone();
        match store.write(&random_batch(&mut random, &mut next)) {
            Ok(()) => model = next,
            Err(_) if store.engine.failure().is_none() => {}
            Err(_) => {
                refused = Some(next);
                break;
            }
        }
        if round % 10 == 0 {
            let _ = store.engine.checkpoint();
        }
    }
    assert!(contents(&store) == model, "reads go on, and show only what was acknowledged");
    if refused.is_some() {
        assert!(matches!(put(&mut store, "key", "value"), Err(Error::Stopped(_))));
        assert!(store.sync().is_err());
    }
    disk.fail_when(|_, _| false);
    drop(store);
    let reopened = contents(&open(&disk, &options).unwrap());
    assert!(reopened == model || Some(reopened) == refused);
}

#[test]
fn a_failed_call_loses_nothing_that_was_acknowledged() {
    for_seeds(30, run_failure);
}

#[test]
fn a_failed_write_or_sync_is_not_acknowledged_and_stops_writing() {
    for failing in ["write", "sync"] {
        let disk = SimDisk::default();
        let mut store = open(&disk, &Options { sync: SyncPolicy::Always, ..fixed_options() }).unwrap();
        put(&mut store, "key", "old").unwrap();
        disk.fail_when(move |call, path| call == failing && path.ends_with("0000000001.log"));
        assert!(matches!(put(&mut store, "key", "new"), Err(Error::Stopped(_))));
        disk.fail_when(|_, _| false);
        assert!(matches!(put(&mut store, "other", "new"), Err(Error::Stopped(_))));
        assert_eq!(contents(&store), Model::from([(b"key".to_vec(), b"old".to_vec())]));
    }
}
