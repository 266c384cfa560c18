//! The cold tier: reads that may not wait, expiry, space, migration and damage.

use std::ops::ControlFlow;

use super::*;
use crate::store::log::space::Purpose;
use crate::store::{Direction, Error, Fetched, KeyRange};

const KEYS: u32 = 3000;

fn cold_options() -> Options {
    Options { memory_budget: Some(4 << 20), hot_limit: Some(32 << 10), ..fixed_options() }
}

fn name(number: u32) -> Vec<u8> {
    format!("key:{:08x}", number.wrapping_mul(0x9e37_79b9)).into_bytes()
}

/// One value in ten is large and cannot be compressed.
fn value(number: u32, version: u32) -> Vec<u8> {
    let mut noise = vec![0; if number.is_multiple_of(10) { 300 } else { 0 }];
    Rng::with_seed(u64::from(number + KEYS * version)).fill(&mut noise);
    [format!("version {version} of the value of key number {number}").into_bytes(), noise].concat()
}

fn fill(store: &mut Store, model: &mut Model, numbers: impl Iterator<Item = u32>, version: u32) {
    for number in numbers {
        store.write(WriteBatch::new().put(name(number), value(number, version))).unwrap();
        model.insert(name(number), value(number, version));
    }
}

/// A store with all its keys in tables, and no merge under way.
fn filled(disk: &SimDisk) -> (Store, Model) {
    let mut store = open(disk, &cold_options()).unwrap();
    let mut model = Model::new();
    fill(&mut store, &mut model, 0..KEYS, 0);
    store.engine.demote_all().unwrap();
    rest(&mut store);
    (store, model)
}

fn rest(store: &mut Store) {
    let began = Instant::now();
    settle(store, "a rest", |store| {
        began.elapsed() > Duration::from_secs(8) && figure(store, "merge_backlog_bytes") == 0
    });
}

/// Runs `read` as the server does: without waiting for the disk, and again after each fetch.
fn without_waiting<T>(engine: &mut Engine, read: impl Fn(&Engine) -> Result<T>) -> T {
    engine.set_may_wait(false);
    // A scan takes a few fetches for each table, and here the tables are tiny.
    for _ in 0..400 {
        engine.begin(Purpose::Growth);
        match read(engine) {
            Err(Error::Cold) => engine.roll_back(),
            result => {
                engine.use_fetched(Fetched::default());
                engine.set_may_wait(true);
                return result.unwrap();
            }
        }
        engine.fetch(1, true);
        let fetched = loop {
            match engine.take_fetched().pop() {
                Some((_, fetched)) => break fetched,
                None => engine.wait_for_news(),
            }
        };
        assert!(!fetched.gave_up);
        let _ = engine.poll();
        engine.use_fetched(fetched);
    }
    panic!("a read has not got what it needs in 400 fetches");
}

#[test]
fn reads_that_may_not_wait_get_there_by_fetching_and_never_see_a_stale_row() {
    for_seeds(6, |seed| {
        sim::run(seed, || {
            let mut random = Rng::with_seed(seed);
            let options = Options { hot_limit: Some(8 << 10), ..tiny_options(&mut random) };
            let disk = SimDisk::default();
            let mut store = open(&disk, &options).unwrap();
            let mut model = Model::new();
            let mut promotions = 0;
            for round in 1..=900 {
                store.write(&random_batch(&mut random, &mut model)).unwrap();
                for key in (0..6).map(|_| random_key(&mut random)) {
                    let get = |engine: &Engine| {
                        engine.get(&key)?.map(|entry| Ok(engine.value(&key, &entry)?.to_vec())).transpose()
                    };
                    assert_eq!(without_waiting(&mut store.engine, get).as_ref(), model.get(&key));
                }
                if round % 100 == 10 {
                    store.engine.demote_all().unwrap();
                    store.engine.tick(Deadline(0));
                }
                if round % 50 == 0 {
                    let direction = if random.bool() { Direction::Forward } else { Direction::Backward };
                    assert!(without_waiting(&mut store.engine, |engine| read_all(engine, direction)) == model);
                }
                if round % 300 == 0 {
                    promotions += figure(&store, "promotions");
                    drop(store);
                    store = open(&disk, &options).unwrap();
                }
            }
            assert!(promotions > 0);
        })
    });
}

