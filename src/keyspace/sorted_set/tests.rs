use std::collections::BTreeSet;

use fastrand::Rng;

use super::*;
use crate::keyspace::testing::{Fixture, key};
use crate::keyspace::{Draw, Intent, Progress};

/// Some members are too long for a leaf, and some share more bytes than a pivot holds.
fn member(random: &mut Rng, kinds: u32) -> Vec<u8> {
    let number = random.u32(..kinds);
    let padding = match number % 16 {
        _ if number == 7 => 70_000,
        0..4 => 300,
        4..8 => 50 + number as usize % 13,
        8..10 => 100,
        _ => 0,
    };
    [vec![b'p'; padding], number.to_string().into_bytes()].concat()
}

fn score(random: &mut Rng, is_flat: bool) -> f64 {
    match random.u32(..4) {
        _ if is_flat => 1.0,
        0 => [f64::NEG_INFINITY, -1.5, -0.0, 0.0, f64::INFINITY][random.usize(..5)],
        _ => f64::from(random.i32(-20..20)) / 2.0,
    }
}

fn read(keys: &Keyspace, set: &SortedSet, ranks: Range<usize>, direction: Direction) -> Result<Vec<Scored>> {
    let mut members = Vec::new();
    set.read(keys, ranks, direction, |member, score| members.push((member.to_vec(), score)))?;
    Ok(members)
}

struct Trial {
    random: Rng,
    model: Vec<Scored>,
    /// Whether all scores are the same.
    is_flat: bool,
}

impl Trial {
    fn change(&mut self, keys: &mut Keyspace, set: &mut SortedSet, kinds: u32) -> Result<()> {
        let random = &mut self.random;
        let model = &mut self.model;
        let count = random.usize(1..=kinds as usize / 20);
        let action = random.u32(..8);
        if action == 0 {
            let start = random.usize(..=model.len());
            let ranks = start..model.len().min(start + 2 * count);
            let mut removed = model.drain(ranks.clone());
            if random.bool() {
                return set.remove_ranks(keys, ranks);
            }
            return set.take(keys, ranks, Direction::Forward, |member, score| {
                assert!(removed.next() == Some((member.to_vec(), score)));
            });
        }
        for _ in 0..count {
            let member = member(random, kinds);
            let score = score(random, self.is_flat);
            let old = model.iter().position(|(other, _)| *other == member).map(|rank| model.remove(rank).1);
            if action < 3 {
                assert_eq!(set.remove(keys, &member)?, old.is_some());
            } else {
                assert_eq!(set.update(keys, &member, |_| Some(score))?, old);
                model.insert(model.partition_point(|other| (other.1, &other.0) < (score, &member)), (member, score));
            }
        }
        Ok(())
    }

    /// Adds, moves or removes one member, or removes one range. The set stays near `target_len`.
    fn change_once(&mut self, keys: &mut Keyspace, set: &mut SortedSet, target_len: usize) -> Result<()> {
        let random = &mut self.random;
        let model = &mut self.model;
        if model.len() > target_len && random.bool() {
            let count = if random.u32(..8) == 0 { random.usize(1..60) } else { random.usize(1..3) }.min(model.len());
            let last_start = model.len() - count;
            let start = [0, last_start, random.usize(..=last_start)][random.usize(..3)];
            let ranks = start..start + count;
            let mut removed = model.drain(ranks.clone());
            let direction = if random.bool() { Direction::Forward } else { Direction::Backward };
            return match random.u32(..3) {
                0 => set.remove_ranks(keys, ranks),
                1 => removed.try_for_each(|(member, _)| set.remove(keys, &member).map(|was_there| assert!(was_there))),
                _ => set.take(keys, ranks, direction, |member, score| {
                    let expected = if direction == Direction::Forward { removed.next() } else { removed.next_back() };
                    assert!(expected == Some((member.to_vec(), score)));
                }),
            };
        }
        let member = if random.bool() { member(random, 1000) } else { random.u32(..1000).to_string().into_bytes() };
        let score = score(random, self.is_flat);
        let old = model.iter().position(|(other, _)| *other == member).map(|rank| model.remove(rank).1);
        assert_eq!(set.update(keys, &member, |_| Some(score))?, old);
        model.insert(model.partition_point(|other| (other.1, &other.0) < (score, &member)), (member, score));
        Ok(())
    }

