//! The UpdateQueue: work for one tree's updater, in the order in which it must be done.
//!
//! It is bounded at its sources. The writer stops freezing tables while [`MAX_FROZEN`] wait here, and the compactor
//! waits for each job of its own.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use parking_lot::Mutex;

use super::edit::Change;
use super::tree::Tree;
use super::writer::TreeImage;
use crate::store::cold::set::TableSet;
use crate::store::error::Result;
use crate::store::runtime::Signal;
use crate::store::stats::FileStats;
use crate::store::table::{Table, sort_by_key};
use crate::store::types::{Address, Entry, Seq};

pub const MAX_FROZEN: usize = 2;

pub enum Job {
    /// A frozen table, whose writes are applied unconditionally.
    Table(Arc<Table>),
    /// Compare-and-set moves. The sender is notified when readers can see them.
    Moves(Moves, Sender<()>),
    /// Write every node, and describe the tree. With it comes the table set, which for the first tree is of the same
    /// write.
    Checkpoint(Sender<Result<(TreeImage, Arc<TableSet>)>>),
    /// Hand over the tree as it is, between two tables.
    Version(Sender<Arc<Tree>>),
}

/// Records that the compactor has copied, or has demoted.
#[derive(Default)]
pub struct Moves {
    keys: Vec<u8>,
    moves: Vec<Move>,
    /// The tombstones among the copies.
    pub stats: FileStats,
}

struct Move {
    key: std::ops::Range<usize>,
    from: Address,
    to: Option<Entry>,
    live_at: Seq,
}

impl Moves {
    /// `live_at` is a time at which the index pointed to `from`. With no `to`, the key leaves the tree.
    pub fn push(&mut self, key: &[u8], from: Address, to: Option<Entry>, live_at: Seq) {
        self.moves.push(Move { key: self.keys.len()..self.keys.len() + key.len(), from, to, live_at });
        self.keys.extend_from_slice(key);
    }

    pub fn memory(&self) -> usize {
        self.keys.len() + size_of_val(&self.moves[..])
    }

    /// The moves in key order. No key may have been moved twice.
    pub fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        let key = |id: u32| &self.keys[self.moves[id as usize].key.clone()];
        sort_by_key(0..self.moves.len() as u32, key).map(move |id| {
            let Move { from, to, live_at, .. } = self.moves[id as usize];
            Change { key: key(id), entry: to, expected: Some(from), seq: live_at }
        })
    }
}

#[derive(Default)]
pub struct UpdateQueue {
    jobs: Mutex<VecDeque<Job>>,
    work: Signal,
}

impl UpdateQueue {
    pub fn push(&self, job: Job) {
        self.jobs.lock().push_back(job);
        self.wake();
    }

    pub fn pop(&self) -> Option<Job> {
        self.jobs.lock().pop_front()
    }

    pub fn depth(&self) -> usize {
        self.jobs.lock().len()
    }

    pub fn wake(&self) {
        self.work.raise();
    }

    pub fn wait_for(&self, timeout: Duration) {
        self.work.wait_for(timeout);
    }
}
