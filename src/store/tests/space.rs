//! Space comes back by itself, and a full disk is survived.

use super::*;

use crate::store::Error;

fn write_many(store: &mut Store, keys: std::ops::Range<u32>, mut add: impl FnMut(&mut WriteBatch, String)) {
    for start in keys.clone().step_by(50) {
        let mut batch = WriteBatch::new();
        for n in start..keys.end.min(start + 50) {
            add(&mut batch, format!("key{n:07}"));
        }
        store.write(&batch).unwrap();
    }
}

#[test]
fn overwritten_and_deleted_data_gives_its_space_back() {
    let disk = SimDisk::default();
    let mut store = open(&disk, &fixed_options()).unwrap();
    for round in 0..10 {
        write_many(&mut store, 0..2000, |batch, key| {
            if round == 0 || fastrand::bool() {
                batch.put(key, [round; 300]);
            }
        });
    }
    settle(&mut store, "compaction", |_| disk.used() < 2 * 2000 * 310);
    store.write(WriteBatch::new().delete_prefix("key")).unwrap();
    settle(&mut store, "freeing the deleted prefix", |store| figure(store, "segments") <= 6);
}

#[test]
fn tombstones_do_not_pile_up_behind_an_old_dead_record_and_it_never_returns() {
    let disk = SimDisk::default();
    let mut store = open(&disk, &fixed_options()).unwrap();
    write_many(&mut store, 0..500, |batch, key| _ = batch.put(key, [0; 100]));
    store.write(WriteBatch::new().delete("key0000007")).unwrap();
    let model = contents(&store);
    for start in (1000..31_000).step_by(100) {
        write_many(&mut store, start..start + 100, |batch, key| _ = batch.put(key, "short-lived"));
        write_many(&mut store, start..start + 100, |batch, key| _ = batch.delete(key));
    }
    // All the tombstones would take 1 MB.
    settle(&mut store, "dropping tombstones", |_| disk.used() < 300_000);
    drop(store);
    delete_index(&disk);
    assert!(contents(&open(&disk, &fixed_options()).unwrap()) == model);
}

#[test]
fn a_full_disk_refuses_new_data_until_some_is_deleted() {
    let bounded = Options { max_disk: Some(1 << 20), ..fixed_options() };
    for (disk, options) in [(SimDisk::with_capacity(1 << 20), fixed_options()), (SimDisk::default(), bounded)] {
        let mut store = open(&disk, &options).unwrap();
        let write = |n: u32| put(&mut store, &format!("key{n:07}"), [1; 1000]).err().map(|error| (n, error));
        let (count, error) = (0..2000).find_map(write).unwrap();
        assert!(matches!(error, Error::Full) && count > 700 && disk.used() <= 1 << 20, "{error} after {count}");

        drop(store);
        let mut store = open(&disk, &options).unwrap();
        assert_eq!(contents(&store).len(), count as usize);
        for n in (0..count).step_by(2) {
            store.write(WriteBatch::new().delete(format!("key{n:07}"))).unwrap();
        }
        settle(&mut store, "room for new data", |store| put(store, "again", [2; 1000]).is_ok());
        // Overwriting makes garbage without end, but the live data fits, so writers wait and are never refused.
        settle(&mut store, "compaction", |_| disk.used() < 700_000);
        for n in 0..3000 {
            put(&mut store, &format!("key{:07}", fastrand::u32(..count / 2) * 2 + 1), [n as u8; 1000]).unwrap();
        }
        assert!(disk.used() <= 1 << 20);
    }
}

#[test]
fn a_batch_that_does_not_fit_leaves_the_room_as_it_was() {
    let mut store = open(&SimDisk::with_capacity(1 << 20), &fixed_options()).unwrap();
    let mut batch = WriteBatch::new();
    for n in 0..2000 {
        _ = batch.put(format!("key{n}"), [0; 1000]);
    }
    assert!(matches!(store.write(&batch), Err(Error::Full)));
    for n in 0..500 {
        put(&mut store, &format!("key{n}"), [0; 1000]).unwrap();
    }
}

/// Sets and deletes so many new keys that their tombstones would take twice the bound.
fn churn(store: &mut Store) {
    for start in (100_000..160_000).step_by(100) {
        write_many(store, start..start + 100, |batch, key| _ = batch.put(key, "short-lived"));
        write_many(store, start..start + 100, |batch, key| _ = batch.delete(key));
    }
}

/// A bounded store whose first segment has a dead record, a live one and a tombstone, all as `key` and 7 digits.
fn with_old_records() -> (SimDisk, Options, Store, PathBuf) {
    let disk = SimDisk::default();
    let options = Options { max_disk: Some(1 << 20), ..fixed_options() };
    let mut store = open(&disk, &options).unwrap();
    write_many(&mut store, 0..500, |batch, key| _ = batch.put(key, [0; 100]));
    store.write(WriteBatch::new().put("key0000007", "newer")).unwrap();
    store.engine.checkpoint().unwrap();
    (disk, options, store, "/db/log/0000000001.log".into())
}

