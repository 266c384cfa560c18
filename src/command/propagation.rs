//! Propagation: what replicas are told of a command.
//!
//! A command that has changed something is propagated as it came. If it would not come out the same on another server
//! or at another time, its handler propagates other commands that would. Those are sent only if the statement stands.

use super::args::Args;
use super::context::Context;
use super::error::Result;
use super::table::Command;
use crate::keyspace::stream::Id;
use crate::keyspace::{Deadline, Key};
use crate::number::format_double;
use crate::resp::Reply;

/// How many elements go into one propagated command, so that a replica needs no more memory than that.
pub const BATCH: usize = 1024;

/// One or more arguments of a propagated command. Nothing is formatted unless there are replicas.
pub trait Words {
    fn count(&self) -> usize {
        1
    }

    fn write(&self, request: &mut Reply);
}

macro_rules! words {
    ($($kind:ty),+ => |$value:ident| $text:expr) => {
        $(impl Words for $kind {
            fn write(&self, request: &mut Reply) {
                let $value = self;
                request.bulk($text);
            }
        })+
    };
}

words!(&str, &[u8], Vec<u8> => |text| text);
words!(u64, i64, usize => |number| itoa::Buffer::new().format(*number));
words!(Deadline => |deadline| itoa::Buffer::new().format(deadline.0));
words!(Key<'_> => |key| key.name);
words!(Id => |id| format!("{}-{}", id.ms, id.seq));

/// A member and its score, in the order that ZADD takes them.
impl Words for (Vec<u8>, f64) {
    fn count(&self) -> usize {
        2
    }

    fn write(&self, request: &mut Reply) {
        request.bulk(format_double(self.1));
        request.bulk(&self.0);
    }
}

/// Any number of arguments.
pub struct Each<'a, T>(pub &'a [T]);

impl<T: Words> Words for Each<'_, T> {
    fn count(&self) -> usize {
        self.0.iter().map(T::count).sum()
    }

    fn write(&self, request: &mut Reply) {
        for words in self.0 {
            words.write(request);
        }
    }
}

impl<T: Words> Words for Option<T> {
    fn count(&self) -> usize {
        Each(self.as_slice()).count()
    }

    fn write(&self, request: &mut Reply) {
        Each(self.as_slice()).write(request);
    }
}

impl Context<'_> {
    #[inline]
    pub fn is_propagating(&self) -> bool {
        self.keys.changes.is_propagating && !self.session.skips_propagation
    }

    /// Has replicas run this in the session's database, in place of the request.
    #[inline]
    pub fn propagate(&mut self, words: &[&dyn Words]) {
        if self.is_propagating() {
            self.encode_propagated(words);
        }
    }

    /// Deletes a key if it exists, and propagates a DEL in place of the request.
    pub fn delete_and_propagate(&mut self, key: Key) -> Result<()> {
        if self.keys.delete(key)? {
            self.propagate(&[&"DEL", &key]);
        }
        Ok(())
    }

    /// Propagates the contents of a key that the command has filled anew with elements that another server might pick
    /// or order otherwise.
    pub fn propagate_as_stored<T: Words>(&mut self, key: Key, adder: &str, elements: &[T]) {
        if self.keys.changes.has_own_writes() {
            self.propagate(&[&"DEL", &key]);
            for batch in elements.chunks(BATCH) {
                self.propagate(&[&adder, &key, &Each(batch)]);
            }
        }
    }

    #[inline(never)]
    fn encode_propagated(&mut self, words: &[&dyn Words]) {
        self.keys.changes.add_propagated(self.session.db, |bytes| {
            let mut request = Reply { bytes: std::mem::take(bytes), ..Reply::default() };
            request.array(words.iter().map(|words| words.count()).sum());
            for words in words {
                words.write(&mut request);
            }
            *bytes = request.bytes;
        });
    }

    /// Keeps a command's statement, and propagates the request unless its handler has propagated something else.
    #[inline]
    pub fn finish_command(&mut self, command: &Command, args: Args) {
        if !self.keys.changes.has_own_writes() {
            return self.finish_statement();
        }
        let is_sent =
            self.keys.changes.has_propagated_nothing() && self.is_propagating() && command.is_propagated_verbatim();
        self.session.last_write = self.keys.last_write();
        self.finish_statement();
        if is_sent {
            self.state.replication.stream.add(self.session.db, args);
        }
    }
}
