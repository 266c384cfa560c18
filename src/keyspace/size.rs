//! The disk space that a key takes.

use std::ops::{Bound, ControlFlow};

use super::{Direction, Found, Key, Keyspace, Result};

/// The bytes of a record's header and its index entry.
const OVERHEAD: u64 = 44;
/// How many parts are looked at for an estimate, at each end of a body.
const SAMPLE: u64 = 256;

impl Keyspace {
    /// The bytes that a key takes in the log and the index. For a value of many parts it is an estimate, unless
    /// `exactly` is set.
    pub fn stored_size(&self, key: Key, found: &Found, exactly: bool) -> Result<u64> {
        let own = OVERHEAD + key.name.len() as u64 + u64::from(found.entry.value_len);
        if !found.is_large() {
            return Ok(own);
        }
        let (body, _) = self.open_body(key, found)?;
        let measure = |direction, limit: u64| {
            let mut count = 0;
            let mut bytes = 0;
            let walked = self.walk_parts(body, Bound::Unbounded, Bound::Unbounded, direction, |part| {
                count += 1;
                bytes = bytes + OVERHEAD + (part.name().len() + part.value_len()) as u64;
                Ok(if count < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
            });
            walked.map(|()| (count, bytes))
        };
        let (count, bytes) = measure(Direction::Forward, if exactly { u64::MAX } else { SAMPLE })?;
        if exactly || count < SAMPLE {
            return Ok(own + bytes);
        }
        let average = bytes.midpoint(measure(Direction::Backward, SAMPLE)?.1) / SAMPLE;
        Ok(own + average * self.engine.estimate(&body.range(Bound::Unbounded, Bound::Unbounded))?.max(SAMPLE))
    }
}
