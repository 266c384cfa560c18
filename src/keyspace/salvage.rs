//! Interprets the results of a store inspection in terms of databases and keys, and copies what is left.
//!
//! The store gives its records in key order, so every key's own record comes before anything that belongs to it. After
//! damage, the bookkeeping records are not copied but regenerated.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use super::catalog::{self, Database};
use super::deadlines::count_override;
use super::layout::{self, DATABASES, FIELD_EXPIRY_INDEX, KeyPrefix, OVERRIDES, OWNERS, PARTS, SERVER, Tag};
use super::{Db, Deadline, Keyspace, Result, functions};
use crate::store::{Entry, Fields, Findings, KeyRange, Values, Verdict};

/// The object that was damaged.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Victim {
    Key(Db, Vec<u8>),
    Library(Vec<u8>),
    /// The record that says which keys are this database's.
    Database(Db),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    /// Nothing is known to be wrong with the value, but it has several records and might have lost any.
    Doubt,
    /// Some of the value's records are lost or old.
    Parts,
    /// Only an older value is left.
    Newest,
    All,
}

pub struct Harm {
    pub loss: Loss,
    /// The first place where one of the victim's records could not be read.
    pub place: Option<String>,
}

/// A stretch of a table that cannot be read.
pub struct LostRange {
    pub path: PathBuf,
    /// Its first key and its end, in words.
    pub description: String,
}

#[derive(Default)]
pub struct Salvage {
    is_damaged: bool,
    /// The number of keys, and of keys with a deadline.
    counts: BTreeMap<u16, (u64, u64)>,
    key_prefixes: BTreeMap<u16, u16>,
    /// The store's keys of the large values, by their bodies' ids. After a rollback two may claim one.
    bodies: BTreeMap<u64, Vec<Vec<u8>>>,
    /// The store's keys of the values that have an expiry entry.
    with_expiry_entry: BTreeSet<Vec<u8>>,
    harms: BTreeMap<Vec<u8>, Harm>,
    /// Where the damaged records are that have cost a key something.
    harmful_places: BTreeSet<String>,
    /// How many keys the databases' own records speak of.
    stated_keys: u64,
}

impl Salvage {
    /// Without damage nothing is kept in memory.
    pub fn new(is_damaged: bool) -> Salvage {
        Salvage { is_damaged, ..Salvage::default() }
    }

    /// Returns the entry of the record to copy, if there is one.
    pub fn take(&mut self, verdict: &Verdict, values: &Values) -> Result<Option<Entry>> {
        let Verdict { key, kept, .. } = *verdict;
        if let (Some((key_prefix, _)), Some(entry)) = (layout::split_name_key(key), kept) {
            let (keys, deadlines) = self.counts.entry(key_prefix.0).or_default();
            *keys += 1;
            *deadlines += u64::from(entry.deadline.is_set());
        }
        if let (Some((key_prefix, _)), Some(entry)) =
            (key.strip_prefix(&[OVERRIDES]).and_then(layout::split_name_key), kept)
        {
            let (_, deadlines) = self.counts.entry(key_prefix.0).or_default();
            *deadlines = count_override(*deadlines, &entry);
        }
        if !self.is_damaged {
            return Ok(kept);
        }
        let whole_loss = if kept.is_some() { Loss::Newest } else { Loss::All };
        let (owners, loss) = match key {
            [DATABASES, high, low] => {
                let record = kept.map(|entry| values.get(key, &entry)).transpose()?;
                let database = record.and_then(|record| Database::decode(&mut Fields(&record)));
                self.stated_keys += database.map_or(0, |database| database.keys);
                self.key_prefixes
                    .extend(database.map(|database| (u16::from_be_bytes([*high, *low]), database.key_prefix.0)));
                let harm = verdict.lost_at.clone().map(|place| Harm { loss: Loss::Doubt, place: Some(place) });
                self.harms.extend(harm.map(|harm| (key.to_vec(), harm)));
                return Ok(None);
            }
            [OWNERS, ..] => return Ok(None),
            [OVERRIDES, owner @ ..] => (&[owner.to_vec()][..], Loss::Newest),
            [FIELD_EXPIRY_INDEX, owner @ ..] => {
                (self.with_expiry_entry.get(owner).map_or(&[][..], std::slice::from_ref), Loss::Doubt)
            }
            [PARTS, rest @ ..] => {
                let id = rest.first_chunk().map(|id| u64::from_be_bytes(*id));
                (id.and_then(|id| self.bodies.get(&id)).map_or(&[][..], Vec::as_slice), Loss::Parts)
            }
            _ if key.starts_with(functions::PREFIX) => (&[key.to_vec()][..], whole_loss),
            // The salvaged data no longer corresponds to any replication position.
            [SERVER, ..] => return Ok(None),
            _ => {
                kept.iter().try_for_each(|entry| self.note_key(key, entry, values))?;
                (&[key.to_vec()][..], whole_loss)
            }
        };
        for owner in owners.iter().filter(|_| verdict.lost_at.is_some()) {
            let harm = self.harms.entry(owner.clone()).or_insert(Harm { loss, place: verdict.lost_at.clone() });
            harm.loss = harm.loss.max(loss);
            self.harmful_places.extend(verdict.lost_at.clone());
        }
        Ok(kept.filter(|_| !owners.is_empty()))
    }

    fn note_key(&mut self, key: &[u8], entry: &Entry, values: &Values) -> Result<()> {
        let tag = Tag::decode(entry.tag)?;
        if tag.is_large {
            let id = Fields(&values.get(key, entry)?).u64().unwrap_or_default();
            self.bodies.entry(id).or_default().push(key.to_vec());
        }
        self.with_expiry_entry.extend(tag.has_expiry_entry.then(|| key.to_vec()));
        Ok(())
    }

