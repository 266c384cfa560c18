//! Walks a stored tree in key order, checks each node against its parent, and skips those that are damaged.

use std::collections::VecDeque;

use super::Findings;
use crate::store::error::Result;
use crate::store::index::blocks::BlockFile;
use crate::store::index::node::{Child, Node, earliest_in, entry_of};
use crate::store::index::writer::TreeImage;
use crate::store::stats::FileStats;
use crate::store::types::{Deadline, Entry, KeyRange};

/// What a tree says about a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Indexed {
    At(Entry),
    Absent,
    /// The node that would hold the key is damaged.
    Unknown,
}

enum Step {
    Key(Vec<u8>, Entry),
    Gap(KeyRange),
}

pub struct Walk {
    file: BlockFile,
    pub image: TreeImage,
    /// The subtrees still to come, the next last, each with the keys that it may hold.
    pending: Vec<(Child, KeyRange)>,
    steps: VecDeque<Step>,
    /// What the entries so far add up to.
    pub live: FileStats,
    pub keys: u64,
    pub has_gaps: bool,
}

impl Walk {
    pub fn new(file: BlockFile, image: TreeImage, findings: &mut Findings) -> Walk {
        // Detached subtrees count until they are swept, but say nothing about their keys.
        let pending = image.garbage.iter().map(|garbage| (garbage.child.clone(), KeyRange::default())).collect();
        let (steps, live) = Default::default();
        let mut walk = Walk { file, image, pending, steps, live, keys: 0, has_gaps: false };
        while walk.load_next(findings) {
            walk.steps.clear();
        }
        walk.pending.push((walk.image.root.clone(), KeyRange::default()));
        walk
    }

    /// The next key, if it comes before `key`. With no key, every one does.
    pub fn peek_before(&mut self, key: Option<&[u8]>, findings: &mut Findings) -> Option<&[u8]> {
        loop {
            while self.steps.is_empty() && self.load_next(findings) {}
            let is_passed_gap = |step: &mut Step| match step {
                Step::Key(..) => false,
                Step::Gap(range) => key.is_none_or(|key| range.end.as_deref().is_some_and(|end| end <= key)),
            };
            if self.steps.pop_front_if(is_passed_gap).is_none() {
                break;
            }
        }
        match self.steps.front()? {
            Step::Key(next, _) if key.is_none_or(|key| &next[..] < key) => Some(next),
            _ => None,
        }
    }

    /// All entries before `key` must have been taken.
    pub fn take(&mut self, key: &[u8]) -> Indexed {
        match self.steps.front() {
            Some(Step::Gap(range)) if range.contains(key) => Indexed::Unknown,
            Some(&Step::Key(ref next, entry)) if next == key => {
                self.steps.pop_front();
                Indexed::At(entry)
            }
            _ => Indexed::Absent,
        }
    }

    fn load_next(&mut self, findings: &mut Findings) -> bool {
        let Some((child, range)) = self.pending.pop() else { return false };
        match self.read(&child, &range) {
            Ok(Node::Leaf(page)) => {
                let cells = page.cells();
                for (key, entry) in (0..cells.len()).map(|index| (cells.key(index), entry_of(cells.get(index).1))) {
                    self.live.add(key.len(), &entry);
                    self.keys += 1;
                    self.steps.push_back(Step::Key(key, entry));
                }
            }
            Ok(Node::Inner(inner)) => {
                let pivots = inner.pivots.cells();
                for (index, child) in inner.children.iter().enumerate().rev() {
                    let start = index.checked_sub(1).map_or_else(|| range.start.clone(), |before| pivots.key(before));
                    let end = (index < pivots.len()).then(|| pivots.key(index)).or_else(|| range.end.clone());
                    self.pending.push((child.clone(), KeyRange { start, end }));
                }
            }
            Err(error) => {
                findings.note_index_fault(error);
                self.has_gaps = true;
                self.steps.push_back(Step::Gap(range));
            }
        }
        true
    }

    fn read(&mut self, child: &Child, range: &KeyRange) -> Result<Node> {
        let block = child.block.expect("a stored node has a block");
        let in_use = &mut self.image.blocks;
        // A block's bit is cleared when it is met, so one that two nodes share is noticed too.
        let mut claim = |block: u32| {
            let word = in_use.get_mut(block as usize / 64);
            let bit = 1 << (block % 64);
            word.is_some_and(|word| std::mem::replace(word, *word & !bit) & bit != 0)
        };
        self.file.read(block, true, |bytes, continuations| {
            let node = Node::decode(bytes)?;
            let (page, earliest) = match &node {
                Node::Leaf(page) => (page, earliest_in(page)),
                Node::Inner(inner) => {
                    (&inner.pivots, inner.children.iter().map(|child| child.earliest).fold(Deadline::NEVER, Ord::min))
                }
            };
            let cells = page.cells();
            let is_in_place = |index| {
                let key = cells.key(index);
                range.contains(&key) && cells.search(&key) == Ok(index)
            };
            let is_sound = (0..cells.len()).all(is_in_place) && child.earliest <= earliest;
            (is_sound && claim(block.index.get()) && continuations.iter().all(|&block| claim(block))).then_some(node)
        })
    }
}
