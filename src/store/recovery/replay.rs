//! Reads the tail into temporary tables. They are applied to the index while the store is already serving.

use super::Site;
use super::tail::Tail;
use crate::store::error::Result;
use crate::store::hash::KeyHash;
use crate::store::index::probe::PROBES;
use crate::store::log::record::{HEADER_LEN, Kind};
use crate::store::log::scan::{Scanned, Scanner};
use crate::store::log::segment::FIRST_OFFSET;
use crate::store::table::{BYTES_PER_KEY, Recent, Table};
use crate::store::types::Seq;
use crate::store::types::{Address, Position};

/// Returns the tables, the oldest first, and the number of records in them.
pub(super) fn replay(site: &Site, tail: &Tail) -> Result<(Vec<Table>, u64)> {
    // Growing a table step by step would take as long as filling it.
    let seqs = tail.end.seq.0.saturating_sub(tail.start.seq.0);
    let bytes = tail.end.logged - tail.start.logged;
    let keys = seqs.min(bytes / HEADER_LEN as u64).min(site.budget.table() / BYTES_PER_KEY as u64);
    let tables = Vec::new();
    let table = Table::with_capacity(keys as usize);
    let logged = tail.start.logged;
    let mut replay = Replay { tail, table_limit: site.budget.table(), tables, table, logged, count: 0, sealed: 0 };
    for (place, segment) in tail.chain.iter().enumerate() {
        let from = if place == 0 { tail.start.end.offset } else { FIRST_OFFSET };
        let mut scanner = Scanner::new(&site.log, segment, from, segment.length())?;
        while let Some(records) = Some(scanner.next_records()?).filter(|records| !records.is_empty()) {
            for group in records.chunks(PROBES) {
                let hashes = || group.iter().map(|record| KeyHash::of(record.key()));
                for hash in hashes() {
                    replay.table.prefetch_slot(hash);
                }
                for hash in hashes() {
                    replay.table.prefetch_item(hash);
                }
                for record in group {
                    replay.accept(record, place);
                }
            }
        }
        scanner.expect_end()?;
    }
    let Replay { mut tables, table, count, .. } = replay;
    // A batch that only rolls over to a new segment has no records, but still advances the index's log position.
    tables.extend((table.end.seq > Seq(0)).then_some(table));
    Ok((tables, count))
}

struct Replay<'a> {
    tail: &'a Tail,
    table_limit: u64,
    tables: Vec<Table>,
    table: Table,
    logged: u64,
    count: u64,
    /// How many segments of the chain have been sealed.
    sealed: usize,
}

impl Replay<'_> {
    /// `place` is the index of the record's segment in the chain.
    fn accept(&mut self, record: &Scanned, place: usize) {
        let header = record.header;
        let key = record.key();
        let size = record.bytes.len();
        let table = &mut self.table;
        self.logged += size as u64;
        match header.kind {
            Kind::Put | Kind::Delete => {
                let entry = (header.kind == Kind::Put).then(|| header.entry(record.address));
                let (_, previous) = table.set(key, KeyHash::of(key), Recent { seq: header.seq, entry });
                table.note_replaced(previous, header.seq);
            }
            Kind::DeletePrefix => table.prefixes.insert(key, header.seq),
            Kind::Commit => {
                let end = Address { offset: record.address.offset + size as u32, ..record.address };
                table.end = Position { seq: header.seq, end, logged: self.logged };
                for earlier in &self.tail.chain[self.sealed..place] {
                    earlier.seal(header.seq);
                }
                self.sealed = place;
                if table.memory() as u64 >= self.table_limit {
                    self.tables.push(std::mem::replace(table, Table::with_capacity(0)));
                }
                return;
            }
            Kind::Link => return,
        }
        if header.kind != Kind::Put {
            table.stats.note_tombstone(record.address.segment, size, header.seq);
        }
        self.count += 1;
    }
}
