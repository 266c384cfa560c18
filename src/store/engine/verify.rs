//! Compares the FileStats with what the log really holds.

use super::Engine;
use crate::store::hash::KeyHash;
use crate::store::index::tree::Access;
use crate::store::log::record::Kind;
use crate::store::log::scan::Scanner;
use crate::store::log::segment::FIRST_OFFSET;
use crate::store::types::Seq;

impl Engine {
    /// Closes the store, so that nothing moves while it is looked at.
    pub(in crate::store) fn close_and_verify(&mut self) {
        self.close().unwrap();
        let stats = self.shared.file_stats();
        let is_swept = self.view.trees.iter().all(|tree| tree.settled == tree.applied.seq);
        let manifest = crate::store::log::manifest::Manifest::load(&*self.shared.log.disk, &self.shared.log.path);
        let view = &self.view;
        for listed in manifest.unwrap().unwrap().segments {
            let (segment, usage) = (&view.segments[&listed.id].segment, stats.get(listed.id));
            let (mut live, mut has_dead, mut last_tombstone) = (0, false, Seq(0));
            let mut scanner = Scanner::new(&self.shared.log, segment, FIRST_OFFSET, listed.length).unwrap();
            let scanned = scanner.for_each(|record| {
                let (key, header) = (record.key(), record.header);
                let entry = view.tree_for(key).get(key, KeyHash::of(key), Access::UNCACHED, || ())?;
                match header.kind {
                    Kind::Put if entry == Some(header.entry(record.address)) => live += header.size() as i64,
                    Kind::Put => has_dead = true,
                    Kind::Delete | Kind::DeletePrefix => last_tombstone = last_tombstone.max(header.seq),
                    Kind::Commit | Kind::Link => {}
                }
                Ok(())
            });
            scanned.unwrap();
            assert!(usage.last_tombstone >= last_tombstone, "tombstones of segment {}", listed.id);
            assert!(usage.live >= live, "live bytes of segment {}", listed.id);
            if is_swept {
                assert_eq!(usage.live, live, "live bytes of segment {}", listed.id);
                assert!(!has_dead || usage.first_death != Seq::NEVER, "first death of segment {}", listed.id);
            }
        }
    }
}
