//! Empties a segment that cannot be read to its end. [`faults`](super::faults) says when.
//!
//! First the records that can be read are copied. If the FileStats still show live bytes then, the index is searched
//! for the keys that point into the segment, and each is given a record that can never be served.

use std::sync::Arc;

use super::copier::Copier;
use super::output::Stream;
use crate::store::error::Result;
use crate::store::index::cursor::Cursor;
use crate::store::index::tree::Access;
use crate::store::log::record::{self, Header, Kind};
use crate::store::log::scan::{Scanned, Scanner};
use crate::store::log::segment::{FIRST_OFFSET, Segment};
use crate::store::shared::Shared;
use crate::store::types::{Direction, KeyRange, Seq};

/// How many index entries one step looks at.
const SEARCH_STEP: usize = 1 << 16;
const MAX_NAMED: usize = 20;

pub struct Salvage {
    pub source: Arc<Segment>,
    /// Tombstones before this are dropped.
    horizon: Seq,
    /// `None` once every readable record has been scanned.
    scanner: Option<Scanner>,
    read_tombstone_bytes: u64,
    /// The tree that is being searched, and the key that the search has reached.
    tree: usize,
    from: Vec<u8>,
    lost_keys: usize,
}

impl Salvage {
    pub fn new(shared: &Shared, source: &Arc<Segment>, horizon: Seq) -> Result<Salvage> {
        log::warn!("Saving what can be read of {}", source.path.display());
        let scanner = match shared.log.file(source) {
            Ok(file) => Some(Scanner::over(file, source, FIRST_OFFSET, source.length()).forgiving()),
            Err(error) if error.is_unreadable() => None,
            Err(error) => return Err(error),
        };
        let source = source.clone();
        Ok(Salvage { source, horizon, scanner, read_tombstone_bytes: 0, tree: 0, from: Vec::new(), lost_keys: 0 })
    }

    /// Does one step of the salvage. Returns true if there is more to do.
    pub fn advance(&mut self, shared: &Shared, copier: &mut Copier) -> Result<bool> {
        if let Some(scanner) = &mut self.scanner {
            let records = scanner.next_records()?;
            let tombstones = records.iter().filter(|record| record.header.kind.is_tombstone());
            self.read_tombstone_bytes += tombstones.map(|record| record.bytes.len() as u64).sum::<u64>();
            copier.copy_needed(&records, Stream::Cold, self.source.age(), self.horizon)?;
            if records.is_empty() && !scanner.skip_damage()? {
                self.scanner = None;
            }
            return Ok(true);
        }
        copier.commit()?;
        if self.tree == shared.indexes.len() || shared.file_stats().get(self.source.id).live <= 0 {
            if self.lost_keys > MAX_NAMED {
                log::error!("In all, {} records are lost with {}", self.lost_keys, self.source.path.display());
            }
            return Ok(false);
        }
        self.search(shared, copier).map(|()| true)
    }

    fn search(&mut self, shared: &Shared, copier: &mut Copier) -> Result<()> {
        let view = shared.view();
        let tree = &view.trees[self.tree];
        let mut cursor = Cursor::new(&tree.index, &tree.root, Direction::Forward, Access::BACKGROUND)?;
        cursor.seek(&KeyRange { start: std::mem::take(&mut self.from), end: None })?;
        for _ in 0..SEARCH_STEP {
            let Some((key, entry)) = cursor.current() else { break };
            if entry.address.segment == self.source.id {
                // The record's own sequence number is lost. This one is after it, and before any write that the tree
                // does not show.
                let seq = view.applied();
                let key_len = key.len() as u16;
                let value_len = entry.value_len;
                let header =
                    Header { kind: Kind::Put, seq, tag: entry.tag, deadline: entry.deadline, key_len, value_len };
                let bytes = record::encode_lost(&header, key);
                let lost = Scanned { address: entry.address, header, bytes: &bytes };
                copier.copy_needed(&[lost], Stream::Cold, self.source.age(), self.horizon)?;
                self.lost_keys += 1;
                if self.lost_keys <= MAX_NAMED {
                    let shown = key[..key.len().min(128)].escape_ascii();
                    log::error!("The record of \"{shown}\" is lost with {}", self.source.path.display());
                }
            }
            cursor.advance()?;
        }
        match cursor.current() {
            Some((key, _)) => self.from = key.to_vec(),
            None => self.tree += 1,
        }
        Ok(())
    }

    /// Whether the segment may hold a tombstone that is still needed and has not been copied.
    pub fn has_unread_tombstones(&self, shared: &Shared) -> bool {
        let usage = shared.file_stats().get(self.source.id);
        self.read_tombstone_bytes < usage.tombstone_bytes && usage.last_tombstone >= self.horizon
    }
}