fn read_all(engine: &Engine, direction: Direction) -> Result<Model> {
    let mut found = Model::new();
    engine.scan(KeyRange::default(), direction, |key, entry| {
        found.insert(key.to_vec(), engine.value(key, &entry)?.to_vec());
        Ok::<_, Error>(ControlFlow::Continue(()))
    })?;
    Ok(found)
}

#[test]
fn cold_keys_are_found_when_they_are_due_and_not_read_again_once_they_are_gone() {
    sim::run(1, || {
        let disk = SimDisk::default();
        let mut store = open(&disk, &cold_options()).unwrap();
        let deadline = |number: u32| if number.is_multiple_of(3) { Deadline(number.into()) } else { Deadline::NEVER };
        for number in 0..KEYS {
            store.engine.begin(Purpose::Growth);
            store.engine.put(&name(number), b"value", 0, deadline(number)).unwrap();
            store.engine.flush().unwrap();
        }
        // The cells of these keys stay in the tables, with deadlines that no longer count.
        fill(&mut store, &mut Model::new(), 0..300, 1);
        store.engine.demote_all().unwrap();
        let all_due = |store: &mut Store| {
            let mut keys = Vec::new();
            let mut from = Some(Vec::new());
            while let Some(start) = from {
                let due = without_waiting(&mut store.engine, |engine| engine.due(&start, Deadline(1500), 50));
                keys.extend(due.keys);
                from = due.next;
            }
            keys
        };
        let mut expected: Vec<_> = (300..=1500).step_by(3).map(name).collect();
        expected.sort();
        assert!(all_due(&mut store) == expected);
        for key in expected {
            store.write(WriteBatch::new().delete(key)).unwrap();
        }
        rest(&mut store);
        assert!(all_due(&mut store).is_empty());
        disk.fail_when(|call, path| call == "read" && path.starts_with("/db/tables"));
        let fetches = figure(&store, "cold_fetches");
        assert!(all_due(&mut store).is_empty() && figure(&store, "cold_fetches") == fetches);
    });
}

#[test]
fn space_comes_back_after_overwrites_deletions_and_a_deleted_prefix() {
    sim::run(2, || {
        let disk = SimDisk::default();
        let (mut store, mut model) = filled(&disk);
        let full = figure(&store, "cold_table_bytes");
        let shrinks_to = |store: &mut Store, what, bytes| {
            settle(store, what, |store| {
                figure(store, "cold_table_bytes") <= bytes && disk.used() <= bytes + (96 << 10)
            });
        };
        for version in 1..4 {
            fill(&mut store, &mut model, 0..KEYS, version);
        }
        shrinks_to(&mut store, "room after overwrites", full * 13 / 10);
        for number in (0..KEYS).step_by(10) {
            store.write(WriteBatch::new().delete(name(number))).unwrap();
            model.remove(&name(number));
        }
        shrinks_to(&mut store, "room after the large values are deleted", full * 7 / 10);
        assert!(contents(&store) == model);
        store.write(WriteBatch::new().delete_prefix("key:")).unwrap();
        shrinks_to(&mut store, "room after the prefix is deleted", 0);
        assert!(contents(&store).is_empty());
    });
}

