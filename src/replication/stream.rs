//! The replication stream: its replid, its offset, and the requests that are propagated into it.
//!
//! A *unit* is everything that one client request propagates. A unit of several requests is wrapped in MULTI and EXEC,
//! so that no replica ever exposes, or stops at, half of it.

use super::ReplId;
use super::backlog::Backlog;
use super::durable::DurableOffsets;
use crate::keyspace::{Db, ReplicationPosition};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

pub struct ReplicationStream {
    id: ReplId,
    /// The previous replid (Redis's replid2), and the offset up to which it is valid.
    previous: Option<(ReplId, u64)>,
    /// Whether the stream is being maintained. If not, the replid and offset do not describe the data, and no replica
    /// relies on them.
    is_kept: bool,
    /// The replid comes from an earlier run, which may have sent more under it than it stored. It is replaced only when
    /// necessary, so that a server which is restarted and then made a replica can do a partial resync.
    is_inherited: bool,
    pub backlog: Backlog,
    pub durable: DurableOffsets,
    /// The database that is selected at the end of the stream.
    db: Db,
    db_before_unit: Db,
    must_select: bool,
    unit: Unit,
}

#[derive(Clone, Copy)]
enum Unit {
    Empty,
    /// The open unit has one request (`Single`) or more (`Several`), and starts at this offset.
    Single(u64),
    Several(u64),
}

impl ReplicationStream {
    pub fn new(replication_position: Option<ReplicationPosition>) -> ReplicationStream {
        let ReplicationPosition { id, offset, db } =
            replication_position.unwrap_or(ReplicationPosition { id: ReplId::random().0, offset: 0, db: Db(0) });
        ReplicationStream {
            id: ReplId(id),
            previous: None,
            is_kept: replication_position.is_some(),
            is_inherited: replication_position.is_some(),
            backlog: Backlog::at(offset),
            durable: DurableOffsets::at(offset),
            db,
            db_before_unit: db,
            must_select: true,
            unit: Unit::Empty,
        }
    }

    pub fn id(&self) -> ReplId {
        self.id
    }

    pub fn previous(&self) -> Option<(ReplId, u64)> {
        self.previous
    }

    #[inline]
    pub fn is_kept(&self) -> bool {
        self.is_kept
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.backlog.end()
    }

    pub fn db(&self) -> Db {
        self.db
    }

    #[inline]
    pub fn replication_position(&self) -> Option<ReplicationPosition> {
        self.is_kept.then(|| ReplicationPosition { id: self.id.0, offset: self.offset(), db: self.db })
    }

    /// Switches to a new replid. Replicas that have the previous one can still do a partial resync.
    pub fn rename(&mut self, id: ReplId) {
        self.previous = self.is_kept.then_some((self.id, self.offset()));
        self.id = id;
        self.is_inherited = false;
        self.must_select = true;
    }

    /// Takes a new replid unless this run already owns the current one. Must be called before anything is appended to
    /// the stream or promised to a replica.
    #[inline]
    pub fn claim(&mut self) {
        if self.is_inherited || !self.is_kept {
            self.rename(ReplId::random());
            self.is_kept = true;
        }
    }

    /// Discards the stream and its replid, so that no replica can do a partial resync from any part of it.
    pub fn abandon(&mut self) {
        let offset = self.offset();
        *self = ReplicationStream {
            backlog: Backlog::at(offset),
            durable: DurableOffsets::at(offset),
            ..ReplicationStream::new(None)
        };
    }

    /// Truncates the stream to the logged offset, after writes have been lost.
    pub fn cut_to_logged(&mut self) {
        self.durable.cut();
        self.backlog.truncate(self.durable.logged);
        // The lost writes may be in the log after all, so new writes must not reuse their replid and offsets.
        self.is_inherited = self.is_kept;
    }

    /// Returns true if a replica at `offset` of replid `id` can do a partial resync.
    pub fn can_continue(&self, id: ReplId, offset: u64) -> bool {
        let is_same = id == self.id || self.previous.is_some_and(|previous| previous.0 == id && offset <= previous.1);
        self.is_kept && is_same && (self.backlog.start()..=self.offset()).contains(&offset)
    }

