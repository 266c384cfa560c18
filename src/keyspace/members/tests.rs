use std::collections::{BTreeMap, BTreeSet};

use super::*;
use crate::keyspace::testing::{Fixture, key};

fn member(number: usize) -> Vec<u8> {
    number.to_string().repeat(if number.is_multiple_of(10) { 70 } else { 1 }).into_bytes()
}

fn fill(keys: &mut Keyspace, len: usize) -> Result<Members<'static>> {
    keys.random.seed(1);
    let members = Members { body: keys.new_body(key("m"))?, prefix: 0xff };
    (0..len).try_for_each(|number| members.put(keys, &Member::new(&member(number)), &number.to_le_bytes()))?;
    Ok(members)
}

fn tally(keys: &mut Keyspace, members: Members, len: usize, draw: Draw, counts: &mut BTreeMap<Vec<u8>, usize>) {
    let sampled = members.sample(keys, Population::of(len), draw, |item| {
        *counts.entry(item.member()?.into_owned()).or_default() += 1;
        Ok(ControlFlow::Continue(()))
    });
    sampled.unwrap();
}

#[test]
fn a_scan_meets_each_member_once_with_its_value() {
    let mut fixture = Fixture::new();
    let members = fixture.run(|keys| fill(keys, 500));
    let keys = fixture.keys();
    let mut cursor = 0;
    let mut seen = Vec::new();
    while cursor != 0 || seen.is_empty() {
        let scanned = members.scan(keys, cursor, 7, |item| {
            let bytes = item.member()?;
            let value = item.value()?;
            assert_eq!(members.get(keys, &Member::new(&bytes))?.as_ref(), Some(&value));
            assert_eq!(members.value_len(keys, &Member::new(&bytes))?, Some(value.len()));
            seen.push((bytes.into_owned(), value.into_owned()));
            Ok(())
        });
        cursor = scanned.unwrap();
        assert!(cursor < 10u64.pow(14));
    }
    let expected: BTreeSet<_> = (0..500).map(|number| (member(number), number.to_le_bytes().to_vec())).collect();
    assert_eq!((seen.len(), seen.into_iter().collect()), (500, expected));
}

#[test]
fn draws_are_fair_even_after_deleting_in_scan_order() {
    for deleted in [0, 4000] {
        let mut fixture = Fixture::new();
        let len = 200;
        let mut counts = BTreeMap::new();
        let members = fixture.run(|keys| {
            let members = fill(keys, deleted + len)?;
            let mut ids = Vec::new();
            members.scan(keys, 0, deleted + len, |item| {
                ids.push(item.id().to_vec());
                Ok(())
            })?;
            ids[..deleted].iter().try_for_each(|id| members.delete(keys, id)).map(|()| members)
        });
        fixture.reopen();
        fixture.keys().random.seed(2);
        for _ in 0..8000 {
            tally(fixture.keys(), members, len, Draw::Repeating(5), &mut counts);
        }
        let chi_square: f64 = counts.values().map(|&count| (count as f64 - 200.0).powi(2) / 200.0).sum();
        assert!(counts.len() == len && chi_square < 300.0, "{chi_square}");
    }
}

#[test]
fn draws_of_every_size_yield_what_they_promise() {
    let mut fixture = Fixture::new();
    let members = fixture.run(|keys| fill(keys, 1000));
    for count in [0, 1, 2, 30, 31, 999, 1000, 3000] {
        let mut distinct = BTreeMap::new();
        let mut repeated = BTreeMap::new();
        tally(fixture.keys(), members, 1000, Draw::Distinct(count), &mut distinct);
        tally(fixture.keys(), members, 1000, Draw::Repeating(count), &mut repeated);
        assert_eq!((distinct.len(), distinct.values().sum()), (count.min(1000), count.min(1000)));
        assert_eq!(repeated.values().sum::<usize>(), count);
    }
}

#[test]
fn draws_are_fair_between_the_tree_and_the_temporary_tables() {
    let mut fixture = Fixture::new();
    let members = fixture.run(|keys| fill(keys, 400));
    // The third life has the members in its tree, and demotes nothing.
    fixture.reopen();
    fixture.reopen();
    let keys = fixture.keys();
    keys.begin(crate::keyspace::Intent::Grow);
    for number in (0..400).step_by(4) {
        members.delete(keys, Member::new(&member(number)).id()).unwrap();
        members.put(keys, &Member::new(&member(number + 1)), b"rewritten").unwrap();
        members.put(keys, &Member::new(&member(number + 400)), b"new").unwrap();
    }
    keys.random.seed(2);
    assert!(direct::DirectPicks::new(members, keys, &Population::of(400), 0..PLACES).is_some());
    let mut counts = BTreeMap::new();
    for _ in 0..16_000 {
        tally(keys, members, 400, Draw::Repeating(5), &mut counts);
    }
    assert!((0..400).step_by(4).all(|number| !counts.contains_key(&member(number))));
    let chi_square: f64 = counts.values().map(|&count| (count as f64 - 200.0).powi(2) / 200.0).sum();
    assert!(counts.len() == 400 && chi_square < 520.0, "{chi_square}");
}
