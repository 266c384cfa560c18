//! What HRANDFIELD, SRANDMEMBER and ZRANDMEMBER share.

use std::ops::ControlFlow;

use crate::command::error::TOO_LARGE;
use crate::command::prelude::*;
use crate::keyspace::Draw;
use crate::resp::Reply;

/// A few bytes of request can ask for any number of repeats, and a reply is built in memory.
const MAX_REPEATS_BYTES: usize = 512 << 20;
const EMPTY_BULK_LEN: usize = 6;

/// How these commands differ from Redis, for [`Command::differs`].
pub const BOUNDED: &str = "A negative count is refused if the reply would pass 512 MB.";

/// Reads `count [keyword]`, and returns true if the keyword, such as WITHVALUES, is there.
pub fn parse(args: Args, keyword: &str) -> Result<(Draw, bool)> {
    let count = args[0].int_within(-i64::MAX..=i64::MAX)?;
    let has_keyword = match args[1..] {
        [] => false,
        [word] if word.is(keyword) => true,
        _ => return Err(SYNTAX),
    };
    let size = count.unsigned_abs() as usize;
    if has_keyword && size > i64::MAX as usize / 2 {
        return Err(err("value is out of range"));
    }
    Ok((if count < 0 { Draw::Repeating(size) } else { Draw::Distinct(size) }, has_keyword))
}

/// The reply to a draw, which must not grow without bound.
pub struct Drawn<'a> {
    reply: &'a mut Reply,
    in_pairs: bool,
    limit: usize,
}

impl<'a> Drawn<'a> {
    /// Starts the array for a draw from `len` members. With `in_pairs`, each is followed by its value.
    pub fn begin(reply: &'a mut Reply, draw: Draw, len: usize, in_pairs: bool) -> Result<Drawn<'a>> {
        let room = if matches!(draw, Draw::Repeating(2..)) { MAX_REPEATS_BYTES } else { usize::MAX };
        let count = draw.count(len);
        if count > room / EMPTY_BULK_LEN {
            return Err(too_long());
        }
        if count > (reply.ceiling.saturating_sub(reply.bytes.len())) / EMPTY_BULK_LEN {
            return Err(TOO_LARGE);
        }
        reply.array(if in_pairs && !reply.is_resp3() { 2 * count } else { count });
        Ok(Drawn { limit: reply.bytes.len().saturating_add(room), reply, in_pairs })
    }

    /// Adds a member. `value` is called only if they come in pairs.
    pub fn push(&mut self, member: &[u8], value: impl FnOnce(&mut Reply)) -> ControlFlow<()> {
        if self.in_pairs && self.reply.is_resp3() {
            self.reply.array(2);
        }
        self.reply.bulk(member);
        if self.in_pairs {
            value(self.reply);
        }
        if self.reply.bytes.len() > self.limit.min(self.reply.ceiling) {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }

    pub fn finish(self) -> Result<()> {
        if self.reply.bytes.len() > self.limit { Err(too_long()) } else { Ok(()) }
    }
}

fn too_long() -> Error {
    err("value is out of range, the reply would be longer than 512 MB")
}
