//! Ids, in the forms that commands take.

use crate::command::prelude::*;
use crate::keyspace::stream::Id;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_LEN: usize = 127;

/// Unlike other integers, these may have leading spaces, a plus sign and zeros.
fn parse_half(text: &[u8]) -> Result<u64> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}

/// The time, and what follows the dash if there is one.
fn split(text: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    let mut halves = Some(text).filter(|text| text.len() <= MAX_LEN).ok_or(INVALID)?.splitn(2, |&byte| byte == b'-');
    Ok((parse_half(halves.next().unwrap_or_default())?, halves.next()))
}

fn parse_with(text: &[u8], missing_seq: u64) -> Result<Id> {
    let (ms, seq) = split(text)?;
    Ok(Id { ms, seq: seq.map_or(Ok(missing_seq), parse_half)? })
}

/// `ms-seq`, or `ms` for `ms-0`.
pub fn parse(text: &[u8]) -> Result<Id> {
    parse_with(text, 0)
}

/// An id, `-` or `+`.
pub fn parse_or_extreme(text: &[u8], missing_seq: u64) -> Result<Id> {
    match text {
        b"-" => Ok(Id::ZERO),
        b"+" => Ok(Id::MAX),
        _ => parse_with(text, missing_seq),
    }
}

/// The first id of a range. After `(`, the id itself is left out.
pub fn parse_start(text: &[u8]) -> Result<Id> {
    match text.strip_prefix(b"(") {
        Some(id) => parse(id)?.next().ok_or_else(|| err("invalid start ID for the interval")),
        None => parse_or_extreme(text, 0),
    }
}

pub fn parse_end(text: &[u8]) -> Result<Id> {
    match text.strip_prefix(b"(") {
        Some(id) => parse_with(id, u64::MAX)?.previous().ok_or_else(|| err("invalid end ID for the interval")),
        None => parse_or_extreme(text, u64::MAX),
    }
}

/// The id that XADD is asked to give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    Any,
    /// `ms-*`
    Within(u64),
    Exactly(Id),
}

impl NewId {
    pub fn parse(text: &[u8]) -> Result<NewId> {
        if text == b"*" {
            return Ok(NewId::Any);
        }
        match split(text)? {
            (ms, Some(b"*")) => Ok(NewId::Within(ms)),
            _ => parse(text).map(NewId::Exactly),
        }
    }

    pub fn resolve(self, last: Id, now: Deadline) -> Result<Id> {
        let exhausted = || err("The stream has exhausted the last possible ID, unable to add more items");
        let next = last.next().ok_or_else(exhausted)?;
        let id = match self {
            NewId::Any => next.max(Id { ms: now.0, seq: 0 }),
            NewId::Within(ms) if ms == next.ms => next,
            NewId::Within(ms) => Id { ms, seq: 0 },
            NewId::Exactly(id) => id,
        };
        let too_small = || err("The ID specified in XADD is equal or smaller than the target stream top item");
        Some(id).filter(|&id| id > last).ok_or_else(too_small)
    }
}
