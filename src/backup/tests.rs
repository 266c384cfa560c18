use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::error::{Error, Result};
use super::take::take;
use super::*;
use crate::files::names_in;
use crate::keyspace::records::Record;
use crate::keyspace::testing::{Fixture, key};
use crate::keyspace::{Db, Deadline, Keyspace};
use crate::store::Options;

type Contents = BTreeMap<Vec<u8>, (u8, Deadline, Vec<u8>)>;

fn contents(keys: &Keyspace) -> Contents {
    let mut all = Contents::new();
    let walked = keys.walk_records(|key, Record { tag, deadline, value }| {
        all.insert(key.to_vec(), (tag, deadline, value.to_vec()));
        Ok::<_, Error>(())
    });
    walked.map(|()| all).unwrap()
}

fn back_up(fixture: &mut Fixture, dir: &Path) -> Result<Point> {
    take(&mut fixture.keys().snapshot(), dir, &mut |_, _| Ok(()))
}

fn verify(dir: &Path) -> Result<()> {
    Backup::open(dir)?.verify(&mut |_, _| Ok(()))
}

fn restored(dir: &Path, point: Option<u64>) -> Result<Contents> {
    let target = tempfile::tempdir().unwrap();
    let options = Options { segment_size: 1 << 20, ..Options::default() };
    Backup::open(dir)?.restore(point, target.path(), options.clone(), &mut |_, _| Ok(()))?;
    Ok(contents(&Keyspace::open(target.path(), options, 16)?))
}

fn set(fixture: &mut Fixture, numbers: impl Iterator<Item = usize>, len: usize, random: &mut fastrand::Rng) {
    let mut value = vec![0; len];
    fixture.run(|keys| {
        numbers.into_iter().try_for_each(|number| {
            let name = format!("key:{number}");
            let old = keys.lookup(key(&name))?;
            random.fill(&mut value);
            keys.set_string(key(&name), old, &value, Deadline::NEVER)
        })
    });
}

#[test]
fn every_kept_point_restores_to_what_the_store_held() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(3);
    let dir = tempfile::tempdir().unwrap();
    let mut points = BTreeMap::new();
    for round in 1..=14 {
        for _ in 0..random.usize(..4) {
            let start = random.usize(..9000);
            let count = 1 << random.u32(..14);
            match random.u8(..8) {
                0 => fixture.run(|keys| keys.swap_dbs(Db(0), Db(1))),
                1 => fixture.run(|keys| keys.flush_db(Db(1))),
                2 => set(&mut fixture, start..start + 2, 100_000, &mut random),
                3 | 4 => fixture.run(|keys| {
                    (start..start + count).try_for_each(|n| keys.delete(key(&format!("key:{n}"))).map(drop))
                }),
                _ => set(&mut fixture, start..start + count, 9, &mut random),
            }
        }
        points.insert(back_up(&mut fixture, dir.path()).unwrap().number, contents(fixture.keys()));
        if round % 6 == 0 {
            assert_eq!(merge(dir.path(), Some(round - 2), &mut |_, _| Ok(())).unwrap().0.number, round - 2);
            points = points.split_off(&(round - 2));
            fixture.reopen();
        }
    }
    verify(dir.path()).unwrap();
    assert_eq!(names_in(dir.path()).unwrap().len(), points.len() + 2);
    assert!(restored(dir.path(), Some(9)).unwrap_err().to_string().contains("has the points 10 to 14"));
    for (number, expected) in points {
        assert!(restored(dir.path(), Some(number)).unwrap() == expected, "{number}");
    }
}

#[test]
fn deltas_and_lookups_are_in_proportion_to_what_they_are_about() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(4);
    let dir = tempfile::tempdir().unwrap();
    set(&mut fixture, 0..100_000, 100, &mut random);
    let add = |fixture: &mut Fixture, members: std::ops::Range<u32>| {
        fixture.run(|keys| {
            let mut set = keys.set_or_empty(key("set"))?;
            members.into_iter().try_for_each(|member| set.add(keys, &[&member.to_le_bytes()]).map(drop))?;
            set.save(keys, "")
        });
    };
    add(&mut fixture, 0..50_000);
    let full = back_up(&mut fixture, dir.path()).unwrap().table.size;
    set(&mut fixture, (0..100_000).step_by(100), 100, &mut random);
    assert!(back_up(&mut fixture, dir.path()).unwrap().table.size < full * 2 / 100);
    add(&mut fixture, 50_000..50_003);
    fixture.run(|keys| keys.delete(key("key:5")));
    assert!(back_up(&mut fixture, dir.path()).unwrap().table.size < 400);

    for (name, point, exists) in [("key:77777", 3, true), ("key:5", 3, false), ("key:5", 2, true), ("no", 3, false)] {
        let backup = Backup::open(dir.path()).unwrap();
        assert_eq!(backup.get(Some(point), key(name)).unwrap().is_some(), exists);
        assert!(backup.bytes_read() < full / 100, "{} of {full}", backup.bytes_read());
    }
    let mut recovered = Backup::open(dir.path()).unwrap().get(None, key("set")).unwrap().unwrap();
    let set = recovered.keys().open_set(key("set")).unwrap().unwrap();
    let mut count = 0;
    set.for_each(recovered.keys(), |_| count += 1).unwrap();
    assert_eq!(count, 50_003);
}

#[test]
fn damage_to_any_byte_of_any_file_is_found_and_named() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(5);
    let dir = tempfile::tempdir().unwrap();
    for start in [0, 3] {
        set(&mut fixture, start..start + 5, 8, &mut random);
        back_up(&mut fixture, dir.path()).unwrap();
    }
    for name in ["PROPERTIES", "main-000001.table", "delta-000002.table"] {
        let path = dir.path().join(name);
        let is_named = |error: Error| error.to_string().contains(name);
        let whole = fs::read(&path).unwrap();
        for at in 0..whole.len() {
            let mut changed = whole.clone();
            changed[at] ^= 4;
            for bytes in [&changed, &whole[..at]] {
                fs::write(&path, bytes).unwrap();
                assert!(verify(dir.path()).is_err_and(is_named), "{name} at {at}");
            }
        }
        assert!(restored(dir.path(), None).is_err_and(is_named));
        fs::remove_file(&path).unwrap();
        assert!(verify(dir.path()).is_err_and(is_named) && back_up(&mut fixture, dir.path()).is_err_and(is_named));
        fs::write(&path, whole).unwrap();
    }
    assert!(restored(dir.path(), None).unwrap() == contents(fixture.keys()));
}

#[test]
fn a_merge_leaves_the_files_of_a_reader_for_later() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(6);
    let dir = tempfile::tempdir().unwrap();
    for start in [0, 3] {
        set(&mut fixture, start..start + 5, 8, &mut random);
        back_up(&mut fixture, dir.path()).unwrap();
    }
    let reader = Backup::open(dir.path()).unwrap();
    merge(dir.path(), None, &mut |_, _| Ok(())).unwrap();
    reader.verify(&mut |_, _| Ok(())).unwrap();
    drop(reader);
    back_up(&mut fixture, dir.path()).unwrap();
    let mut names = names_in(dir.path()).unwrap();
    names.sort();
    assert_eq!(names, ["LOCK", "PROPERTIES", "delta-000003.table", "main-000002.table"]);
}
