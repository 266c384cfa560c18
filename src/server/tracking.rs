//! CLIENT TRACKING: remembers who has read what, and tells them when it changes.
//!
//! The table is bounded. A key that has to make room is reported as changed, so that no client keeps what the server
//! has forgotten. A client's share is freed when it leaves or turns tracking off.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use indexmap::IndexMap;
use smallvec::SmallVec;

use super::hub::Hub;
use crate::command::{ClientId, Tracking};
use crate::resp::Reply;

/// About what a key in the table costs beside its bytes, and what each of its readers does.
const KEY_COST: usize = 96;
const READER_COST: usize = 40;

#[derive(Default)]
pub struct Tracker {
    clients: foldhash::HashMap<ClientId, Tracked>,
    /// Databases are not told apart.
    readers: IndexMap<Rc<[u8]>, SmallVec<[ClientId; 2]>, foldhash::fast::RandomState>,
    items: usize,
    bytes: usize,
    broadcasts: BTreeMap<Vec<u8>, Broadcast>,
    has_broadcasts_due: bool,
}

struct Tracked {
    options: Tracking,
    keys: foldhash::HashSet<Rc<[u8]>>,
    is_redirect_broken: bool,
}

#[derive(Default)]
struct Broadcast {
    clients: BTreeSet<ClientId>,
    /// The keys that have changed in this turn, each with its writer if it had just one.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
}

impl Tracker {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty()
    }

    /// Clients, keys, pairs of a key and a reader, and prefixes.
    pub fn counts(&self) -> [usize; 4] {
        [self.clients.len(), self.readers.len(), self.items, self.broadcasts.len()]
    }

    pub fn is_redirect_broken(&self, client: ClientId) -> bool {
        self.clients.get(&client).is_some_and(|tracked| tracked.is_redirect_broken)
    }

    /// Starts tracking for a client, or changes its options.
    pub fn start(&mut self, client: ClientId, options: &Tracking) {
        for prefix in &options.prefixes {
            self.broadcasts.entry(prefix.clone()).or_default().clients.insert(client);
        }
        let keys = self.clients.remove(&client).map(|earlier| earlier.keys).unwrap_or_default();
        self.clients.insert(client, Tracked { options: options.clone(), keys, is_redirect_broken: false });
    }

    pub fn stop(&mut self, client: ClientId) {
        let Some(tracked) = self.clients.remove(&client) else { return };
        for prefix in &tracked.options.prefixes {
            if self.broadcasts.get_mut(prefix).is_some_and(|all| all.clients.remove(&client) && all.clients.is_empty())
            {
                self.broadcasts.remove(prefix);
            }
        }
        for key in tracked.keys {
            let Some(readers) = self.readers.get_mut(&key) else { continue };
            readers.retain(|reader| *reader != client);
            self.items -= 1;
            if readers.is_empty() {
                self.take(&key);
            }
        }
        if self.readers.len() < self.readers.capacity() / 4 {
            self.readers.shrink_to_fit();
        }
    }

    pub fn remember(&mut self, client: ClientId, key: &[u8]) {
        let Some(tracked) = self.clients.get_mut(&client).filter(|tracked| !tracked.keys.contains(key)) else { return };
        let shared = self.readers.get_key_value(key).map(|(shared, _)| shared.clone()).unwrap_or_else(|| {
            self.bytes += KEY_COST + key.len();
            key.into()
        });
        self.readers.entry(shared.clone()).or_default().push(client);
        tracked.keys.insert(shared);
        self.items += 1;
    }

    /// Forgets a key, and returns its readers.
    fn take(&mut self, key: &[u8]) -> SmallVec<[ClientId; 2]> {
        let Some(readers) = self.readers.swap_remove(key) else { return SmallVec::new() };
        self.items -= readers.len();
        self.bytes = self.bytes - KEY_COST - key.len();
        for reader in &readers {
            if let Some(tracked) = self.clients.get_mut(reader) {
                tracked.keys.remove(key);
            }
        }
        readers
    }

    fn minds(&self, client: ClientId, writer: Option<ClientId>) -> bool {
        writer != Some(client) || self.clients.get(&client).is_some_and(|tracked| !tracked.options.skips_own_writes)
    }
}

