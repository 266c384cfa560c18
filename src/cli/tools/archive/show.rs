//! A value as text: its type, its deadline, and a line for each element, quoted as redis-cli takes it.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::ops::ControlFlow;

use crate::keyspace::list::End;
use crate::keyspace::stream::{Id, Stream};
use crate::keyspace::{self, Direction, Found, Keyspace};
use crate::number::format_double;
use crate::rdb::{Result, Value};

/// How much of a string is held at a time.
const PIECE: usize = 1 << 20;

/// Milliseconds since the Unix epoch, as a date and time in UTC.
pub fn date(millis: u64) -> String {
    let seconds = millis / 1000 % 86_400;
    let mut day = millis / 86_400_000;
    // The calendar repeats every 400 years.
    let mut year = 1970 + day / 146_097 * 400;
    day %= 146_097;
    let leap = |year: u64| u64::from(year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400)));
    while day >= 365 + leap(year) {
        day = day - 365 - leap(year);
        year += 1;
    }
    let lengths = [31, 28 + leap(year), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let mut month = 0;
    while day >= lengths[month] {
        day -= lengths[month];
        month += 1;
    }
    let hour = seconds / 3600;
    let minute = seconds / 60 % 60;
    let second = seconds % 60;
    format!("{year}-{:02}-{:02}T{hour:02}:{minute:02}:{second:02}Z", month + 1, day + 1)
}

struct Quoted<'a>(&'a [u8]);

impl Display for Quoted<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "\"{}\"", self.0.escape_ascii())
    }
}

/// Keeps the first error, since a walk cannot return one.
struct Printer<'w>(&'w mut dyn Write, io::Result<()>);

impl Printer<'_> {
    fn write_fmt(&mut self, text: fmt::Arguments) {
        if self.1.is_ok() {
            self.1 = self.0.write_fmt(text);
        }
    }
}

pub fn value(keys: &Keyspace, found: &Found, value: &Value, output: &mut dyn Write) -> Result<()> {
    let mut out = Printer(output, Ok(()));
    writeln!(out, "type: {}", found.kind().name());
    if found.deadline().is_set() {
        writeln!(out, "expires: {}", date(found.deadline().0));
    }
    match value {
        Value::String(key, found) => {
            write!(out, "\"");
            for start in (0..keys.string_len(*key, found)?).step_by(PIECE) {
                write!(out, "{}", keys.read_string_range(*key, found, start..start + PIECE)?.escape_ascii());
            }
            writeln!(out, "\"");
        }
        Value::List(list) => list.read(keys, 0..list.len(), End::Left, |item| writeln!(out, "{}", Quoted(item)))?,
        Value::Set(set) => set.for_each(keys, |member| writeln!(out, "{}", Quoted(member)))?,
        Value::SortedSet(set) => set.read(keys, 0..set.len(), Direction::Forward, |member, score| {
            writeln!(out, "{} {}", format_double(score), Quoted(member));
        })?,
        Value::Hash(hash, _) => hash.for_each(keys, |pair| {
            let field = pair.field()?;
            let deadline = hash.deadline(keys, &field)?.filter(|deadline| deadline.is_set());
            let note = deadline.map(|deadline| format!(" expires: {}", date(deadline.0))).unwrap_or_default();
            writeln!(out, "{} {}{note}", Quoted(&field), Quoted(&pair.value()?));
            Ok(())
        })?,
        Value::Stream(value) => stream(keys, value, &mut out)?,
    }
    Ok(out.1?)
}

fn stream(keys: &Keyspace, stream: &Stream, out: &mut Printer) -> keyspace::Result<()> {
    let id = |id: Id| format!("{}-{}", id.ms, id.seq);
    stream.range(keys, Id::ZERO..=Id::MAX, Direction::Forward, usize::MAX, |entry| {
        write!(out, "{}", id(entry.id));
        for item in entry.items()? {
            write!(out, " {}", Quoted(item));
        }
        writeln!(out);
        Ok(())
    })?;
    for (name, group) in stream.groups(keys)? {
        writeln!(out, "group: {} delivered: {}", Quoted(&name), id(group.last_delivered()));
        for (name, consumer) in group.consumers(keys)? {
            write!(out, "  consumer: {} pending:", Quoted(&name));
            group.walk_pending(keys, Some(consumer), Id::ZERO..=Id::MAX, |pending, _| {
                write!(out, " {}", id(pending));
                Ok(ControlFlow::Continue(()))
            })?;
            writeln!(out);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_follow_the_calendar() {
        let expected = ["1970-01-01T00:00:00Z", "2000-02-29T23:59:59Z", "2100-03-01T00:00:00Z", "2400-12-31T00:00:00Z"];
        assert_eq!([0, 951_868_799_999, 4_107_542_400_000, 13_601_001_600_000].map(date), expected);
    }
}
