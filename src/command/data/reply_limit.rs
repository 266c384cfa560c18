//! Bounds what a command gathers in memory before it can reply or store.

use std::cell::Cell;

use crate::command::error::TOO_LARGE;
use crate::command::prelude::*;

/// About what it costs to keep one more element, whatever its length.
const OVERHEAD: usize = 48;

/// The bytes that are left, or `None` once something has not fitted.
pub struct ReplyLimit(Cell<Option<usize>>);

impl ReplyLimit {
    pub fn new(cx: &Context) -> ReplyLimit {
        ReplyLimit(Cell::new(Some(cx.session.reply_limit)))
    }

    /// Returns true if an element of this length may still be kept.
    pub fn take(&self, len: usize) -> bool {
        self.0.set(self.0.get().and_then(|left| left.checked_sub(len + OVERHEAD)));
        self.0.get().is_some()
    }

    pub fn check(&self) -> Result<()> {
        self.0.get().map(drop).ok_or(TOO_LARGE)
    }
}