impl Hub {
    /// `writer` is the client whose command has changed the key, if one has.
    pub fn invalidate(&mut self, key: &[u8], writer: Option<ClientId>) {
        for (_, broadcast) in self.tracker.broadcasts.iter_mut().filter(|(prefix, _)| key.starts_with(prefix)) {
            broadcast
                .changed
                .entry(key.to_vec())
                .and_modify(|only| *only = only.filter(|_| *only == writer))
                .or_insert(writer);
            self.tracker.has_broadcasts_due = true;
        }
        self.tell_readers(key, writer);
    }

    fn tell_readers(&mut self, key: &[u8], writer: Option<ClientId>) {
        for reader in self.tracker.take(key) {
            if self.tracker.minds(reader, writer) {
                self.tell(reader, Some(&[key]));
            }
        }
    }

    /// For a flush or a swap of databases.
    pub fn invalidate_all(&mut self) {
        let tracker = &mut self.tracker;
        (tracker.readers, tracker.items, tracker.bytes) = Default::default();
        for tracked in tracker.clients.values_mut() {
            tracked.keys = Default::default();
        }
        for client in tracker.clients.keys().copied().collect::<Vec<_>>() {
            self.tell(client, None);
        }
    }

    /// Sends the turn's broadcasts, and brings the table back within its bounds.
    pub fn end_tracking_turn(&mut self, max_bytes: usize) {
        if std::mem::take(&mut self.tracker.has_broadcasts_due) {
            let due = self.tracker.broadcasts.values_mut().filter(|broadcast| !broadcast.changed.is_empty());
            let due: Vec<_> = due.map(|all| (all.clients.clone(), std::mem::take(&mut all.changed))).collect();
            for (client, changed) in
                due.iter().flat_map(|(clients, changed)| clients.iter().map(move |&client| (client, changed)))
            {
                let minded = changed.iter().filter(|(_, writer)| self.tracker.minds(client, **writer));
                let keys: Vec<_> = minded.map(|(key, _)| &key[..]).collect();
                if !keys.is_empty() {
                    self.tell(client, Some(&keys));
                }
            }
        }
        let max_keys = Some(self.config.tracking_table_max_keys).filter(|&max| max > 0).unwrap_or(usize::MAX);
        while self.tracker.readers.len() > max_keys || self.tracker.bytes + self.tracker.items * READER_COST > max_bytes
        {
            let Some(key) =
                fastrand::choice(0..self.tracker.readers.len()).and_then(|at| self.tracker.readers.get_index(at))
            else {
                break;
            };
            self.tell_readers(&key.0.clone(), None);
        }
    }

    /// `None` stands for every key.
    fn tell(&mut self, client: ClientId, keys: Option<&[&[u8]]>) {
        let Some(tracked) = self.tracker.clients.get_mut(&client) else { return };
        let redirect = tracked.options.redirect;
        if let Some(gone) = redirect.filter(|target| !self.slots.contains_key(target)) {
            tracked.is_redirect_broken = true;
            return self.deliver(client, |reply| {
                if reply.is_resp3() {
                    reply.push(2);
                    reply.bulk("tracking-redir-broken");
                    reply.int(gone.0);
                }
            });
        }
        self.deliver(redirect.unwrap_or(client), |reply: &mut Reply| {
            // RESP2 has no pushes, so there the news goes to another connection, as a message on a channel.
            let heading: &[&str] = match (reply.is_resp3(), redirect) {
                (true, _) => &["invalidate"],
                (false, Some(_)) => &["message", "__redis__:invalidate"],
                (false, None) => return,
            };
            reply.push(heading.len() + 1);
            for word in heading {
                reply.bulk(word);
            }
            match keys {
                Some(keys) => reply.bulks(keys),
                None => reply.null(),
            }
        });
    }
}
