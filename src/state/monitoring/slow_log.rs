//! The slow log.

use std::collections::VecDeque;
use std::time::Duration;

use crate::keyspace::unix_millis;
use crate::state::Endpoint;

const MAX_ARGS: usize = 32;
const MAX_ARG_LEN: usize = 128;

#[derive(Default)]
pub struct SlowLog {
    /// The newest is first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

pub struct Entry {
    pub id: u64,
    pub unix_seconds: u64,
    pub took: Duration,
    pub args: Vec<Vec<u8>>,
    pub peer: Endpoint,
    pub client_name: String,
}

/// An entry that is not in the log yet, and so has no id.
pub struct SlowCall(Entry);

impl SlowCall {
    /// Makes a shortened copy of a request.
    pub fn new(args: &[&[u8]], took: Duration, peer: &Endpoint, client_name: &str) -> SlowCall {
        let shorten = |arg: &&[u8]| match arg.split_at_checked(MAX_ARG_LEN) {
            Some((kept, rest @ [_, ..])) => [kept, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            _ => arg.to_vec(),
        };
        let (kept, rest) = args.split_at(if args.len() > MAX_ARGS { MAX_ARGS - 1 } else { args.len() });
        let more = (!rest.is_empty()).then(|| format!("... ({} more arguments)", rest.len()).into_bytes());
        SlowCall(Entry {
            id: 0,
            unix_seconds: unix_millis() / 1000,
            took,
            args: kept.iter().map(shorten).chain(more).collect(),
            peer: peer.clone(),
            client_name: client_name.to_owned(),
        })
    }
}

impl SlowLog {
    /// Adds an entry, and keeps the latest `max_len`.
    pub fn add(&mut self, SlowCall(entry): SlowCall, max_len: usize) {
        self.entries.push_front(Entry { id: self.next_id, ..entry });
        self.next_id += 1;
        self.entries.truncate(max_len);
    }

    /// The newest is first.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.iter()
    }

    pub fn clear(&mut self) {
        self.entries.clear();
    }
}
