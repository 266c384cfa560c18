//! The arguments with which lists and sorted sets alike name elements by their place.

use std::ops::Range;

use crate::command::prelude::*;

/// The ranks from `start` to `stop`, both included, that a collection of `len` has. Negative ones count from the end.
pub fn between(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let from_start = |rank: i64| if rank < 0 { rank + len } else { rank };
    let start = from_start(start).max(0);
    let end = from_start(stop).min(len - 1) + 1;
    if start < end { start as usize..end as usize } else { 0..0 }
}

pub fn pop_count(text: &[u8]) -> Result<usize> {
    Ok(text.int_or(0..=i64::MAX, "value is out of range, must be positive")? as usize)
}

/// `numkeys key [key ...] end [COUNT count]`
pub struct MultiPop<'a, End> {
    pub names: Args<'a>,
    pub end: End,
    pub count: usize,
}

impl<'a, End> MultiPop<'a, End> {
    pub fn parse(args: Args<'a>, parse_end: fn(&[u8]) -> Result<End>) -> Result<MultiPop<'a, End>> {
        let keys = args[0].int_or(1..=i64::MAX, "numkeys should be greater than 0")? as usize;
        let Some((names, [end, options @ ..])) = args[1..].split_at_checked(keys) else { return Err(SYNTAX) };
        let end = parse_end(end)?;
        let mut count = None;
        for option in options.chunks(2) {
            match option {
                [name, value] if name.is("COUNT") && count.is_none() => {
                    count = Some(value.int_or(1..=i64::MAX, "count should be greater than 0")? as usize)
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(MultiPop { names, end, count: count.unwrap_or(1) })
    }
}
