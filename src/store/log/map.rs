//! The segments that readers can find, by id.
//!
//! Each new segment makes a new version of the map. The map is split into shards that versions share, so that only a
//! small part of it is copied however many segments there are.

use std::sync::Arc;

use super::segment::Readable;
use crate::store::types::{BySegment, SegmentId};

const SHARDS: usize = 128;

#[derive(Clone)]
pub struct SegmentMap {
    shards: [Arc<BySegment<Readable>>; SHARDS],
    len: usize,
}

impl SegmentMap {
    fn shard_mut(&mut self, id: SegmentId) -> &mut BySegment<Readable> {
        Arc::make_mut(&mut self.shards[id.0 as usize % SHARDS])
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, id: &SegmentId) -> Option<&Readable> {
        self.shards[id.0 as usize % SHARDS].get(id)
    }

    pub fn get_mut(&mut self, id: SegmentId) -> Option<&mut Readable> {
        self.shard_mut(id).get_mut(&id)
    }

    pub fn contains_key(&self, id: &SegmentId) -> bool {
        self.get(id).is_some()
    }

    pub fn insert(&mut self, readable: Readable) {
        let id = readable.segment.id;
        let replaced = self.shard_mut(id).insert(id, readable);
        assert!(replaced.is_none(), "a segment id is never used twice");
        self.len += 1;
    }

    pub fn remove(&mut self, id: SegmentId) -> Option<Readable> {
        let removed = self.shard_mut(id).remove(&id)?;
        self.len -= 1;
        Some(removed)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&SegmentId, &Readable)> + Clone {
        self.shards.iter().flat_map(|shard| shard.iter())
    }

    pub fn values(&self) -> impl Iterator<Item = &Readable> + Clone {
        self.iter().map(|(_, readable)| readable)
    }
}

impl FromIterator<Readable> for SegmentMap {
    fn from_iter<I: IntoIterator<Item = Readable>>(segments: I) -> SegmentMap {
        let mut map = SegmentMap { shards: std::array::from_fn(|_| Arc::default()), len: 0 };
        for readable in segments {
            map.insert(readable);
        }
        map
    }
}
