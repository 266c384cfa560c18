use std::collections::BTreeMap;
use std::ops::ControlFlow;

use fastrand::Rng;

use super::*;
use crate::keyspace::testing::{Fixture, key};
use crate::keyspace::{Change, Draw, Intent, Progress, unix_millis};

type Model = BTreeMap<Vec<u8>, (Vec<u8>, Deadline)>;

/// Runs a statement at a time of the test's choosing.
fn run_at<T>(fixture: &mut Fixture, now: u64, statement: impl FnOnce(&mut Keyspace) -> Result<T>) -> T {
    fixture.run(|keys| {
        keys.now.set(Some(Deadline(now)));
        statement(keys)
    })
}

fn element(random: &mut Rng, variety: usize) -> Vec<u8> {
    let number = random.usize(..variety);
    number.to_string().repeat(if number % 97 == 96 { 20_000 } else { 1 + number % 3 }).into_bytes()
}

fn change(keys: &mut Keyspace, random: &mut Rng, model: &mut Model, variety: usize) -> Result<()> {
    let mut hash = keys.hash_or_empty(key("h"))?;
    let size = 1 << random.u32(..10);
    let elements: Vec<_> = (0..2 * random.usize(1..=size)).map(|_| element(random, variety)).collect();
    let elements: Vec<&[u8]> = elements.iter().map(Vec::as_slice).collect();
    match random.u32(..8) {
        0..3 => {
            let pairs = elements.as_chunks().0;
            let insert = |[field, value]: &[&[u8]; 2]| model.insert(field.to_vec(), (value.to_vec(), Deadline::NEVER));
            assert_eq!(hash.set(keys, pairs)?, pairs.iter().map(insert).filter(Option::is_none).count());
        }
        3 => {
            hash.update(keys, elements[0], elements[1])?;
            model.entry(elements[0].to_vec()).or_insert((Vec::new(), Deadline::NEVER)).0 = elements[1].to_vec();
        }
        4 => {
            assert_eq!(hash.remove(keys, &elements)?, elements.iter().filter_map(|field| model.remove(*field)).count())
        }
        _ => {
            let new = if random.u32(..4) == 0 { Deadline::NEVER } else { Deadline(keys.now().0 + random.u64(..8)) };
            let mut fields = elements.iter();
            hash.retime(keys, &elements, |old| {
                let modelled = model.get_mut(*fields.next().unwrap());
                assert_eq!(old, modelled.map(|(_, deadline)| std::mem::replace(deadline, new)));
                Retime::To(new)
            })?;
        }
    }
    hash.save(keys, Some("changed"))
}

fn check(keys: &mut Keyspace, model: &Model) -> Result<()> {
    let mut hash = keys.hash_or_empty(key("h"))?;
    let mut listed = Model::new();
    hash.for_each(keys, |pair| {
        let field = pair.field()?;
        let value = pair.value()?;
        assert!(hash.get(keys, &field)?.as_ref() == Some(&value) && hash.value_len(keys, &field)? == Some(value.len()));
        hash.deadlines(keys, &[&field], |deadline| {
            _ = listed.insert(field.to_vec(), (value.to_vec(), deadline.unwrap()))
        })
    })?;
    assert!(listed == *model);
    hash.remove_expired(keys)?;
    assert_eq!(hash.len(), model.len());
    let earliest = model.values().map(|(_, deadline)| *deadline).min().unwrap_or(Deadline::NEVER);
    let expiry_entry = keys
        .engine
        .get(&keys.expiry_entry_key(key("h")))?
        .map_or(Deadline::NEVER, |expiry_entry| expiry_entry.deadline);
    assert!(expiry_entry <= earliest && expiry_entry.is_set() == earliest.is_set());
    Ok(())
}

#[test]
fn a_hash_agrees_with_a_model() {
    let mut fixture = Fixture::new();
    let mut random = Rng::with_seed(1);
    let mut now = 2 * unix_millis();
    for variety in [3, 60, 96, 150, 700, 20, 700] {
        let mut model = Model::new();
        for step in 0..200 {
            now += random.u64(..3);
            model.retain(|_, (_, deadline)| deadline.0 >= now);
            run_at(&mut fixture, now, |keys| change(keys, &mut random, &mut model, variety));
            if step % 3 == 0 {
                now += random.u64(..5);
                model.retain(|_, (_, deadline)| deadline.0 >= now);
                run_at(&mut fixture, now, |keys| check(keys, &model));
            }
        }
        fixture.reopen();
        run_at(&mut fixture, now, |keys| check(keys, &model).and(keys.delete(key("h"))));
        fixture.assert_nothing_is_left();
    }
}

