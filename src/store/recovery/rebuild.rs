//! Builds the index from nothing but the log. The records that have been demoted are left out.
//!
//! All records are sorted by key. A deleted prefix then comes just before the keys that it covers, and each key's
//! records come together, so one pass decides every key and fills the trees from left to right.

use std::time::Duration;

use super::{DeletedPrefixes, Segments, Site, Sorter};
use crate::store::checkpoint::Checkpoint;
use crate::store::cold::set::TableSet;
use crate::store::compactor::Durable;
use crate::store::error::{Context, Result};
use crate::store::hash::route;
use crate::store::index::blocks::BlockFile;
use crate::store::index::edit::Change;
use crate::store::index::writer::TreeWriter;
use crate::store::log::manifest::Manifest;
use crate::store::log::record::{Header, Kind};
use crate::store::log::scan::Scanner;
use crate::store::log::segment::FIRST_OFFSET;
use crate::store::runtime::Instant;
use crate::store::stats::FileStats;
use crate::store::types::{Address, Entry, Seq};

const PROGRESS_PERIOD: Duration = Duration::from_secs(5);

pub(super) fn rebuild(
    site: &Site,
    manifest: &Manifest,
    segments: &Segments,
    cold: &TableSet,
) -> Result<(Vec<TreeWriter>, Durable)> {
    let disk = &*site.log.disk;
    let options = site.options;
    Checkpoint::discard(disk, site.index_dir)?;
    for (name, _) in disk.list(site.index_dir).context("list", site.index_dir)? {
        if name.ends_with(".tree") {
            let path = site.index_dir.join(name);
            disk.remove(&path).context("delete", &path)?;
        }
    }
    let empty = |number| {
        let file =
            BlockFile::create(disk, BlockFile::path_of(site.index_dir, number), manifest.store_id, options.node_size)?;
        Ok(TreeWriter::empty(site.index_segment(file, options.index_segments), manifest.position))
    };
    let writers: Vec<_> = (0..options.index_segments).map(empty).collect::<Result<_>>()?;
    disk.sync_dir(site.index_dir).context("sync", site.index_dir)?;
    let mut loader = Loader::new(writers, cold, site.budget.scratch().min(4 << 20) as usize);

    let path = site.index_dir.join("rebuild.tmp");
    let file = disk.create(&path).context("create", &path)?;
    let mut sorter = Sorter::new(file, &path, site.budget.table().min(64 << 20) as usize);
    let mut reported = Instant::now();
    for (done, listed) in manifest.segments.iter().enumerate() {
        let mut scanner = Scanner::new(&site.log, &segments[&listed.id], FIRST_OFFSET, listed.length)?;
        scanner.for_each(|record| match record.header.kind {
            Kind::Commit | Kind::Link => Ok(()),
            _ => sorter.push(record),
        })?;
        if reported.elapsed() > PROGRESS_PERIOD {
            log::info!("Rebuilding the index: {} of {} segments read", done + 1, manifest.segments.len());
            reported = Instant::now();
        }
    }
    sorter.merge(|key, header, address| loader.accept(key, header, address))?;
    disk.remove(&path).context("delete", &path)?;

    let mut writers = loader.finish()?;
    let trees: Vec<_> = writers.iter_mut().map(TreeWriter::flush).collect::<Result<_>>()?;
    let manifest = Manifest { generation: manifest.generation + 1, ..manifest.clone() };
    let pins = trees.iter().map(|tree| tree.pin.clone()).collect();
    let durable = Durable { generation: manifest.generation, position: manifest.position, pins };
    let checkpoint = Checkpoint { manifest, block_size: options.node_size, trees };
    checkpoint.save(&site.log, site.index_dir, writers.iter().map(|writer| &*writer.index))?;
    Ok((writers, durable))
}

/// Takes records in key order, and puts each key's survivor into its tree.
struct Loader<'a> {
    cold: &'a TableSet,
    writers: Vec<TreeWriter>,
    stats: FileStats,
    key: Vec<u8>,
    /// The newest put or tombstone of `key` so far.
    newest: Option<(Header, Address)>,
    prefixes: DeletedPrefixes,
    survivors: Vec<(Vec<u8>, Entry)>,
    buffered: usize,
    buffer_limit: usize,
}

impl<'a> Loader<'a> {
    fn new(writers: Vec<TreeWriter>, cold: &'a TableSet, buffer_limit: usize) -> Loader<'a> {
        let (key, prefixes, survivors) = Default::default();
        Loader {
            cold,
            writers,
            stats: FileStats::default(),
            key,
            newest: None,
            prefixes,
            survivors,
            buffered: 0,
            buffer_limit,
        }
    }

    fn accept(&mut self, key: &[u8], header: Header, address: Address) -> Result<()> {
        if key != self.key {
            self.decide()?;
            self.prefixes.advance_to(key);
            self.key = key.to_vec();
        }
        if header.kind != Kind::Put {
            self.stats.note_tombstone(address.segment, header.size(), header.seq);
        }
        if header.kind == Kind::DeletePrefix {
            self.prefixes.insert(key, header.seq);
            return Ok(());
        }
        // Copies of one record have one sequence number. The later copy is in the hotter segment.
        let rank = |(header, address): &(Header, Address)| (header.seq, address.segment);
        let mut loser = Some((header, address));
        if self.newest.as_ref().map(rank) < loser.as_ref().map(rank) {
            std::mem::swap(&mut self.newest, &mut loser);
        }
        if let Some(loser) = &loser {
            self.bury(loser);
        }
        Ok(())
    }

    fn bury(&mut self, (header, address): &(Header, Address)) {
        if header.kind == Kind::Put {
            self.stats.note_death(address.segment, header.seq);
        }
    }

    fn decide(&mut self) -> Result<()> {
        if let Some(newest @ (header, address)) = self.newest.take() {
            let counts = header.seq > self.prefixes.deleted_at(&self.key).max(self.cold.demoted.at(&self.key));
            if counts && (header.kind == Kind::Put || self.cold.is_active) {
                let entry = if header.kind == Kind::Put { header.entry(address) } else { Entry::TOMBSTONE };
                self.survivors.push((self.key.clone(), entry));
                self.buffered += self.key.len() + 128;
            } else {
                self.bury(&newest);
            }
        }
        if self.buffered >= self.buffer_limit { self.load() } else { Ok(()) }
    }

    fn load(&mut self) -> Result<()> {
        let mut changes = vec![Vec::new(); self.writers.len()];
        for (key, entry) in &self.survivors {
            changes[route(key, self.writers.len())].push(Change {
                key,
                entry: Some(*entry),
                expected: None,
                seq: Seq(0),
            });
        }
        for (writer, changes) in self.writers.iter_mut().zip(&changes) {
            writer.apply(changes)?;
            writer.evict()?;
        }
        self.survivors.clear();
        self.buffered = 0;
        Ok(())
    }

    fn finish(mut self) -> Result<Vec<TreeWriter>> {
        self.decide()?;
        self.load()?;
        self.writers[0].index.stats.lock().merge(&self.stats);
        Ok(self.writers)
    }
}
