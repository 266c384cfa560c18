//! A sequence of byte strings that is accessed by rank and, if it is sorted, by content. Lists and sorted sets are made
//! of it.
//!
//! A short one is packed into its key's record. A long one is a B+-tree whose branches count the elements under each
//! child. Its nodes are only ever read by number, so no walk meets what has been deleted. A list also keeps the
//! elements nearest to each end in its header, so most pushes and pops write that one record. A sorted
//! sequence uses the head as an insert buffer, and has no tail.
//!
//! ```text
//! packed:  run
//! header:  tree's fields | head's run | tail's run | first part of the garbage u64, if there is any
//!          | packed size u16, if it is sorted and has always been within the limits of a packed value
//! run:     elements u16 | bytes u16 | a leaf's items
//! ```

mod branch;
mod buffer;
mod descent;
mod element;
mod ends;
mod garbage;
mod grow;
mod leaf;
mod shrink;
mod sorted;
mod tree;

use std::ops::{ControlFlow, Range};

pub use self::descent::{Descent, prefetch_paths};
pub use self::element::Element;
use self::element::Source;
use self::ends::Run;
pub use self::leaf::partition_point;
use self::shrink::Removal;
use self::tree::Tree;
use super::body::Body;
use super::layout::Tag;
use super::{Class, Deadline, Direction, Error, Found, Key, Keyspace, Kind, Result};
use crate::store::{Fields, PutFields};

const MAX_PACKED_ELEMENTS: usize = 128;
/// A stored packed record of more bytes than this is unpacked by the next insertion, which would otherwise log it all
/// again. One statement may still fill a record up to the shape's limit, since that logs it only once.
const MAX_REWRITTEN: usize = 1024;
/// How many bytes of elements are held in memory at a time while they are copied.
const COPY_BYTES: usize = 64 << 10;

/// Some elements of a sequence, as their ranks within the head, the tree and the tail.
type Shares = [Range<usize>; 3];

/// How a type uses the sequence. Sizes are in bytes, and can be changed without changing the stored format.
pub struct Shape {
    pub kind: Kind,
    pub class: Class,
    pub is_sorted: bool,
    pub max_packed: usize,
    pub max_leaf: usize,
    pub max_branch: usize,
    /// A longer element of a large value has a part of its own. At most a third of a leaf.
    pub max_inline: usize,
}

/// A key's value while a statement works on it. Changes are complete only after [`Sequence::save`].
pub struct Sequence<'k> {
    key: Key<'k>,
    shape: &'static Shape,
    /// What the key held when it was looked up.
    old: Option<Found>,
    /// The sequence was created to replace `old`, not loaded from it.
    is_replacement: bool,
    /// The tree is the one that `old` has.
    is_continued: bool,
    /// All the elements of a packed value, or the insert buffer of a large sorted one.
    head: Run,
    tree: Option<Tree<'k>>,
    tail: Run,
    /// The bytes that a large sorted sequence's items would take up if it were packed. `None` once it has outgrown the
    /// limits of a packed value.
    packed_size: Option<usize>,
}

