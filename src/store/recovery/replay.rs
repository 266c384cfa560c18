//! Reads the tail into temporary tables. The index takes them over while the store is already serving.

use super::Site;
use super::tail::Tail;
use crate::store::error::Result;
use crate::store::hash::KeyHash;
use crate::store::log::record::Kind;
use crate::store::log::scan::Scanner;
use crate::store::log::segment::FIRST_OFFSET;
use crate::store::table::{Recent, Table};
use crate::store::types::{Address, Position};

/// Returns the tables, the oldest first, and the number of records in them.
pub(super) fn replay(site: &Site, tail: &Tail) -> Result<(Vec<Table>, u64)> {
    let (mut tables, mut table) = (Vec::new(), Table::with_capacity(0));
    let (mut logged, mut count) = (tail.start.logged, 0);
    let mut sealed = 0;
    for (place, segment) in tail.chain.iter().enumerate() {
        let from = if place == 0 { tail.start.end.offset } else { FIRST_OFFSET };
        Scanner::new(&site.log, segment, from, segment.length())?.for_each(|record| {
            let (header, key, size) = (record.header, record.key(), record.bytes.len());
            logged += size as u64;
            match header.kind {
                Kind::Put | Kind::Delete => {
                    let entry = (header.kind == Kind::Put).then(|| header.entry(record.address));
                    let (_, previous) = table.set(key, KeyHash::of(key), Recent { seq: header.seq, entry });
                    table.note_replaced(previous, header.seq);
                }
                Kind::DeletePrefix => table.prefixes.insert(key, header.seq),
                Kind::Commit => {
                    let end = Address { offset: record.address.offset + size as u32, ..record.address };
                    table.end = Position { seq: header.seq, end, logged };
                    tail.chain[sealed..place].iter().for_each(|earlier| earlier.seal(header.seq));
                    sealed = place;
                    if table.memory() as u64 >= site.budget.table() {
                        tables.push(std::mem::replace(&mut table, Table::with_capacity(0)));
                    }
                    return Ok(());
                }
                Kind::Link => return Ok(()),
            }
            if header.kind != Kind::Put {
                table.stats.note_tombstone(segment.id, size, header.seq);
            }
            count += 1;
            Ok(())
        })?;
    }
    tables.extend((!table.is_empty()).then_some(table));
    Ok((tables, count))
}
