//! SORT, which orders the elements of a list, set or sorted set.

mod options;
mod order;
mod pattern;

use std::ops::Range;

use self::options::{By, Options};
use self::pattern::look_up;
use super::reply_limit::ReplyLimit;
use crate::command::dispatch::permissions;
use crate::command::prelude::*;
use crate::keyspace::Direction;
use crate::keyspace::list::{End, List};
use crate::keyspace::set::Set;
use crate::keyspace::sorted_set::SortedSet;

pub const FILES: &[&[Command]] = &[COMMANDS];

#[rustfmt::skip]
const COMMANDS: &[Command] = &[
    Command::grow("sort", -2, |cx, args| sort(cx, args, true)).keys(Keys::Custom(options::key_positions))
        .uses_first(Use::READ, Use::OVERWRITE).within(SORTABLE).dangerous()
        .doc("key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA] [STORE destination]",
             "Returns or stores a list's, set's or sorted set's elements in order.")
        .differs(BYTE_ORDER),
    Command::read("sort_ro", -2, |cx, args| sort(cx, args, false)).keys(Keys::Custom(|_| [1].into_iter().collect()))
        .within(SORTABLE).dangerous()
        .doc("key [BY pattern] [LIMIT offset count] [GET pattern ...] [ASC|DESC] [ALPHA]", "SORT without STORE.")
        .differs(BYTE_ORDER),
];

const SORTABLE: Categories = Categories::LIST.union(Categories::SET).union(Categories::SORTEDSET);
const BYTE_ORDER: &str = "ALPHA compares bytes, whatever the locale.";

enum Source<'a> {
    List(List<'a>),
    Set(Set<'a>),
    SortedSet(SortedSet<'a>),
}

impl<'a> Source<'a> {
    /// A missing key is an empty list.
    fn open(cx: &mut Context, key: Key<'a>) -> Result<Source<'a>> {
        Ok(match read_key(cx, key)? {
            None => Source::List(List::new(key, None)),
            Some(found) if found.kind() == Kind::Set => Source::Set(Set::open(cx.keys, key, found)?),
            Some(found) if found.kind() == Kind::SortedSet => Source::SortedSet(SortedSet::open(cx.keys, key, found)?),
            Some(found) => Source::List(List::open(cx.keys, key, found.of_kind(Kind::List)?)?),
        })
    }

    fn len(&self) -> usize {
        match self {
            Source::List(list) => list.len(),
            Source::Set(set) => set.len(),
            Source::SortedSet(set) => set.len(),
        }
    }

    /// The elements of `range` in the source's own order, or in reverse if that order means something.
    fn read(&self, cx: &Context, range: Range<usize>, in_reverse: bool) -> Result<Vec<Vec<u8>>> {
        let mut elements = Vec::new();
        let reply_limit = ReplyLimit::new(cx);
        let mut keep = |element: &[u8]| elements.extend(reply_limit.take(element.len()).then(|| element.to_vec()));
        let (ranks, end, direction) = match in_reverse {
            false => (range.clone(), End::Left, Direction::Forward),
            true => (self.len() - range.end..self.len() - range.start, End::Right, Direction::Backward),
        };
        match self {
            _ if range.is_empty() => {}
            Source::List(list) => list.read(cx.keys, ranks, end, keep)?,
            Source::SortedSet(set) => set.read(cx.keys, ranks, direction, |member, _| keep(member))?,
            Source::Set(set) => set.read(cx.keys, range, keep)?,
        }
        reply_limit.check().map(|()| elements)
    }
}

/// A lookup that counts as a hit or a miss, even though SORT may write.
fn read_key(cx: &mut Context, key: Key) -> crate::keyspace::Result<Option<Found>> {
    let found = cx.keys.lookup_quietly(key)?;
    cx.keys.count_read(key, found.is_some());
    Ok(found)
}

fn sort(cx: &mut Context, args: Args, may_store: bool) -> Result<()> {
    let may_look_up =
        cx.commands.lookup(args).is_some_and(|command| permissions::may_read_any_key(&cx.session.user, command, args));
    let mut options = Options::parse(&args[2..], may_store, may_look_up)?;
    let source = Source::open(cx, cx.key(args[1]))?;
    // What is stored, or seen by a script, must not depend on how a set happens to be laid out.
    let must_repeat = options.destination.is_some() || cx.session.is_in_script;
    if options.by == By::Nothing && matches!(source, Source::Set(_)) && must_repeat {
        options.by = By::Element;
        options.is_alpha = true;
    }
    let range = options.range(source.len());
    let elements = match options.by {
        By::Nothing => source.read(cx, range, options.is_descending)?,
        _ => order::arrange(cx, source.read(cx, 0..source.len(), false)?, range, &options)?,
    };
    let values = match &options.gets[..] {
        [] => elements.into_iter().map(Some).collect(),
        patterns => look_up(cx, &elements, patterns)?,
    };
    match options.destination {
        Some(destination) => {
            let values: Vec<_> = values.into_iter().map(Option::unwrap_or_default).collect();
            store(cx, cx.key(destination), &values)?;
            // Equal weights may come in any order, and a field that has expired here may not have there.
            if matches!(options.by, By::Pattern(_)) || !options.gets.is_empty() {
                cx.propagate_as_stored(cx.key(destination), "RPUSH", &values);
            }
        }
        None => {
            cx.reply.array(values.len());
            for value in values {
                cx.reply.optional_bulk(value);
            }
        }
    }
    Ok(())
}

fn store(cx: &mut Context, key: Key, values: &[Vec<u8>]) -> Result<()> {
    if values.is_empty() {
        cx.keys.delete(key)?;
    } else {
        let mut list = List::new(key, cx.keys.lookup_quietly(key)?);
        values.iter().try_for_each(|value| list.push(cx.keys, End::Right, value))?;
        list.save(cx.keys, "sortstore")?;
    }
    cx.reply.int(values.len());
    Ok(())
}
