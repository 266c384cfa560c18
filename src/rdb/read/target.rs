//! Where values are put as they are read: in one statement, or in as many batches as they need.

use crate::keyspace::hash::Hash;
use crate::keyspace::list::List;
use crate::keyspace::set::Set;
use crate::keyspace::sorted_set::SortedSet;
use crate::keyspace::stream::Stream;
use crate::keyspace::{self, Deadline, Key, Keyspace};
use crate::rdb::error::Result;

/// About how much is written between two commits.
const BATCH: usize = 2 << 20;
/// What a key or an element costs a batch beyond its own bytes.
const OVERHEAD: usize = 200;

pub struct Target<'a> {
    pub keys: &'a mut Keyspace,
    /// Keys and fields whose deadline is before this are left out.
    pub cutoff: Deadline,
    /// The estimated size of the current batch. `None` if everything must be one statement.
    weight: Option<usize>,
}

impl<'a> Target<'a> {
    pub fn in_one_statement(keys: &'a mut Keyspace) -> Target<'a> {
        Target { cutoff: keys.cutoff(), keys, weight: None }
    }

    pub fn in_batches(keys: &'a mut Keyspace, cutoff: Deadline) -> Target<'a> {
        Target { keys, cutoff, weight: Some(0) }
    }

    /// Counts something that has been written, and returns true if it is time for [`Target::next_batch`].
    pub fn is_full_after(&mut self, bytes: usize) -> bool {
        self.weight = self.weight.map(|weight| weight + bytes + OVERHEAD);
        self.weight.is_some_and(|weight| weight > BATCH)
    }

    /// Commits and starts the next batch. Any open value must have been saved.
    pub fn next_batch(&mut self) -> Result<()> {
        self.weight = Some(0);
        Ok(self.keys.next_batch()?)
    }

    /// Counts something that has been written while nothing is open.
    pub fn count(&mut self, bytes: usize) -> Result<()> {
        if self.is_full_after(bytes) { self.next_batch() } else { Ok(()) }
    }
}

pub trait Collection<'k>: Sized {
    /// Opens the collection, or an empty one if the key does not exist.
    fn open(keys: &mut Keyspace, key: Key<'k>) -> keyspace::Result<Self>;
    fn close(self, keys: &mut Keyspace) -> keyspace::Result<()>;
}

/// Fills a collection, which it saves and opens again between batches.
pub struct Filler<'t, 'a, 'k, C> {
    pub target: &'t mut Target<'a>,
    key: Key<'k>,
    open: Option<C>,
}

impl<'t, 'a, 'k, C: Collection<'k>> Filler<'t, 'a, 'k, C> {
    pub fn new(target: &'t mut Target<'a>, key: Key<'k>) -> Self {
        Filler { target, key, open: None }
    }

    /// `size` is about how many bytes `add` writes.
    pub fn add<T>(&mut self, size: usize, add: impl FnOnce(&mut C, &mut Keyspace) -> keyspace::Result<T>) -> Result<T> {
        let open = match &mut self.open {
            Some(open) => open,
            closed => closed.insert(C::open(self.target.keys, self.key)?),
        };
        let added = add(open, self.target.keys)?;
        if self.target.is_full_after(size) {
            self.close()?;
            self.target.next_batch()?;
        }
        Ok(added)
    }

    pub fn close(&mut self) -> Result<()> {
        Ok(self.open.take().map_or(Ok(()), |open| open.close(self.target.keys))?)
    }
}

/// Each type's `save` takes an event. None is reported.
const EVENT: &str = "restore";

impl<'k> Collection<'k> for List<'k> {
    fn open(keys: &mut Keyspace, key: Key<'k>) -> keyspace::Result<Self> {
        Ok(keys.list(key)?.unwrap_or_else(|| List::new(key, None)))
    }

    fn close(self, keys: &mut Keyspace) -> keyspace::Result<()> {
        self.save(keys, EVENT)
    }
}

impl<'k> Collection<'k> for Set<'k> {
    fn open(keys: &mut Keyspace, key: Key<'k>) -> keyspace::Result<Self> {
        keys.set_or_empty(key)
    }

    fn close(self, keys: &mut Keyspace) -> keyspace::Result<()> {
        self.save(keys, EVENT)
    }
}

impl<'k> Collection<'k> for SortedSet<'k> {
    fn open(keys: &mut Keyspace, key: Key<'k>) -> keyspace::Result<Self> {
        keys.sorted_set_or_empty(key)
    }

    fn close(self, keys: &mut Keyspace) -> keyspace::Result<()> {
        self.save(keys, EVENT)
    }
}

impl<'k> Collection<'k> for Hash<'k> {
    fn open(keys: &mut Keyspace, key: Key<'k>) -> keyspace::Result<Self> {
        keys.hash_or_empty(key)
    }

    fn close(self, keys: &mut Keyspace) -> keyspace::Result<()> {
        self.save(keys, Some(EVENT))
    }
}

impl<'k> Collection<'k> for Stream<'k> {
    fn open(keys: &mut Keyspace, key: Key<'k>) -> keyspace::Result<Self> {
        Ok(Stream::open(keys, key)?.unwrap_or_else(|| Stream::new(key)))
    }

    fn close(self, keys: &mut Keyspace) -> keyspace::Result<()> {
        self.save(keys)
    }
}
