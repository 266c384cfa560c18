//! Reading, counting, copying and removing the members of a range of ranks, scores or names.

use std::ops::Range;

use super::Layout;
use crate::command::data::ranks;
use crate::command::data::reply_limit::ReplyLimit;
use crate::command::prelude::*;
use crate::keyspace::Direction::{self, Backward, Forward};
use crate::keyspace::Keyspace;
use crate::keyspace::sorted_set::{MemberEdge, ScoreEdge, SortedSet};
use crate::number::parse_double_loosely;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("zrange", -4, |cx, args| read(cx, args, None, None)).doc(
        "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
        "Returns the members in a range of ranks, scores or names."),
    Command::grow("zrangestore", -5, zrangestore).keys(Keys::range(1, 2)).uses_first(Use::OVERWRITE, Use::READ).doc(
        "destination source start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count]", "Stores what ZRANGE would return."),
    Command::read("zrevrange", -4, |cx, args| read(cx, args, Some(By::Rank), Some(Backward)))
        .doc("key start stop [WITHSCORES]", "ZRANGE with REV."),
    Command::read("zrangebyscore", -4, |cx, args| read(cx, args, Some(By::Score), Some(Forward)))
        .doc("key min max [WITHSCORES] [LIMIT offset count]", "ZRANGE with BYSCORE."),
    Command::read("zrevrangebyscore", -4, |cx, args| read(cx, args, Some(By::Score), Some(Backward)))
        .doc("key max min [WITHSCORES] [LIMIT offset count]", "ZRANGE with BYSCORE and REV."),
    Command::read("zrangebylex", -4, |cx, args| read(cx, args, Some(By::Lex), Some(Forward)))
        .doc("key min max [LIMIT offset count]", "ZRANGE with BYLEX, for members that all have one score."),
    Command::read("zrevrangebylex", -4, |cx, args| read(cx, args, Some(By::Lex), Some(Backward)))
        .doc("key max min [LIMIT offset count]", "ZRANGE with BYLEX and REV."),
    Command::read("zcount", 4, |cx, args| count(cx, args, By::Score)).fast()
        .doc("key min max", "Counts the members in a range of scores."),
    Command::read("zlexcount", 4, |cx, args| count(cx, args, By::Lex)).fast()
        .doc("key min max", "Counts the members in a range of names."),
    Command::write("zremrangebyrank", 4, |cx, args| remove(cx, args, By::Rank, "zremrangebyrank")).uses(Use::TRIM)
        .doc("key start stop", "Removes the members in a range of ranks."),
    Command::write("zremrangebyscore", 4, |cx, args| remove(cx, args, By::Score, "zremrangebyscore")).uses(Use::TRIM)
        .doc("key min max", "Removes the members in a range of scores."),
    Command::write("zremrangebylex", 4, |cx, args| remove(cx, args, By::Lex, "zremrangebylex")).uses(Use::TRIM)
        .doc("key min max", "Removes the members in a range of names."),
];

#[derive(Clone, Copy, PartialEq)]
enum By {
    Rank,
    Score,
    Lex,
}

#[derive(Clone, Copy)]
enum Interval<'a> {
    Ranks(i64, i64),
    Scores(ScoreEdge, ScoreEdge),
    Names(MemberEdge<'a>, MemberEdge<'a>),
}

fn parse_score_edge(text: &[u8], is_min: bool) -> Result<ScoreEdge> {
    let (number, is_included) = text.strip_prefix(b"(").map_or((text, true), |number| (number, false));
    let score = parse_double_loosely(number).ok_or_else(|| err("min or max is not a float"))?;
    Ok(if is_included == is_min { ScoreEdge::Before(score) } else { ScoreEdge::After(score) })
}

fn parse_member_edge(text: &[u8], is_min: bool) -> Result<MemberEdge<'_>> {
    match (text, is_min) {
        (b"-", _) => Ok(MemberEdge::Start),
        (b"+", _) => Ok(MemberEdge::End),
        ([b'[', member @ ..], true) | ([b'(', member @ ..], false) => Ok(MemberEdge::Before(member)),
        ([b'[' | b'(', member @ ..], _) => Ok(MemberEdge::After(member)),
        _ => Err(err("min or max not valid string range item")),
    }
}

impl<'a> Interval<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Interval<'a>> {
        Ok(match by {
            By::Rank => Interval::Ranks(min.int()?, max.int()?),
            By::Score => Interval::Scores(parse_score_edge(min, true)?, parse_score_edge(max, false)?),
            By::Lex => Interval::Names(parse_member_edge(min, true)?, parse_member_edge(max, false)?),
        })
    }

    fn ranks(self, keys: &Keyspace, set: &SortedSet) -> Result<Range<usize>> {
        Ok(match self {
            Interval::Ranks(start, stop) => ranks::between(start, stop, set.len()),
            Interval::Scores(min, max) => set.ranks_by_score(keys, min, max)?,
            Interval::Names(min, max) => set.ranks_by_member(keys, min, max)?,
        })
    }
}

