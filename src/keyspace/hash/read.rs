//! Reading fields and values.

use std::borrow::Cow;
use std::ops::ControlFlow;

use super::large::Large;
use super::order::{Numbering, in_order, number_of};
use super::packed::Entry;
use super::{Form, Hash};
use crate::keyspace::members::{Item, Member, Population};
use crate::keyspace::{Draw, Keyspace, Result};

/// A field visited by a walk. Its value is read only if it is asked for.
pub struct Pair<'a>(Source<'a>);

enum Source<'a> {
    Packed(Entry<'a>),
    Large(Item<'a>, Numbering),
    Copied { field: &'a [u8], value: &'a [u8] },
}

impl<'a> Pair<'a> {
    #[inline]
    pub fn field(&self) -> Result<Cow<'a, [u8]>> {
        match &self.0 {
            Source::Packed(entry) => Ok(entry.field.into()),
            Source::Large(item, _) => item.member(),
            Source::Copied { field, .. } => Ok((*field).into()),
        }
    }

    #[inline]
    pub fn value(&self) -> Result<Cow<'a, [u8]>> {
        match &self.0 {
            Source::Packed(entry) => Ok(entry.value.into()),
            Source::Large(item, numbering) => numbering.value_of(item.value()?),
            Source::Copied { value, .. } => Ok((*value).into()),
        }
    }
}

impl Hash<'_> {
    pub fn get<'s>(&'s self, keys: &'s Keyspace, field: &[u8]) -> Result<Option<Cow<'s, [u8]>>> {
        match &self.form {
            Form::Packed(packed) => Ok(packed.get(field).map(|entry| entry.value.into())),
            Form::Large(large) => {
                let field = Member::new(field);
                let stored = if large.is_overdue(keys, field.id())? { None } else { large.fields.get(keys, &field)? };
                stored.map(|stored| large.numbering.value_of(stored)).transpose()
            }
        }
    }

    /// Calls `visit` with the value of each of `fields`.
    pub fn get_each(&self, keys: &Keyspace, fields: &[&[u8]], mut visit: impl FnMut(Option<Cow<[u8]>>)) -> Result<()> {
        let visited = fields.iter().try_for_each(|field| self.get(keys, field).map(&mut visit));
        self.wanting(keys, fields, true, visited)
    }

    /// The length of a field's value. For a large hash, the value is not read.
    pub fn value_len(&self, keys: &Keyspace, field: &[u8]) -> Result<Option<usize>> {
        match &self.form {
            Form::Packed(packed) => Ok(packed.get(field).map(|entry| entry.value.len())),
            Form::Large(large) => {
                let field = Member::new(field);
                let len =
                    if large.is_overdue(keys, field.id())? { None } else { large.fields.value_len(keys, &field)? };
                Ok(len.map(|len| len.saturating_sub(large.numbering.overhead())))
            }
        }
    }

    /// Visits about `count` fields, or all of a hash that keeps its order, and returns the next cursor: 0 at the end.
    pub fn scan(
        &self,
        keys: &Keyspace,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Pair) -> Result<()>,
    ) -> Result<u64> {
        match &self.form {
            Form::Packed(packed) => {
                packed.entries().try_for_each(|entry| visit(Pair(Source::Packed(entry)))).map(|()| 0)
            }
            Form::Large(large) if large.numbering.keeps_order() => visit_in_order(keys, large, visit).map(|()| 0),
            Form::Large(large) => large.fields.scan(keys, cursor, count, |item| {
                if large.is_overdue(keys, item.id())? {
                    Ok(())
                } else {
                    visit(Pair(Source::Large(item, large.numbering)))
                }
            }),
        }
    }

    pub fn for_each(&self, keys: &Keyspace, visit: impl FnMut(Pair) -> Result<()>) -> Result<()> {
        self.scan(keys, 0, usize::MAX, visit).map(drop)
    }

    /// Visits random fields until the draw is complete or `visit` breaks. `live_len` is [`Hash::live_len`].
    pub fn sample(
        &self,
        keys: &mut Keyspace,
        live_len: usize,
        draw: Draw,
        mut visit: impl FnMut(Pair) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        match &self.form {
            Form::Packed(packed) => {
                let entries: Vec<_> = packed.entries().collect();
                for index in draw.indices(entries.len(), &mut keys.random) {
                    if visit(Pair(Source::Packed(entries[index])))?.is_break() {
                        break;
                    }
                }
                Ok(())
            }
            Form::Large(large)
                if large.numbering.keeps_order() && matches!(draw, Draw::Distinct(count) if count >= live_len) =>
            {
                let mut flow = ControlFlow::Continue(());
                visit_in_order(keys, large, |pair| {
                    if flow.is_continue() {
                        flow = visit(pair)?;
                    }
                    Ok(())
                })
            }
            Form::Large(large) => {
                let absent = large.len.saturating_sub(live_len);
                let is_hidden = |keys: &Keyspace, item: &Item| Ok(absent > 0 && large.is_overdue(keys, item.id())?);
                let population = Population { len: live_len, absent, is_hidden: &is_hidden };
                large.fields.sample(keys, population, draw, |item| visit(Pair(Source::Large(item, large.numbering))))
            }
        }
    }
}

fn visit_in_order(keys: &Keyspace, large: &Large, mut visit: impl FnMut(Pair) -> Result<()>) -> Result<()> {
    let expected = large.len.min(1024);
    // The fields and their values, and where each field starts there, where its value starts, and where that ends.
    let mut bytes = Vec::with_capacity(64 * expected);
    let mut places = Vec::with_capacity(expected);
    let mut numbers = Vec::with_capacity(expected);
    large.fields.walk(keys, |item| {
        if !large.is_overdue(keys, item.id())? {
            let stored = item.value()?;
            numbers.push(number_of(&stored)?);
            let start = bytes.len();
            bytes.extend_from_slice(&item.member()?);
            let middle = bytes.len();
            bytes.extend_from_slice(&stored[large.numbering.overhead()..]);
            places.push([start, middle, bytes.len()]);
        }
        Ok(ControlFlow::Continue(()))
    })?;
    for index in in_order(&numbers) {
        let [start, middle, end] = places[index];
        visit(Pair(Source::Copied { field: &bytes[start..middle], value: &bytes[middle..end] }))?;
    }
    Ok(())
}
