//! `index/CHECKPOINT`: the roots of the trees, their FileStats and the log position that they have reached.
//!
//! It begins with a copy of the manifest, and is written just before the manifest itself. A checkpoint whose
//! generation is behind the manifest's may point into segments that are gone, so it is not used.

use std::path::Path;

use super::codec::{self, Fields, Magic, PutFields};
use super::disk::Disk;
use super::error::{Context, Error, Result};
use super::index::tree::IndexSegment;
use super::index::writer::TreeImage;
use super::log::manifest::{self, Manifest};
use super::log::segment::LogDir;

const MAGIC: Magic = *b"VARVECKP";
const FILE_NAME: &str = "CHECKPOINT";

pub struct Checkpoint {
    pub manifest: Manifest,
    pub block_size: usize,
    pub trees: Vec<TreeImage>,
}

impl Checkpoint {
    pub fn load(disk: &dyn Disk, index_dir: &Path) -> Result<Option<Checkpoint>> {
        codec::load(disk, &index_dir.join(FILE_NAME), &MAGIC, Checkpoint::decode)
    }

    pub fn decode(fields: &mut Fields) -> Option<Checkpoint> {
        let manifest = Manifest::decode(fields)?;
        let block_size = Some(fields.u32()? as usize).filter(|size| (128..=16 << 10).contains(size))?;
        let trees = fields.list(|fields| TreeImage::decode(fields, manifest.position))?;
        (!trees.is_empty()).then(|| Checkpoint { manifest: manifest.with_tables(fields), block_size, trees })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut payload = Vec::new();
        self.manifest.encode(&mut payload);
        payload.put_u32(self.block_size as u32);
        payload.put_list(self.trees.iter(), |out, tree| tree.encode(out));
        payload.extend_from_slice(&self.manifest.tables);
        payload
    }

    pub fn goes_with(&self, manifest: &Manifest) -> bool {
        self.manifest.store_id == manifest.store_id && self.manifest.generation >= manifest.generation
    }

    /// Makes the trees and then the manifest durable. The log must be synced already. Returns the bytes written.
    pub fn save<'a>(
        &self,
        log: &LogDir,
        index_dir: &Path,
        indexes: impl IntoIterator<Item = &'a IndexSegment>,
    ) -> Result<u64> {
        indexes.into_iter().try_for_each(|index| index.file.sync())?;
        let payload = self.encode();
        codec::save(&*log.disk, &index_dir.join(FILE_NAME), &MAGIC, &payload)?;
        Ok(payload.len() as u64 + self.manifest.save(&*log.disk, &log.path)?)
    }

    /// Whether `error` means that [`Checkpoint::save`] failed before any file was replaced.
    pub fn is_untouched_after(error: &Error, index_dir: &Path) -> bool {
        matches!(error, Error::Io { action: "create" | "write", path, .. } if path.starts_with(index_dir))
    }

    /// Gives the checkpoint and the manifest the current format version. An older release could start from either, and
    /// would misread the records that are about to be logged.
    pub fn upgrade_format(log: &LogDir, index_dir: &Path) -> Result<()> {
        codec::upgrade(&*log.disk, &index_dir.join(FILE_NAME), &MAGIC)?;
        codec::upgrade(&*log.disk, &log.path.join(manifest::FILE_NAME), &manifest::MAGIC)
    }

    /// Makes the next start rebuild the index. A rebuild syncs the directory before it writes a node.
    pub fn discard(disk: &dyn Disk, index_dir: &Path) -> Result<()> {
        let path = index_dir.join(FILE_NAME);
        match disk.remove(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            removed => removed.context("delete", &path),
        }
    }
}
