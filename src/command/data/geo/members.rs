//! Adding members, and looking them up by name.

use super::grid::Point;
use super::{parse_point, parse_unit, reply_distance, reply_point, shape};
use crate::command::prelude::*;
use crate::resp::Reply;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::grow("geoadd", -5, geoadd).uses(Use::CHANGE).doc(
        "key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]",
        "Adds members to a sorted set, or moves them."),
    Command::read("geodist", -4, geodist)
        .doc("key member member [M|KM|FT|MI]", "Returns the distance between two members."),
    Command::read("geohash", -2, |cx, args| describe(cx, args, Reply::null, |reply, at| reply.bulk(at.geohash())))
        .doc("key [member ...]", "Returns the standard geohashes of members."),
    Command::read("geopos", -2, |cx, args| describe(cx, args, Reply::null_array, reply_point))
        .doc("key [member ...]", "Returns the longitudes and latitudes of members."),
];

fn geoadd(cx: &mut Context, args: Args) -> Result<()> {
    let options = args[2..].iter().take_while(|word| word.is("NX") || word.is("XX") || word.is("CH")).count();
    let (options, members) = args[2..].split_at(options);
    let [only_new, only_old, counts_moved] = ["NX", "XX", "CH"].map(|name| options.iter().any(|word| word.is(name)));
    let (members @ [_, ..], []) = members.as_chunks() else { return Err(SYNTAX) };
    if only_new && only_old {
        return Err(SYNTAX);
    }
    let scores = members.iter().map(|[longitude, latitude, _]| parse_point(longitude, latitude).map(Point::score));
    let scores = scores.collect::<Result<Vec<_>>>()?;
    let mut set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    let mut added = 0;
    let mut moved = 0;
    let is_allowed = |old: Option<f64>| if old.is_some() { !only_new } else { !only_old };
    for (at, score) in scores.into_iter().enumerate() {
        let old = set.update(cx.keys, members[at][2], |old| is_allowed(old).then_some(score));
        match set.wanting(cx.keys, members[at..].iter().map(|located| located[2]), old)? {
            old if !is_allowed(old) => {}
            None => added += 1,
            Some(old) => moved += usize::from(old != score),
        }
    }
    if added + moved > 0 {
        set.save(cx.keys, "zadd")?;
    }
    cx.reply.int(if counts_moved { added + moved } else { added });
    Ok(())
}

fn geodist(cx: &mut Context, args: Args) -> Result<()> {
    let unit = match args[4..] {
        [] => 1.0,
        [unit] => parse_unit(unit)?,
        _ => return Err(SYNTAX),
    };
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    match set.score(cx.keys, args[2])?.zip(set.score(cx.keys, args[3])?) {
        Some((from, to)) => {
            reply_distance(cx.reply, shape::distance(Point::from_score(from), Point::from_score(to)) / unit);
        }
        None => cx.reply.null(),
    }
    Ok(())
}

fn describe(cx: &mut Context, args: Args, missing: fn(&mut Reply), found: fn(&mut Reply, Point)) -> Result<()> {
    let set = cx.keys.sorted_set_or_empty(cx.key(args[1]))?;
    cx.reply.array(args.len() - 2);
    Ok(set.scores(cx.keys, &args[2..], |score| match score {
        Some(score) => found(cx.reply, Point::from_score(score)),
        None => missing(cx.reply),
    })?)
}
