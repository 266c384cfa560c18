//! Adding, removing and asking about members by name, and reading them in no particular order.

use std::ops::ControlFlow;

use smallvec::SmallVec;

use super::optional_score;
use crate::command::data::sampling::{self, Drawn};
use crate::command::data::scan::scan_collection;
use crate::command::prelude::*;
use crate::keyspace::{Direction, Draw, Keyspace};
use crate::number::format_double;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::grow("zadd", -4, |cx, args| add(cx, args, AddOptions::default())).fast().ranked_member(-1)
        .uses(Use::CHANGE)
        .doc("key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]", "Adds members, or changes their scores.")
        .differs("A score of -0 is always stored as 0, as it is in Redis's small sorted sets."),
    Command::grow("zincrby", 4, |cx, args| add(cx, args, AddOptions { incr: true, ..AddOptions::default() }))
        .fast().ranked_member(-1)
        .doc("key increment member", "Adds to a member's score."),
    Command::write("zrem", -3, zrem).fast().ranked_member(2).uses(Use::TRIM)
        .doc("key member [member ...]", "Removes members."),
    Command::read("zcard", 2, zcard).fast().uses(Use::PEEK).doc("key", "Returns how many members a sorted set has."),
    Command::read("zscore", 3, zscore).fast().member(2).doc("key member", "Returns a member's score."),
    Command::read("zmscore", -3, zmscore).fast().member(2)
        .doc("key member [member ...]", "Returns several members' scores."),
    Command::read("zrank", -3, |cx, args| rank(cx, args, Direction::Forward, "zrank")).fast().ranked_member(2)
        .doc("key member [WITHSCORE]", "Returns how many members come before a member."),
    Command::read("zrevrank", -3, |cx, args| rank(cx, args, Direction::Backward, "zrevrank")).fast().ranked_member(2)
        .doc("key member [WITHSCORE]", "Returns how many members come after a member."),
    Command::read("zrandmember", -2, zrandmember)
        .doc("key [count [WITHSCORES]]", "Returns members picked at random, which may repeat if count is negative.")
        .differs(sampling::BOUNDED),
    Command::read("zscan", -3, zscan)
        .doc("key cursor [MATCH pattern] [COUNT count]", "Returns the next few members and their scores."),
];

#[derive(Clone, Copy, Default)]
struct AddOptions {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
    ch: bool,
    incr: bool,
}

impl AddOptions {
    /// Takes the options off the front of `args`, and returns the scores and members.
    fn parse<'a>(&mut self, mut args: Args<'a>) -> Result<Args<'a>> {
        while let [word, rest @ ..] = args {
            *match &*word.keyword() {
                b"NX" => &mut self.nx,
                b"XX" => &mut self.xx,
                b"GT" => &mut self.gt,
                b"LT" => &mut self.lt,
                b"CH" => &mut self.ch,
                b"INCR" => &mut self.incr,
                _ => break,
            } = true;
            args = rest;
        }
        if args.is_empty() || args.len() % 2 == 1 {
            Err(SYNTAX)
        } else if self.nx && self.xx {
            Err(err("XX and NX options at the same time are not compatible"))
        } else if u8::from(self.nx) + u8::from(self.gt) + u8::from(self.lt) > 1 {
            Err(err("GT, LT, and/or NX options at the same time are not compatible"))
        } else if self.incr && args.len() > 2 {
            Err(err("INCR option supports a single increment-element pair"))
        } else {
            Ok(args)
        }
    }

    /// The score that a member is to have, or `None` if it is to be left alone.
    fn decide(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.xx).then_some(given) };
        let new = if self.incr { old + given } else { given };
        let is_refused = self.nx || self.gt && new <= old || self.lt && new >= old;
        (!is_refused).then_some(new)
    }
}

