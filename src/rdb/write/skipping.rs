//! Leaves out of an RDB file the keys that are damaged.
//!
//! A key's bytes are held back until it has been read to its end, so that they can be discarded. A large value may not
//! fit. Damage that is met after some of it has been sent fails the export, and later exports verify each large value
//! before they write it.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::sink::Sink;
use super::value::Writer;
use crate::keyspace::{Found, Key, Keyspace};
use crate::rdb::error::{Error, Result};

/// How much of a large value is held back. A small one is one record, and is always held whole.
pub const MAX_HELD: usize = 1 << 20;
/// Makes an export skip damaged keys instead of failing.
#[derive(Clone, Copy)]
pub struct Skipping<'a> {
    /// Set by the first export that meets damage. While it is set, large values are verified before they are written.
    pub has_met_damage: &'a AtomicBool,
    /// Called for each key that is skipped, with an error that names it.
    pub report: &'a dyn Fn(&Error),
}

impl Skipping<'_> {
    /// Writes a key whole, or not at all if it is damaged.
    pub fn key(self, writer: &mut Writer, keys: &mut Keyspace, key: Key, found: Found) -> Result<()> {
        let must_verify = found.is_large() && self.has_met_damage.load(Relaxed);
        let verified = if must_verify { verify(writer, keys, key, found) } else { Ok(()) };
        writer.sink.hold(if found.is_large() { MAX_HELD } else { usize::MAX });
        match verified.and_then(|()| writer.key(keys, key, found)) {
            Err(error) if error.is_stored_damage() => {
                self.has_met_damage.store(true, Relaxed);
                if !writer.sink.discard_held() {
                    return Err(error);
                }
                (self.report)(&error);
                Ok(())
            }
            written => written,
        }
    }
}

/// Reads a whole value to check it, and writes nothing but keepalives.
fn verify(writer: &mut Writer, keys: &mut Keyspace, key: Key, found: Found) -> Result<()> {
    let version = writer.version;
    let mut nowhere = io::sink();
    Writer::new(Sink::new(&mut nowhere, false), version, &mut |_, _| writer.check_output()).key(keys, key, found)
}
