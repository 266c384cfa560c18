//! Reading and comparing the elements of a leaf, with a long one fetched only when its prefix does not decide the
//! comparison.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::{ControlFlow, Range};

use smallvec::SmallVec;

use super::leaf::{self, Item};
use super::tree::part_name;
use crate::keyspace::body::Body;
use crate::keyspace::{Direction, Error, Keyspace, Result};
use crate::store::compare_keys;

/// Where long elements are read from. A packed value has no body, and no long elements.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub keys: &'a Keyspace,
    pub body: Option<Body<'a>>,
}

/// An element visited by a walk.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    source: &'a Source<'a>,
    pub(super) item: Item<'a>,
}

/// Where an element is in a sorted leaf, or would be.
pub struct Spot {
    pub rank: usize,
    /// The bytes of the first item that is not less than the element. Empty if there is none.
    pub span: Range<usize>,
}

impl<'a> Element<'a> {
    #[inline]
    pub fn bytes(&self) -> Result<Cow<'a, [u8]>> {
        match (self.item.long, self.source.body) {
            (None, _) => Ok(Cow::Borrowed(self.item.inline)),
            (Some(long), Some(body)) => self.source.keys.part(body, &part_name(long.part))?.ok_or(Error::Malformed),
            (Some(_), None) => Err(Error::Malformed),
        }
    }

    /// The element's first bytes, which cost no further read.
    #[inline]
    pub fn prefix(&self) -> &'a [u8] {
        self.item.inline
    }

    #[inline]
    pub fn equals(&self, other: &[u8]) -> Result<bool> {
        match self.item.long {
            None => Ok(self.item.inline == other),
            Some(long) => Ok(long.len as usize == other.len() && self.compare(other)?.is_eq()),
        }
    }

    #[inline]
    pub(super) fn compare(&self, other: &[u8]) -> Result<Ordering> {
        let is_tie = self.item.long.is_some() && other.starts_with(self.item.inline);
        Ok(if is_tie { (*self.bytes()?).cmp(other) } else { compare_keys(self.item.inline, other) })
    }
}

impl Source<'_> {
    #[inline]
    pub fn element<'a>(&'a self, item: Item<'a>) -> Element<'a> {
        Element { source: self, item }
    }

    pub fn seek(&self, leaf: &[u8], element: &[u8]) -> Result<Spot> {
        let starts = leaf::starts(leaf)?;
        let is_less = |rank: usize| Ok(self.element(Item::at(leaf, starts[rank])?).compare(element)?.is_lt());
        let rank = leaf::partition_point(starts.len() - 1, is_less)?;
        let end = starts.get(rank + 1).map_or(leaf.len(), |&end| end.into());
        Ok(Spot { rank, span: starts[rank].into()..end })
    }

    /// Takes out of a sorted leaf an element that must be there.
    pub fn remove(&self, leaf: &mut Vec<u8>, element: &[u8], parts: &mut Vec<u64>) -> Result<()> {
        let span = self.seek(leaf, element)?.span;
        if !element.starts_with(Item::at(leaf, span.start)?.inline) {
            return Err(Error::Malformed);
        }
        leaf::remove(leaf, span, parts)
    }

    #[inline]
    pub fn walk(
        &self,
        leaf: &[u8],
        ranks: Range<usize>,
        direction: Direction,
        visit: &mut impl FnMut(Element) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let run = &leaf[leaf::span(leaf, ranks)?];
        match direction {
            Direction::Forward => self.visit_each(leaf::items(run), visit),
            Direction::Backward => {
                let items = leaf::items(run).collect::<Result<SmallVec<[Item; 8]>>>()?;
                self.visit_each(items.iter().rev().map(|item| Ok(*item)), visit)
            }
        }
    }

    #[inline]
    fn visit_each<'i>(
        &self,
        mut items: impl Iterator<Item = Result<Item<'i>>>,
        visit: &mut impl FnMut(Element) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        while let Some(item) = items.next() {
            match visit(self.element(item?)) {
                Ok(ControlFlow::Continue(())) => {}
                Err(error) => return Err(self.want_too(error, items.filter_map(|item| Some(item.ok()?.long?.part)))),
                stop => return stop,
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// If `error` is a cold read, adds `parts`, which would have been read next, to the same fetch.
    #[cold]
    pub fn want_too(&self, error: Error, parts: impl Iterator<Item = u64>) -> Error {
        if let Some(body) = self.body.filter(|_| error.is_cold()) {
            for part in parts {
                self.keys.want_part(body, &part_name(part), true);
            }
        }
        error
    }
}
