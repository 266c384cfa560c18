//! Streams and groups against plain maps.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use fastrand::Rng;

use super::*;
use crate::keyspace::Direction;
use crate::keyspace::testing::{Fixture, key};

type Items = Vec<Vec<u8>>;

/// Runs `work` on the stream as one statement.
fn change<T>(fixture: &mut Fixture, work: impl FnOnce(&mut Keyspace, &mut Stream) -> Result<T>) -> T {
    fixture.run(|keys| {
        let mut stream = Stream::open(keys, key("s"))?.unwrap_or(Stream::new(key("s")));
        let result = work(keys, &mut stream)?;
        stream.save(keys).map(|()| result)
    })
}

fn id(ms: u64) -> Id {
    Id { ms, seq: ms % 3 }
}

fn some_ids(random: &mut Rng, within: RangeInclusive<u64>) -> RangeInclusive<Id> {
    let one = random.u64(within.clone());
    let other = random.u64(within);
    id(one.min(other))..=id(one.max(other))
}

#[test]
fn entries_agree_with_a_map() {
    let mut fixture = Fixture::new();
    let mut random = Rng::with_seed(1);
    let mut model = BTreeMap::<Id, Items>::new();
    let mut top = 0;
    for step in 0..6000 {
        change(&mut fixture, |keys, stream| {
            let near = model.keys().next().map_or(top, |first| first.ms - 1)..=top + 1;
            match random.u8(..100) {
                0..55 => {
                    let len = [70_000, 600, 200].get(random.usize(..30)).copied().unwrap_or(random.usize(..30));
                    let items = vec![b"field".to_vec(), vec![step as u8; len]];
                    top += random.u64(1..3);
                    stream.append(keys, id(top), &[&items[0], &items[1]])?;
                    model.insert(id(top), items);
                }
                55..98 => {
                    let doomed = id([random.u64(near.clone()), near.start() + 1, top][random.usize(..3)]);
                    assert_eq!(stream.delete(keys, doomed)?, model.remove(&doomed).is_some());
                    // Ids can then be used again.
                    if step % 7 == 0 {
                        top = stream.top_id()?.map_or(0, |top| top.ms);
                        stream.set_history(id(top), stream.entries_added(), Id::ZERO);
                    }
                }
                _ => {
                    let len = random.u64(..200);
                    let min_id = id(random.u64(near.clone()));
                    let (threshold, excess) = match random.bool() {
                        true => (Threshold::Length(len), (model.len() as u64).saturating_sub(len)),
                        false => (Threshold::MinId(min_id), model.range(..min_id).count() as u64),
                    };
                    let runs = random.bool().then(|| Runs { entries: 10, limit: random.u64(1..100) });
                    let removed = stream.trim(keys, threshold, runs)?;
                    let due = runs.map_or(excess, |it| it.limit);
                    assert!(due.min(excess) - removed < runs.map_or(1, |runs| runs.entries));
                    for _ in 0..removed {
                        model.pop_first();
                    }
                }
            }
            assert_eq!(stream.length(), model.len() as u64);
            assert_eq!(stream.first_id(), model.keys().next().copied().unwrap_or(Id::ZERO));
            assert_eq!(stream.top_id()?, model.keys().next_back().copied());
            let ids = some_ids(&mut random, near);
            let limit = random.usize(..40);
            let mut expected: Vec<_> = model.range(ids.clone()).collect();
            for direction in [Direction::Forward, Direction::Backward] {
                let mut left = expected.iter();
                let count = stream.range(keys, ids.clone(), direction, limit, |entry| {
                    assert!(left.next().is_some_and(|it| *it.0 == entry.id && entry.items().unwrap().eq(it.1)));
                    Ok(())
                })?;
                assert_eq!(count, expected.len().min(limit));
                expected.reverse();
            }
            Ok(())
        });
        if step % 1000 == 999 {
            fixture.reopen();
            let blocks = change(&mut fixture, |_, stream| Ok(stream.header.blocks));
            assert_eq!(fixture.records().len() as u64, 2 + blocks);
        }
    }
    fixture.run(|keys| keys.delete(key("s")));
    fixture.assert_nothing_is_left();
}

