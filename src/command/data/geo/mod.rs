//! Places on the Earth, kept as members of a sorted set whose scores are geohashes.

mod grid;
mod members;
mod query;
mod search;
mod shape;

use self::grid::Point;
use crate::command::prelude::*;
use crate::resp::Reply;

pub const FILES: &[&[Command]] = &[members::COMMANDS, search::COMMANDS];

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Result<Point> {
    let point = Point { longitude: longitude.double()?, latitude: latitude.double()? };
    let invalid = || err(format_args!("invalid longitude,latitude pair {:.6},{:.6}", point.longitude, point.latitude));
    Some(point).filter(|point| point.is_on_grid()).ok_or_else(invalid)
}

/// How many metres make the unit.
fn parse_unit(name: &[u8]) -> Result<f64> {
    match &name.keyword()[..] {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(err("unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn reply_point(reply: &mut Reply, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.decimal(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

/// A string with four decimal places, in either protocol.
fn reply_distance(reply: &mut Reply, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000));
}