/// Makes a hash in which every field has this deadline.
fn fill(keys: &mut Keyspace, name: &str, len: usize, deadline: Deadline) -> Result<()> {
    let fields: Vec<_> = (0..len).map(usize::to_le_bytes).collect();
    let fields: Vec<&[u8]> = fields.iter().map(|field| &field[..]).collect();
    let mut hash = keys.hash_or_empty(key(name))?;
    fields.iter().try_for_each(|field| hash.update(keys, field, b"v"))?;
    hash.save(keys, None)?;
    let mut hash = keys.hash_or_empty(key(name))?;
    hash.retime(keys, &fields, |_| Retime::To(deadline))?;
    hash.save(keys, Some("hexpire"))
}

#[test]
fn active_expiry_removes_fields_a_few_at_a_time() {
    let mut fixture = Fixture::new();
    run_at(&mut fixture, 1, |keys| fill(keys, "small", 3, Deadline(2)).and(fill(keys, "large", 5000, Deadline(2))));
    fixture.reopen();
    let keys = fixture.keys();
    while keys.size(key("").db).0 > 0 {
        let before = keys.counters.expired_fields;
        assert_eq!(keys.poll(), Progress::Fine);
        keys.tick();
        keys.run_maintenance();
        for (_, fetched) in keys.take_fetched() {
            keys.resume_maintenance(fetched);
        }
        assert_eq!(keys.flush(), Progress::Fine);
        assert!(keys.counters.expired_fields - before < 2000);
    }
    assert_eq!(keys.counters.expired_fields, 5003);
    fixture.assert_nothing_is_left();
}

#[test]
fn an_expiry_entry_that_is_due_early_touches_no_watcher() {
    let mut fixture = Fixture::new();
    run_at(&mut fixture, 1, |keys| fill(keys, "h", 200, Deadline(2)).and(fill(keys, "h", 200, Deadline(9))));
    run_at(&mut fixture, 1, |keys| {
        keys.changes.wants_touches = true;
        keys.begin(Intent::Read);
        keys.now.set(Some(Deadline(5)));
        let hash = keys.hash_or_empty(key("h"))?;
        assert!(hash.len() == 200 && hash.stored.expiry_entry == Deadline(9) && keys.changes.is_empty());
        Ok(())
    });
}

#[test]
fn a_draw_passes_over_the_expired_fields_that_are_too_many_to_remove() {
    let mut fixture = Fixture::new();
    run_at(&mut fixture, 1, |keys| fill(keys, "h", 6000, Deadline(2)).and(fill(keys, "h", 500, Deadline(9))));
    run_at(&mut fixture, 5, |keys| {
        let mut hash = keys.hash_or_empty(key("h"))?;
        hash.remove_expired(keys)?;
        assert!(hash.len() > 3000 && hash.live_len(keys)? == 500);
        for draw in [Draw::Distinct(1), Draw::Distinct(100), Draw::Distinct(900), Draw::Repeating(900)] {
            let mut drawn = 0;
            hash.sample(keys, 500, draw, |pair| {
                assert!(usize::from_le_bytes(pair.field()?[..].try_into().unwrap()) < 500);
                drawn += 1;
                Ok(ControlFlow::Continue(()))
            })?;
            assert_eq!(drawn, draw.count(500));
        }
        Ok(())
    });
}

#[test]
fn a_replicated_hash_with_a_deadline_goes_whole_once_all_its_fields_have_expired() {
    let mut fixture = Fixture::new();
    run_at(&mut fixture, 1, |keys| {
        fill(keys, "h", 3000, Deadline(2))?;
        fill(keys, "h", 1, Deadline(6))?;
        keys.set_deadline(key("h"), keys.peek(key("h"))?.unwrap(), Deadline(99))
    });
    fixture.keys().changes.is_propagating = true;
    assert_eq!(run_at(&mut fixture, 5, |keys| Ok(keys.hash_or_empty(key("h"))?.len())), 3000 - EXPIRED_ON_OPENING);
    fixture.keys().changes.clear();
    assert!(run_at(&mut fixture, 7, |keys| Ok(keys.hash_or_empty(key("h"))?.is_empty())));
    assert!(fixture.keys().changes.iter().eq([Change::Dropped(key("h"))]));
    assert_eq!(fixture.keys().counters.expired_fields, 3000);
    fixture.assert_nothing_is_left();
}
