use super::*;
use crate::keyspace::Db;
use crate::keyspace::testing::{Fixture, key};

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn maintain(fixture: &mut Fixture) {
    let keys = fixture.keys();
    keys.tick();
    let began = std::time::Instant::now();
    while keys.is_freeing() {
        assert!(began.elapsed().as_secs() < 60, "the search for orphans does not end");
        keys.engine.wait_for_admission(false);
        for (_, fetched) in keys.take_fetched() {
            keys.resume_maintenance(fetched);
        }
        keys.run_maintenance();
    }
    let _ = keys.flush();
}

fn store(fixture: &mut Fixture, mut upload: Upload, value: &[u8]) {
    while !fixture.run(|keys| keys.upload(&mut upload, value)) {
        maintain(fixture);
    }
    fixture.run(|keys| {
        let before = keys.last_write();
        keys.offer_upload(&upload, value);
        let old = keys.lookup(key("s"))?;
        keys.set_string(key("s"), old, value, Deadline::NEVER)?;
        keys.withdraw_upload();
        assert!(keys.last_write().0 - before.0 < 7, "no extent is written again");
        Ok(())
    });
}

#[test]
fn an_upload_outlasts_maintenance_and_flushes() {
    let mut fixture = Fixture::new();
    let value = noise(1, 10 * SLICE + 77);
    for flush in [|keys: &mut Keyspace| keys.flush_db(Db(0)), |keys: &mut Keyspace| keys.flush_all()] {
        fixture.run(|keys| keys.set_string(key("other"), None, b"x", Deadline::NEVER));
        let mut upload = Upload::default();
        for _ in 0..4 {
            assert!(!fixture.run(|keys| keys.upload(&mut upload, &value)));
        }
        fixture.run(flush);
        store(&mut fixture, upload, &value);
        maintain(&mut fixture);
        fixture.reopen();
        maintain(&mut fixture);
        assert!(fixture.run(|keys| Ok(keys.get_string(key("s"))?.unwrap() == value)));
    }
    fixture.run(|keys| keys.delete(key("s")));
    fixture.assert_nothing_is_left();
}

#[test]
fn an_upload_that_is_dropped_or_cut_off_leaves_nothing() {
    let mut fixture = Fixture::new();
    let value = noise(1, 3 * SLICE);
    for is_cut_off in [false, true] {
        let mut upload = Upload::default();
        while !fixture.run(|keys| keys.upload(&mut upload, &value)) {}
        maintain(&mut fixture);
        assert_eq!(fixture.records().len(), 4);
        if is_cut_off {
            fixture.reopen()
        } else {
            drop(upload)
        }
        maintain(&mut fixture);
        fixture.assert_nothing_is_left();
    }
}

#[test]
fn a_download_gives_the_string_as_it_is_at_its_last_slice() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..30 {
        let mut model = noise(round, 6 * SLICE + random.usize(..SLICE));
        let set = |keys: &mut Keyspace, value: &[u8]| {
            let old = keys.lookup(key("s"))?;
            keys.set_string(key("s"), old, value, Deadline::NEVER)
        };
        fixture.run(|keys| set(keys, &model));
        let start = random.usize(..SLICE);
        let mut download = Download::default();
        let mut slices = 0;
        let (buffer, margin) = loop {
            slices += 1;
            let copied = fixture.run(|keys| {
                let found = keys.lookup(key("s"))?.unwrap();
                keys.download(&mut download, (key("s"), &found), start..model.len(), 5)
            });
            if let Some(copied) = copied {
                break copied;
            }
            // In every tenth round the string is replaced after each slice.
            if round % 10 == 9 {
                model = noise(random.u64(..), 4 * SLICE);
                fixture.run(|keys| set(keys, &model));
                continue;
            }
            let offset = if random.bool() { model.len() } else { random.usize(..model.len()) };
            let most = 1 << random.u32(..14);
            let bytes = noise(random.u64(..), random.usize(1..=most));
            overwrite(&mut model, offset, &bytes);
            fixture.run(|keys| {
                let old = keys.lookup(key("s"))?;
                keys.write_string_range(key("s"), old, offset, &bytes)
            });
        };
        assert!(slices > 3 && buffer[margin..] == model[start..], "round {round}");
    }
}