    /// Forces a SELECT before the next request. Called when a replica starts at this offset, with no database selected.
    pub fn select_again(&mut self) {
        self.must_select = true;
    }

    /// Appends a request to the open unit.
    #[inline]
    pub fn add(&mut self, db: Db, words: &[&[u8]]) {
        self.prepare(db);
        self.write(words);
    }

    pub fn add_encoded(&mut self, db: Db, request: &[u8]) {
        self.prepare(db);
        self.backlog.append(request);
    }

    /// Appends a request that changes no data, such as PUBLISH. It is skipped under an inherited replid: no replica is
    /// reading, and it is no reason to change the replid.
    pub fn add_message(&mut self, db: Db, words: &[&[u8]]) {
        if !self.is_inherited {
            self.add(db, words);
        }
    }

    /// Appends a control request for the replication link itself. No unit may be open.
    pub fn add_signal(&mut self, words: &[&[u8]]) {
        self.claim();
        self.write(words);
    }

    /// Closes the open unit. Returns true if it held any request.
    #[inline]
    pub fn end_unit(&mut self) -> bool {
        match std::mem::replace(&mut self.unit, Unit::Empty) {
            Unit::Empty => return false,
            Unit::Single(_) => {}
            Unit::Several(_) => self.backlog.append(EXEC),
        }
        true
    }

    /// Discards the open unit, whose writes have been rolled back.
    pub fn discard_unit(&mut self) {
        if let Unit::Single(start) | Unit::Several(start) = std::mem::replace(&mut self.unit, Unit::Empty) {
            self.backlog.truncate(start);
            self.db = self.db_before_unit;
            self.must_select = true;
        }
    }

    /// Appends a whole unit received from the primary, byte for byte. `db` is the database selected after it.
    pub fn relay(&mut self, unit: &[u8], db: Db) {
        self.backlog.append(unit);
        self.db = db;
    }

    #[inline]
    fn prepare(&mut self, db: Db) {
        self.claim();
        self.unit = match self.unit {
            Unit::Empty => {
                self.db_before_unit = self.db;
                Unit::Single(self.offset())
            }
            Unit::Single(start) => {
                self.backlog.insert(start, MULTI);
                Unit::Several(start)
            }
            Unit::Several(start) => {
                // A script may propagate without bound, so enforce the memory limit within the unit too.
                self.backlog.spill();
                Unit::Several(start)
            }
        };
        if self.must_select || self.db != db {
            self.db = db;
            self.must_select = false;
            self.write(&[b"SELECT", itoa::Buffer::new().format(db.0).as_bytes()]);
        }
    }

    fn write(&mut self, words: &[&[u8]]) {
        self.write_header(b"*", words.len());
        for word in words {
            self.write_header(b"\r\n$", word.len());
            self.backlog.append(b"\r\n");
            self.backlog.append(word);
        }
        self.backlog.append(b"\r\n");
    }

    #[inline]
    fn write_header(&mut self, kind: &[u8], number: usize) {
        self.backlog.append(kind);
        self.backlog.append(itoa::Buffer::new().format(number).as_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_from_an_earlier_run_is_renamed_before_it_grows() {
        let old = ReplId([b'a'; 40]);
        let mut stream = ReplicationStream::new(Some(ReplicationPosition { id: old.0, offset: 50, db: Db(0) }));
        stream.add_message(Db(0), &[b"PUBLISH", b"news", b"hello"]);
        assert_eq!((stream.id(), stream.offset(), stream.end_unit()), (old, 50, false));
        stream.add(Db(0), &[b"DEL", b"key"]);
        assert_eq!(stream.previous(), Some((old, 50)));
        let new = stream.id();
        let end = stream.offset();
        let asked = [(old, 49), (old, 50), (old, 51), (new, 51), (new, end), (new, end + 1), (ReplId::NONE, 50)];
        assert_eq!(asked.map(|(id, at)| stream.can_continue(id, at)), [false, true, false, true, true, false, false]);
        stream.abandon();
        stream.claim();
        assert!(!stream.can_continue(new, end));
    }
}
