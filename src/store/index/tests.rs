//! The tree against a `BTreeMap`, with tiny nodes and a tiny cache.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use fastrand::Rng;

use super::blocks::BlockFile;
use super::cursor::Cursor;
use super::edit::Change;
use super::node::{Child, Node};
use super::tree::{Access, Caching, IndexSegment, Tree};
use super::writer::{TreeImage, TreeWriter};
use crate::store::codec::Fields;
use crate::store::disk::sim::SimDisk;
use crate::store::hash::KeyHash;
use crate::store::log::record;
use crate::store::tests::random_key;
use crate::store::types::{Address, Deadline, Direction, Entry, KeyRange, Position, SegmentId, Seq};

type Model = BTreeMap<Vec<u8>, Entry>;

const ACCESS: Access = Access { wait: true, caching: Caching::Always };
const SEGMENT: SegmentId = SegmentId(1);

fn random_entry(random: &mut Rng) -> Entry {
    let deadline = if random.bool() { Deadline::NEVER } else { Deadline(random.u64(..1000)) };
    let address = Address { segment: SEGMENT, offset: random.u32(..) };
    Entry { address, value_len: random.u32(..100), deadline, tag: random.u8(..) }
}

fn new_writer(disk: &SimDisk, block_size: usize, cache: usize) -> TreeWriter {
    let file = BlockFile::create(disk, "tree".into(), 1, block_size).unwrap();
    TreeWriter::empty(Arc::new(IndexSegment::new(file, cache)), Position::default())
}

/// Checks sizes and deadlines, and returns the height.
fn check_shape(index: &IndexSegment, child: &Child) -> usize {
    let node = index.load(child, Access::UNCACHED).unwrap();
    let (keys, earliest, height) = match &*node {
        Node::Leaf(page) => (page.cells().len(), super::node::earliest_in(page), 0),
        Node::Inner(inner) => {
            let heights: Vec<_> = inner.children.iter().map(|child| check_shape(index, child)).collect();
            assert!(heights.iter().all(|&height| height == heights[0]), "leaves at different depths");
            (
                inner.pivots.cells().len(),
                inner.children.iter().map(|child| child.earliest).min().unwrap(),
                heights[0] + 1,
            )
        }
    };
    assert!(node.size() <= index.file.node_limit() || keys <= 2, "only long keys may make a node outgrow its block");
    assert_eq!(child.earliest, earliest);
    height
}

fn check(tree: &Tree, model: &Model, random: &mut Rng) {
    check_shape(&tree.index, &tree.root);
    for direction in [Direction::Forward, Direction::Backward] {
        let bound = random_key(random);
        let (range, expected): (_, Vec<_>) = match direction {
            Direction::Forward => (KeyRange { start: bound.clone(), end: None }, model.range(bound..).collect()),
            _ => (KeyRange { start: vec![], end: Some(bound.clone()) }, model.range(..bound).rev().collect()),
        };
        let mut cursor = Cursor::new(&tree.index, &tree.root, direction, ACCESS).unwrap();
        cursor.seek(&range).unwrap();
        for (key, entry) in expected {
            assert_eq!(cursor.current(), Some((&key[..], *entry)));
            assert_eq!(tree.get(key, KeyHash::of(key), ACCESS, || ()).unwrap(), Some(*entry));
            cursor.advance().unwrap();
        }
        assert_eq!(cursor.current(), None);
    }
    let key = random_key(random);
    let now = Deadline(random.u64(..200));
    let mut due = Vec::new();
    assert_eq!(tree.get(&key, KeyHash::of(&key), ACCESS, || ()).unwrap(), model.get(&key).copied());
    tree.due(&key, now, 1 << 20, ACCESS, &mut due).unwrap();
    assert!(due.iter().eq(model.range(key..).filter(|(_, entry)| entry.deadline <= now).map(|(key, _)| key)));
}

fn apply_random_changes(writer: &mut TreeWriter, model: &mut Model, random: &mut Rng) {
    let count = 1 << random.u32(..9);
    let deletes = random.f64();
    let keys: BTreeMap<_, _> = (0..count).map(|_| (random_key(random), ())).collect();
    let mut changes = Vec::new();
    for key in keys.keys() {
        let entry = (random.f64() > deletes * 0.8).then(|| random_entry(random));
        let held = model.get(key).map(|held| held.address);
        let expected = [None, None, held, Some(Address::default())][random.usize(..4)];
        changes.push(Change { key, entry, expected, seq: Seq(1) });
        match entry {
            _ if expected.is_some() && expected != held => None,
            Some(entry) => model.insert(key.clone(), entry),
            None => model.remove(key),
        };
    }
    writer.apply(&changes).unwrap();
}

