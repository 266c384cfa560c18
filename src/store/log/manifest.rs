//! `log/MANIFEST`: which segments make up the log, how much of each is known to be synced, and which tables lie below.
//!
//! The log is the listed parts of the listed segments, then the tail: the batches that follow `position`.
//! Any other file is a leftover. So replacing the manifest swaps compacted segments for their copies in one step.

use std::path::Path;

use super::segment::Age;
use crate::store::codec::{self, Fields, Magic, PutFields};
use crate::store::disk::Disk;
use crate::store::error::Result;
use crate::store::types::{Address, Position, SegmentId, Seq};

pub const MAGIC: Magic = *b"VARVEMAN";
pub const FILE_NAME: &str = "MANIFEST";

#[derive(Clone, Debug, Default)]
pub struct Manifest {
    pub store_id: u64,
    /// Counts checkpoints. It is 0 while the store is being created.
    pub generation: u64,
    pub next_segment: SegmentId,
    pub position: Position,
    pub segments: Vec<Listed>,
    /// The cold tier's listing. It ends the file, and is empty while there is no cold tier.
    pub tables: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub struct Listed {
    pub id: SegmentId,
    pub length: u32,
    pub age: Age,
}

impl Manifest {
    pub fn load(disk: &dyn Disk, log: &Path) -> Result<Option<Manifest>> {
        codec::load(disk, &log.join(FILE_NAME), &MAGIC, |fields| Some(Manifest::decode(fields)?.with_tables(fields)))
    }

    /// Returns the bytes written.
    pub fn save(&self, disk: &dyn Disk, log: &Path) -> Result<u64> {
        let mut payload = Vec::new();
        self.encode(&mut payload);
        payload.extend_from_slice(&self.tables);
        codec::save(disk, &log.join(FILE_NAME), &MAGIC, &payload).map(|()| payload.len() as u64)
    }

    /// Takes the rest of a file as the cold tier's listing.
    pub fn with_tables(self, rest: &Fields) -> Manifest {
        Manifest { tables: rest.0.to_vec(), ..self }
    }

    /// Appends all but the cold tier's listing.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.store_id);
        out.put_u64(self.generation);
        out.put_u32(self.next_segment.0);
        out.put_u64(self.position.seq.0);
        out.put_u32(self.position.end.segment.0);
        out.put_u32(self.position.end.offset);
        out.put_u64(self.position.logged);
        out.put_list(self.segments.iter(), |out, listed| {
            out.put_u32(listed.id.0);
            out.put_u32(listed.length);
            out.put_u64(listed.age.0);
        });
    }

    pub fn decode(fields: &mut Fields) -> Option<Manifest> {
        Some(Manifest {
            store_id: fields.u64()?,
            generation: fields.u64()?,
            next_segment: SegmentId(fields.u32()?),
            position: Position {
                seq: Seq(fields.u64()?),
                end: Address { segment: SegmentId(fields.u32()?), offset: fields.u32()? },
                logged: fields.u64()?,
            },
            segments: fields.list(|fields| {
                Some(Listed { id: SegmentId(fields.u32()?), length: fields.u32()?, age: Age(fields.u64()?) })
            })?,
            tables: Vec::new(),
        })
    }
}
