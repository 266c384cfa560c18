//! Space comes back by itself, and a full disk is survived.

use super::*;
use crate::store::options::Eviction;
use crate::store::{Error, Purpose};

fn write_many(store: &mut Store, keys: std::ops::Range<u32>, mut add: impl FnMut(&mut WriteBatch, String)) {
    for start in keys.clone().step_by(50) {
        let mut batch = WriteBatch::new();
        (start..keys.end.min(start + 50)).for_each(|n| add(&mut batch, format!("key{n:07}")));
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
        (0..count).step_by(2).for_each(|n| store.write(WriteBatch::new().delete(format!("key{n:07}"))).unwrap());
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
    (0..2000).for_each(|n| _ = batch.put(format!("key{n}"), [0; 1000]));
    assert!(matches!(store.write(&batch), Err(Error::Full)));
    (0..500).for_each(|n| put(&mut store, &format!("key{n}"), [0; 1000]).unwrap());
}

#[test]
fn the_oldest_keys_are_offered_for_eviction() {
    let options = Options { max_disk: Some(1 << 20), eviction: Eviction::AnyKey, ..fixed_options() };
    let mut store = open(&SimDisk::default(), &options).unwrap();
    for n in 0..3000 {
        settle(&mut store, "room", |store| {
            store.engine.begin(Purpose::Deletion);
            while store.engine.next_victim().is_some_and(|(key, _)| store.engine.delete(&key).is_ok()) {
                store.engine.pass_victim();
            }
            store.engine.flush().unwrap();
            if store.engine.admission() != crate::store::Admission::Open {
                return false;
            }
            store.engine.begin(Purpose::Growth);
            let is_stored = store.engine.put(format!("key{n:07}").as_bytes(), &[0; 1000], 0, Deadline::NEVER).is_ok();
            assert!(is_stored || store.engine.note_full(), "the write was refused");
            is_stored
        });
        store.engine.flush().unwrap();
    }
    let kept = contents(&store);
    assert!(kept.len() > 500 && kept.keys().all(|key| key.as_slice() > b"key0001500".as_slice()));
}
