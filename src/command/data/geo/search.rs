//! Finding the members within a circle or a box.

use std::ops::ControlFlow;

use super::grid::Point;
use super::query::{Form, Order, Query};
use super::{reply_distance, reply_point};
use crate::command::data::reply_limit::ReplyLimit;
use crate::command::prelude::*;
use crate::command::table::Positions;
use crate::keyspace::Direction;
use crate::keyspace::sorted_set::{ScoreEdge, SortedSet};
use crate::resp::Reply;

const EDGES: &str = "Near the poles, at longitude 180 and over very large areas, it finds members that Redis overlooks, \
    and unsorted members may come in another order.";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("geosearch", -7, |cx, args| search(cx, args, Form::Search)).differs(EDGES).doc(
        "key <FROMMEMBER member | FROMLONLAT longitude latitude> \
             <BYRADIUS radius M|KM|FT|MI | BYBOX width height M|KM|FT|MI> \
         [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
        "Returns the members within a circle or a box."),
    Command::grow("geosearchstore", -8, |cx, args| search(cx, args, Form::SearchStore)).keys(Keys::range(1, 2))
        .differs(EDGES).uses_first(Use::OVERWRITE, Use::READ).doc(
        "destination source <FROMMEMBER member | FROMLONLAT longitude latitude> \
         <BYRADIUS radius M|KM|FT|MI | BYBOX width height M|KM|FT|MI> [ASC|DESC] [COUNT count [ANY]] [STOREDIST]",
        "Stores the members within a circle or a box, or their distances."),
    Command::grow("georadius", -6, |cx, args| search(cx, args, Form::Radius { may_store: true }))
        .keys(Keys::Custom(radius_keys)).differs(EDGES).uses_first(Use::READ, Use::OVERWRITE).doc(
        "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] \
         [STORE key | STOREDIST key]",
        "Returns or stores the members within some distance of a point."),
    Command::read("georadius_ro", -6, |cx, args| search(cx, args, Form::Radius { may_store: false }))
        .differs(EDGES).doc(
        "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
        "Returns the members within some distance of a point."),
    Command::grow("georadiusbymember", -5, |cx, args| search(cx, args, Form::RadiusByMember { may_store: true }))
        .keys(Keys::Custom(radius_keys)).differs(EDGES).uses_first(Use::READ, Use::OVERWRITE).doc(
        "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] \
         [STORE key | STOREDIST key]",
        "Returns or stores the members within some distance of one of them."),
    Command::read("georadiusbymember_ro", -5, |cx, args| search(cx, args, Form::RadiusByMember { may_store: false }))
        .differs(EDGES).doc(
        "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]",
        "Returns the members within some distance of one of them."),
];

fn radius_keys(args: Args) -> Positions {
    let mut positions = Positions::from_slice(&[1]);
    let mut at = 5;
    while at + 1 < args.len() {
        let names_key = args[at].is("STORE") || args[at].is("STOREDIST");
        positions.extend(names_key.then_some(at + 1));
        at += 1 + usize::from(names_key);
    }
    positions
}

struct Located {
    member: Vec<u8>,
    score: f64,
    /// In metres.
    distance: f64,
}

fn search(cx: &mut Context, args: Args, form: Form) -> Result<()> {
    let key = cx.key(args[if form == Form::SearchStore { 2 } else { 1 }]);
    let found = cx.keys.lookup_quietly(key)?;
    cx.keys.count_read(key, found.is_some());
    let set = found.map_or_else(|| Ok(SortedSet::new(key, None)), |found| SortedSet::open(cx.keys, key, found))?;
    let query = Query::parse(cx, args, form, &set)?;
    let members = find(cx, &set, &query)?;
    let Some(destination) = query.destination else {
        cx.reply.array(members.len());
        for located in &members {
            reply_member(cx.reply, &query, located);
        }
        return Ok(());
    };
    let scored = members.into_iter().map(|Located { member, score, distance }| {
        (member, if query.stores_distance { distance / query.unit } else { score })
    });
    let scored: Vec<_> = scored.collect();
    let event = if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" };
    cx.keys.store_sorted_set(cx.key(destination), &scored, event)?;
    // Redis may find other members, and another machine other distances.
    cx.propagate_as_stored(cx.key(destination), "ZADD", &scored);
    cx.reply.int(scored.len());
    Ok(())
}

fn find(cx: &Context, set: &SortedSet, query: &Query) -> Result<Vec<Located>> {
    let mut members = Vec::new();
    let count = query.count.unwrap_or(usize::MAX);
    let Some((centre, shape)) = query.centre.zip(query.shape).filter(|_| !set.is_empty()) else { return Ok(members) };
    let keep_best = |members: &mut Vec<Located>| {
        match query.order {
            Some(Order::NearestFirst) => members.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
            Some(Order::FarthestFirst) => members.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
            None => {}
        }
        members.truncate(count);
    };
    let reply_limit = ReplyLimit::new(cx);
    let is_enough = |members: &[Located]| query.takes_any && members.len() >= count;
    for scores in shape.cover(centre).into_iter().map(|cell| cell.scores()) {
        let ranks = set.ranks_by_score(cx.keys, ScoreEdge::Before(scores.start), ScoreEdge::Before(scores.end))?;
        set.walk(cx.keys, ranks, Direction::Forward, |member, score| {
            let distance = shape.measure(centre, Point::from_score(score));
            // Members beyond the count are dropped again.
            if distance.is_some() && members.len() < count && !reply_limit.take(member.len()) {
                return ControlFlow::Break(());
            }
            members.extend(distance.map(|distance| Located { member: member.to_vec(), score, distance }));
            // With a count, memory does not grow with the number of members in the shape.
            if members.len() / 2 > count {
                keep_best(&mut members);
            }
            if is_enough(&members) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        reply_limit.check()?;
        if is_enough(&members) {
            break;
        }
    }
    keep_best(&mut members);
    Ok(members)
}

fn reply_member(reply: &mut Reply, query: &Query, located: &Located) {
    if query.details() > 0 {
        reply.array(1 + query.details());
    }
    reply.bulk(&located.member);
    if query.with_distance {
        reply_distance(reply, located.distance / query.unit);
    }
    if query.with_hash {
        reply.int(located.score as i64);
    }
    if query.with_point {
        reply_point(reply, Point::from_score(located.score));
    }
}
