//! The store's decoders, fed as a file could feed them. No fuzzer would guess a checksum, so those are corrected first.

pub mod cold;

use std::sync::{Arc, LazyLock};

use super::checkpoint::Checkpoint;
use super::codec::Fields;
use super::disk::{File, OsDisk};
use super::index::node::{Child, Node, earliest_in, entry_of};
use super::index::page::{Page, Splice};
use super::log::record::{self, Header, Kind};
use super::log::scan::Scanner;
use super::log::segment::LogDir;
use super::types::{Deadline, KeyRange, SegmentId, Seq};

pub fn records(input: &[u8]) {
    thread_local!(static FILE: Arc<dyn File> = Arc::new(tempfile::tempfile().expect("a temporary file")));
    static LOG: LazyLock<LogDir> = LazyLock::new(|| LogDir::new(Arc::new(OsDisk::READ_ONLY), "log".into(), 1, 1));
    let mut bytes = input.to_vec();
    let segment = LOG.segment(SegmentId(1), input.len() as u32);
    let file = FILE.with(Arc::clone);
    let mut at = 0;
    while at < bytes.len() {
        match Header::parse(&bytes[at..]) {
            Some(header) if at + header.size() <= bytes.len() => header.seal(&mut bytes[at..], segment.salt, at as u32),
            Some(header) if at + header.head_len() <= bytes.len() => {
                header.readdress(&mut bytes[at..], segment.salt, at as u32)
            }
            _ => {}
        }
        at += Header::parse(&bytes[at..]).map_or(1, |header| header.size().min(64));
    }
    file.write_at(&bytes, 0).expect("room for a temporary file");
    let open = || Scanner::over(file.clone(), &segment, 0, bytes.len() as u32);
    let mut scanner = open();
    while scanner.offset() < bytes.len() as u32 {
        let records = scanner.next_records().expect("the file can be read");
        for found in &records {
            record::marker_value(&found.header, found.bytes);
            let is_whole = record::verify(found.bytes, found.key(), segment.salt, found.address.offset).is_ok();
            assert_eq!(is_whole, found.header.kind == Kind::Put && found.header.value_is_intact(found.bytes));
        }
        if records.is_empty() {
            scanner.runs_out().and_then(|_| scanner.skip_damage()).expect("the file can be read");
        }
    }
    open().search_synced().expect("the file can be read");
}

pub fn sample_records() -> Vec<Vec<u8>> {
    let mut bytes = Vec::new();
    for (kind, deadline) in [(Kind::Put, Deadline(7)), (Kind::Delete, Deadline::NEVER), (Kind::Commit, Deadline::NEVER)]
    {
        let key = if kind == Kind::Commit { &b""[..] } else { b"key" };
        let header = Header { kind, seq: Seq(1), tag: 0, deadline, key_len: key.len() as u16, value_len: 8 };
        header.encode(key, b"contents", &mut bytes);
    }
    vec![bytes]
}

/// Whatever is accepted can be searched and changed, and is written back as it was.
pub fn node(input: &[u8]) {
    let Some(node) = Node::decode(input) else { return };
    let mut encoded = Vec::new();
    node.encode(&mut encoded);
    assert_eq!(encoded, input);
    let page = match &node {
        Node::Leaf(page) => page,
        Node::Inner(inner) => &inner.pivots,
    };
    let cells = page.cells();
    for key in (0..cells.len()).map(|index| cells.key(index)).chain([cells.prefix.to_vec()]).take(40) {
        cells.prefetch(cells.candidates(&key));
        cells.within(&KeyRange::prefix(&key));
        match (&node, cells.search(&key)) {
            (Node::Inner(inner), _) => {
                assert!(inner.route(&key).max(inner.route_before(Some(&key))) < inner.children.len())
            }
            (Node::Leaf(_), found) => {
                if let Ok(index) = found {
                    assert!(entry_of(cells.get(index).1).deadline >= earliest_in(page));
                }
                let index = found.unwrap_or_else(|index| index);
                let removed = found.iter().len();
                let step = Splice { index, removed, cell: Some((&key[..], [0; 13])) };
                if let Some(changed) = &page.splice(&[step], 16 << 10, &mut Vec::new()) {
                    earliest_in(changed);
                }
            }
        }
    }
}

pub fn sample_nodes() -> Vec<Vec<u8>> {
    let keys = [&b"key:1"[..], b"key:20000a", b"key:20000b", b"key:3"];
    let leaf = Node::Leaf(Page::build(4, |index| (keys[index], &[1; 21][..13 + index % 2 * 8])));
    let children = (0..5).filter_map(|_| Child::decode(&mut Fields(&[1; 16]))).collect();
    let inner = Child::inner(Page::build(4, |index| (keys[index], &[])), children).node.into_inner();
    let encode = |node: Node| {
        let mut bytes = Vec::new();
        node.encode(&mut bytes);
        bytes
    };
    inner.into_iter().chain([leaf]).map(encode).collect()
}

/// A checkpoint begins with a manifest.
pub fn checkpoint(input: &[u8]) {
    if let Some(checkpoint) = Checkpoint::decode(&mut Fields(input)) {
        assert!(checkpoint.encode().len() <= input.len());
    }
}

pub fn sample_checkpoints() -> Vec<Vec<u8>> {
    let file = std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1/index/CHECKPOINT"))
        .expect("the fixture");
    vec![file[16..].to_vec()]
}
