//! Prefetching the keys and members that are about to be used into the CPU cache.

use smallvec::SmallVec;

use super::Keyspace;
use super::body::Body;
use super::layout::{Key, Kind, StoreKey, Tag};
use super::members::{FIELDS, MEMBERS, Members};

/// What a command is likely to read.
#[derive(Clone, Copy)]
pub struct Prefetch<'a> {
    pub key: Key<'a>,
    /// The key's record is needed, and not just its index entry.
    pub value: bool,
    /// A field of a hash, or a member of a set or a sorted set, and whether its value is needed.
    pub member: Option<(&'a [u8], bool)>,
}

type Group = SmallVec<[(StoreKey, bool); 16]>;

impl Keyspace {
    pub fn prefetch<'a>(&self, wanted: impl IntoIterator<Item = Prefetch<'a>>) {
        let wanted: SmallVec<[Prefetch; 16]> = wanted.into_iter().collect();
        if wanted.len() < 2 {
            return;
        }
        let mut group = Group::new();
        let runs = || wanted.chunk_by(|a, b| a.key == b.key);
        group.extend(runs().filter_map(|run| Some((self.store_key(run[0].key).ok()?, run[0].value))));
        for run in runs() {
            self.usage.prefetch(self.usage_key(run[0].key));
        }
        self.engine.prefetch(&group);
        group.clear();
        for run in runs().filter(|run| run[0].member.is_some()) {
            let Some(members) = self.guess_members(run[0].key) else { continue };
            let named = run.iter().filter_map(|wanted| wanted.member);
            group.extend(named.filter_map(|(member, value)| Some((members.cheap_key(member)?, value))));
        }
        self.engine.prefetch(&group);
    }

    /// Adds a member to the next fetch unless it is in memory, and returns true if it was added. Its key must just have
    /// been prefetched, and must be in memory.
    pub fn want_member(&self, key: Key, member: &[u8], value: bool) -> bool {
        let members = self.guess_members(key).or_else(|| {
            let (tag, header) = self.engine.glance_cold(&self.store_key(key).ok()?, is_large)?;
            members_of(key, tag, &header)
        });
        members.and_then(|members| members.cheap_key(member)).is_some_and(|part| self.engine.want(&part, value))
    }

    fn guess_members<'a>(&self, key: Key<'a>) -> Option<Members<'a>> {
        let (tag, header) = self.engine.glance(&self.store_key(key).ok()?, is_large)?;
        members_of(key, tag, header)
    }
}

fn is_large(tag: u8) -> bool {
    Tag::decode(tag).is_ok_and(|tag| tag.is_large)
}

fn members_of<'a>(key: Key<'a>, tag: u8, header: &[u8]) -> Option<Members<'a>> {
    let prefix = if Tag::decode(tag).ok()?.kind == Kind::Hash { FIELDS } else { MEMBERS };
    Some(Members { body: Body::named_by(key, header)?, prefix })
}
