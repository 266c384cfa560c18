use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::*;
use crate::keyspace::testing::{Fixture, key};

type Model = BTreeSet<Vec<u8>>;

const NAMES: [&str; 7] = ["a", "b", "c", "d", "e", "f", "g"];

/// Even-numbered sets get only integers.
fn member(random: &mut Rng, set: usize) -> Vec<u8> {
    let number = random.i64(-400..400);
    match number.unsigned_abs() % 100 {
        0 if set % 2 == 1 => number.to_string().repeat(12_000).into_bytes(),
        1..30 if set % 2 == 1 => format!("m{number}").into_bytes(),
        shift => (number << (shift % 55)).to_string().into_bytes(),
    }
}

fn listed(keys: &mut Keyspace, name: &str) -> Result<Vec<Vec<u8>>> {
    let set = keys.set_or_empty(key(name))?;
    let mut members = Vec::new();
    set.for_each(keys, |member| members.push(member.to_vec()))?;
    assert_eq!(members.len(), set.len());
    Ok(members)
}

fn combine(keys: &mut Keyspace, random: &mut Rng, models: &[Model]) -> Result<(Vec<Vec<u8>>, Model)> {
    let operation = [Operation::Intersection, Operation::Union, Operation::Difference][random.usize(..3)];
    let sources: Vec<_> = (0..random.usize(1..8)).map(|_| random.usize(..NAMES.len())).collect();
    let expected = sources[1..].iter().fold(models[sources[0]].clone(), |so_far, &source| match operation {
        Operation::Intersection => &so_far & &models[source],
        Operation::Union => &so_far | &models[source],
        Operation::Difference => &so_far - &models[source],
    });
    let sets = sources.iter().map(|&source| keys.set_or_empty(key(NAMES[source]))).collect::<Result<_>>()?;
    Ok((operation.apply(keys, sets, &|_| true)?, expected))
}

#[test]
fn sets_agree_with_a_model() {
    let mut fixture = Fixture::new();
    let mut random = Rng::with_seed(1);
    let mut models = vec![Model::new(); NAMES.len()];
    for step in 0..1500 {
        let at = random.usize(..NAMES.len());
        let size = 1 << random.u32(..10);
        let members: Vec<_> = (0..random.usize(1..=size)).map(|_| member(&mut random, at)).collect();
        let members: Vec<&[u8]> = members.iter().map(Vec::as_slice).collect();
        fixture.run(|keys| {
            keys.random.seed(step);
            let mut set = keys.set_or_empty(key(NAMES[at]))?;
            let model = &mut models[at];
            match random.u32(..10) {
                0..5 => {
                    let added = members.iter().filter(|member| model.insert(member.to_vec())).count();
                    assert_eq!(set.add(keys, &members)?, added);
                    set.save(keys, "sadd")?;
                }
                5..7 => {
                    let removed = members.iter().filter(|member| model.remove(**member)).count();
                    assert_eq!(set.remove(keys, &members)?, removed);
                    set.save(keys, "srem")?;
                }
                7..9 => {
                    let left = model.len().saturating_sub(size);
                    set.pop(keys, size, |member| assert!(model.remove(member)))?;
                    assert_eq!(model.len(), left);
                    set.save(keys, "spop")?;
                }
                _ => {
                    let (result, expected) = combine(keys, &mut random, &models)?;
                    assert_eq!(result.len(), expected.len());
                    if !result.is_empty() {
                        keys.store_set(key(NAMES[at]), &result)?;
                        models[at] = expected;
                    }
                }
            }
            assert!(listed(keys, NAMES[at])?.into_iter().collect::<Model>() == models[at], "step {step}");
            assert_eq!(keys.lookup(key(NAMES[at]))?.is_some(), !models[at].is_empty());
            Ok(())
        });
        if step % 400 == 399 {
            fixture.reopen();
        }
    }
    fixture.run(|keys| NAMES.iter().try_for_each(|name| keys.delete(key(name)).map(drop)));
    fixture.assert_nothing_is_left();
}

#[test]
fn integers_of_every_width_list_in_numeric_order() {
    let mut integers: Vec<_> = (0..64).rev().flat_map(|shift| [i64::MAX >> shift, i64::MIN >> shift]).collect();
    let texts = |integers: &[i64]| integers.iter().map(|integer| integer.to_string().into_bytes()).collect::<Vec<_>>();
    let members = Fixture::new().run(|keys| keys.store_set(key("s"), &texts(&integers)).and(listed(keys, "s")));
    integers.sort();
    assert_eq!(members, texts(&integers));
}

#[test]
fn a_damaged_record_is_refused() {
    for record in [&[][..], &[9, 0], &[2, 0], &[0, 5, 1], &[0, 0x80]] {
        assert!(matches!(Packed::decode(record.to_vec()), Err(Error::Malformed)));
    }
}

#[test]
fn a_large_pop_takes_few_tombstones_and_leaves_draws_fair() {
    let mut fixture = Fixture::new();
    let mut model: Model = (0..20_000).map(|number| format!("m{number}").into_bytes()).collect();
    fixture.run(|keys| keys.store_set(key("s"), &Vec::from_iter(model.clone())));
    fixture.run(|keys| {
        keys.random.seed(1);
        let before = keys.engine.last();
        let mut set = keys.set_or_empty(key("s"))?;
        set.pop(keys, 19_000, |member| assert!(model.remove(member)))?;
        assert!(keys.engine.last().0 - before.0 < 600);
        set.save(keys, "spop")
    });
    fixture.reopen();
    assert_eq!(fixture.records().len(), 2 + 1000);
    fixture.run(|keys| {
        assert!(listed(keys, "s")?.into_iter().collect::<Model>() == model);
        keys.random.seed(2);
        let set = keys.set_or_empty(key("s"))?;
        let mut counts = BTreeMap::from_iter(model.iter().map(|member| (member.clone(), 0.0)));
        for _ in 0..5000 {
            set.sample(keys, Draw::Distinct(1), |member| {
                *counts.get_mut(member).unwrap() += 1.0;
                ControlFlow::Continue(())
            })?;
        }
        let chi_square: f64 = counts.values().map(|count: &f64| (count - 5.0).powi(2) / 5.0).sum();
        assert!(chi_square < 1200.0, "{chi_square}");
        keys.delete(key("s"))
    });
    fixture.assert_nothing_is_left();
}
