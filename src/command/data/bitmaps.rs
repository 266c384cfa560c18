//! Strings as bitmaps.

use std::ops::Range;

use crate::command::prelude::*;
use crate::keyspace::bits::Field;
use crate::number::parse_int;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("getbit", 3, getbit).fast().doc("key offset", "Returns one bit."),
    Command::grow("setbit", 4, setbit).doc("key offset value", "Sets one bit, and returns what it was."),
    Command::read("bitcount", -2, bitcount).doc("key [start end [BYTE|BIT]]", "Counts the bits that are 1."),
    Command::read("bitpos", -3, bitpos).doc("key bit [start [end [BYTE|BIT]]]", "Finds the first 0 or the first 1."),
    Command::grow("bitop", -4, bitop).keys(Keys::range(2, -1)).uses_first(Use::OVERWRITE, Use::READ)
        .doc("AND|OR|XOR|NOT destination key [key ...]", "Combines strings bit by bit."),
];

/// A field of `width` bits at the offset in `text`, which counts in `unit`s of bits.
pub fn field_at(cx: &Context, text: &[u8], unit: u32, width: u32) -> Result<Field> {
    let offset = parse_int(text).and_then(|offset| u64::try_from(offset.checked_mul(unit.into())?).ok());
    let offset = offset.filter(|offset| super::strings::check_len(cx, offset / 8 + 1).is_ok());
    Ok(Field { offset: offset.ok_or_else(|| err("bit offset is not an integer or out of range"))?, width })
}

fn getbit(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let bit = field_at(cx, args[2], 1, 1)?;
    let found = cx.keys.lookup_as(key, Kind::String)?;
    cx.reply.int(cx.keys.read_field(key, found, bit)?);
    Ok(())
}

fn setbit(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let bit = field_at(cx, args[2], 1, 1)?;
    let value = args[3].int_or(0..=1, "bit is not an integer or out of range")?;
    let found = cx.keys.lookup_as(key, Kind::String)?;
    cx.reply.int(cx.keys.read_field(key, found, bit)?);
    if cx.keys.write_field(key, found, bit, value as u64)? {
        cx.notify(Class::STRING, "setbit", key);
    }
    Ok(())
}

/// Two inclusive indexes, which count from the end if they are negative.
struct Span {
    start: i64,
    end: i64,
    /// The bits in one step of an index.
    unit: u64,
}

impl Span {
    fn parse(args: Args) -> Result<Span> {
        let start = args.first().map_or(Ok(0), |start| start.int())?;
        let end = args.get(1).map_or(Ok(-1), |end| end.int())?;
        let unit = match args.get(2).map(|unit| unit.keyword()).as_deref() {
            None | Some(b"BYTE") => 8,
            Some(b"BIT") => 1,
            Some(_) => return Err(SYNTAX),
        };
        Ok(Span { start, end, unit })
    }

    /// The bits that it covers of a string of `len` bytes. `None` if there are none.
    fn bits(&self, len: usize) -> Option<Range<u64>> {
        let steps = len as u64 * 8 / self.unit;
        let place = |index: i64| if index < 0 { steps.saturating_add_signed(index) } else { index as u64 };
        let start = place(self.start);
        let end = (place(self.end) + 1).min(steps);
        (start < end).then(|| start * self.unit..end * self.unit)
    }
}

fn bitcount(cx: &mut Context, args: Args) -> Result<()> {
    if !matches!(args.len(), 2 | 4 | 5) {
        return Err(SYNTAX);
    }
    let key = cx.key(args[1]);
    let span = Span::parse(&args[2..])?;
    let mut count = 0;
    if let Some(found) = cx.keys.lookup_as(key, Kind::String)?.filter(|_| !(span.start < 0 && span.end < span.start))
        && let Some(bits) = span.bits(cx.keys.string_len(key, &found)?)
    {
        count = cx.keys.count_bits(key, &found, bits)?;
    }
    cx.reply.int(count);
    Ok(())
}

fn bitpos(cx: &mut Context, args: Args) -> Result<()> {
    let wanted = match args[2].int()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(err("The bit argument must be 1 or 0.")),
    };
    args.get(3).filter(|_| args.len() <= 6).map(|start| start.int()).transpose()?;
    if args.len() > 6 || args.get(5).is_some_and(|unit| !unit.is("BYTE") && !unit.is("BIT")) {
        return Err(SYNTAX);
    }
    let key = cx.key(args[1]);
    let span = Span::parse(&args[3..])?;
    let has_end = args.len() > 4;
    // Unless an end is given, the zeros past the end of the string count.
    let place = match cx.keys.lookup_as(key, Kind::String)? {
        None => (!wanted).then_some(0),
        Some(found) => match span.bits(cx.keys.string_len(key, &found)?) {
            None => None,
            Some(bits) => {
                cx.keys.find_bit(key, &found, bits.clone(), wanted)?.or((!wanted && !has_end).then_some(bits.end))
            }
        },
    };
    cx.reply.int(place.map_or(-1, |place| place as i64));
    Ok(())
}

fn bitop(cx: &mut Context, args: Args) -> Result<()> {
    let combine: fn(&mut [u8], &[u8]) = match &*args[1].keyword() {
        b"AND" => |result, other| {
            for (byte, other) in result.iter_mut().zip(other) {
                *byte &= other;
            }
            result[other.len()..].fill(0);
        },
        b"OR" => |result, other| result.iter_mut().zip(other).for_each(|(byte, other)| *byte |= other),
        b"XOR" => |result, other| result.iter_mut().zip(other).for_each(|(byte, other)| *byte ^= other),
        b"NOT" if args.len() == 4 => |_, _| (),
        b"NOT" => return Err(err("BITOP NOT must be called with a single source key.")),
        _ => return Err(SYNTAX),
    };
    let db = cx.session.db;
    let mut result = cx.keys.get_string(Key { db, name: args[3] })?.unwrap_or_default().into_owned();
    if args[1].is("NOT") {
        for byte in &mut result {
            *byte = !*byte;
        }
    }
    for name in &args[4..] {
        let other = cx.keys.get_string(Key { db, name })?.unwrap_or_default();
        result.resize(result.len().max(other.len()), 0);
        combine(&mut result, &other);
    }
    let destination = cx.key(args[2]);
    if result.is_empty() {
        cx.keys.delete(destination)?;
    } else {
        let old = cx.keys.lookup(destination)?;
        cx.keys.set_string(destination, old, &result, Deadline::NEVER)?;
        cx.notify(Class::STRING, "set", destination);
    }
    cx.reply.int(result.len());
    Ok(())
}