    /// Reads a random range in both directions, whole and up to a break.
    fn check_walks(&mut self, keys: &Keyspace, set: &SortedSet) -> Result<()> {
        let start = self.random.usize(..=self.model.len());
        let ranks = start..start + self.random.usize(..40);
        let mut expected = self.model[start..ranks.end.min(self.model.len())].to_vec();
        for direction in [Direction::Forward, Direction::Backward] {
            assert!(read(keys, set, ranks.clone(), direction)? == expected);
            let mut visited = Vec::new();
            set.walk(keys, ranks.clone(), direction, |member, score| {
                visited.push((member.to_vec(), score));
                ControlFlow::Break(())
            })?;
            assert!(visited.iter().eq(expected.first()));
            expected.reverse();
        }
        Ok(())
    }

    fn check(&mut self, keys: &Keyspace, set: &SortedSet, kinds: u32) -> Result<()> {
        let random = &mut self.random;
        let model = &self.model;
        assert_eq!(set.len(), model.len());
        let member = member(random, kinds);
        let rank = model.iter().position(|(other, _)| *other == member);
        assert_eq!(set.rank(keys, &member)?, rank.map(|rank| (rank, model[rank].1)));
        let (ranks, expected) = if self.is_flat {
            let expected =
                model.partition_point(|other| other.0 < member)..model.partition_point(|other| other.0 <= member);
            (set.ranks_by_member(keys, MemberEdge::Before(&member), MemberEdge::After(&member))?, expected)
        } else {
            let score = score(random, false);
            let expected =
                model.partition_point(|other| other.1 < score)..model.partition_point(|other| other.1 <= score);
            (set.ranks_by_score(keys, ScoreEdge::Before(score), ScoreEdge::After(score))?, expected)
        };
        assert_eq!(ranks, expected);
        assert!(read(keys, set, ranks.clone(), Direction::Backward)?.iter().eq(model[ranks].iter().rev()));
        Ok(())
    }
}

#[test]
fn agrees_with_a_sorted_vector_from_packed_to_several_levels() {
    for is_flat in [false, true] {
        let mut fixture = Fixture::new();
        let mut trial = Trial { random: Rng::with_seed(1), model: Vec::new(), is_flat };
        for (kinds, steps) in [(20, 100), (200, 100), (4000, 120)] {
            for _ in 0..steps {
                fixture.run(|keys| {
                    let mut set = keys.sorted_set_or_empty(key("z"))?;
                    trial.change(keys, &mut set, kinds)?;
                    trial.check(keys, &set, kinds)?;
                    set.save(keys, "test")
                });
                fixture.free_some_garbage("z", 10);
            }
            fixture.reopen();
            fixture.run(|keys| {
                let set = keys.sorted_set_or_empty(key("z"))?;
                let mut scanned = 0;
                assert!(read(keys, &set, 0..usize::MAX, Direction::Forward)? == trial.model);
                assert_eq!((set.scan(keys, 0, usize::MAX, |_, _| scanned += 1)?, scanned), (0, set.len()));
                Ok(())
            });
        }
        trial.random.shuffle(&mut trial.model);
        let kept = trial.model.iter().position(|(member, _)| member.len() < 10).unwrap();
        let (kept, _) = trial.model.swap_remove(kept);
        let remove = |keys: &mut Keyspace, members: &[Scored]| {
            let mut set = keys.sorted_set_or_empty(key("z"))?;
            members.iter().try_for_each(|(member, _)| set.remove(keys, member).map(|was_there| assert!(was_there)))?;
            set.save(keys, "test")
        };
        for members in trial.model.chunks(50) {
            fixture.run(|keys| remove(keys, members));
        }
        fixture.free_garbage("z");
        assert_eq!(fixture.records().len(), 4, "the header, the owner, one leaf and one member");
        fixture.run(|keys| remove(keys, &[(kept, 0.0)]));
        fixture.assert_nothing_is_left();
    }
}