    pub fn key_count(&self) -> u64 {
        self.counts.values().map(|counts| counts.0).sum()
    }

    /// How many keys fewer have been found than the databases' records speak of.
    pub fn missing_keys(&self) -> u64 {
        self.stated_keys.saturating_sub(self.key_count())
    }

    /// Each database's key prefix. Where a database's record is lost, it takes its own number or else one that is left
    /// over.
    fn assign_key_prefixes(&self) -> Vec<u16> {
        let known =
            self.key_prefixes.iter().flat_map(|(&db, &key_prefix)| [db, key_prefix]).chain(self.counts.keys().copied());
        let count = known.max().map_or(0, |most| most.min(catalog::MAX_DATABASES as u16 - 1) + 1);
        let mut free: BTreeSet<_> = (0..count).collect();
        let recorded: Vec<_> = (0..count).map(|db| free.take(self.key_prefixes.get(&db)?)).collect();
        let own: Vec<_> =
            (0..count).zip(recorded).map(|(db, key_prefix)| key_prefix.or_else(|| free.take(&db))).collect();
        own.into_iter().filter_map(|key_prefix| key_prefix.or_else(|| free.pop_first())).collect()
    }

    /// Writes the records that [`Salvage::take`] has held back.
    pub fn keep_books(&self, keys: &mut Keyspace) -> Result<()> {
        for (db, key_prefix) in (0..).zip(self.assign_key_prefixes()).filter(|_| self.is_damaged) {
            let (count, deadlines) = self.counts.get(&key_prefix).copied().unwrap_or_default();
            let database = Database { keys: count, deadlines, ..Database::fresh(KeyPrefix(key_prefix)) };
            keys.engine.put(&catalog::record_key(Db(db)), &database.encode(), 0, Deadline::NEVER)?;
        }
        for (written, (id, owners)) in self.bodies.iter().enumerate() {
            if let Some((key_prefix, _)) = layout::split_name_key(&owners[0]) {
                keys.engine.put(
                    &layout::owner_key(Database::fresh(key_prefix).generation, *id),
                    &[],
                    0,
                    Deadline::NEVER,
                )?;
            }
            if written % 10_000 == 0 {
                keys.next_batch()?;
            }
        }
        keys.next_batch()?;
        keys.reload_databases()
    }

    /// Says in words what a store key is.
    fn describe(&self, key_prefixes: &[u16], key: &[u8]) -> String {
        let name = |key: &[u8]| {
            let (key_prefix, name) = layout::split_name_key(key.strip_prefix(&[OVERRIDES]).unwrap_or(key))?;
            let db = key_prefixes.iter().position(|&other| other == key_prefix.0).unwrap_or(key_prefix.0.into());
            Some(format!("database {db} key \"{}\"", name.escape_ascii()))
        };
        let Some(body) = key.strip_prefix(&[PARTS]).and_then(|rest| rest.first_chunk()) else {
            return name(key).unwrap_or_else(|| "the server's own records".to_owned());
        };
        let owner = self.bodies.get(&u64::from_be_bytes(*body)).and_then(|owners| name(owners.first()?));
        format!("a part of {}", owner.as_deref().unwrap_or("a deleted value"))
    }

    pub fn describe_ranges(&self, findings: &Findings) -> Vec<LostRange> {
        let key_prefixes = self.assign_key_prefixes();
        let describe = |key: &[u8]| self.describe(&key_prefixes, key);
        let lost = |(path, range): &(PathBuf, KeyRange)| LostRange {
            path: path.clone(),
            description: format!(
                "from {} up to {}",
                describe(&range.start),
                describe(range.end.as_deref().unwrap_or(&[PARTS]))
            ),
        };
        findings.lost_ranges.iter().map(lost).collect()
    }

    /// Names the damaged records that no key needs, each with its place.
    pub fn describe_unneeded(&self, findings: &Findings) -> Vec<String> {
        let key_prefixes = self.assign_key_prefixes();
        let unneeded = findings.broken_records.iter().filter(|(place, _)| !self.harmful_places.contains(place));
        unneeded.map(|(place, key)| format!("{} ({place})", self.describe(&key_prefixes, key))).collect()
    }

    /// `doubts_all` means that records of unknown keys have been lost.
    pub fn into_harms(mut self, doubts_all: bool) -> BTreeMap<Victim, Harm> {
        let doubted = self.bodies.values().filter(|owners| doubts_all || owners.len() > 1).flatten();
        for key in doubted.chain(self.with_expiry_entry.iter().filter(|_| doubts_all)) {
            self.harms.entry(key.clone()).or_insert(Harm { loss: Loss::Doubt, place: None });
        }
        let mut key_prefixes = self.assign_key_prefixes();
        let victim = |(key, harm): (Vec<u8>, Harm)| match layout::split_name_key(&key) {
            Some((key_prefix, name)) => {
                key_prefixes.extend(key_prefixes.len() as u16..=key_prefix.0);
                Some((
                    Victim::Key(
                        Db(key_prefixes.iter().position(|&other| other == key_prefix.0)? as u16),
                        name.to_vec(),
                    ),
                    harm,
                ))
            }
            None if key[0] == DATABASES => Some((Victim::Database(Db(u16::from_be_bytes(*key.last_chunk()?))), harm)),
            None => Some((Victim::Library(key.get(2..)?.to_vec()), harm)),
        };
        self.harms.into_iter().filter_map(victim).collect()
    }
}
