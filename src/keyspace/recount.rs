//! Rebuilds a database's unreadable catalog record from the keys themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use super::catalog::{Database, Db, MAX_DATABASES};
use super::deadlines::{count_override, override_key};
use super::layout::{self, KeyPrefix, OWNERS, PARTS, Tag};
use super::{Direction, Error, Result};
use crate::store::{self, Engine, Fields, KeyRange};

/// Adds the `unreadable` databases to those that are `known`.
pub fn recount(engine: &Engine, known: &mut BTreeMap<Db, Database>, unreadable: &[Db]) -> Result<()> {
    // Swaps only move key prefixes among the databases that have a record, so the missing ones are those that no other
    // has.
    let numbers = known.keys().chain(unreadable).map(|db| db.0);
    let mut free: BTreeSet<u16> = numbers.collect();
    for database in known.values() {
        free.remove(&database.key_prefix.0);
    }
    if unreadable.len() > 1 {
        log::warn!(
            "If any of the databases {:?} have been swapped with each other, that is lost",
            unreadable.iter().map(|db| db.0).collect::<Vec<_>>()
        );
    }
    let own: Vec<_> = unreadable.iter().map(|db| free.take(&db.0)).collect();
    for (&db, own) in unreadable.iter().zip(own) {
        let key_prefix = KeyPrefix(own.or_else(|| free.pop_first()).ok_or(Error::Malformed)?);
        known.insert(db, count(engine, key_prefix)?);
    }
    Ok(())
}

fn count(engine: &Engine, key_prefix: KeyPrefix) -> Result<Database> {
    let mut database = Database::fresh(key_prefix);
    let mut body = None;

    engine.scan(KeyRange::prefix(&key_prefix.0.to_be_bytes()), Direction::Forward, |key, entry| {
        database.keys += 1;
        database.deadlines += u64::from(entry.deadline.is_set());
        if body.is_none() && Tag::decode(entry.tag).is_ok_and(|tag| tag.is_large) {
            match engine.value(key, &entry) {
                Ok(header) => body = Fields(&header).u64(),
                // A file that cannot be read may come back, and the value must then still be there.
                Err(store::Error::Damaged { .. }) => {}
                Err(error) => return Err(Error::from(error)),
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;
    engine.scan(KeyRange::prefix(&override_key(&key_prefix.0.to_be_bytes())), Direction::Forward, |_, entry| {
        database.deadlines = count_override(database.deadlines, &entry);
        Ok::<_, Error>(ControlFlow::Continue(()))
    })?;
    // Large values of a generation that no database has are freed. That is right only if none of them can be reached.
    match body {
        Some(body) => database.generation = generation_of(engine, body)?.ok_or(Error::Malformed)?,

        None => database.generation = unused_generation(engine, key_prefix),
    }
    Ok(database)
}

/// A generation that no flush has assigned or will assign, and that differs for each key prefix.
fn unused_generation(engine: &Engine, key_prefix: KeyPrefix) -> u64 {
    (1 << 63) + engine.last().0.wrapping_mul(MAX_DATABASES as u64) % (1 << 62) + u64::from(key_prefix.0)
}

/// The generation that has a record of owning `body`.
fn generation_of(engine: &Engine, body: u64) -> Result<Option<u64>> {
    let mut from = Some(vec![OWNERS]);
    while let Some(start) = from.take() {
        let mut generation = None;
        engine.scan(KeyRange { start, end: Some(vec![PARTS]) }, Direction::Forward, |key, _| {
            generation = key[1..].first_chunk().map(|bytes| u64::from_be_bytes(*bytes));
            from = KeyRange::prefix(&key[..key.len().min(9)]).end;
            Ok::<_, Error>(ControlFlow::Break(()))
        })?;
        if let Some(generation) = generation
            && engine.get(&layout::owner_key(generation, body))?.is_some()
        {
            return Ok(Some(generation));
        }
    }
    Ok(None)
}
