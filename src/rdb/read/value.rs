//! Reads one value, in any of its encodings, into a key.

use std::borrow::Cow;

use super::compact::{Elements, Form};
use super::source::Source;
use super::stream;
use super::target::{Filler, Target};
use crate::keyspace::hash::Hash;
use crate::keyspace::list::{End, List};
use crate::keyspace::set::Set;
use crate::keyspace::sorted_set::SortedSet;
use crate::keyspace::{self, Deadline, Key, Kind};
use crate::number::parse_double_loosely;
use crate::rdb::error::{Error, Result, ensure};
use crate::rdb::format::{MAX_FIELD_DEADLINE, kind};

/// The containers of a list's nodes.
const ONE_ELEMENT: u64 = 1;
const LISTPACK: u64 = 2;

/// Reads a value into `key`, which must not exist. Returns false if the value has no elements. The key is not created
/// in that case, nor if all its fields have expired.
pub fn read(source: &mut Source, target: &mut Target, code: u8, key: Key, deadline: Deadline) -> Result<bool> {
    let has_elements = match layout(code) {
        Some((Kind::String, _)) => return string(source, target, key, deadline).map(|()| true),
        Some((Kind::List, form)) => list(source, Filler::new(target, key), code, form)?,
        Some((Kind::Set, form)) => set(source, Filler::new(target, key), form)?,
        Some((Kind::SortedSet, form)) => sorted_set(source, Filler::new(target, key), code, form)?,
        Some((Kind::Hash, form)) => hash(source, Filler::new(target, key), code, form)?,
        Some((Kind::Stream, _)) => stream::read(source, target, code, key).map(|()| true)?,
        None if code == kind::MODULE || code == kind::EARLY_MODULE => return Err(refuse_module(source.length()?)),
        None => return Err(Error::Damaged("a value is of no known type")),
    };
    if deadline.is_set()
        && let Some(found) = target.keys.lookup_quietly(key)?
    {
        target.keys.set_deadline(key, found, deadline)?;
    }
    Ok(has_elements)
}

/// What a value of this type is, and how its elements are packed, if they are.
fn layout(code: u8) -> Option<(Kind, Option<Form>)> {
    Some(match code {
        kind::STRING => (Kind::String, None),
        kind::LIST => (Kind::List, None),
        kind::LIST_ZIPLIST | kind::LIST_ZIPLISTS => (Kind::List, Some(Form::Ziplist)),
        kind::LIST_LISTPACKS => (Kind::List, Some(Form::Listpack)),
        kind::SET => (Kind::Set, None),
        kind::SET_INTSET => (Kind::Set, Some(Form::Intset)),
        kind::SET_LISTPACK => (Kind::Set, Some(Form::Listpack)),
        kind::ZSET | kind::ZSET_TEXT => (Kind::SortedSet, None),
        kind::ZSET_ZIPLIST => (Kind::SortedSet, Some(Form::Ziplist)),
        kind::ZSET_LISTPACK => (Kind::SortedSet, Some(Form::Listpack)),
        kind::HASH | kind::TIMED_HASH | kind::EARLY_TIMED_HASH => (Kind::Hash, None),
        kind::HASH_ZIPMAP => (Kind::Hash, Some(Form::Zipmap)),
        kind::HASH_ZIPLIST => (Kind::Hash, Some(Form::Ziplist)),
        kind::HASH_LISTPACK | kind::TIMED_HASH_LISTPACK | kind::EARLY_TIMED_HASH_LISTPACK => {
            (Kind::Hash, Some(Form::Listpack))
        }
        kind::STREAM_1 | kind::STREAM_2 | kind::STREAM_3 => (Kind::Stream, None),
        _ => return None,
    })
}

/// A module's id is nine letters of six bits, and a version of ten.
pub fn refuse_module(id: u64) -> Error {
    const LETTERS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let name: String = (0..9).map(|at| char::from(LETTERS[(id >> (58 - 6 * at) & 63) as usize])).collect();
    Error::Refused(format!("it holds data of the Redis module type \"{name}\", and varvekv has no modules"))
}

/// Where a collection's next item is.
enum Items<'a, 'r> {
    Plain(&'a mut Source<'r>),
    Packed(Elements<'a>),
}

impl<'a> Items<'a, '_> {
    fn bytes(&mut self) -> Result<Cow<'a, [u8]>> {
        match self {
            Items::Plain(source) => source.string().map(Cow::Owned),
            Items::Packed(elements) => elements.bytes(),
        }
    }
}

/// Calls `read` for each item of a counted or a packed collection, and returns true if there was any.
fn each(source: &mut Source, form: Option<Form>, mut read: impl FnMut(&mut Items) -> Result<()>) -> Result<bool> {
    let Some(form) = form else {
        let count = source.length()?;
        return (0..count).try_for_each(|_| read(&mut Items::Plain(source))).map(|()| count > 0);
    };
    let packed = source.string()?;
    let mut items = Items::Packed(Elements::new(form, &packed)?);
    let mut has_any = false;
    while let Items::Packed(elements) = &items
        && elements.has_more()?
    {
        read(&mut items)?;
        has_any = true;
    }
    Ok(has_any)
}

