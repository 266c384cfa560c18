use std::collections::VecDeque;

use fastrand::Rng;

use super::*;
use crate::keyspace::testing::{Fixture, key};

/// Few enough kinds that equal elements are common.
fn element(random: &mut Rng) -> Vec<u8> {
    let len = match random.u32(..200) {
        0 => 70_000,
        1..10 => [253, 254, 300, 1500][random.usize(..4)],
        10..100 => 120,
        _ => random.usize(..4),
    };
    vec![random.u8(..3); len]
}

fn read(keys: &Keyspace, list: &List, indexes: Range<usize>, from: End) -> Result<Vec<Vec<u8>>> {
    let mut elements = Vec::new();
    list.read(keys, indexes, from, |element| elements.push(element.to_vec()))?;
    Ok(elements)
}

fn change(
    keys: &mut Keyspace,
    list: &mut List,
    model: &mut VecDeque<Vec<u8>>,
    random: &mut Rng,
    most: usize,
) -> Result<()> {
    let end = [End::Left, End::Right][random.usize(..2)];
    let len = model.len();
    let count = if random.bool() { 1 } else { random.usize(1..=most) };
    match random.u32(..10) {
        0..4 => {
            for element in (0..count).map(|_| element(random)) {
                list.push(keys, end, &element)?;
                if end == End::Left { model.push_front(element) } else { model.push_back(element) }
            }
        }
        4 => {
            let index = random.usize(..=len);
            let element = element(random);
            list.insert(keys, index, &element)?;
            model.insert(index, element);
        }
        5 if len > 0 => {
            let index = random.usize(..len);
            let element = element(random);
            list.set(keys, index, &element)?;
            model[index] = element;
        }
        6 => {
            let kept = random.usize(..=count).min(len)..len.saturating_sub(random.usize(..=count));
            list.trim(keys, kept.clone())?;
            model.truncate(kept.end);
            model.drain(..kept.start.min(model.len()));
        }
        7 => {
            let unwanted = element(random);
            let mut matches: Vec<_> = (0..len).filter(|&index| model[index] == unwanted).collect();
            matches = matches[end.nearest(count, matches.len())].to_vec();
            assert_eq!(list.remove_equal(keys, &unwanted, end, count)?, matches.len());
            for index in matches.into_iter().rev() {
                model.remove(index);
            }
        }
        _ => list.pop(keys, end, count, |element| {
            assert!(element == if end == End::Left { model.pop_front() } else { model.pop_back() }.unwrap());
        })?,
    }
    Ok(())
}

#[test]
fn agrees_with_a_deque_from_packed_to_several_levels() {
    let mut fixture = Fixture::new();
    let mut random = Rng::with_seed(1);
    let mut model = VecDeque::new();
    for (most, steps) in [(3, 300), (40, 300), (1500, 120), (20, 300)] {
        for _ in 0..steps {
            fixture.run(|keys| {
                let mut list = keys.list(key("l"))?.unwrap_or_else(|| List::new(key("l"), None));
                change(keys, &mut list, &mut model, &mut random, most)?;
                assert_eq!(list.len(), model.len());
                let start = random.usize(..=model.len());
                let indexes = start..model.len().min(start + 40);
                assert!(read(keys, &list, indexes.clone(), End::Right)?.iter().eq(model.range(indexes).rev()));
                list.save(keys, "test")
            });
            fixture.free_some_garbage("l", 3);
        }
        fixture.reopen();
        fixture.run(|keys| {
            let list = keys.list(key("l"))?.unwrap_or_else(|| List::new(key("l"), None));
            assert!(model == read(keys, &list, 0..usize::MAX, End::Left)?);
            Ok(())
        });
    }
    fixture.run(|keys| {
        let mut list = keys.list(key("l"))?.unwrap();
        list.push(keys, End::Left, b"kept")?;
        list.trim(keys, 0..1)?;
        list.save(keys, "test")
    });
    fixture.free_garbage("l");
    assert_eq!(fixture.records().len(), 2, "the header and the owner");
    fixture.run(|keys| {
        let mut list = keys.list(key("l"))?.unwrap();
        list.trim(keys, 0..0)?;
        list.save(keys, "test")
    });
    fixture.assert_nothing_is_left();
}

#[test]
fn what_is_removed_leaves_no_parts_behind() {
    let mut fixture = Fixture::new();
    let mut random = Rng::with_seed(2);
    fixture.run(|keys| {
        let mut list = List::new(key("l"), None);
        for index in 0..8000 {
            list.push(keys, End::Right, &if index % 500 == 0 { b"kept".to_vec() } else { element(&mut random) })?;
        }
        list.save(keys, "test")
    });
    assert!(fixture.records().len() > 500);
    fixture.run(|keys| {
        let mut list = keys.list(key("l"))?.unwrap();
        (0..16).try_for_each(|kept| list.0.remove(keys, kept + 1..kept + 500))?;
        assert_eq!(read(keys, &list, 0..usize::MAX, End::Left)?, vec![b"kept"; 16]);
        list.save(keys, "test")
    });
    assert_eq!(fixture.records().len(), 3, "the header, the owner and one leaf");
}
