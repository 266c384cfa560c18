//! The segments that readers can find, by id.
//!
//! Each new segment makes a new version of the map. The map is split into shards that versions share, so that only a
//! small part of it is copied however many segments there are.

use std::sync::Arc;

use super::segment::Readable;
use crate::store::types::SegmentId;

const SHARDS: usize = 128;

/// Segments in the order of their ids. Those of a log are mostly consecutive, so most shards hold one or none.
type Shard = Vec<(SegmentId, Readable)>;

#[inline]
fn search(shard: &Shard, id: SegmentId) -> Result<usize, usize> {
    shard.binary_search_by_key(&id, |entry| entry.0)
}

#[derive(Clone)]
pub struct SegmentMap {
    shards: [Arc<Shard>; SHARDS],
    len: usize,
}

impl SegmentMap {
    fn shard_mut(&mut self, id: SegmentId) -> &mut Shard {
        Arc::make_mut(&mut self.shards[id.0 as usize % SHARDS])
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, id: &SegmentId) -> Option<&Readable> {
        let shard = &*self.shards[id.0 as usize % SHARDS];
        search(shard, *id).ok().map(|index| &shard[index].1)
    }

    pub fn get_mut(&mut self, id: SegmentId) -> Option<&mut Readable> {
        let shard = self.shard_mut(id);
        search(shard, id).ok().map(|index| &mut shard[index].1)
    }

    pub fn contains_key(&self, id: &SegmentId) -> bool {
        self.get(id).is_some()
    }

    pub fn insert(&mut self, readable: Readable) {
        let id = readable.segment.id;
        let shard = self.shard_mut(id);
        let index = search(shard, id).expect_err("a segment id is never used twice");
        shard.insert(index, (id, readable));
        self.len += 1;
    }

    pub fn remove(&mut self, id: SegmentId) -> Option<Readable> {
        let shard = self.shard_mut(id);
        let (_, removed) = shard.remove(search(shard, id).ok()?);
        self.len -= 1;
        Some(removed)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&SegmentId, &Readable)> + Clone {
        self.shards.iter().flat_map(|shard| shard.iter().map(|(id, readable)| (id, readable)))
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
