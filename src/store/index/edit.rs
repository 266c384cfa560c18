//! Makes a new version of a tree with some keys changed. The old version is left as it was.

use super::blocks::BlockRef;
use super::node::{Child, Inner, LEAF_OVERHEAD, Node, Payload, earliest_in, entry_of};
use super::pack::{Entries, Piece, into_parents, pieces_of, pivot_of};
use super::page::{Page, Splice};
use super::tree::{Access, IndexSegment};
use crate::store::error::Result;
use crate::store::hash::KeyHash;
use crate::store::stats::FileStats;
use crate::store::types::{Address, Deadline, Entry, KeyRange, Seq};

#[derive(Clone, Copy)]
pub struct Change<'a> {
    pub key: &'a [u8],
    /// `None` deletes the key.
    pub entry: Option<Entry>,
    /// If given, the change is made only while the key's record is still at this address.
    pub expected: Option<Address>,
    /// When the record that this replaces died, or any time before that.
    pub seq: Seq,
}

/// A subtree under a deleted prefix. It is out of the tree, but its records still count as live.
#[derive(Clone)]
pub struct Garbage {
    pub child: Child,
    pub died: Seq,
}

/// The results of an edit, apart from the new root.
#[derive(Default)]
pub struct Effects {
    pub stats: FileStats,
    pub garbage: Vec<Garbage>,
    pub released: Vec<u32>,
    pub added: Vec<KeyHash>,
    pub removed: u64,
    pub memory: isize,
    pub dirty_blocks: isize,
}

pub struct Editor<'a> {
    index: &'a IndexSegment,
    limit: usize,
    scratch: Vec<u8>,
    pub effects: Effects,
}

/// What takes a child's place: nothing, one node or several. `None` leaves the child as it is.
type Replacement = Option<Vec<Piece>>;