#[test]
fn many_statements_share_a_batch_and_some_are_taken_back() {
    for is_flat in [false, true] {
        let mut fixture = Fixture::new();
        let mut trial = Trial { random: Rng::with_seed(2), model: Vec::new(), is_flat };
        for _ in 0..4 {
            let keys = fixture.keys();
            for _ in 0..60 {
                let before = trial.random.bool().then(|| trial.model.clone());
                keys.begin(Intent::Grow);
                let mut set = keys.sorted_set_or_empty(key("z")).unwrap();
                trial.check(keys, &set, 4000).unwrap();
                trial.change(keys, &mut set, 4000).unwrap();
                set.save(keys, "test").unwrap();
                match before {
                    Some(before) => {
                        keys.roll_back();
                        trial.model = before;
                    }
                    None => keys.finish(),
                }
            }
            assert_eq!(keys.flush(), Progress::Fine);
            fixture.reopen();
            fixture.run(|keys| {
                let set = keys.sorted_set_or_empty(key("z"))?;
                for (rank, (member, score)) in trial.model.iter().enumerate() {
                    assert_eq!(set.rank(keys, member)?, Some((rank, *score)));
                }
                assert!(read(keys, &set, 0..usize::MAX, Direction::Forward)? == trial.model);
                Ok(())
            });
        }
        assert!(trial.model.len() > 500, "too few for several levels");
    }
}

/// Each statement makes one change, since only a statement that has changed no node uses the insert buffer.
#[test]
fn agrees_with_a_sorted_vector_while_members_wait_in_the_insert_buffer() {
    for (seed, is_flat, target_len) in [(1, false, 3), (2, false, 60), (3, true, 60), (4, false, 300)] {
        let mut fixture = Fixture::new();
        let mut trial = Trial { random: Rng::with_seed(seed), model: Vec::new(), is_flat };
        for step in 0..1500 {
            fixture.run(|keys| {
                let mut set = keys.sorted_set_or_empty(key("z"))?;
                if !set.is_empty() && set.members().is_none() {
                    set.unpack(keys)?;
                }
                trial.change_once(keys, &mut set, target_len)?;
                trial.check(keys, &set, 1000)?;
                trial.check_walks(keys, &set)?;
                set.save(keys, "test")
            });
            if step % 5 == 0 {
                fixture.free_some_garbage("z", 3);
            }
        }
        fixture.reopen();
        fixture.run(|keys| keys.sorted_set(key("z"))?.map_or(Ok(()), |set| set.copy_to(keys, key("copy"))));
        fixture.free_garbage("z");
        for name in ["z", "copy"] {
            fixture.run(|keys| {
                let mut set = keys.sorted_set_or_empty(key(name))?;
                let mut scanned = 0;
                set.scan(keys, 0, usize::MAX, |_, _| scanned += 1)?;
                assert_eq!(scanned, trial.model.len());
                assert!(read(keys, &set, 0..usize::MAX, Direction::Forward)? == trial.model);
                set.remove_ranks(keys, 0..set.len())?;
                set.save(keys, "test")
            });
        }
        fixture.assert_nothing_is_left();
    }
}

