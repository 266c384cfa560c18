//! Deadlines of keys.

use crate::command::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::write("expire", -3, |cx, args| expire(cx, args, Unit::Seconds, "expire")).fast().blind()
        .uses(Use::CHANGE).doc("key seconds [NX|XX|GT|LT]", "Makes a key expire after some seconds."),
    Command::write("pexpire", -3, |cx, args| expire(cx, args, Unit::Milliseconds, "pexpire")).fast().blind()
        .uses(Use::CHANGE).doc("key milliseconds [NX|XX|GT|LT]", "Makes a key expire after some milliseconds."),
    Command::write("expireat", -3, |cx, args| expire(cx, args, Unit::UnixSeconds, "expireat")).fast().blind()
        .uses(Use::CHANGE).doc("key unix-seconds [NX|XX|GT|LT]", "Makes a key expire at a time in seconds."),
    Command::write("pexpireat", -3, |cx, args| expire(cx, args, Unit::UnixMilliseconds, "pexpireat")).fast()
        .blind().uses(Use::CHANGE)
        .doc("key unix-milliseconds [NX|XX|GT|LT]", "Makes a key expire at a time in milliseconds."),
    Command::read("ttl", 2, |cx, args| show(cx, args, Unit::Seconds)).no_touch().fast().blind()
        .doc("key", "Returns the seconds that a key has left."),
    Command::read("pttl", 2, |cx, args| show(cx, args, Unit::Milliseconds)).no_touch().fast().blind()
        .doc("key", "Returns the milliseconds that a key has left."),
    Command::read("expiretime", 2, |cx, args| show(cx, args, Unit::UnixSeconds)).no_touch().fast().blind()
        .doc("key", "Returns a key's deadline in seconds."),
    Command::read("pexpiretime", 2, |cx, args| show(cx, args, Unit::UnixMilliseconds)).no_touch().fast().blind()
        .doc("key", "Returns a key's deadline in milliseconds."),
    Command::write("persist", 2, persist).fast().blind().uses(Use::CHANGE).doc("key", "Removes a key's deadline."),
];

/// How a client states a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Milliseconds,
    UnixSeconds,
    UnixMilliseconds,
}

impl Unit {
    pub fn named(option: &[u8]) -> Option<Unit> {
        match &*option.keyword() {
            b"EX" => Some(Unit::Seconds),
            b"PX" => Some(Unit::Milliseconds),
            b"EXAT" => Some(Unit::UnixSeconds),
            b"PXAT" => Some(Unit::UnixMilliseconds),
            _ => None,
        }
    }

    /// The milliseconds in one of it.
    pub fn scale(self) -> i64 {
        if matches!(self, Unit::Seconds | Unit::UnixSeconds) { 1000 } else { 1 }
    }

    /// The time from which it counts.
    pub fn origin(self, cx: &Context) -> i64 {
        if matches!(self, Unit::Seconds | Unit::Milliseconds) { cx.keys.now().0 as i64 } else { 0 }
    }

    /// Refuses a time under `least`, and one that overflows.
    pub fn deadline(self, cx: &Context, time: i64, least: i64, command: &str) -> Result<Deadline> {
        let millis = time.checked_mul(self.scale()).and_then(|millis| millis.checked_add(self.origin(cx)));
        let millis = millis
            .filter(|_| time >= least)
            .ok_or_else(|| err(format_args!("invalid expire time in '{command}' command")))?;
        Ok(Deadline(millis.max(0) as u64))
    }
}

/// Sets a deadline. One that has come already deletes the key.
pub fn expire_at(cx: &mut Context, key: Key, found: Found, deadline: Deadline) -> Result<()> {
    if cx.keys.has_come(deadline) {
        cx.delete_and_propagate(key)?;
    } else {
        cx.keys.set_deadline(key, found, deadline)?;
        cx.notify(Class::GENERIC, "expire", key);
        cx.propagate(&[&"PEXPIREAT", &key, &deadline]);
    }
    Ok(())
}

/// Returns true if there was one.
pub fn clear_deadline(cx: &mut Context, key: Key, found: Found) -> Result<bool> {
    if found.deadline().is_set() {
        cx.keys.set_deadline(key, found, Deadline::NEVER)?;
        cx.notify(Class::GENERIC, "persist", key);
        cx.propagate(&[&"PERSIST", &key]);
    }
    Ok(found.deadline().is_set())
}

fn expire(cx: &mut Context, args: Args, unit: Unit, command: &str) -> Result<()> {
    let conditions = ["NX", "XX", "GT", "LT"];
    if let Some(unknown) = args[3..].iter().find(|option| !conditions.iter().any(|known| option.is(known))) {
        return Err(err(format_args!("Unsupported option {}", unknown.text())));
    }
    let [nx, xx, gt, lt] = conditions.map(|condition| args[3..].iter().any(|option| option.is(condition)));
    if nx && (xx || gt || lt) {
        return Err(err("NX and XX, GT or LT options at the same time are not compatible"));
    } else if gt && lt {
        return Err(err("GT and LT options at the same time are not compatible"));
    }
    let key = cx.key(args[1]);
    let new = unit.deadline(cx, args[2].int()?, i64::MIN, command)?;
    let is_barred = |old: Deadline| nx && old.is_set() || xx && !old.is_set() || gt && new <= old || lt && new >= old;
    let found = cx.keys.lookup(key)?.filter(|found| !is_barred(found.deadline()));
    cx.reply.flag(found.is_some());
    found.map_or(Ok(()), |found| expire_at(cx, key, found, new))
}

/// A key's deadline in `unit`s: -1 if it has none, and -2 if there is no key.
pub fn time_of(cx: &Context, found: Option<Found>, unit: Unit) -> i64 {
    match found.map(|found| found.deadline()) {
        None => -2,
        Some(Deadline::NEVER) => -1,
        Some(deadline) => {
            let millis = deadline.0.saturating_sub(unit.origin(cx) as u64);
            let scale = unit.scale() as u64;
            ((millis + scale / 2) / scale) as i64
        }
    }
}

fn show(cx: &mut Context, args: Args, unit: Unit) -> Result<()> {
    let found = cx.keys.lookup(cx.key(args[1]))?;
    cx.reply.int(time_of(cx, found, unit));
    Ok(())
}

fn persist(cx: &mut Context, args: Args) -> Result<()> {
    let key = cx.key(args[1]);
    let had_one = cx.keys.lookup(key)?.map_or(Ok(false), |found| clear_deadline(cx, key, found))?;
    cx.reply.flag(had_one);
    Ok(())
}
