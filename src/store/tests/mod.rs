//! The whole store, with tiny nodes, tables and segments, on a simulated disk.

mod cold;
mod crashes;
mod damage;
mod engine;
mod failures;
mod inspection;
mod model;
mod space;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::disk::Disk;
pub use super::disk::sim::SimDisk;
use super::engine::Engine;
use super::inspect::{Findings, Inspection};
use super::log::manifest::Manifest;
use super::log::segment::LogDir;
use super::runtime::Instant;
pub use super::runtime::sim;
use super::types::Deadline;
use super::{Options, Result, Store, SyncPolicy, WriteBatch};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

const DIR: &str = "/db";

/// Runs `test` with each seed, and names the one that fails. `SEEDS=first..end` picks others. Returns their number.
pub fn for_seeds(count: u64, test: impl Fn(u64)) -> u64 {
    let chosen = std::env::var("SEEDS").ok().map(|seeds| {
        let (first, end) = seeds.split_once("..").expect("SEEDS=first..end");
        first.parse().unwrap()..end.parse().unwrap()
    });
    let seeds = chosen.unwrap_or(0..count);
    for seed in seeds.clone() {
        let passed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(seed))).is_ok();
        assert!(passed, "run it again with SEEDS={seed}..{}", seed + 1);
    }
    seeds.end - seeds.start
}

/// Short keys that often collide and share prefixes, some in groups, and now and then a very long one.
pub fn random_key(random: &mut Rng) -> Vec<u8> {
    let mut key: Vec<u8> = (0..random.usize(..6)).map(|_| [0, 1, b'a', 0xff][random.usize(..4)]).collect();
    match random.u32(..400) {
        0 => drop(key.splice(..0, vec![b'a'; 32 << 10])),
        1..=8 => key.resize(random.usize(100..600), b'z'),
        9..=80 => drop(key.splice(..0, [0xff, 0, 0, 0, 0, 0, 0, 0, random.u8(..3)])),
        _ => {}
    }
    key
}

fn tiny_options(random: &mut Rng) -> Options {
    Options {
        sync: [SyncPolicy::Always, SyncPolicy::EverySecond, SyncPolicy::Never][random.usize(..3)],
        memory_budget: Some(4 << 20),
        segment_size: 1 << random.u32(11..15),
        node_size: [128, 256, 1024][random.usize(..3)],
        index_segments: random.usize(1..4),
        max_open_files: 4,
        table_keys: Some(random.usize(4..200)),
        hot_limit: Some(1 << random.u32(12..17)).filter(|_| random.u32(..3) > 0),
        compresses: random.u32(..8) > 0,
        ..Options::default()
    }
}

fn fixed_options() -> Options {
    Options { segment_size: 16 << 10, node_size: 512, index_segments: 2, table_keys: Some(200), ..Options::default() }
}

fn open(disk: &SimDisk, options: &Options) -> Result<Store> {
    open_engine(disk, options).map(Store::new)
}

pub fn open_engine(disk: &SimDisk, options: &Options) -> Result<Engine> {
    Engine::open_on(Arc::new(disk.clone()), Path::new(DIR), options.clone())
}

/// The path and the length of each segment that the manifest lists and that is no longer written to.
pub fn sealed_segments(disk: &SimDisk) -> Vec<(PathBuf, usize)> {
    let log = Path::new(DIR).join("log");
    let manifest = Manifest::load(disk, &log).unwrap().unwrap();
    let sealed = manifest.segments.iter().filter(|listed| listed.id != manifest.position.end.segment);
    sealed.map(|listed| (LogDir::path_of(&log, listed.id), listed.length as usize)).collect()
}

pub fn files_in(disk: &SimDisk, dir: &str) -> Vec<PathBuf> {
    disk.paths().into_iter().filter(|path| path.starts_with(Path::new(DIR).join(dir))).collect()
}

fn delete_index(disk: &SimDisk) {
    disk.empty(&Path::new(DIR).join("index"));
}

/// A random batch, which is applied to `model`.
fn random_batch(random: &mut Rng, model: &mut Model) -> WriteBatch {
    let mut batch = WriteBatch::new();
    for _ in 0..1 << random.u32(..5) {
        let mut key = random_key(random);
        match random.u32(..200) {
            0 => {
                key.truncate(random.usize(1..12));
                model.retain(|held, _| !held.starts_with(&key));
                batch.delete_prefix(key)
            }
            1..=60 => {
                model.remove(&key);
                batch.delete(key)
            }
            _ => {
                let mut value = vec![0; if random.u32(..300) == 0 { 20_000 } else { random.usize(..120) }];
                // Two values in three can be compressed.
                random.fill(&mut value);
                if random.u32(..3) > 0 {
                    for (at, byte) in value.iter_mut().enumerate().skip(4) {
                        *byte = b"the quick brown fox jumps over a lazy dog"[at % 41];
                    }
                }
                model.insert(key.clone(), value.clone());
                batch.put(key, value)
            }
        };
    }
    batch
}

fn contents(store: &Store) -> Model {
    store.range::<&[u8]>(..).map(Result::unwrap).collect()
}

/// What an inspection finds, what it would keep, and the keys that it calls harmed.
fn inspect(disk: &SimDisk) -> (Findings, Model, Vec<Vec<u8>>) {
    let mut kept = Model::new();
    let mut harmed = Vec::new();
    let inspection = Inspection::open_on(Arc::new(disk.clone()), Path::new(DIR)).unwrap();
    let findings = inspection.read_log(Path::new("/dev/shm"), &|_| ()).unwrap().judge(&|_| (), |verdict, values| {
        harmed.extend(verdict.lost_at.map(|_| verdict.key.to_vec()));
        let value = verdict.kept.map(|entry| values.get(verdict.key, &entry)).transpose()?;
        kept.extend(value.map(|value| (verdict.key.to_vec(), value)));
        Result::Ok(())
    });
    (findings.unwrap(), kept, harmed)
}

/// What the files hold. The index and the FileStats must agree with the log, and nothing may be damaged.
pub fn sound_contents(disk: &SimDisk) -> Model {
    let (findings, kept, harmed) = inspect(disk);
    assert!(findings.is_sound() && harmed.is_empty(), "{:?} {:?}", findings.log_damage, findings.index_faults);
    kept
}

fn put(store: &mut Store, key: &str, value: impl Into<Vec<u8>>) -> Result<()> {
    store.write(WriteBatch::new().put(key, value))
}

fn figure(store: &Store, name: &str) -> u64 {
    store.engine.report().figures.iter().find(|figure| figure.0 == name).unwrap().1
}

/// Keeps the store's housekeeping going until `is_done`. The limit is there only to end a test that would hang.
fn settle(store: &mut Store, what: &str, mut is_done: impl FnMut(&mut Store) -> bool) {
    let began = Instant::now();
    while !is_done(store) {
        assert!(began.elapsed() < Duration::from_secs(60), "never happened: {what}");
        let _ = store.engine.poll();
        store.engine.tick(Deadline(0));
        store.engine.wait_for_news();
    }
}