#[test]
fn a_migration_is_resumed_after_each_kill_and_needs_no_second_copy() {
    sim::run(3, || {
        let mut disk = SimDisk::default();
        let mut model = Model::new();
        let mut store = open(&disk, &fixed_options()).unwrap();
        fill(&mut store, &mut model, (0..KEYS).map(|number| 10 * number), 0);
        store.close().unwrap();
        let before = disk.used();
        assert!(files_in(&disk, "tables").is_empty());
        let mut lives = 0;
        let mut demoted = 0;
        while demoted + 700 < model.len() as u64 {
            let mut store = open(&disk, &Options { hot_limit: Some(128 << 10), ..cold_options() }).unwrap();
            assert!(figure(&store, "cold_entries") >= demoted, "work has been lost");
            let goal = demoted + 700;
            settle(&mut store, "progress", |store| {
                assert!(disk.used() < before * 8 / 5, "{} bytes of {before}", disk.used());
                figure(store, "cold_entries") >= goal
            });
            store.engine.checkpoint().unwrap();
            demoted = goal;
            disk = disk.after_kill();
            assert!(contents(&store) == model);
            lives += 1;
        }
        assert!(lives > 1 && sound_contents(&disk) == model);
    });
}

#[test]
fn a_value_longer_than_a_segment_stays_in_the_log_and_holds_nothing_back() {
    sim::run(8, || {
        let disk = SimDisk::default();
        let (mut store, mut model) = filled(&disk);
        for number in 0..3 {
            model.insert(name(number), vec![number as u8; 40 << 10]);
            store.write(WriteBatch::new().put(name(number), &model[&name(number)][..])).unwrap();
        }
        for number in 2..KEYS / 2 {
            store.write(WriteBatch::new().delete(name(number))).unwrap();
            model.remove(&name(number));
        }
        store.engine.demote_all().unwrap();
        rest(&mut store);
        let demotions = figure(&store, "demotions");
        rest(&mut store);
        assert!(figure(&store, "demotions") == demotions && figure(&store, "index_entries") == 2);
        assert!(figure(&store, "tombstone_bytes") < 16 << 10);
        store.close().unwrap();
        assert!(sound_contents(&disk) == model);
        delete_index(&disk);
        assert!(contents(&open(&disk, &cold_options()).unwrap()) == model);
    });
}

fn largest(disk: &SimDisk, extension: &str) -> (PathBuf, usize) {
    let paths =
        files_in(disk, "tables").into_iter().filter(|path| path.extension().is_some_and(|end| end == extension));
    paths
        .map(|path| (disk.open(&path).unwrap().size().unwrap() as usize, path))
        .max()
        .map(|(size, path)| (path, size))
        .unwrap()
}

#[test]
fn any_one_stretch_of_damage_to_a_table_or_a_dictionary_is_reported_and_loses_nothing() {
    sim::run(4, || {
        let original = SimDisk::default();
        let (store, model) = filled(&original);
        store.close().unwrap();
        for extension in ["table", "dict"] {
            let (path, size) = largest(&original, extension);
            for at in (0..size).step_by(size / 23) {
                let disk = original.after_kill();
                disk.tamper(&path, |bytes| bytes[at..].iter_mut().take(100).for_each(|byte| *byte ^= 0x55));
                let (findings, kept, harmed) = inspect(&disk);
                assert!(findings.is_data_damaged() && harmed.is_empty() && kept == model, "{at} of {size}");
                assert!(contents(&open(&disk, &cold_options()).unwrap()) == model, "{at} of {size}");
            }
        }
        let disk = original.after_kill();
        let (path, _) = largest(&disk, "table");
        disk.tamper(&path, |bytes| bytes[50] ^= 1);
        let mut store = open(&disk, &cold_options()).unwrap();
        assert!(contents(&store) == model);
        settle(&mut store, "the table to be rewritten", |_| !disk.paths().contains(&path));
        store.close().unwrap();
        assert!(sound_contents(&disk) == model);
    });
}

/// The keys that give errors. Every other must have its newest value.
fn failing_keys(store: &Store, model: &Model) -> Vec<Vec<u8>> {
    let fails = |key: &&Vec<u8>| store.get(key).map(|found| assert!(found.as_ref() == model.get(*key))).is_err();
    model.keys().filter(fails).cloned().collect()
}