#[test]
fn the_insert_buffer_outlives_a_detached_tree() {
    let mut fixture = Fixture::new();
    let members: Vec<Scored> = (0..200).map(|number| (vec![number], f64::from(number))).collect();
    fixture.run(|keys| keys.store_sorted_set(key("z"), &members, "test"));
    fixture.run(|keys| {
        let mut set = keys.sorted_set_or_empty(key("z"))?;
        for (member, score) in [(b"lo", -1.0), (b"in", 50.5), (b"hi", 999.0)] {
            set.update(keys, member, |_| Some(score))?;
        }
        set.remove_ranks(keys, 1..202)?;
        assert_eq!(set.score(keys, b"in")?, None);
        assert_eq!(set.rank(keys, b"hi")?, Some((1, 999.0)));
        set.save(keys, "test")
    });
    fixture.free_garbage("z");
    assert_eq!(fixture.records().len(), 4, "the header, the owner and two members");
}

#[test]
fn stored_nodes_may_be_larger_than_the_shape_allows() {
    const WIDE: Shape = Shape { max_leaf: 768, max_branch: 1024, ..SHAPE };
    for is_flat in [false, true] {
        let mut fixture = Fixture::new();
        let mut trial = Trial { random: Rng::with_seed(3), model: Vec::new(), is_flat };
        fixture.run(|keys| {
            let mut set = SortedSet(Sequence::new(key("z"), &WIDE, None));
            while set.len() < 1500 {
                trial.change(keys, &mut set, 4000)?;
            }
            set.save(keys, "test")
        });
        for _ in 0..40 {
            fixture.run(|keys| {
                let mut set = keys.sorted_set_or_empty(key("z"))?;
                trial.change(keys, &mut set, 4000)?;
                trial.check(keys, &set, 4000)?;
                assert!(read(keys, &set, 0..usize::MAX, Direction::Forward)? == trial.model);
                set.save(keys, "test")
            });
        }
    }
}

#[test]
fn rising_scores_fill_their_leaves() {
    let mut fixture = Fixture::new();
    for number in 0..240 {
        fixture.run(|keys| {
            let mut set = keys.sorted_set_or_empty(key("z"))?;
            set.update(keys, &[number; 32], |_| Some(number.into()))?;
            set.save(keys, "test")
        });
    }
    assert_eq!(fixture.records().len(), 3 + 240 + 20, "the header, the owner, a branch, the members and leaves of 12");
}

#[test]
fn storing_replaces_a_large_set_and_frees_its_parts() {
    let mut fixture = Fixture::new();
    let members: Vec<Scored> = (0..500).map(|number| (format!("m{number}").into_bytes(), f64::from(number))).collect();
    fixture.run(|keys| keys.store_sorted_set(key("z"), &members, "test"));
    let records = fixture.records().len();
    fixture.run(|keys| keys.store_sorted_set(key("z"), &members, "test"));
    assert_eq!(fixture.records().len(), records);
    fixture.run(|keys| keys.store_sorted_set(key("z"), &members[..3], "test"));
    assert_eq!(fixture.records().len(), 1);
    fixture.run(|keys| keys.store_sorted_set(key("z"), &[], "test"));
    fixture.assert_nothing_is_left();
}

#[test]
fn draws_have_the_right_size_and_reach_every_member() {
    let members: Vec<Scored> = (0..200).map(|number| (vec![number], f64::from(number))).collect();
    Fixture::new().run(|keys| {
        keys.random = Rng::with_seed(1);
        keys.store_sorted_set(key("z"), &members, "test")?;
        let set = keys.sorted_set_or_empty(key("z"))?;
        for draw in [Draw::Distinct(5), Draw::Distinct(50), Draw::Distinct(500), Draw::Repeating(300)] {
            let mut reached = BTreeSet::new();
            for _ in 0..4000 / draw.count(200) {
                let mut drawn = Vec::new();
                set.sample(keys, draw, |member, _| {
                    drawn.push(member[0]);
                    ControlFlow::Continue(())
                })?;
                assert_eq!(drawn.len(), draw.count(200));
                assert_eq!(BTreeSet::from_iter(&drawn).len() == drawn.len(), matches!(draw, Draw::Distinct(_)));
                reached.extend(drawn);
            }
            assert_eq!(reached.len(), 200, "{draw:?}");
        }
        Ok(())
    });
}
