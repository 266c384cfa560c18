//! Calls that fail.

use super::*;
use crate::store::Error;

const CALLS: [&str; 13] = [
    "write", "write", "sync", "sync", "sync_dir", "create", "open", "read", "rename", "remove", "allocate", "truncate",
    "list",
];

/// One call fails, once, so a store that tried again would succeed. Then the power is cut.
fn run_failure(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let disk = SimDisk::default();
    let options = Options { sync: SyncPolicy::Always, ..tiny_options(&mut random) };
    let failing = CALLS[random.usize(..CALLS.len())];
    let reach = [4, 40, 300][random.usize(..3)];
    let mut left = random.i32(0..reach);
    disk.fail_when(move |call, _| {
        left -= i32::from(call == failing);
        call == failing && left == -1
    });
    let mut model = Model::new();
    let mut refused = None;
    for _ in 0..3 {
        let Ok(mut store) = open(&disk, &options) else { continue };
        for round in 0..80 {
            let mut next = model.clone();
            match store.write(&random_batch(&mut random, &mut next)) {
                Ok(()) => model = next,
                Err(_) if store.engine.failure().is_none() => {}
                Err(_) => refused = refused.or(Some(next)),
            }
            if round % 20 == 0 {
                let _ = store.engine.checkpoint();
            }
        }
        let read = || store.range::<&[u8]>(..).collect::<Result<Model>>();
        assert!(read().or_else(|_| read()).unwrap() == model, "reads go on, and show only what was acknowledged");
        if store.engine.failure().is_some() {
            assert!(matches!(put(&mut store, "key", "value"), Err(Error::Stopped(_))) && store.sync().is_err());
        }
        // Another process would be shown what the failed sync has left in the page cache, and not on the disk.
        if store.close().is_err() || refused.is_some() {
            break;
        }
    }
    let disk = disk.after_power_cut(&mut random);
    let reopened = contents(&open(&disk, &options).unwrap());
    assert!(reopened == model || Some(&reopened) == refused.as_ref());
    assert!(sound_contents(&disk) == reopened);
}

#[test]
fn a_failed_call_loses_nothing_that_was_acknowledged() {
    for_seeds(60, |seed| sim::run(seed, || run_failure(seed)));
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