#[test]
fn a_damaged_value_costs_its_key_alone_which_is_named_and_can_be_written_again() {
    sim::run(5, || {
        let disk = SimDisk::default();
        let (store, mut model) = filled(&disk);
        store.close().unwrap();
        let (path, size) = largest(&disk, "values");
        disk.tamper(&path, |bytes| bytes[size / 2] ^= 1);
        let harmed = inspect(&disk).2;
        let mut store = open(&disk, &cold_options()).unwrap();
        assert!(harmed.len() == 1 && failing_keys(&store, &model) == harmed);
        // With its neighbours gone, the value is moved out of its file.
        for version in 1..3 {
            fill(&mut store, &mut model, (0..KEYS).filter(|&number| name(number) != harmed[0]), version);
            rest(&mut store);
        }
        settle(&mut store, "the value file to go", |_| !disk.paths().contains(&path));
        assert!(failing_keys(&store, &model) == harmed && inspect(&disk.after_kill()).2 == harmed);
        store.write(WriteBatch::new().put(&harmed[0][..], "new")).unwrap();
        assert_eq!(store.get(&harmed[0]).unwrap().unwrap(), b"new");
    });
}

#[test]
fn damage_beyond_the_parity_is_never_served_stale_and_stops_no_merge() {
    sim::run(6, || {
        let disk = SimDisk::default();
        let (mut store, mut model) = filled(&disk);
        let old_files = disk.paths();
        fill(&mut store, &mut model, (0..KEYS).filter(|number| number % 30 == 1), 1);
        store.engine.demote_all().unwrap();
        store.close().unwrap();
        let is_new_table =
            |path: &PathBuf| !old_files.contains(path) && path.extension().is_some_and(|end| end == "table");
        let path = disk.paths().into_iter().rfind(is_new_table).unwrap();
        disk.tamper(&path, |bytes| bytes.iter_mut().take(1200).skip(40).for_each(|byte| *byte = 0x55));
        let (findings, _, harmed) = inspect(&disk);
        let mut store = open(&disk, &cold_options()).unwrap();
        let failing = failing_keys(&store, &model);
        assert!(!failing.is_empty() && failing.len() < KEYS as usize / 2, "{}", failing.len());
        assert!(failing.iter().all(|key| findings.lost_ranges.iter().any(|(_, range)| range.contains(key))));
        assert!(failing.iter().all(|key| harmed.contains(key)), "an older table has their names");
        for round in 1..4 {
            fill(&mut store, &mut model, round * KEYS..(round + 1) * KEYS, 0);
        }
        rest(&mut store);
        assert!(figure(&store, "quarantined_ranges") > 0 && figure(&store, "cold_runs") <= 3);
        let still_failing = failing_keys(&store, &model);
        assert!(failing.iter().all(|key| still_failing.contains(key)));
        assert!(still_failing.iter().all(|key| findings.lost_ranges.iter().any(|(_, range)| range.contains(key))));
        store.write(WriteBatch::new().delete_prefix("key:")).unwrap();
        settle(&mut store, "the damaged table to go", |_| !disk.paths().contains(&path));
    });
}

#[test]
fn a_missing_table_stops_the_start_and_without_a_manifest_the_tables_are_still_saved() {
    sim::run(7, || {
        let disk = SimDisk::default();
        let (store, model) = filled(&disk);
        store.close().unwrap();
        let without_table = disk.after_kill();
        let (path, _) = largest(&disk, "table");
        without_table.remove(&path).unwrap();
        assert!(
            open(&without_table, &cold_options())
                .is_err_and(|error| error.to_string().contains(path.to_str().unwrap()))
        );

        delete_index(&disk);
        disk.remove(Path::new("/db/log/MANIFEST")).unwrap();
        let (findings, kept, _) = inspect(&disk);
        assert!(findings.has_unnamed_losses && kept == model);
        disk.empty(Path::new("/db/log"));
        assert!(open(&disk, &cold_options()).is_err() && disk.paths().contains(&path));
    });
}
