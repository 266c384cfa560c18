//! Gives numbers to the names of groups and consumers, so that no record that changes has to hold a name.
//!
//! ```text
//! prefix | label   number | the rest of the name
//! ```
//!
//! A name of up to 256 bytes is its own label. A longer one's is its first 256 bytes and then its SHA-256.

use std::ops::Bound::{Excluded, Included};
use std::ops::ControlFlow;

use sha2::{Digest, Sha256};

use super::codec::{Reader, Writer, decode};
use super::quietly;
use crate::keyspace::body::Body;
use crate::keyspace::layout::{StoreKey, join};
use crate::keyspace::{Direction, Keyspace, Result};

const MAX_PLAIN: usize = 256;

pub struct Directory<'a> {
    pub body: Body<'a>,
    /// The prefix of the directory's parts. It ends in a letter.
    pub prefix: StoreKey,
}

impl Directory<'_> {
    fn part_name(&self, name: &[u8]) -> StoreKey {
        if name.len() <= MAX_PLAIN {
            join(&[&self.prefix, name])
        } else {
            join(&[&self.prefix, &name[..MAX_PLAIN], &Sha256::digest(name)])
        }
    }

    pub fn get(&self, keys: &Keyspace, name: &[u8]) -> Result<Option<u64>> {
        keys.part(self.body, &self.part_name(name))?.map(|record| decode(&record, Reader::number)).transpose()
    }

    pub fn insert(&self, keys: &mut Keyspace, name: &[u8], number: u64) -> Result<()> {
        let mut record = Vec::new();
        record.number(number).extend_from_slice(name.get(MAX_PLAIN..).unwrap_or_default());
        quietly(keys, |keys| keys.put_part(self.body, &self.part_name(name), &record))
    }

    pub fn remove(&self, keys: &mut Keyspace, name: &[u8]) -> Result<()> {
        quietly(keys, |keys| keys.delete_part(self.body, &self.part_name(name)))
    }

    /// Every name in order, with its number.
    pub fn list(&self, keys: &Keyspace) -> Result<Vec<(Vec<u8>, u64)>> {
        let mut end = self.prefix.clone();
        let mut names = Vec::new();
        end[self.prefix.len() - 1] += 1;
        keys.walk_parts(self.body, Included(&self.prefix), Excluded(&end), Direction::Forward, |part| {
            let label = &part.name()[self.prefix.len()..];
            let record = part.value()?;
            let (number, rest) = decode(&record, |reader| Some((reader.number()?, reader.0)))?;
            names.push(([&label[..label.len().min(MAX_PLAIN)], rest].concat(), number));
            Ok(ControlFlow::Continue(()))
        })?;
        // Long names that start alike were in the order of their hashes.
        names.sort();
        Ok(names)
    }
}