fn run(seed: u64) {
    let mut random = Rng::with_seed(seed);
    let disk = SimDisk::default();
    let block_size = [128, 256, 1024][random.usize(..3)];
    let cache = 1 << random.u32(10..18);
    let mut writer = new_writer(&disk, block_size, cache);
    let mut model = Model::new();
    let mut old_versions = VecDeque::new();
    let mut checkpoint = None;
    for _ in 0..150 {
        match random.u32(..20) {
            0 => {
                let mut prefix = random_key(&mut random);
                prefix.truncate(random.usize(1..4));
                writer.delete_prefix(&prefix, Seq(1)).unwrap();
                model.retain(|key, _| !key.starts_with(&prefix));
            }
            1 | 2 => {
                let image = writer.flush().unwrap();
                let mut bytes = Vec::new();
                image.encode(&mut bytes);
                checkpoint = Some((bytes, model.clone(), image.pin));
            }
            3 if checkpoint.is_some() => {
                let (bytes, saved, _) = checkpoint.take().unwrap();
                old_versions.clear();
                let index = IndexSegment::new(BlockFile::open(&disk, "tree".into(), 1, block_size).unwrap(), cache);
                let image = TreeImage::decode(&mut Fields(&bytes), Position::default()).unwrap();
                let (restored, pin) = TreeWriter::restore(Arc::new(index), image).unwrap();
                writer = restored;
                model = saved.clone();
                checkpoint = Some((bytes, saved, pin));
            }
            4 => _ = writer.sweep(random.usize(..20)).unwrap(),
            5 => _ = writer.shrink(random.usize(..50)).unwrap(),
            6..=8 => _ = writer.renew_filter(1 << 20, 200).unwrap(),
            _ => apply_random_changes(&mut writer, &mut model, &mut random),
        }
        writer.evict().unwrap();
        writer.reclaim().unwrap();
        if random.u32(..4) == 0 {
            old_versions.push_back((writer.version(), model.clone()));
        }
        if old_versions.len() > 3 {
            let (tree, model) = old_versions.remove(random.usize(..4)).unwrap();
            check(&tree, &model, &mut random);
        }
    }
    while writer.sweep(100).unwrap() {}
    let tree = writer.version();
    check(&tree, &model, &mut random);
    assert_eq!(tree.keys, model.len() as u64);
    let live: usize = model.iter().map(|(key, entry)| record::size(key.len(), entry)).sum();
    assert_eq!(writer.index.stats.lock().get(SEGMENT).live, live as i64);

    // With everything deleted and every version let go, all blocks but the root's must be free again.
    drop((tree, old_versions, checkpoint));
    writer.delete_prefix(b"", Seq(1)).unwrap();
    while writer.sweep(100).unwrap() {}
    writer.reclaim().unwrap();
    assert!(disk.used() <= 2 * block_size as u64, "blocks have leaked");
}

#[test]
fn agrees_with_a_model() {
    crate::store::tests::for_seeds(40, run);
}

#[test]
fn stores_a_common_prefix_once_and_keeps_pivots_short() {
    let mut writer = new_writer(&SimDisk::default(), 4096, 1 << 30);
    let keys: Vec<_> = (0..2000).map(|n| format!("{}{n:05}{}", "p".repeat(500), "s".repeat(20)).into_bytes()).collect();
    let entry = Some(random_entry(&mut Rng::with_seed(1)));
    writer
        .apply(&keys.iter().map(|key| Change { key, entry, expected: None, seq: Seq(1) }).collect::<Vec<_>>())
        .unwrap();
    let tree = writer.version();
    let Some(Node::Inner(root)) = tree.root.node.get() else { panic!("2,000 keys do not fit one leaf") };
    assert!(root.children.len() < 40, "whole keys would need 280 leaves");
    assert!((0..root.children.len() - 1).all(|index| root.pivots.cells().key(index).len() <= 505));
}

#[test]
fn long_keys_in_falling_order_keep_the_tree_shallow() {
    let mut writer = new_writer(&SimDisk::default(), 4096, 1 << 30);
    let entry = Some(random_entry(&mut Rng::with_seed(1)));
    for n in (0..500u32).rev() {
        let key = [&[b'p'; 5000][..], &n.to_be_bytes()].concat();
        writer.apply(&[Change { key: &key, entry, expected: None, seq: Seq(1) }]).unwrap();
    }
    assert!(check_shape(&writer.index.clone(), &writer.version().root) <= 9);
}

#[test]
fn gives_the_end_of_a_mostly_free_file_back() {
    let disk = SimDisk::default();
    let mut writer = new_writer(&disk, 128, 1 << 30);
    let keys: Vec<_> = (0..30_000u32).map(u32::to_be_bytes).collect();
    let entry = Some(random_entry(&mut Rng::with_seed(1)));
    writer
        .apply(&keys.iter().map(|key| Change { key, entry, expected: None, seq: Seq(1) }).collect::<Vec<_>>())
        .unwrap();
    writer.flush().unwrap();
    let full = disk.used();
    let early = keys[..29_000].iter();
    writer
        .apply(&early.map(|key| Change { key, entry: None, expected: None, seq: Seq(2) }).collect::<Vec<_>>())
        .unwrap();
    writer.reclaim().unwrap();
    while writer.shrink(100).unwrap() {}
    writer.flush().unwrap();
    writer.reclaim().unwrap();
    assert!(disk.used() < full / 10);
    assert_eq!(writer.version().get(&keys[29_500], KeyHash::of(&keys[29_500]), ACCESS, || ()).unwrap(), entry);
}
