//! Pulling the keys and members that are about to be used into the processor's cache.

use smallvec::SmallVec;

use super::Keyspace;
use super::body::Body;
use super::layout::{Key, Kind, StoreKey, Tag};
use super::members::{FIELDS, MEMBERS, Members};

/// What a command is likely to read.
#[derive(Clone, Copy)]
pub struct Wish<'a> {
    pub key: Key<'a>,
    /// The key's record is needed, and not just its index entry.
    pub value: bool,
    /// A field of a hash, or a member of a set or a sorted set.
    pub member: Option<&'a [u8]>,
}

type Group = SmallVec<[(StoreKey, bool); 16]>;

impl Keyspace {
    pub fn warm<'a>(&self, wishes: impl IntoIterator<Item = Wish<'a>>) {
        let wishes: SmallVec<[Wish; 16]> = wishes.into_iter().collect();
        if wishes.len() < 2 {
            return;
        }
        let (mut group, runs) = (Group::new(), || wishes.chunk_by(|a, b| a.key == b.key));
        group.extend(runs().filter_map(|run| Some((self.store_key(run[0].key).ok()?, run[0].value))));
        self.engine.warm(&group);
        group.clear();
        for run in runs().filter(|run| run[0].member.is_some()) {
            let Some((members, kind)) = self.guess_members(run[0].key) else { continue };
            let keys = run.iter().filter_map(|wish| members.cheap_key(wish.member?));
            group.extend(keys.map(|key| (key, kind != Kind::Set)));
        }
        self.engine.warm(&group);
    }

    fn guess_members<'a>(&self, key: Key<'a>) -> Option<(Members<'a>, Kind)> {
        let is_large = |tag| Tag::decode(tag).is_ok_and(|tag| tag.is_large);
        let (tag, header) = self.engine.glance(&self.store_key(key).ok()?, is_large)?;
        let kind = Tag::decode(tag).ok()?.kind;
        let prefix = if kind == Kind::Hash { FIELDS } else { MEMBERS };
        Some((Members { body: Body::named_by(key, header)?, prefix }, kind))
    }
}