fn flip_key(disk: &SimDisk, path: &Path, key: &str) {
    disk.tamper(path, |bytes| {
        let at = memchr::memmem::rfind(bytes, key.as_bytes()).unwrap();
        bytes[at] ^= 1;
    });
}

#[test]
fn a_damaged_record_costs_its_key_and_holds_back_no_tombstones() {
    sim::run(1, || {
        let (disk, options, mut store, first) = with_old_records();
        let mut model = contents(&store);
        flip_key(&disk, &first, "key0000007");
        flip_key(&disk, &first, "key0000009");
        churn(&mut store);
        assert!(!disk.paths().contains(&first));
        drop(store);
        delete_index(&disk);

        let mut store = open(&disk, &options).unwrap();
        assert!(matches!(store.get("key0000009"), Err(Error::Damaged { .. })));
        store.write(WriteBatch::new().delete("key0000009")).unwrap();
        model.remove(&b"key0000009"[..]);
        assert!(contents(&store) == model);
    });
}

#[test]
fn a_damaged_tombstone_keeps_its_key_deleted() {
    sim::run(1, || {
        let (disk, options, mut store, _) = with_old_records();
        store.write(WriteBatch::new().delete("key0000200")).unwrap();
        let tail = sealed_segments(&disk);
        write_many(&mut store, 500..700, |batch, key| _ = batch.put(key, [0; 100]));
        store.engine.checkpoint().unwrap();
        let holds_tombstone = |(path, _): &(PathBuf, usize)| {
            let mut holds = false;
            disk.tamper(path, |bytes| holds = memchr::memmem::find(bytes, b"key0000200").is_some());
            holds && tail.iter().all(|earlier| earlier.0 != *path)
        };
        let (path, _) = sealed_segments(&disk).into_iter().find(holds_tombstone).unwrap();
        flip_key(&disk, &path, "key0000200");
        // Its neighbours die, so it is compacted long before the segment that holds the deleted value.
        write_many(&mut store, 450..700, |batch, key| _ = batch.put(key, [1; 100]));
        let model = contents(&store);
        for round in 0..2 {
            sim::pass(Duration::from_secs(10));
            settle(&mut store, "the index", |store| store.engine.is_index_current());
            let rebuilt = disk.after_kill();
            delete_index(&rebuilt);
            match open(&rebuilt, &options) {
                Ok(rebuilt) => assert!(contents(&rebuilt) == model),
                Err(error) => assert!(round == 0 && matches!(error, Error::Damaged { .. }), "{error}"),
            }
            churn(&mut store);
        }
    });
}

#[test]
fn a_file_that_cannot_be_read_is_given_up_only_when_its_room_is_needed() {
    sim::run(1, || {
        let (disk, _, mut store, first) = with_old_records();
        let fail = || disk.fail_with(Some(libc::EIO), |call, path| call == "read" && path.ends_with("0000000001.log"));
        write_many(&mut store, 20..500, |batch, key| _ = batch.put(key, [1; 100]));
        let model = contents(&store);
        fail();
        let began = Instant::now();
        settle(&mut store, "time to pass", |_| began.elapsed() > Duration::from_secs(30));
        disk.fail_when(|_, _| false);
        assert!(contents(&store) == model);
        settle(&mut store, "compaction", |_| !disk.paths().contains(&first));

        let (disk, _, mut store, first) = with_old_records();
        disk.fail_with(Some(libc::EIO), |call, path| {
            ["read", "map"].contains(&call) && path.ends_with("0000000001.log")
        });
        churn(&mut store);
        assert!(!disk.paths().contains(&first) && store.get("key0000001").is_err());
        assert_eq!(store.get("key0000499").unwrap(), Some(vec![0; 100]));
    });
}

#[test]
fn a_passing_lack_of_descriptors_stops_nothing() {
    for_seeds(10, |seed| {
        sim::run(seed, || {
            let disk = SimDisk::default();
            let mut random = Rng::with_seed(seed);
            let mut store = open(&disk, &tiny_options(&mut random)).unwrap();
            let mut model = Model::new();
            let mut chance = random.fork();
            disk.fail_with(Some(libc::EMFILE), move |call, _| {
                ["open", "create", "sync_dir"].contains(&call) && chance.u32(..8) == 0
            });
            for _ in 0..600 {
                let mut next = model.clone();
                match store.write(&random_batch(&mut random, &mut next)) {
                    Ok(()) => model = next,
                    Err(error) => assert!(error.is_transient(), "{error}"),
                }
            }
            disk.fail_when(|_, _| false);
            assert!(contents(&store) == model);
            store.write(WriteBatch::new().delete_prefix("")).unwrap();
            settle(&mut store, "compaction", |store| figure(store, "segments") <= 4);
            store.close().unwrap();
            assert_eq!(sound_contents(&disk), Model::new());
        })
    });
}
