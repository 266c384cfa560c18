//! Statements, batches in flight, and reads that do not wait.

use std::ops::ControlFlow;

use super::*;
use crate::store::{Direction, Error, KeyRange, Progress, Purpose};

fn read(engine: &Engine, key: &[u8]) -> Result<Option<Vec<u8>>> {
    engine.get(key)?.map(|entry| Ok(engine.value(key, &entry)?.into_owned())).transpose()
}

fn read_all(engine: &Engine) -> Result<Model> {
    let mut all = Model::new();
    engine.scan(KeyRange::default(), Direction::Forward, |key, entry| {
        all.insert(key.to_vec(), engine.value(key, &entry)?.into_owned());
        Ok::<_, Error>(ControlFlow::Continue(()))
    })?;
    Ok(all)
}

fn run_statements(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let disk = SimDisk::default();
    let options = tiny_options(&mut random);
    let mut store = open(&disk, &options).unwrap();
    let mut model = Model::new();
    let engine = &mut store.engine;
    let mut before_transaction = None;
    for _ in 0..1500 {
        engine.begin(Purpose::Growth);
        if before_transaction.is_none() && random.u32(..20) == 0 {
            engine.begin_transaction();
            before_transaction = Some(model.clone());
        }
        let mut next = model.clone();
        for _ in 0..random.usize(..6) {
            let key = vec![b'k'; random.usize(..3)].into_iter().chain([random.u8(..12)]).collect::<Vec<_>>();
            match random.u32(..30) {
                0 => (
                    engine.delete_prefix(&key[..key.len() - 1]),
                    next.retain(|k, _| !k.starts_with(&key[..key.len() - 1])),
                ),
                1..=6 => (engine.delete(&key), drop(next.remove(&key))),
                _ => {
                    // A value of the same size as the last is written in its place.
                    let len = next.get(&key).filter(|_| random.bool()).map_or_else(|| random.usize(..400), Vec::len);
                    let value = vec![random.u8(..); len];
                    (engine.put(&key, &value, 0, Deadline::NEVER), drop(next.insert(key.clone(), value)))
                }
            }
            .0
            .unwrap();
            assert_eq!(read(engine, &key).unwrap().as_ref(), next.get(&key));
        }
        assert!(read_all(engine).unwrap() == next);
        // What a prefetch has found must not outlive the index that said it.
        let key = [random.u8(..12)];
        assert_eq!(read(engine, &key).unwrap().as_ref(), next.get(&key[..]));
        engine.prefetch(&[([random.u8(..12)], true)]);
        if random.u32(..4) == 0 {
            engine.roll_back()
        } else {
            model = next
        }
        if let Some(before) = before_transaction.take_if(|_| random.u32(..40) == 0) {
            if random.bool() {
                engine.roll_back_transaction();
                model = before;
            } else {
                engine.end_transaction(false).unwrap();
            }
        }
        if before_transaction.is_none() && random.u32(..6) == 0 {
            assert_eq!(engine.commit(), Progress::Fine);
        }
    }
    engine.end_transaction(false).unwrap();
    engine.close().unwrap();
    sound_contents(&disk);
    delete_index(&disk);
    assert!(contents(&open(&disk, &options).unwrap()) == model);
}

#[test]
fn statements_see_earlier_ones_and_can_be_rolled_back() {
    for_seeds(10, run_statements);
}

#[test]
fn a_record_that_is_replaced_within_its_batch_costs_no_log_and_little_memory() {
    let mut store = open(&SimDisk::default(), &Options::default()).unwrap();
    let engine = &mut store.engine;
    engine.begin(Purpose::Growth);
    engine.put(b"key", b"before", 0, Deadline::NEVER).unwrap();
    engine.begin(Purpose::Growth);
    let value = |n: u32| n.to_le_bytes().repeat(1000 + n as usize / 2 % 2);
    for n in 0..10_000 {
        engine.put(b"key", &value(n), 0, Deadline::NEVER).unwrap();
    }
    assert_eq!(read(engine, b"key").unwrap(), Some(value(9999)));
    assert_eq!(engine.admission(), crate::store::Admission::Open, "40 MB would be more than a batch may hold");
    engine.roll_back();
    assert_eq!(read(engine, b"key").unwrap(), Some(b"before".to_vec()));
    for _ in 0..100 {
        engine.put(b"key", b"after", 0, Deadline::NEVER).unwrap();
    }
    engine.flush().unwrap();
    assert!(figure(&store, "log_written_bytes") < 100);
}

#[test]
fn cold_reads_fail_at_once_and_succeed_after_a_fetch() {
    let disk = SimDisk::default();
    let mut store = open(&disk, &fixed_options()).unwrap();
    for n in 0..1000 {
        put(&mut store, &format!("key{n}"), n.to_string()).unwrap();
    }
    let model = contents(&store);
    drop(store);

    let mut store = open(&disk, &fixed_options()).unwrap();
    store.engine.set_may_wait(false);
    let mut tries = 1;
    let all = loop {
        match read_all(&store.engine) {
            Err(Error::Cold) => store.engine.fetch(7, true),
            done => break done.unwrap(),
        }
        settle(&mut store, "a fetch", |store| {
            store.engine.take_fetched().pop().map(|(_, fetched)| store.engine.use_fetched(fetched)).is_some()
        });
        tries += 1;
    };
    assert!(all == model && (2..30).contains(&tries), "{tries} tries");
}

#[test]
fn limits_are_named() {
    let mut store = open(&SimDisk::default(), &fixed_options()).unwrap();
    let refused = store.write(WriteBatch::new().put("fine", "value").put(vec![0; 40_000], "value"));
    assert!(refused.is_err_and(|error| error.to_string().contains("limit")));
    assert_eq!(contents(&store), Model::new());
}
