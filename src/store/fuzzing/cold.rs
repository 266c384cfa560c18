//! The cold tier's decoders, fed what a frame with a right checksum could hold.

use std::path::Path;
use std::sync::Arc;

use crate::store::codec::Fields;
use crate::store::cold::directory::{FileId, FileKind, TableDir};
use crate::store::cold::format::block::{self, Block, StoredBlock};
use crate::store::cold::format::cell::{Body, Cell, Encoding};
use crate::store::cold::format::compression::{self, Compressor, Dictionary, Input};
use crate::store::cold::format::filter::{COLUMNS, Filter, FilterHash};
use crate::store::cold::format::index::{BlockIndex, Earliest, Root, Section};
use crate::store::cold::format::parity;
use crate::store::cold::keys::KeyList;
use crate::store::cold::listing;
use crate::store::cold::set::{Slice, TableSet};
use crate::store::cold::table::{ColdTable, Summary};
use crate::store::disk::OsDisk;
use crate::store::types::{Deadline, KeyRange, Seq, common_prefix_len};

const KEYS: [&[u8]; 4] = [b"key:1", b"key:20000a", b"key:20000b", b"key:3"];

/// Each key of a block that is accepted is found again, and each cell is written back as it means.
pub fn block(input: &[u8]) {
    let Some(stored) = StoredBlock::decode(input) else { return };
    let dictionary = stored.encoding.dictionary().and_then(|_| Dictionary::new(&input[input.len() / 2..]));
    let entries = match stored.encoding {
        Encoding::Plain => stored.bytes.to_vec(),
        Encoding::Zstd { .. } => {
            compression::decompress(stored.bytes, stored.expanded_len, dictionary.as_ref()).unwrap_or_default()
        }
    };
    block::find(&entries, KEYS[2]);
    let Some(block) = Block::decode(entries.clone()) else { return };
    for at in 0..block.len().min(40) {
        assert_eq!(block.within(&[], block.key(at)), 0..at);
        block::find(&entries, block.key(at));
        let mut encoded = Vec::new();
        block.cell(at).encode(&mut encoded);
        assert_eq!(Cell::decode(&encoded), Some(block.cell(at)));
    }
}

pub fn sample_blocks() -> Vec<Vec<u8>> {
    let value = b"text that repeats, text that repeats, ".repeat(4);
    let zstd = Encoding::Zstd { dictionary: Some(FileId(3)) };
    let cells = [
        Cell::TOMBSTONE,
        Cell { value_len: value.len() as u32, body: Body::Inline(&value), ..Cell::TOMBSTONE },
        Cell { value_len: 900, tag: 2, encoding: zstd, body: Body::Separate(FileId(4), 50..700), ..Cell::TOMBSTONE },
        Cell { deadline: Deadline(7), body: Body::Missing, is_lost: true, ..Cell::TOMBSTONE },
    ];
    let mut entries = Vec::new();
    let mut last = &[][..];
    for (key, cell) in KEYS.into_iter().zip(cells) {
        let mut encoded = Vec::new();
        cell.encode(&mut encoded);
        block::put_entry(&mut entries, common_prefix_len(std::mem::replace(&mut last, key), key), key, &encoded);
    }
    let store = |(encoding, bytes): (Encoding, &[u8])| {
        let mut stored = Vec::new();
        StoredBlock { encoding, expanded_len: entries.len(), bytes }.encode(&mut stored);
        stored
    };
    vec![store((Encoding::Plain, &entries)), store(Compressor::default().compress(Input::Block, &entries))]
}

/// A root, a block index, and then the columns of a filter, which also stand in for a section and its parity.
pub fn index(input: &[u8]) {
    let fields = &mut Fields(input);
    let (Some(root), Some(index)) = (Root::decode(fields), BlockIndex::decode(fields)) else { return };
    let filter = Filter::from_columns(&fields.0.chunks(fields.0.len() / COLUMNS + 1).collect::<Vec<_>>());
    for key in (0..index.len().min(40)).filter_map(|number| index.separators.get(number)) {
        let section = &root.sections[root.separators.floor(&key).unwrap_or(0)];
        let number = index.separators.floor(&key).expect("a separator is in its own block");
        assert_eq!(index.separators.before(&key), number.checked_sub(1));
        let place = index.place(section, number..number + 1);
        assert!(section.protected().start <= place.start && place.start <= place.end);
        let (data, sums) = fields.0.split_at(fields.0.len() * 3 / 4);
        parity::restore(data, sums, place.start as usize..place.end as usize);
        index.earliest(number);
        filter.prefetch(FilterHash::of(&key));
        filter.may_contain(FilterHash::of(&key));
    }
}

pub fn sample_indexes() -> Vec<Vec<u8>> {
    let separators = || KeyList::new(KEYS.into_iter());
    let section = |nth: u64| Section {
        blocks: 100 * nth..100 * nth + 40,
        index: 100 * nth + 40..100 * nth + 60,
        filter_words: 2,
        parity_len: 8,
        entries: 9,
        earliest: Earliest::new(Deadline(nth)),
    };
    let mut bytes = Vec::new();
    Root { separators: separators(), sections: (0..4).map(section).collect() }.encode(&mut bytes);
    let earliest = (0..4).map(|nth| Earliest::new(Deadline(nth))).collect();
    BlockIndex { separators: separators(), ends: [10, 20, 30, 40].into(), earliest }.encode(&mut bytes);
    let filter = Filter::build(&KEYS.map(FilterHash::of));
    bytes.extend((0..COLUMNS).flat_map(|column| filter.column(column)));
    vec![bytes]
}

fn table_dir() -> TableDir {
    TableDir::new(Arc::new(OsDisk::READ_ONLY), Path::new("nowhere"), 1, 1)
}

/// A table set that is accepted can be searched and pruned, and is accepted again once it has been written back.
pub fn listing(input: &[u8]) {
    let Some(mut set) = listing::decode(&table_dir(), input, Seq(9)) else { return };
    set.share_out_filters(set.wanted_memory() / 2);
    for slice in set.slices().take(40) {
        set.hides_part_of(slice);
        assert!(set.runs.iter().any(|run| run.may_hold(&slice.start, FilterHash::of(&slice.start))));
    }
    set.demoted = Arc::new(set.demoted.raised(&[(KeyRange::prefix(KEYS[1]), set.demoted_through.next())]));
    set.prune();
    set.recount();
    assert!(listing::decode(&table_dir(), &listing::encode(&set), Seq(9)).is_some());
}

pub fn sample_listings() -> Vec<Vec<u8>> {
    let dir = table_dir();
    let mut set = TableSet::default();
    set.is_active = true;
    set.demoted = Arc::new(set.demoted.raised(&[(KeyRange::default(), Seq(5))]));
    set.deleted = Arc::new(set.deleted.raised(&[(KeyRange::prefix(b"key:2"), Seq(7))]));
    let values = dir.adopt(FileId(9), FileKind::Values, 500);
    for id in 1..3 {
        let summary = Summary { first: KEYS[0].to_vec(), last: KEYS[3].to_vec(), entries: 4, ..Summary::default() };
        let table =
            ColdTable::new(&dir, dir.adopt(FileId(id), FileKind::Table, 900), summary, vec![(values.clone(), 80)]);
        let run = set.new_run_id();
        set.append(run, 0, Slice { start: KEYS[id as usize - 1].to_vec(), ..Slice::whole(table) });
    }
    set.recount();
    vec![listing::encode(&set)]
}
