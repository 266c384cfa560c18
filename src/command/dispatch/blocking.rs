//! What the blocking commands share.
//!
//! A handler that finds nothing to return calls [`block`], and writes no reply. The server runs it again when one of
//! its keys changes, for the clients in the order in which they first blocked.

use std::time::{Duration, Instant};

use crate::command::prelude::*;
use crate::number::parse_double;
use crate::replication::Tally;
use crate::resp::Reply;
use crate::state::Block;

/// How long a client is willing to wait. `None` is for ever.
#[derive(Clone, Copy)]
pub struct Timeout(Option<Duration>);

impl Timeout {
    pub fn in_seconds(cx: &Context, text: &[u8]) -> Result<Timeout> {
        let millis = parse_double(text).ok_or_else(|| err("timeout is not a float or out of range"))? * 1000.0;
        Timeout::checked(cx, millis.ceil() as i64)
    }

    pub fn in_milliseconds(cx: &Context, text: &[u8]) -> Result<Timeout> {
        Timeout::checked(cx, text.int_or(i64::MIN..=i64::MAX, "timeout is not an integer or out of range")?)
    }

    pub fn length(self) -> Option<Duration> {
        self.0
    }

    fn checked(cx: &Context, millis: i64) -> Result<Timeout> {
        match millis {
            ..0 => Err(err("timeout is negative")),
            0 => Ok(Timeout(None)),
            _ if millis.checked_add(cx.keys.now().0 as i64).is_none() => Err(err("timeout is out of range")),
            _ => Ok(Timeout(Some(Duration::from_millis(millis as u64)))),
        }
    }
}

/// Waits until one of `names` changes and is of type `kind`, and then runs `args` again. A timeout gives a null array.
///
/// Returns the wait, for the caller to adjust. `None` means that the client may not block, and that the caller must
/// reply.
pub fn block<'c>(cx: &'c mut Context, args: Args, names: Args, kind: Kind, timeout: Timeout) -> Option<&'c mut Block> {
    let own = |words: Args| words.iter().map(|word| word.to_vec()).collect();
    let timeout = timeout.0.and_then(|timeout| Instant::now().checked_add(timeout));
    cx.session.may_block.then(|| {
        &mut **cx.session.block.insert(Box::new(Block {
            names: own(names),
            kind,
            minds_deletion: false,
            timeout,
            retry: own(args),
            awaited: None,
        }))
    })
}

/// Blocks, or replies as a timeout does if the client may not.
pub fn block_or_null(cx: &mut Context, args: Args, names: Args, kind: Kind, timeout: Timeout) {
    if block(cx, args, names, kind, timeout).is_none() {
        cx.reply.null_array();
    }
}

/// The reply to WAIT or WAITAOF.
pub fn reply_tally(reply: &mut Reply, tally: Tally) {
    if let Some(is_synced) = tally.is_synced_here {
        reply.array(2);
        reply.flag(is_synced);
    }
    reply.int(tally.replicas);
}
