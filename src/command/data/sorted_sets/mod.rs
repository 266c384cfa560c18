//! Sorted sets.

mod algebra;
mod members;
mod pops;
mod ranges;

use crate::command::table::Command;
use crate::resp::Reply;

pub const FILES: &[&[Command]] = &[members::COMMANDS, ranges::COMMANDS, pops::COMMANDS, algebra::COMMANDS];

/// How an array of members is laid out.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Bare,
    /// Each member is followed by its score.
    Flat,
    /// Each member is in an array with its score.
    Nested,
}

impl Layout {
    fn of(reply: &Reply, with_scores: bool) -> Layout {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Layout::Bare,
            (true, false) => Layout::Flat,
            (true, true) => Layout::Nested,
        }
    }

    fn begin(self, reply: &mut Reply, members: usize) {
        reply.array(if self == Layout::Flat { 2 * members } else { members });
    }

    fn write(self, reply: &mut Reply, member: &[u8], score: f64) {
        if self == Layout::Nested {
            reply.array(2);
        }
        reply.bulk(member);
        if self != Layout::Bare {
            reply.double(score);
        }
    }
}

fn optional_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}