impl<'k> Sequence<'k> {
    /// An empty sequence that, once saved, takes the place of `old` and has no deadline.
    pub fn new(key: Key<'k>, shape: &'static Shape, old: Option<Found>) -> Sequence<'k> {
        let head = Run::default();
        let tail = Run::default();
        Sequence {
            key,
            shape,
            old,
            is_replacement: true,
            is_continued: false,
            head,
            tree: None,
            tail,
            packed_size: None,
        }
    }

    #[inline]
    pub fn open(keys: &Keyspace, key: Key<'k>, found: Found, shape: &'static Shape) -> Result<Sequence<'k>> {
        let mut sequence = Sequence::new(key, shape, Some(found.of_kind(shape.kind)?));
        sequence.is_replacement = false;
        sequence.is_continued = found.is_large();
        let decoded = if found.is_large() {
            let (body, header) = keys.open_body(key, &found)?;
            sequence.decode_header(body, &mut Fields(&header))
        } else {
            Run::decode(&mut Fields(&keys.record(key, &found)?)).map(|run| sequence.head = run)
        };
        if decoded.is_some() && sequence.len() > 0 { Ok(sequence) } else { Err(Error::Malformed) }
    }

    #[inline]
    fn decode_header(&mut self, body: Body<'k>, fields: &mut Fields) -> Option<()> {
        let tree = self.tree.insert(Tree::decode(body, self.shape, fields)?);
        (self.head, self.tail) = (Run::decode(fields)?, Run::decode(fields)?);
        if fields.0.len() >= size_of::<u64>() {
            tree.garbage.first = fields.u64()?;
        }
        if !fields.0.is_empty() {
            self.packed_size = Some(fields.u16().filter(|_| self.shape.is_sorted)?.into());
        }
        (!self.shape.is_sorted || self.tail.len == 0).then_some(())
    }

    /// Writes the value and reports `event`. An empty value deletes the key, which is reported too.
    #[inline]
    pub fn save(mut self, keys: &mut Keyspace, event: &'static str) -> Result<()> {
        let Sequence { key, shape, old, is_replacement, .. } = self;
        if self.len() == 0 {
            self.clear(keys)?;
            let Some(old) = old else { return Ok(()) };
            keys.remove(key, old)?;
            if !is_replacement {
                keys.changes.notify(shape.class, event, key);
            }
            keys.changes.notify(Class::GENERIC, "del", key);
            return Ok(());
        }
        self.write(keys)?;
        keys.changes.notify(shape.class, event, key);
        Ok(())
    }

    /// Writes a value that is not empty, and reports no event of its type.
    #[inline]
    pub fn write(mut self, keys: &mut Keyspace) -> Result<()> {
        let Sequence { key, shape, old, is_replacement, is_continued, .. } = self;
        old.iter().filter(|_| !is_continued).try_for_each(|old| keys.release(key, old))?;
        let tag = Tag { kind: shape.kind, is_large: self.tree.is_some(), has_expiry_entry: self.has_garbage() };
        if tag.has_expiry_entry != old.is_some_and(|old| is_continued && old.tag.has_expiry_entry) {
            keys.set_garbage_entry(key, tag.has_expiry_entry)?;
        }
        let mut record = Vec::with_capacity(96 + self.head.items.len() + self.tail.items.len());
        if let Some(tree) = &mut self.tree {
            tree.write_parts(keys)?;
            record.extend_from_slice(&tree.body.encode_with(&[]));
            tree.encode(&mut record);
            self.head.encode(&mut record);
            self.tail.encode(&mut record);
            if tag.has_expiry_entry {
                record.put_u64(tree.garbage.first);
            }
            if let Some(size) = self.packed_size {
                record.put_u16(size as u16);
            }
        } else {
            self.head.encode(&mut record);
        }
        let deadline = old.filter(|_| !is_replacement).map_or(Deadline::NEVER, |old| old.deadline());
        keys.put(key, old, tag, &record, deadline)
    }

    pub fn key(&self) -> Key<'k> {
        self.key
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.head.len + self.tree_len() + self.tail.len
    }

    #[inline]
    fn tree_len(&self) -> usize {
        self.tree.as_ref().map_or(0, |tree| tree.len)
    }

    #[inline]
    fn sorted_tree(&self) -> Option<&Tree<'k>> {
        self.tree.as_ref().filter(|_| self.shape.is_sorted)
    }

    /// `None` while the value is packed.
    #[inline]
    pub fn body(&self) -> Option<Body<'k>> {
        self.tree.as_ref().map(|tree| tree.body)
    }

    #[inline]
    fn source<'a>(&self, keys: &'a Keyspace) -> Source<'a>
    where
        'k: 'a,
    {
        Source { keys, body: self.body() }
    }

    /// Returns true if the value is packed, and must be converted to a tree to take `element`.
    #[inline]
    fn is_too_small_for(&self, element: &[u8]) -> bool {
        self.tree.is_none() && !self.fits_packed(self.head.items.len(), element)
    }

    /// Returns true if the value is packed, and is to be converted to a tree before it takes `element`.
    #[inline]
    pub fn should_unpack_for(&self, element: &[u8]) -> bool {
        let stored_size = self.old.filter(|_| !self.is_replacement).map_or(0, |old| old.entry.value_len as usize);
        self.is_too_small_for(element) || self.tree.is_none() && stored_size > MAX_REWRITTEN
    }

    /// Returns true if the elements would fit in a packed value, whether or not they are in one.
    pub fn is_small(&self, keys: &Keyspace) -> Result<bool> {
        let mut size = 0;
        if self.tree.is_some() && self.len() <= MAX_PACKED_ELEMENTS {
            self.walk(keys, 0..self.len(), Direction::Forward, |element| {
                size += element.item.packed_size();
                Ok(ControlFlow::Continue(()))
            })?;
        }
        Ok(self.len() <= MAX_PACKED_ELEMENTS && size <= self.shape.max_packed)
    }

    /// Whether a packed value of this length, whose items take up `size` bytes, has room for `element`.
    #[inline]
    fn fits_packed(&self, size: usize, element: &[u8]) -> bool {
        self.len() < MAX_PACKED_ELEMENTS && size + element.len() <= self.shape.max_packed
    }

    /// Moves the elements of a packed value into a tree.
    #[cold]
    pub fn unpack(&mut self, keys: &mut Keyspace) -> Result<Body<'k>> {
        let mut tree = Tree::new(keys.new_body(self.key)?, self.shape);
        self.packed_size = self.shape.is_sorted.then_some(self.head.items.len());
        let mut items = Vec::new();
        for item in leaf::items(&std::mem::take(&mut self.head).items) {
            items.clear();
            tree.admit(keys, item?.inline)?.write(&mut items);
            tree.insert(keys, grow::Addition::Run { rank: tree.len, items: &items, count: 1 })?;
        }
        Ok(self.tree.insert(tree).body)
    }

    /// The subranges of `ranks` that lie in the head, the tree and the tail, each counted from that one's start.
    /// Not for a large sorted sequence, whose head and tree interleave.
    #[inline]
    fn shares(&self, ranks: Range<usize>) -> Shares {
        let mut before = 0;
        [self.head.len, self.tree_len(), self.tail.len].map(|len| {
            let within = |rank: usize| rank.saturating_sub(before).min(len);
            let share = within(ranks.start)..within(ranks.end);
            before += len;
            share
        })
    }

    /// Visits the elements of `ranks`, as far as the sequence reaches, until `visit` breaks.
    pub fn walk(
        &self,
        keys: &Keyspace,
        ranks: Range<usize>,
        direction: Direction,
        mut visit: impl FnMut(Element) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        if let Some(tree) = self.sorted_tree() {
            return tree.walk_merged(keys, &self.head, ranks, direction, &mut visit).map(drop);
        }
        let shares = self.shares(ranks);
        let source = self.source(keys);
        for place in if direction == Direction::Forward { [0, 1, 2] } else { [2, 1, 0] } {
            let share = shares[place].clone();
            let flow = match (place, &self.tree) {
                _ if share.is_empty() => continue,
                (0, _) => source.walk(&self.head.items, share, direction, &mut visit)?,
                (1, Some(tree)) => tree.walk(keys, share, direction, &mut visit)?,
                _ => source.walk(&self.tail.items, share, direction, &mut visit)?,
            };
            if flow.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Hands every element to `add`, in order. `add` may write to other keys.
    pub fn copy_each(
        &self,
        keys: &mut Keyspace,
        mut add: impl FnMut(&mut Keyspace, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut copied = 0;
        while copied < self.len() {
            let mut elements = Vec::new();
            let mut size = 0;
            self.walk(keys, copied..self.len(), Direction::Forward, |element| {
                let element = element.bytes()?.into_owned();
                size += size_of::<Vec<u8>>() + element.len();
                elements.push(element);
                Ok(if size < COPY_BYTES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            })?;
            if elements.is_empty() {
                return Err(Error::Malformed);
            }
            copied += elements.len();
            elements.iter().try_for_each(|element| add(keys, element))?;
        }
        Ok(())
    }

    /// Removes the elements of `ranks` in logarithmic time, and leaves their records as garbage.
    #[cold]
    pub fn detach(&mut self, keys: &mut Keyspace, ranks: Range<usize>) -> Result<()> {
        self.set_detaching(true);
        let removed = self.remove(keys, ranks);
        self.set_detaching(false);
        removed
    }

    fn set_detaching(&mut self, is_detaching: bool) {
        if let Some(tree) = &mut self.tree {
            tree.is_detaching = is_detaching;
        }
    }

    /// Writes the nodes that have changed so far, so that a long command does not hold them twice in the end.
    pub fn write_parts(&mut self, keys: &mut Keyspace) -> Result<()> {
        self.tree.as_mut().map_or(Ok(()), |tree| tree.write_parts(keys))
    }

    /// Removes the elements of `ranks`. That takes constant time if they are all, and leaves the value packed.
    pub fn remove(&mut self, keys: &mut Keyspace, ranks: Range<usize>) -> Result<()> {
        if self.is_all(&ranks) {
            return self.clear(keys);
        } else if self.packed_size.is_some() {
            // The sizes of the elements are needed, and there are few of them.
            return self.take_sorted(keys, ranks, Direction::Forward, |_| Ok(()));
        }
        let shares = match self.sorted_tree() {
            Some(tree) => tree.merged_shares(keys, &self.head, ranks)?,
            None => self.shares(ranks),
        };
        self.remove_shares(keys, shares)
    }

    #[inline]
    fn is_all(&self, ranks: &Range<usize>) -> bool {
        ranks.start == 0 && ranks.end >= self.len()
    }

    #[inline]
    fn remove_shares(&mut self, keys: &mut Keyspace, [head, middle, tail]: Shares) -> Result<()> {
        let mut parts = Vec::new();
        match &mut self.tree {
            // Buffered elements become garbage just as those of a leaf do.
            Some(tree) if self.shape.is_sorted && !head.is_empty() => {
                self.head.len -= head.len();
                tree.remove_from_leaf(&mut self.head.items, head, &mut parts)?;
            }
            _ => self.head.remove(head, &mut parts)?,
        }
        self.tail.remove(tail, &mut parts)?;
        self.tree.iter_mut().try_for_each(|tree| tree.remove(keys, Removal::Ranks(middle.clone()), &mut parts))?;
        self.delete_long(keys, parts)
    }

    fn clear(&mut self, keys: &mut Keyspace) -> Result<()> {
        (self.head, self.tail) = Default::default();
        self.packed_size = None;
        // The body that the key's record names is freed when that record is replaced.
        let is_stored = std::mem::take(&mut self.is_continued);
        self.tree.take().filter(|_| !is_stored).map_or(Ok(()), |tree| keys.free_body(tree.body))
    }

    #[inline]
    fn delete_long(&mut self, keys: &mut Keyspace, parts: Vec<u64>) -> Result<()> {
        parts.into_iter().try_for_each(|part| self.tree.as_mut().ok_or(Error::Malformed)?.free_part(keys, part))
    }
}