fn add(cx: &mut Context, args: Args, mut options: AddOptions) -> Result<()> {
    let pairs = options.parse(&args[2..])?.chunks(2);
    let scores = pairs.clone().map(|pair| pair[0].double()).collect::<Result<SmallVec<[f64; 4]>>>()?;
    let members = pairs.map(|pair| pair[1]);
    let mut set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    let mut added = 0;
    let mut changed = 0;
    let mut score = None;
    for (member, &given) in members.clone().zip(&scores) {
        let updated = set.update(cx.keys, member, |old| {
            score = options.decide(old, given);
            score.filter(|score| !score.is_nan())
        });
        match set.wanting(cx.keys, members.clone(), updated)? {
            _ if score.is_some_and(f64::is_nan) => return Err(err("resulting score is not a number (NaN)")),
            None if score.is_some() => added += 1,
            Some(old) if score.is_some_and(|score| score != old) => changed += 1,
            _ => {}
        }
    }
    if added + changed > 0 {
        set.save(cx.keys, if options.incr { "zincr" } else { "zadd" })?;
    }
    if options.incr {
        optional_score(cx.reply, score);
    } else {
        cx.reply.int(if options.ch { added + changed } else { added });
    }
    Ok(())
}

fn zrem(cx: &mut Context, args: Args) -> Result<()> {
    let mut set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    let mut count = 0;
    for member in &args[2..] {
        let removed = set.remove(cx.keys, member);
        count += usize::from(set.wanting(cx.keys, args[2..].iter().copied(), removed)?);
    }
    if count > 0 {
        set.save(cx.keys, "zrem")?;
    }
    cx.reply.int(count);
    Ok(())
}

fn zcard(cx: &mut Context, args: Args) -> Result<()> {
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    cx.reply.int(set.len());
    Ok(())
}

fn zscore(cx: &mut Context, args: Args) -> Result<()> {
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    Ok(set.scores(cx.keys, &args[2..], |score| optional_score(cx.reply, score))?)
}

fn zmscore(cx: &mut Context, args: Args) -> Result<()> {
    cx.reply.array(args.len() - 2);
    zscore(cx, args)
}

fn rank(cx: &mut Context, args: Args, direction: Direction, name: &str) -> Result<()> {
    let with_score = match args[3..] {
        [] => false,
        [word] if word.is("WITHSCORE") => true,
        [_] => return Err(SYNTAX),
        _ => return Err(Error::arity(name)),
    };
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    let oriented = |rank| if direction == Direction::Forward { rank } else { set.len() - 1 - rank };
    match set.rank(cx.keys, args[2])? {
        Some((rank, score)) if with_score => {
            cx.reply.array(2);
            cx.reply.int(oriented(rank));
            cx.reply.double(score);
        }
        Some((rank, _)) => cx.reply.int(oriented(rank)),
        None if with_score => cx.reply.null_array(),
        None => cx.reply.null(),
    }
    Ok(())
}

fn zrandmember(cx: &mut Context, args: Args) -> Result<()> {
    let counted = (args.len() > 2).then(|| sampling::parse(&args[2..], "WITHSCORES")).transpose()?;
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    if let Some((draw, with_scores)) = counted {
        let mut drawn = Drawn::begin(cx.reply, draw, set.len(), with_scores)?;
        set.sample(cx.keys, draw, |member, score| drawn.push(member, |reply| reply.double(score)))?;
        return drawn.finish();
    } else if set.is_empty() {
        cx.reply.null();
    }
    Ok(set.sample(cx.keys, Draw::Repeating(1), |member, _| {
        cx.reply.bulk(member);
        ControlFlow::Break(())
    })?)
}

fn zscan(cx: &mut Context, args: Args) -> Result<()> {
    scan_collection(cx, args, Keyspace::sorted_set, |cx, set, options| {
        let mut replies = 0;
        let next = set.scan(cx.keys, options.cursor, options.count, |member, score| {
            if options.matches(member) {
                cx.reply.bulk(member);
                cx.reply.bulk(format_double(score));
                replies += 2;
            }
        })?;
        Ok((replies, next))
    })
}
