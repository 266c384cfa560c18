//! Prefetching the keys and members that are about to be used into the CPU cache.

use smallvec::SmallVec;

use super::body::Body;
use super::counted::prefetch_paths;
use super::layout::{Key, Kind, StoreKey, Tag, join};
use super::members::{FIELDS, MEMBERS, Members};
use super::{Keyspace, sorted_set};

/// What a command is likely to read.
#[derive(Clone, Copy)]
pub struct Prefetch<'a> {
    pub key: Key<'a>,
    /// The key's record is needed, and not just its index entry.
    pub value: bool,
    /// A field of a hash, or a member of a set or a sorted set.
    pub member: Option<(&'a [u8], Need)>,
}

/// How much a command needs to know of a member.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Existence,
    Value,
    /// The member's score, and its place in the order of its sorted set.
    Rank,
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
            group
                .extend(named.filter_map(|(member, need)| Some((members.cheap_key(member)?, need != Need::Existence))));
        }
        self.engine.prefetch(&group);
        if wanted.iter().any(|wanted| matches!(wanted.member, Some((_, Need::Rank)))) {
            self.prefetch_ranks(&wanted);
        }
    }

    /// Prefetches the paths to the members' places. Their keys and scores must just have been prefetched.
    fn prefetch_ranks(&self, wanted: &[Prefetch]) {
        let mut paths = SmallVec::<[_; 16]>::new();
        for run in wanted.chunk_by(|a, b| a.key == b.key) {
            let key = run[0].key;
            let Some((tag, header)) =
                self.store_key(key).ok().and_then(|key| self.engine.glance(&key, is_large_sorted_set))
            else {
                continue;
            };
            let Some((members, root)) = members_of(key, tag, header).zip(sorted_set::root_of(key, header)) else {
                continue;
            };
            for (member, _) in run.iter().filter_map(|wanted| wanted.member).filter(|member| member.1 == Need::Rank) {
                let score = members.cheap_key(member).and_then(|part| self.engine.glance(&part, |_| true));
                paths.extend(score.map(|(_, score)| (root, join(&[score, member]))));
            }
        }
        prefetch_paths(self, paths.iter().map(|(root, element)| (*root, &element[..])));
    }

    /// Adds a member to the next fetch unless it is in memory, and returns true if it was added. Its key must just have
    /// been prefetched, and must be in memory.
    pub fn want_member(&self, key: Key, member: &[u8], need: Need) -> bool {
        let members = self.guess_members(key).or_else(|| {
            let (tag, header) = self.engine.glance_cold(&self.store_key(key).ok()?, is_large)?;
            members_of(key, tag, &header)
        });
        members
            .and_then(|members| members.cheap_key(member))
            .is_some_and(|part| self.engine.want(&part, need != Need::Existence))
    }

    fn guess_members<'a>(&self, key: Key<'a>) -> Option<Members<'a>> {
        let (tag, header) = self.engine.glance(&self.store_key(key).ok()?, is_large)?;
        members_of(key, tag, header)
    }
}

fn is_large(tag: u8) -> bool {
    Tag::decode(tag).is_ok_and(|tag| tag.is_large)
}

fn is_large_sorted_set(tag: u8) -> bool {
    Tag::decode(tag).is_ok_and(|tag| tag.is_large && tag.kind == Kind::SortedSet)
}

fn members_of<'a>(key: Key<'a>, tag: u8, header: &[u8]) -> Option<Members<'a>> {
    let prefix = if Tag::decode(tag).ok()?.kind == Kind::Hash { FIELDS } else { MEMBERS };
    Some(Members { body: Body::named_by(key, header)?, prefix })
}