impl<'a> Editor<'a> {
    pub fn new(index: &'a IndexSegment) -> Editor<'a> {
        Editor { index, limit: index.file.node_limit(), scratch: Vec::new(), effects: Effects::default() }
    }

    /// Applies changes that are in key order, one for a key.
    pub fn apply(&mut self, root: &Child, changes: &[Change]) -> Result<Child> {
        let replacement = self.apply_under(root, changes)?;
        self.new_root(root, replacement)
    }

    /// Deletes a range in logarithmic time: subtrees that lie wholly inside it become [`Garbage`].
    pub fn cut(&mut self, root: &Child, range: &KeyRange, seq: Seq) -> Result<Child> {
        let replacement = self.cut_under(root, range, seq)?;
        self.new_root(root, replacement)
    }

    /// Accounts for the top node of some garbage, whose children become garbage in turn.
    pub fn sweep(&mut self, garbage: &Garbage) -> Result<()> {
        let node = self.take(&garbage.child)?;
        match &node {
            Node::Leaf(page) => self.remove_cells(page, 0..page.cells().len(), garbage.died),
            Node::Inner(inner) => self.discard(&inner.children, garbage.died),
        }
        Ok(())
    }

    fn load(&self, child: &Child) -> Result<Node> {
        Ok(self.index.load(child, Access::UNCACHED)?.into_owned())
    }

    /// Loads a node that the new tree will not contain.
    fn take(&mut self, child: &Child) -> Result<Node> {
        let node = self.load(child)?;
        self.release(child, &node)?;
        Ok(node)
    }

    fn release(&mut self, child: &Child, node: &Node) -> Result<()> {
        self.effects.memory -= child.node.get().map_or(0, Node::memory) as isize;
        if child.block.is_none() {
            self.effects.dirty_blocks -= node.size().div_ceil(self.limit) as isize;
        }
        child.block.map_or(Ok(()), |block| blocks_of(self.index, block, node, &mut self.effects.released))
    }

    fn created(&mut self, pieces: Vec<Piece>) -> Vec<Piece> {
        for node in pieces.iter().filter_map(|piece| piece.child.node.get()) {
            self.effects.memory += node.memory() as isize;
            self.effects.dirty_blocks += node.size().div_ceil(self.limit) as isize;
        }
        pieces
    }

    fn replace(&mut self, child: &Child, node: &Node, replacement: Replacement) -> Result<Replacement> {
        let Some(pieces) = replacement else { return Ok(None) };
        self.release(child, node)?;
        if child.used.load(std::sync::atomic::Ordering::Relaxed) {
            for piece in &pieces {
                piece.child.touch();
            }
        }
        Ok(Some(self.created(pieces)))
    }

    fn new_root(&mut self, old: &Child, replacement: Replacement) -> Result<Child> {
        let Some(mut pieces) = replacement else { return Ok(old.clone()) };
        if pieces.is_empty() {
            pieces = self.created(vec![Piece::first(Child::empty())]);
        }
        while pieces.len() > 1 {
            pieces = self.created(into_parents(pieces, self.limit));
        }
        let mut root = pieces.swap_remove(0).child;
        while let Some(node @ Node::Inner(inner)) = root.node.get()
            && let [only] = &*inner.children
        {
            self.release(&root, node)?;
            root = only.clone();
        }
        Ok(root)
    }

    fn apply_under(&mut self, child: &Child, changes: &[Change]) -> Result<Replacement> {
        let node = self.load(child)?;
        let replacement = match &node {
            Node::Leaf(page) => self.apply_to_leaf(page, child.earliest, changes),
            Node::Inner(inner) => {
                let shares = share_out(inner, changes);
                let absent = shares.iter().map(|share| &inner.children[share.0]).filter(|c| c.node.get().is_none());
                for block in absent.filter_map(|child| child.block).skip(1) {
                    self.index.file.read_ahead(block);
                }
                let mut replaced = Vec::with_capacity(shares.len());
                for (place, &(index, changes)) in shares.iter().enumerate() {
                    if let Some(Node::Leaf(next)) = shares.get(place + 1).and_then(|s| inner.children[s.0].node.get()) {
                        crate::sys::prefetch_bytes(next.bytes(), self.limit);
                    }
                    replaced.extend(self.apply_under(&inner.children[index], changes)?.map(|new| (index, new)));
                }
                self.rebuild(inner, replaced)?
            }
        };
        self.replace(child, &node, replacement)
    }

    fn apply_to_leaf(&mut self, page: &Page, mut earliest: Deadline, changes: &[Change]) -> Replacement {
        let cells = page.cells();
        let mut steps = Vec::with_capacity(changes.len());
        let mut lost_earliest = false;
        let mut keeps_prefix = true;
        for change in changes {
            let found = cells.search(change.key);
            let old = found.ok().map(|index| entry_of(cells.get(index).1));
            if !self.account(change, old) {
                continue;
            }
            lost_earliest |= old.is_some_and(|old| old.deadline.is_set() && old.deadline <= earliest);
            earliest = earliest.min(change.entry.map_or(Deadline::NEVER, |entry| entry.deadline));
            keeps_prefix &= old.is_some() || change.key.starts_with(cells.prefix);
            let cell = change.entry.map(|entry| (change.key, Payload::new(&entry)));
            steps.push(Splice { index: found.unwrap_or_else(|index| index), removed: old.iter().len(), cell });
        }
        if steps.is_empty() {
            return None;
        }
        if keeps_prefix && let Some(page) = page.splice(&steps, self.limit - LEAF_OVERHEAD, &mut self.scratch) {
            let earliest = if lost_earliest { earliest_in(&page) } else { earliest };
            let leaf = (page.cells().len() > 0).then(|| Piece::first(Child::in_memory(Node::Leaf(page), earliest)));
            return Some(leaf.into_iter().collect());
        }
        let mut entries = Entries::default();
        let mut copied = 0;
        for step in &steps {
            entries.extend(&cells, copied..step.index);
            copied = step.index + step.removed;
            if let Some((key, payload)) = &step.cell {
                entries.push(&[], key, payload.as_ref());
            }
        }
        entries.extend(&cells, copied..cells.len());
        Some(entries.into_leaves(self.limit))
    }

    /// Notes what a change does to the FileStats, and returns true if it changes the tree.
    fn account(&mut self, change: &Change, old: Option<Entry>) -> bool {
        let effects = &mut self.effects;
        if change.expected.is_some_and(|expected| old.is_none_or(|old| old.address != expected)) {
            if let Some(copy) = &change.entry {
                effects.stats.note_death(copy.address.segment, change.seq);
            }
            return false;
        }
        if let Some(old) = &old {
            effects.stats.remove(change.key.len(), old, change.seq);
        }
        if let Some(new) = &change.entry {
            effects.stats.add(change.key.len(), new);
        }
        match (old, change.entry) {
            (None, Some(_)) => effects.added.push(KeyHash::of(change.key)),
            (Some(_), None) => effects.removed += 1,
            _ => {}
        }
        old.is_some() || change.entry.is_some()
    }

    fn cut_under(&mut self, child: &Child, range: &KeyRange, seq: Seq) -> Result<Replacement> {
        let node = self.load(child)?;
        let replacement = match &node {
            Node::Leaf(page) => {
                let cells = page.cells();
                let cut = cells.within(range);
                (!cut.is_empty()).then(|| {
                    let mut kept = Entries::default();
                    kept.extend(&cells, 0..cut.start);
                    kept.extend(&cells, cut.end..cells.len());
                    self.remove_cells(page, cut, seq);
                    kept.into_leaves(self.limit)
                })
            }
            Node::Inner(inner) => {
                let first = inner.route(&range.start);
                let last = inner.route_before(range.end.as_deref());
                let mut replaced = Vec::new();
                for index in first..=last {
                    let child = &inner.children[index];
                    if index == first || index == last {
                        replaced.extend(self.cut_under(child, range, seq)?.map(|new| (index, new)));
                    } else {
                        self.discard(std::slice::from_ref(child), seq);
                        replaced.push((index, Vec::new()));
                    }
                }
                self.rebuild(inner, replaced)?
            }
        };
        self.replace(child, &node, replacement)
    }

    fn discard(&mut self, children: &[Child], died: Seq) {
        self.effects.garbage.extend(children.iter().map(|child| Garbage { child: child.clone(), died }));
    }

    fn remove_cells(&mut self, page: &Page, indexes: std::ops::Range<usize>, died: Seq) {
        let cells = page.cells();
        self.effects.removed += indexes.len() as u64;
        for (suffix, payload) in indexes.map(|index| cells.get(index)) {
            self.effects.stats.remove(cells.prefix.len() + suffix.len(), &entry_of(payload), died);
        }
    }

    fn is_underfull(&self, child: &Child) -> bool {
        child.block.is_none() && child.node.get().is_some_and(|node| node.size() < self.limit / 4)
    }

    /// Copies `inner` with some children replaced. `replaced` is in the children's order.
    fn rebuild(&mut self, inner: &Inner, replaced: Vec<(usize, Vec<Piece>)>) -> Result<Replacement> {
        if replaced.is_empty() {
            return Ok(None);
        }
        let same_shape = replaced.iter().all(|(_, new)| matches!(&new[..], [only] if !self.is_underfull(&only.child)));
        let mut replaced = replaced.into_iter().peekable();
        let mut replacement_of = |index| replaced.next_if(|next| next.0 == index).map(|next| next.1);
        let children = inner.children.iter().enumerate();
        if same_shape {
            let child = |(index, old): (usize, &Child)| match replacement_of(index) {
                Some(mut new) => new.swap_remove(0).child,
                None => old.clone(),
            };
            return Ok(Some(vec![Piece::first(Child::inner(inner.pivots.clone(), children.map(child).collect()))]));
        }
        let mut pieces: Vec<Piece> = Vec::with_capacity(inner.children.len() + 8);
        for (index, old) in children {
            let mut new = replacement_of(index).unwrap_or_else(|| vec![Piece::first(old.clone())]).into_iter();
            let Some(first) = new.next() else { continue };
            let first = Piece { pivot: pivot_of(inner, index), ..first };
            match pieces.pop_if(|left| self.is_underfull(&left.child) || self.is_underfull(&first.child)) {
                Some(left) => pieces.extend(self.merge(left, first)?),
                None => pieces.push(first),
            }
            pieces.extend(new);
        }
        Ok(Some(into_parents(pieces, self.limit)))
    }

    fn merge(&mut self, left: Piece, right: Piece) -> Result<Vec<Piece>> {
        let mut merged = match (self.take(&left.child)?, self.take(&right.child)?) {
            (Node::Leaf(left), Node::Leaf(right)) => {
                let mut entries = Entries::default();
                for cells in [left, right].iter().map(Page::cells) {
                    entries.extend(&cells, 0..cells.len());
                }
                entries.into_leaves(self.limit)
            }
            (Node::Inner(left), Node::Inner(second)) => {
                let mut pieces: Vec<_> = pieces_of(&left).chain(pieces_of(&second)).collect();
                pieces[left.children.len()].pivot = right.pivot;
                into_parents(pieces, self.limit)
            }
            _ => return Err(self.index.file.damaged(0)),
        };
        if let Some(first) = merged.first_mut() {
            first.pivot = left.pivot;
        }
        Ok(self.created(merged))
    }
}

/// Splits sorted changes among the children that they belong to.
fn share_out<'c, 'k>(inner: &Inner, mut changes: &'c [Change<'k>]) -> Vec<(usize, &'c [Change<'k>])> {
    let pivots = inner.pivots.cells();
    let mut shares = Vec::new();
    let mut pivot = Vec::new();
    while let Some(first) = changes.first() {
        let index = inner.route(first.key);
        let mut count = changes.len();
        if index < pivots.len() {
            pivot.clear();
            pivot.extend_from_slice(pivots.prefix);
            pivot.extend_from_slice(pivots.get(index).0);
            // Most children get few changes, so look near the start first.
            let is_below = |change: &Change| change.key < &pivot[..];
            let mut reach = 2;
            while changes.get(reach).is_some_and(is_below) {
                reach *= 4;
            }
            count = 1 + changes[1..reach.min(count)].partition_point(is_below);
        }
        shares.push((index, &changes[..count]));
        changes = &changes[count..];
    }
    shares
}

/// Adds the blocks that hold `node` to `blocks`. Only a node that is too large for one costs a read.
pub fn blocks_of(index: &IndexSegment, head: BlockRef, node: &Node, blocks: &mut Vec<u32>) -> Result<()> {
    blocks.push(head.index.get());
    if node.size() > index.file.node_limit() {
        blocks.extend(index.file.read(head, true, |_, continuations| Some(continuations.to_vec()))?);
    }
    Ok(())
}
