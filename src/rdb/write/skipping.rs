//! Leaves out of an RDB file the keys that are damaged.
//!
//! A key's bytes are held back until it has been read to its end, so that they can be discarded. A large value may not
//! fit. Damage that is met after some of it has been sent fails the export, and later exports verify each large value
//! before they write it.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::sink::Sink;
use super::value::Writer;
use crate::keyspace::{Found, Key, Keyspace};
use crate::rdb::error::{Error, Result};
use crate::rdb::format::opcode;

/// How much of a large value is held back. A small one is one record, and is always held whole.
const MAX_HELD: usize = 1 << 20;
/// Shorter than the minimum `repl-timeout`, which is a second.
const KEEPALIVE_PERIOD: Duration = Duration::from_millis(500);
/// An auxiliary field that means nothing. Readers ignore those that they do not know.
const KEEPALIVE: &[u8] = b"varvekv-keepalive";

/// Makes an export skip damaged keys instead of failing.
#[derive(Clone, Copy)]
pub struct Skipping<'a> {
    /// Set by the first export that meets damage. While it is set, large values are verified before they are written.
    pub has_met_damage: &'a AtomicBool,
    /// Called for each key that is skipped, with an error that names it.
    pub report: &'a dyn Fn(&Error),
}

pub struct Skipper<'a> {
    skipping: Skipping<'a>,
    last_keepalive: Instant,
}

impl<'a> Skipper<'a> {
    pub fn new(skipping: Skipping<'a>) -> Skipper<'a> {
        Skipper { skipping, last_keepalive: Instant::now() }
    }

    /// Writes a key whole, or not at all if it is damaged.
    pub fn key(&mut self, writer: &mut Writer, keys: &mut Keyspace, key: Key, found: Found) -> Result<()> {
        let must_verify = found.is_large() && self.skipping.has_met_damage.load(Relaxed);
        let verified = if must_verify { self.verify(writer, keys, key, found) } else { Ok(()) };
        writer.sink.hold(if found.is_large() { MAX_HELD } else { usize::MAX });
        match verified.and_then(|()| writer.key(keys, key, found)) {
            Err(error) if error.is_stored_damage() => {
                self.skipping.has_met_damage.store(true, Relaxed);
                if !writer.sink.discard_held() {
                    return Err(error);
                }
                (self.skipping.report)(&error);
                Ok(())
            }
            written => written,
        }
    }

    /// Reads a whole value to check it. That may take longer than a replica waits for a byte, so keepalives are written
    /// meanwhile.
    fn verify(&mut self, writer: &mut Writer, keys: &mut Keyspace, key: Key, found: Found) -> Result<()> {
        let mut watch = |done, total| {
            if self.last_keepalive.elapsed() >= KEEPALIVE_PERIOD {
                writer.sink.byte(opcode::AUX).string(KEEPALIVE).string(&[]).flush()?;
                self.last_keepalive = Instant::now();
            }
            (writer.watch)(done, total)
        };
        let mut nowhere = io::sink();
        let sink = Sink::new(&mut nowhere, false);
        Writer { sink, version: writer.version, watch: &mut watch, progress: writer.progress }.key(keys, key, found)
    }
}
