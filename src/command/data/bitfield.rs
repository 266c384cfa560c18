//! Integers of any width, at any bit of a string.

use super::bitmaps::field_at;
use crate::command::prelude::*;
use crate::keyspace::bits::Field;
use crate::number::parse_int;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::grow("bitfield", -2, |cx, args| run(cx, args, true)).uses_by(key_use).doc(
        "key [GET type offset | SET type offset value | INCRBY type offset increment | OVERFLOW WRAP|SAT|FAIL ...]",
        "Reads, sets and adds to integers within a string."),
    Command::read("bitfield_ro", -2, |cx, args| run(cx, args, false)).fast()
        .doc("key [GET type offset ...]", "Reads integers within a string."),
];

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

struct Operation {
    field: Field,
    is_signed: bool,
    overflow: Overflow,
    action: Action,
}

impl Operation {
    /// The number that the low bits of `raw` stand for.
    fn decode(&self, raw: u64) -> i128 {
        let spare = 64 - self.field.width;
        if self.is_signed { ((raw << spare) as i64 >> spare).into() } else { (raw << spare >> spare).into() }
    }

    /// What is stored for `value`, if anything is.
    fn fit(&self, value: i128) -> Option<i128> {
        let greatest = (1 << (self.field.width - u32::from(self.is_signed))) - 1;
        let least = if self.is_signed { -greatest - 1 } else { 0 };
        match self.overflow {
            Overflow::Wrap => Some(self.decode(value as u64)),
            Overflow::Saturate => Some(value.clamp(least, greatest)),
            Overflow::Fail => (least..=greatest).contains(&value).then_some(value),
        }
    }
}

/// Whether the type is signed, and its width.
fn parse_type(text: &[u8]) -> Result<(bool, u32)> {
    match text.split_first().and_then(|(sign, width)| Some((sign, parse_int(width)?))) {
        Some((b'i', width @ 1..=64)) => Ok((true, width as u32)),
        Some((b'u', width @ 1..=63)) => Ok((false, width as u32)),
        _ => Err(err("Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.")),
    }
}

/// Only a request that is made of whole GETs and OVERFLOWs is taken for a read.
fn key_use(args: Args) -> Use {
    let mut rest = &args[2..];
    loop {
        rest = match rest {
            [] => return Use::READ,
            [name, _, _, rest @ ..] if name.is("GET") => rest,
            [name, _, rest @ ..] if name.is("OVERFLOW") => rest,
            _ => return Use::EXCHANGE,
        };
    }
}

fn parse(cx: &Context, mut args: Args) -> Result<Vec<Operation>> {
    let mut operations = Vec::new();
    let mut overflow = Overflow::Wrap;
    while let Some((name, rest)) = args.split_first() {
        let name = name.keyword();
        let count = match &*name {
            b"OVERFLOW" => 1,
            b"GET" => 2,
            b"SET" | b"INCRBY" => 3,
            _ => return Err(SYNTAX),
        };
        let own;
        (own, args) = rest.split_at_checked(count).ok_or(SYNTAX)?;
        if count == 1 {
            overflow = match &*own[0].keyword() {
                b"WRAP" => Overflow::Wrap,
                b"SAT" => Overflow::Saturate,
                b"FAIL" => Overflow::Fail,
                _ => return Err(err("Invalid OVERFLOW type specified")),
            };
            continue;
        }
        let (is_signed, width) = parse_type(own[0])?;
        let field = match own[1].strip_prefix(b"#") {
            Some(index) => field_at(cx, index, width, width)?,
            None => field_at(cx, own[1], 1, width)?,
        };
        let action = match &*name {
            b"GET" => Action::Get,
            b"SET" => Action::Set(own[2].int()?),
            _ => Action::Add(own[2].int()?),
        };
        operations.push(Operation { field, is_signed, overflow, action });
    }
    Ok(operations)
}

fn run(cx: &mut Context, args: Args, may_write: bool) -> Result<()> {
    let key = cx.key(args[1]);
    let operations = parse(cx, &args[2..])?;
    let written =
        operations.iter().filter(|operation| operation.action != Action::Get).map(|operation| operation.field);
    // The string grows to hold every field that is written to, even if that write then fails.
    let has_grown = match written.max_by_key(|field| field.bytes().end) {
        Some(_) if !may_write => return Err(err("BITFIELD_RO only supports the GET subcommand")),
        Some(last) => cx.keys.make_room_for(key, last)?,
        None => false,
    };
    let mut found = cx.keys.lookup_as(key, Kind::String)?;
    let mut is_changed = false;
    cx.reply.array(operations.len());
    for operation in &operations {
        let old = operation.decode(cx.keys.read_field(key, found, operation.field)?);
        let (new, answer) = match operation.action {
            Action::Get => (None, Some(old)),
            Action::Set(value) => {
                let new = operation.fit(if operation.is_signed { value.into() } else { (value as u64).into() });
                (new, new.map(|_| old))
            }
            Action::Add(amount) => [operation.fit(old + i128::from(amount)); 2].into(),
        };
        match answer {
            Some(answer) => cx.reply.int(answer),
            None => cx.reply.null(),
        }
        if let Some(new) = new {
            is_changed |= cx.keys.write_field(key, found, operation.field, new as u64)? || has_grown;
            found = cx.keys.lookup(key)?;
        }
    }
    if is_changed {
        cx.notify(Class::STRING, "setbit", key);
    }
    Ok(())
}
