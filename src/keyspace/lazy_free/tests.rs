use std::ops::{Bound, ControlFlow};

use super::*;
use crate::keyspace::sorted_set::Scored;
use crate::keyspace::testing::{Fixture, key};
use crate::keyspace::{Class, Db, Direction, Progress};

const LEN: usize = 3000;

/// Makes a sorted set of which all but the first and the last member are garbage.
fn make_garbage(fixture: &mut Fixture, name: &str) {
    let members: Vec<Scored> = (0..LEN).map(|number| (number.to_string().into_bytes(), number as f64)).collect();
    fixture.run(|keys| keys.store_sorted_set(key(name), &members, "test"));
    fixture.run(|keys| {
        let before = keys.engine.last();
        let mut set = keys.sorted_set_or_empty(key(name))?;
        set.remove_ranks(keys, 1..LEN - 1)?;
        set.save(keys, "test")?;
        assert!(keys.engine.last().0 - before.0 < 40, "a few records for each level");
        Ok(())
    });
}

/// Runs steps until none is waiting. The index must have heard of the expiry entries.
fn run_steps(fixture: &mut Fixture) {
    let keys = fixture.keys();
    keys.set_may_wait(true);
    loop {
        let before = keys.engine.last();
        let has_more = keys.free_lazily(100).unwrap();
        assert!(keys.engine.last().0 - before.0 < 300);
        assert_eq!(keys.flush(), Progress::Fine);
        if !has_more {
            return;
        }
    }
}

fn has_garbage(fixture: &mut Fixture, key: Key) -> bool {
    fixture.keys().peek(key).unwrap().unwrap().has_garbage()
}

#[test]
fn garbage_follows_its_key_and_goes_unnoticed_even_on_a_replica() {
    let mut fixture = Fixture::new();
    let moved = Key { db: Db(1), ..key("moved") };
    make_garbage(&mut fixture, "z");
    fixture.run(|keys| {
        assert!(!keys.has_expiring_fields()?);
        keys.copy(key("z"), keys.peek(key("z"))?.unwrap(), key("copy"))?;
        keys.rename(key("z"), keys.peek(key("z"))?.unwrap(), moved)
    });
    assert!(has_garbage(&mut fixture, moved) && !has_garbage(&mut fixture, key("copy")));
    fixture.reopen();
    let keys = fixture.keys();
    keys.is_following = true;
    keys.changes.wants_touches = true;
    keys.changes.is_propagating = true;
    keys.changes.wanted_events = Class::all();
    run_steps(&mut fixture);
    assert!(fixture.keys().changes.is_empty());
    assert_eq!(fixture.keys().changing_statements, 0);
    // The two ends of the range had different parents, so their leaves have not been joined.
    assert_eq!(fixture.records().len(), 1 + 7, "the copy; the header, the owner, a branch, two leaves and two members");
    fixture.run(|keys| keys.delete(moved).and(keys.delete(key("copy"))));
    fixture.assert_nothing_is_left();
}

#[test]
fn replacing_a_key_takes_its_garbage_and_its_expiry_entry() {
    let mut fixture = Fixture::new();
    make_garbage(&mut fixture, "z");
    fixture.run(|keys| keys.store_sorted_set(key("z"), &[(b"only".to_vec(), 1.0)], "test"));
    assert_eq!(fixture.records().len(), 1);
    make_garbage(&mut fixture, "z");
    fixture.run(|keys| keys.delete(key("z")));
    fixture.assert_nothing_is_left();
}

#[test]
fn a_damaged_key_holds_up_no_other_and_its_salvage_revives_nothing() {
    let mut fixture = Fixture::new();
    make_garbage(&mut fixture, "damaged");
    make_garbage(&mut fixture, "whole");
    fixture.run(|keys| {
        let (body, _) = keys.open_body(key("damaged"), &keys.peek(key("damaged"))?.unwrap())?;
        let mut nodes = Vec::new();
        keys.walk_parts(body, Bound::Included(&[0xff]), Bound::Unbounded, Direction::Forward, |part| {
            nodes.push(part.name().to_vec());
            Ok(ControlFlow::Continue(()))
        })?;
        nodes.iter().try_for_each(|name| keys.delete_part(body, name))?;
        let set = keys.sorted_set_or_empty(key("damaged"))?;
        set.salvage(keys, 0, usize::MAX, |_, _| panic!("no member is known to be live"))
    });
    fixture.reopen();
    run_steps(&mut fixture);
    assert!(has_garbage(&mut fixture, key("damaged")) && !has_garbage(&mut fixture, key("whole")));
    fixture.run(|keys| keys.delete(key("damaged")).and(keys.delete(key("whole"))));
    fixture.assert_nothing_is_left();
}