/// What ZRANGE and its relatives ask for.
struct Query<'a> {
    interval: Interval<'a>,
    direction: Direction,
    offset: i64,
    /// Negative for no limit.
    limit: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `args` starts with the two bounds. What the command's name has settled may not be given as an option.
    fn parse(args: Args<'a>, mut by: Option<By>, mut direction: Option<Direction>, replies: bool) -> Result<Query<'a>> {
        let mut offset = 0;
        let mut limit = -1;
        let mut with_scores = false;
        let mut options = &args[2..];
        while let Some(option) = options.split_off_first() {
            match (&*option.keyword(), options) {
                (b"WITHSCORES", _) if replies => with_scores = true,
                (b"LIMIT", [skipped, most, rest @ ..]) => {
                    (offset, limit, options) = (skipped.int()?, most.int()?, rest)
                }
                (b"REV", _) if direction.is_none() => direction = Some(Backward),
                (b"BYSCORE", _) if by.is_none() => by = Some(By::Score),
                (b"BYLEX", _) if by.is_none() => by = Some(By::Lex),
                _ => return Err(SYNTAX),
            }
        }
        let by = by.unwrap_or(By::Rank);
        let direction = direction.unwrap_or(Forward);
        if by == By::Rank && limit != -1 {
            return Err(err("syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX"));
        } else if by == By::Lex && with_scores {
            return Err(err("syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let (min, max) = if direction == Backward && by != By::Rank { (args[1], args[0]) } else { (args[0], args[1]) };
        Ok(Query { interval: Interval::parse(by, min, max)?, direction, offset, limit, with_scores })
    }

    fn ranks(&self, keys: &Keyspace, set: &SortedSet) -> Result<Range<usize>> {
        let mut whole = 0..set.len();
        let mut picked = self.interval.ranks(keys, set)?;
        // Either way, `picked` comes to count places within `whole`, in the direction of the walk.
        if !matches!(self.interval, Interval::Ranks(..)) {
            let at_most = |number: i64, most: usize| usize::try_from(number).map_or(most, |number| number.min(most));
            let start = at_most(self.offset, picked.len());
            whole = picked.clone();
            picked = start..start + at_most(self.limit, picked.len() - start);
        }
        Ok(match self.direction {
            Forward => whole.start + picked.start..whole.start + picked.end,
            Backward => whole.end - picked.end..whole.end - picked.start,
        })
    }
}

fn read(cx: &mut Context, args: Args, by: Option<By>, direction: Option<Direction>) -> Result<()> {
    let query = Query::parse(&args[2..], by, direction, true)?;
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    let ranks = query.ranks(cx.keys, &set)?;
    let layout = Layout::of(cx.reply, query.with_scores);
    layout.begin(cx.reply, ranks.len());
    Ok(set.read(cx.keys, ranks, query.direction, |member, score| layout.write(cx.reply, member, score))?)
}

fn zrangestore(cx: &mut Context, args: Args) -> Result<()> {
    let query = Query::parse(&args[3..], None, None, false)?;
    let source = cx.key(args[2]);
    let mut members = Vec::new();
    let set = cx.keys.sorted_set(source);
    cx.keys.count_read(source, !matches!(set, Ok(None)));
    if let Some(set) = set? {
        let reply_limit = ReplyLimit::new(cx);
        set.read(cx.keys, query.ranks(cx.keys, &set)?, Forward, |member, score| {
            members.extend(reply_limit.take(member.len()).then(|| (member.to_vec(), score)))
        })?;
        reply_limit.check()?;
    }
    cx.reply.int(members.len());
    Ok(cx.keys.store_sorted_set(cx.key(args[1]), &members, "zrangestore")?)
}

fn count(cx: &mut Context, args: Args, by: By) -> Result<()> {
    let interval = Interval::parse(by, args[2], args[3])?;
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    cx.reply.int(interval.ranks(cx.keys, &set)?.len());
    Ok(())
}

fn remove(cx: &mut Context, args: Args, by: By, event: &'static str) -> Result<()> {
    let interval = Interval::parse(by, args[2], args[3])?;
    let mut set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    let ranks = interval.ranks(cx.keys, &set)?;
    cx.reply.int(ranks.len());
    if !ranks.is_empty() {
        set.remove_ranks(cx.keys, ranks)?;
        set.save(cx.keys, event)?;
    }
    Ok(())
}