fn string(source: &mut Source, target: &mut Target, key: Key, deadline: Deadline) -> Result<()> {
    let mut len = 0;
    let mut append = |piece: &[u8]| {
        if len == 0 {
            target.keys.set_string(key, None, piece, deadline)?;
        } else {
            let found = target.keys.lookup_quietly(key)?.ok_or(keyspace::Error::Malformed)?;
            target.keys.write_string_range(key, Some(found), len, piece)?;
        }
        len += piece.len();
        target.count(piece.len()).map(|()| piece.len())
    };
    let rest = source.long_string(&mut append)?;
    append(&rest).map(drop)
}

fn list<'k>(source: &mut Source, mut list: Filler<'_, '_, 'k, List<'k>>, code: u8, form: Option<Form>) -> Result<bool> {
    let mut push = |items: &mut Items| {
        let element = items.bytes()?;
        list.add(element.len(), |list, keys| list.push(keys, End::Right, &element))
    };
    let mut has_any = false;
    for _ in 0..if code == kind::LIST_ZIPLISTS || code == kind::LIST_LISTPACKS { source.length()? } else { 1 } {
        has_any |= match if code == kind::LIST_LISTPACKS { source.length()? } else { LISTPACK } {
            ONE_ELEMENT => push(&mut Items::Plain(source)).map(|()| true)?,
            LISTPACK => each(source, form, &mut push)?,
            _ => return Err(Error::Damaged("a node of a list is in no known form")),
        };
    }
    list.close().map(|()| has_any)
}

fn set<'k>(source: &mut Source, mut set: Filler<'_, '_, 'k, Set<'k>>, form: Option<Form>) -> Result<bool> {
    let has_any = each(source, form, |items| {
        let member = items.bytes()?;
        ensure(set.add(member.len(), |set, keys| set.add(keys, &[&member]))? == 1, "a set has a member twice")
    })?;
    set.close().map(|()| has_any)
}

fn sorted_set<'k>(
    source: &mut Source,
    mut set: Filler<'_, '_, 'k, SortedSet<'k>>,
    code: u8,
    form: Option<Form>,
) -> Result<bool> {
    let has_any = each(source, form, |items| {
        let member = items.bytes()?;
        let score = match items {
            Items::Plain(source) if code == kind::ZSET => Some(f64::from_le_bytes(source.array()?)),
            Items::Plain(source) => text_score(source)?,
            Items::Packed(elements) => parse_double_loosely(&elements.bytes()?),
        };
        let score = score.filter(|score| !score.is_nan()).ok_or(Error::Damaged("a score is not a number"))?;
        // A member that lands at a random position rewrites a leaf.
        let old = set.add(2 * member.len() + 512, |set, keys| set.update(keys, &member, |_| Some(score)))?;
        ensure(old.is_none(), "a sorted set has a member twice")
    })?;
    set.close().map(|()| has_any)
}

fn text_score(source: &mut Source) -> Result<Option<f64>> {
    Ok(match source.byte()? {
        253 => None,
        254 => Some(f64::INFINITY),
        255 => Some(f64::NEG_INFINITY),
        len => {
            let text = &mut [0; 256][..len.into()];
            source.fill(text)?;
            parse_double_loosely(text)
        }
    })
}

fn hash<'k>(source: &mut Source, mut hash: Filler<'_, '_, 'k, Hash<'k>>, code: u8, form: Option<Form>) -> Result<bool> {
    let is_timed = code >= kind::EARLY_TIMED_HASH;
    let earliest = if code >= kind::TIMED_HASH { source.millis()? as u64 } else { 1 };
    let has_any = each(source, form, |items| {
        // Outside a listpack the deadline comes first, and is relative to the earliest one, which is stored as 1. In
        // both, 0 is none.
        let mut deadline = match items {
            Items::Plain(source) if is_timed => source.length()?.checked_sub(1).map(|by| earliest.saturating_add(by)),
            _ => None,
        };
        let field = items.bytes()?;
        let value = items.bytes()?;
        if let (Items::Packed(elements), true) = (items, is_timed) {
            deadline = Some(elements.number()? as u64).filter(|&deadline| deadline != 0);
        }
        ensure(deadline.is_none_or(|deadline| deadline <= MAX_FIELD_DEADLINE), "a field's deadline is out of range")?;
        let deadline = deadline.map_or(Deadline::NEVER, Deadline);
        let is_new = deadline < hash.target.cutoff
            || hash.add(field.len() + value.len(), |hash, keys| hash.insert(keys, &field, &value, deadline))?;
        ensure(is_new, "a hash has a field twice")
    })?;
    hash.close().map(|()| has_any)
}
