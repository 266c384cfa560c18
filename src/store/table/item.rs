//! A key and its newest record, in one cache line.

use super::Recent;
use crate::store::types::{Address, Deadline, Entry, Seq};

const MAX_INLINE: usize = 32;

#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Item {
    seq: Seq,
    pub address: Address,
    deadline: Deadline,
    value_len: u32,
    tag: u8,
    is_put: bool,
    key_len: u16,
    /// A short key itself, or where a long one starts among the bytes that the owner keeps for those.
    key: [u8; MAX_INLINE],
}

impl Item {
    #[inline]
    pub fn is_short(key: &[u8]) -> bool {
        key.len() <= MAX_INLINE
    }

    /// Creates an item. A long key is added to `long_keys`.
    #[inline]
    pub fn new(key: &[u8], recent: Recent, long_keys: &mut Vec<u8>) -> Item {
        let seq = Seq(0);
        let address = Address::default();
        let deadline = Deadline::NEVER;
        let key_len = key.len() as u16;
        let mut item = Item { seq, address, deadline, value_len: 0, tag: 0, is_put: false, key_len, key: [0; _] };
        if Item::is_short(key) {
            item.key[..key.len()].copy_from_slice(key);
        } else {
            item.key[..size_of::<usize>()].copy_from_slice(&long_keys.len().to_ne_bytes());
            long_keys.extend_from_slice(key);
        }
        item.set(recent);
        item
    }

    /// Where the key starts among the long ones, if it is one.
    #[inline]
    pub fn long_start(&self) -> Option<usize> {
        let start = self.key.first_chunk().filter(|_| usize::from(self.key_len) > MAX_INLINE)?;
        Some(usize::from_ne_bytes(*start))
    }

    #[inline]
    pub fn key<'a>(&'a self, long_keys: &'a [u8]) -> &'a [u8] {
        &self.long_start().map_or(&self.key[..], |start| &long_keys[start..])[..self.key_len.into()]
    }

    #[inline]
    pub fn recent(&self) -> Recent {
        let Item { seq, address, deadline, value_len, tag, is_put, .. } = *self;
        Recent { seq, entry: is_put.then_some(Entry { address, value_len, deadline, tag }) }
    }

    #[inline]
    pub fn set(&mut self, recent: Recent) {
        self.seq = recent.seq;
        self.is_put = recent.entry.is_some();
        if let Some(Entry { address, value_len, deadline, tag }) = recent.entry {
            self.address = address;
            self.value_len = value_len;
            self.deadline = deadline;
            self.tag = tag;
        }
    }
}