#[test]
fn pending_lists_agree_with_a_map() {
    let mut fixture = Fixture::new();
    let mut random = Rng::with_seed(2);
    let long = |last: u8| [vec![b'n'; 40_000], vec![last]].concat();
    let group_name = long(0);
    let names = [Vec::new(), b"ann".to_vec(), long(1), long(2), long(3)];
    let mut model = BTreeMap::<Id, Delivery>::new();
    let mut consumers = BTreeMap::new();
    change(&mut fixture, |keys, stream| stream.create_group(keys, &group_name)?.save(keys));
    for step in 0..3000 {
        change(&mut fixture, |keys, stream| {
            let mut group = stream.group(keys, &group_name)?.unwrap();
            let name = &names[random.usize(..names.len())];
            let consumer = group.find_consumer(keys, name)?.map_or_else(|| group.create_consumer(keys, name), Ok)?;
            assert_eq!(*consumers.entry(name.clone()).or_insert(consumer), consumer);
            let near = step / 8..=step / 8 + 60;
            let owner = random.bool().then_some(consumer);
            let ids = some_ids(&mut random, near.clone());
            let expected = model.range(ids.clone()).filter(|it| owner.is_none_or(|owner| owner == it.1.consumer));
            let expected: Vec<_> = expected.take(20).map(|(id, delivery)| (*id, *delivery)).collect();
            assert_eq!(group.pending(keys, owner, ids, 20)?, expected);
            let held = model.values().filter(|delivery| delivery.consumer == consumer).count() as u64;
            assert_eq!(group.consumer(keys, consumer)?.pending_count(), held);
            assert!(group.consumer_name(keys, consumer)? == &name[..]);
            let some = id(random.u64(near));
            let oldest = model.keys().next().copied().unwrap_or(Id::ZERO);
            match random.u8(..100) {
                0..60 => {
                    let delivery = Delivery { consumer, time: step, count: random.u64(..) };
                    group.assign(keys, some, delivery)?;
                    model.insert(some, delivery);
                }
                60..85 => assert_eq!(group.acknowledge(keys, some)?, model.remove(&some).is_some()),
                85..99 => assert_eq!(group.acknowledge(keys, oldest)?, model.remove(&oldest).is_some()),
                _ => {
                    assert_eq!(stream.delete_consumer(keys, &mut group, name)?, Some(held));
                    model.retain(|_, delivery| delivery.consumer != consumer);
                    consumers.remove(name);
                }
            }
            assert_eq!((group.pending_count(), group.consumer_count()), (model.len() as u64, consumers.len() as u64));
            assert_eq!(group.pending_ends(keys)?, model.keys().next().copied().zip(model.keys().next_back().copied()));
            assert!(group.consumers(keys)?.into_iter().eq(consumers.clone()));
            group.save(keys)
        });
        if step % 20 == 0 {
            fixture.free_some_garbage("s", 3);
        }
        if step % 1000 == 999 {
            fixture.reopen();
            fixture.free_garbage("s");
            assert_eq!(fixture.records().len(), 4 + 3 * consumers.len() + 2 * model.len());
        }
    }
    assert!(change(&mut fixture, |keys, stream| stream.destroy_group(keys, &group_name)));
    assert_eq!(fixture.records().len(), 2);
    fixture.run(|keys| keys.delete(key("s")));
    fixture.assert_nothing_is_left();
}

#[test]
fn a_deleted_consumers_entries_can_be_delivered_again_before_they_are_freed() {
    for is_destroyed in [false, true] {
        let mut fixture = Fixture::new();
        change(&mut fixture, |keys, stream| {
            let mut group = stream.create_group(keys, b"group")?;
            let consumer = group.create_consumer(keys, b"name")?;
            (1..500).try_for_each(|ms| group.assign(keys, id(ms), Delivery { consumer, time: 0, count: 1 }))?;
            group.save(keys)
        });
        change(&mut fixture, |keys, stream| {
            let mut group = stream.group(keys, b"group")?.unwrap();
            assert_eq!(stream.delete_consumer(keys, &mut group, b"name")?, Some(499));
            let consumer = group.create_consumer(keys, b"name")?;
            for ms in [100, 400] {
                group.assign(keys, id(ms), Delivery { consumer, time: 0, count: 1 })?;
            }
            assert!(!group.acknowledge(keys, id(200))?);
            group.save(keys)
        });
        fixture.reopen();
        while fixture.free_some_garbage("s", 70) {
            change(&mut fixture, |keys, stream| {
                let Some(group) = stream.group(keys, b"group")? else { return Ok(()) };
                let pending = group.pending(keys, None, Id::ZERO..=Id::MAX, usize::MAX)?;
                assert!(pending.iter().map(|(id, _)| id.ms).eq([100, 400]));
                if is_destroyed { stream.destroy_group(keys, b"group").map(drop) } else { Ok(()) }
            });
        }
        assert_eq!(fixture.records().len(), if is_destroyed { 2 } else { 4 + 3 + 2 * 2 });
    }
}

#[test]
fn a_cut_record_is_malformed() {
    let mut fixture = Fixture::new();
    change(&mut fixture, |keys, stream| stream.append(keys, Id::MAX, &[b"field", b"value"]));
    let whole = fixture.run(|keys| Ok(keys.record(key("s"), &keys.peek(key("s"))?.unwrap())?.into_owned()));
    for len in 0..whole.len() {
        fixture.run(|keys| {
            keys.save_small(key("s"), keys.peek(key("s"))?, Kind::Stream, &whole[..len])?;
            let found = Stream::open(keys, key("s")).and_then(|stream| stream.unwrap().contains(keys, Id::MAX));
            assert!(matches!(found, Ok(false) | Err(Error::Malformed)), "{len}");
            Ok(())
        });
    }
}
