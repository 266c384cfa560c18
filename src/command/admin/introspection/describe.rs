//! One entry of COMMAND INFO.

use super::write_set;
use crate::command::prelude::*;
use crate::command::uses::Uses;
use crate::resp::Reply;

/// Tells a client how to find some of a request's keys by itself.
enum Spec {
    /// From argument `first` on. `last` counts from there, or from the end if it is negative.
    Range { first: usize, last: isize, step: usize },
    /// After argument `at`, which is their number.
    Counted { at: usize },
    /// The first half of what follows STREAMS.
    Streams,
    /// Only COMMAND GETKEYS can tell.
    Unknown,
}

pub fn describe(reply: &mut Reply, command: &Command) {
    let public = command.flags.iter_names().filter(|(_, flag)| flag.bits() <= Flags::ALLOW_BUSY.bits());
    let mut flags: Vec<_> = public.map(|(name, _)| name.to_ascii_lowercase()).collect();
    flags.extend(matches!(command.keys, Keys::Counted { .. } | Keys::Custom(_)).then(|| "movablekeys".to_owned()));
    let specs = specs(command);
    let (first, last, step) = match (command.keys, specs.first()) {
        (Keys::Range { first, last, step }, _) => (first as isize, last, step as isize),
        (Keys::None, Some(&(Spec::Range { last: -1, .. }, _))) => (1, -1, 1),
        (_, Some(&(Spec::Range { first, .. }, _))) => (first as isize, first as isize, 1),
        _ => (0, 0, 0),
    };
    reply.array(10);
    reply.bulk(command.name);
    reply.int(command.arity);
    write_set(reply, &flags);
    for number in [first, last, step] {
        reply.int(number);
    }
    write_set(reply, &command.categories.names().iter().map(|name| format!("@{name}")).collect::<Vec<_>>());
    // Tips are for the proxies of a cluster.
    reply.set(0);
    reply.set(specs.len());
    for (spec, uses) in &specs {
        write_spec(reply, spec, *uses, matches!(command.uses, Uses::Varying(_)));
    }
    if command.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(command.subcommands.len())
    }
    for sub in command.subcommands {
        describe(reply, sub);
    }
}

fn specs(command: &Command) -> Vec<(Spec, Use)> {
    let (head, others) = match command.uses {
        Uses::Fixed { first, others } => (first, others),
        Uses::Varying(_) => (Use::EXCHANGE, Use::EXCHANGE),
    };
    let single = |first| (Spec::Range { first, last: 0, step: 1 }, head);
    let range = |first: usize, last: isize, step| {
        (Spec::Range { first, last: if last < 0 { last } else { last - first as isize }, step }, others)
    };
    match command.keys {
        // Clients route a shard channel as they do a key.
        Keys::None if command.is(Flags::SHARDED) => {
            vec![(Spec::Range { first: 1, last: if command.arity < 0 { -1 } else { 0 }, step: 1 }, Use::empty())]
        }
        Keys::None => vec![],
        Keys::Range { first, last, step } if head == others => vec![range(first, last, step)],
        Keys::Range { first, last, step } => vec![single(first), range(first + step, last, step)],
        Keys::Counted { at, destination: true } => vec![single(1), (Spec::Counted { at }, others)],
        Keys::Counted { at, destination: false } => vec![(Spec::Counted { at }, others)],
        Keys::Custom(_) if command.syntax.contains("STREAMS key") => vec![(Spec::Streams, others)],
        Keys::Custom(_) => {
            let mut fixed = command.syntax.split(' ').take_while(|word| !word.starts_with(['[', '<']));
            let named = fixed.position(|word| word == "key").map(|place| single(place + 1));
            named.into_iter().chain([(Spec::Unknown, others)]).collect()
        }
    }
}

fn write_spec(reply: &mut Reply, spec: &Spec, uses: Use, is_varying: bool) {
    let mut flags = uses.names();
    flags.extend(is_varying.then(|| "variable_flags".to_owned()));
    flags.extend(uses.is_empty().then(|| "not_key".to_owned()));
    reply.map(3);
    reply.bulk("flags");
    write_set(reply, &flags);
    match *spec {
        Spec::Range { first: at, .. } | Spec::Counted { at } => {
            write_step(reply, "begin_search", "index", None, &[("index", at as isize)])
        }
        Spec::Streams => write_step(reply, "begin_search", "keyword", Some("STREAMS"), &[("startfrom", 1)]),
        Spec::Unknown => write_step(reply, "begin_search", "unknown", None, &[]),
    }
    let (kind, numbers): (_, &[_]) = match *spec {
        Spec::Range { last, step, .. } => ("range", &[("lastkey", last), ("keystep", step as isize), ("limit", 0)]),
        Spec::Counted { .. } => ("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]),
        Spec::Streams => ("range", &[("lastkey", -1), ("keystep", 1), ("limit", 2)]),
        Spec::Unknown => ("unknown", &[]),
    };
    write_step(reply, "find_keys", kind, None, numbers);
}

fn write_step(reply: &mut Reply, step: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, isize)]) {
    reply.bulk(step);
    reply.map(2);
    for word in ["type", kind, "spec"] {
        reply.bulk(word);
    }
    reply.map(usize::from(keyword.is_some()) + numbers.len());
    for word in keyword.into_iter().flat_map(|keyword| ["keyword", keyword]) {
        reply.bulk(word);
    }
    for (name, number) in numbers {
        reply.bulk(name);
        reply.int(*number);
    }
}
