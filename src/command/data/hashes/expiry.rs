//! Deadlines of fields.

use crate::command::data::expiry::Unit;
use crate::command::prelude::*;
use crate::command::table::Handler;
use crate::keyspace::hash::Retime;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    setter("hexpire", |cx, args| expire(cx, args, Unit::Seconds, "hexpire"))
        .doc("key seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]", "Makes fields expire after some seconds."),
    setter("hpexpire", |cx, args| expire(cx, args, Unit::Milliseconds, "hpexpire"))
        .doc("key milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
             "Makes fields expire after some milliseconds."),
    setter("hexpireat", |cx, args| expire(cx, args, Unit::UnixSeconds, "hexpireat"))
        .doc("key unix-seconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
             "Makes fields expire at a time in seconds."),
    setter("hpexpireat", |cx, args| expire(cx, args, Unit::UnixMilliseconds, "hpexpireat"))
        .doc("key unix-milliseconds [NX|XX|GT|LT] FIELDS numfields field [field ...]",
             "Makes fields expire at a time in milliseconds."),
    Command::read("httl", -5, |cx, args| show(cx, args, Unit::Seconds)).fast()
        .doc(FIELDS, "Returns the seconds that each field has left."),
    Command::read("hpttl", -5, |cx, args| show(cx, args, Unit::Milliseconds)).fast()
        .doc(FIELDS, "Returns the milliseconds that each field has left."),
    Command::read("hexpiretime", -5, |cx, args| show(cx, args, Unit::UnixSeconds)).fast()
        .doc(FIELDS, "Returns each field's deadline in seconds."),
    Command::read("hpexpiretime", -5, |cx, args| show(cx, args, Unit::UnixMilliseconds)).fast()
        .doc(FIELDS, "Returns each field's deadline in milliseconds."),
    Command::write("hpersist", -5, persist).fast().uses(Use::CHANGE).doc(FIELDS, "Removes the deadlines of fields."),
];

const fn setter(name: &'static str, handler: Handler) -> Command {
    Command::grow(name, -6, handler).fast().with(Flags::CUSTOM_PROPAGATION).uses(Use::CHANGE)
}

const FIELDS: &str = "key FIELDS numfields field [field ...]";
const NOT_POSITIVE: &str = "Number of fields must be a positive integer";
/// Redis refuses any later one.
const LATEST: Deadline = Deadline((1 << 46) - 1);

// The replies for one field.
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const BARRED: i64 = 0;
const CHANGED: i64 = 1;
const REMOVED: i64 = 2;

/// Reads `FIELDS numfields field ...`, of which the arity guarantees the first two.
fn parse_fields<'a>(args: Args<'a>, not_positive: &str) -> Result<Args<'a>> {
    if !args[0].is("FIELDS") {
        return Err(err("Mandatory argument FIELDS is missing or not at the right position"));
    } else if args[1].int_or(1..=i64::MAX, not_positive)? as usize != args.len() - 2 {
        return Err(err("The `numfields` parameter must match the number of arguments"));
    }
    Ok(&args[2..])
}

fn parse_deadline(cx: &Context, time: &[u8], unit: Unit, command: &str) -> Result<Deadline> {
    let time = time.int()?;
    if time < 0 {
        return Err(err("invalid expire time, must be >= 0"));
    }
    let deadline = unit.deadline(cx, time, 0, command)?;
    if deadline <= LATEST { Ok(deadline) } else { Err(err(format_args!("invalid expire time in '{command}' command"))) }
}

fn expire(cx: &mut Context, args: Args, unit: Unit, command: &str) -> Result<()> {
    let mut hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let new = parse_deadline(cx, args[2], unit, command)?;
    let conditions @ [nx, xx, gt, lt] = ["NX", "XX", "GT", "LT"].map(|condition| args[3].is(condition));
    let rest = &args[3 + usize::from(conditions.contains(&true))..];
    let fields = parse_fields(rest, "Parameter `numFields` should be greater than 0")?;
    let is_barred = |old: Deadline| nx && old.is_set() || xx && !old.is_set() || gt && new <= old || lt && new >= old;
    let (allowed, event) = if cx.keys.has_come(new) {
        ((REMOVED, Retime::Remove), "hdel")
    } else {
        ((CHANGED, Retime::To(new)), "hexpire")
    };
    let mut is_changed = false;
    let mut removed = Vec::new();
    let mut names = fields.iter().copied();
    cx.reply.array(fields.len());
    hash.retime(cx.keys, fields, |old| {
        let (code, action) = match old {
            None => (NO_FIELD, Retime::Keep),
            Some(old) if is_barred(old) => (BARRED, Retime::Keep),
            Some(_) => allowed,
        };
        is_changed |= action != Retime::Keep;
        removed.extend(names.next().filter(|_| action == Retime::Remove));
        cx.reply.int(code);
        action
    })?;
    if !removed.is_empty() {
        cx.propagate(&[&"HDEL", &args[1], &Each(&removed)]);
    } else if is_changed {
        cx.propagate(&[&"HPEXPIREAT", &args[1], &new, &Each(&args[3..])]);
    }
    Ok(hash.save(cx.keys, is_changed.then_some(event))?)
}

fn show(cx: &mut Context, args: Args, unit: Unit) -> Result<()> {
    let hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let fields = parse_fields(&args[2..], NOT_POSITIVE)?;
    let origin = unit.origin(cx) as u64;
    let now = cx.keys.now();
    cx.reply.array(fields.len());
    hash.deadlines(cx.keys, fields, |deadline| match deadline {
        Some(Deadline::NEVER) => cx.reply.int(NO_DEADLINE),
        Some(deadline) if deadline > now => cx.reply.int((deadline.0 - origin).div_ceil(unit.scale() as u64)),
        _ => cx.reply.int(NO_FIELD),
    })?;
    Ok(())
}

fn persist(cx: &mut Context, args: Args) -> Result<()> {
    let mut hash = cx.keys.hash_or_empty(cx.key(args[1]))?;
    let fields = parse_fields(&args[2..], NOT_POSITIVE)?;
    let mut is_changed = false;
    cx.reply.array(fields.len());
    hash.retime(cx.keys, fields, |old| {
        let code = old.map_or(NO_FIELD, |old| if old.is_set() { CHANGED } else { NO_DEADLINE });
        is_changed |= code == CHANGED;
        cx.reply.int(code);
        Retime::To(Deadline::NEVER)
    })?;
    Ok(hash.save(cx.keys, is_changed.then_some("hpersist"))?)
}
