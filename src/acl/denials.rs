//! What has been refused lately, for ACL LOG.

use std::collections::VecDeque;

/// A denial is counted into an entry that is like it, if that is among so many of the latest and no older than this.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MILLIS: u64 = 60_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

#[derive(PartialEq, Eq)]
pub struct Incident {
    pub reason: Reason,
    /// `toplevel`, `multi` or `lua`.
    pub context: &'static str,
    pub object: Vec<u8>,
    pub username: Vec<u8>,
}

pub struct Entry {
    pub id: u64,
    pub incident: Incident,
    pub count: u64,
    /// In milliseconds since the Unix epoch.
    pub created: u64,
    pub updated: u64,
    /// The latest client, as CLIENT LIST shows it.
    pub client: String,
}

#[derive(Default)]
pub struct Denials {
    /// The newest is first.
    pub entries: VecDeque<Entry>,
    /// Since the start, by [`Reason`].
    pub counts: [u64; 4],
    next_id: u64,
}

impl Denials {
    pub fn add(&mut self, incident: Incident, client: String, now: u64, max_len: usize) {
        self.counts[incident.reason as usize] += 1;
        let is_alike = |entry: &Entry| entry.incident == incident && entry.updated.abs_diff(now) <= GROUPED_MILLIS;
        let alike = self.entries.iter().take(GROUPED_ENTRIES).position(is_alike);
        let entry = match alike.and_then(|at| self.entries.remove(at)) {
            Some(entry) => Entry { count: entry.count + 1, updated: now, client, ..entry },
            None => {
                self.next_id += 1;
                Entry { id: self.next_id - 1, incident, count: 1, created: now, updated: now, client }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_len);
    }
}
