//! CLIENT TRACKING: remembers who has read what, and tells them when it changes.
//!
//! The table is bounded. A key that has to make room is reported as changed, so that no client keeps what the server
//! has forgotten. A client's share is freed when it leaves or turns tracking off.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use indexmap::IndexMap;
use smallvec::SmallVec;

use super::{ClientId, Delivery, Recipients};
use crate::resp::Reply;

/// About what a key in the table costs beside its bytes, and what each of its readers does.
const KEY_COST: usize = 96;
const READER_COST: usize = 40;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TrackingMode {
    /// Every key that the client reads.
    #[default]
    Reads,
    /// Only the reads that follow CLIENT CACHING YES.
    OptIn,
    /// All reads but those that follow CLIENT CACHING NO.
    OptOut,
    /// Every key under some prefixes, read or not.
    Broadcast,
}

#[derive(Clone, Debug, Default)]
pub struct TrackingOptions {
    pub mode: TrackingMode,
    pub redirect: Option<ClientId>,
    pub skips_own_writes: bool,
    pub prefixes: BTreeSet<Vec<u8>>,
    /// CLIENT CACHING has made the next command, or transaction, an exception to the mode.
    pub has_exception: bool,
}

#[derive(Default)]
pub struct Tracker {
    clients: foldhash::HashMap<ClientId, Tracked>,
    /// Databases are not told apart.
    readers: IndexMap<Rc<[u8]>, Readers, foldhash::fast::RandomState>,
    items: usize,
    bytes: usize,
    broadcasts: BTreeMap<Vec<u8>, Broadcast>,
    has_broadcasts_due: bool,
    /// While a transaction is open: the earlier readers of each key that it has added to the table or invalidated.
    before_transaction: Option<foldhash::HashMap<Box<[u8]>, Readers>>,
}

type Readers = SmallVec<[ClientId; 2]>;
/// Keys that have changed, each with its writer if it had just one.
type Changed = BTreeMap<Vec<u8>, Option<ClientId>>;

fn note_change(changed: &mut Changed, key: Vec<u8>, writer: Option<ClientId>) {
    let only_writer = changed.entry(key).or_insert(writer);
    if *only_writer != writer {
        *only_writer = None;
    }
}

struct Tracked {
    options: TrackingOptions,
    keys: foldhash::HashSet<Rc<[u8]>>,
    is_redirect_broken: bool,
}

#[derive(Default)]
struct Broadcast {
    clients: BTreeSet<ClientId>,
    /// The changes of this turn, and apart from them those of the open transaction.
    changed: Changed,
    changed_in_transaction: Changed,
}

impl Tracker {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty()
    }

    pub fn client_count(&self) -> usize {
        self.clients.len()
    }

    pub fn key_count(&self) -> usize {
        self.readers.len()
    }

    /// The number of pairs of a key and a reader.
    pub fn item_count(&self) -> usize {
        self.items
    }

    pub fn prefix_count(&self) -> usize {
        self.broadcasts.len()
    }

    pub fn is_redirect_broken(&self, client: ClientId) -> bool {
        self.clients.get(&client).is_some_and(|tracked| tracked.is_redirect_broken)
    }

    /// Starts tracking for a client, or changes its options.
    pub fn start(&mut self, client: ClientId, options: &TrackingOptions) {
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

    pub(super) fn begin_transaction(&mut self) {
        self.before_transaction = (!self.is_empty()).then(Default::default);
    }

    /// Unless the transaction `stands`, its invalidations are taken back, so their keys must be tracked again.
    pub(super) fn end_transaction(&mut self, stands: bool) {
        let Some(before) = self.before_transaction.take() else { return };
        for broadcast in self.broadcasts.values_mut() {
            for (key, writer) in std::mem::take(&mut broadcast.changed_in_transaction) {
                if stands {
                    note_change(&mut broadcast.changed, key, writer);
                }
            }
        }
        if stands {
            return;
        }
        for (key, readers) in before {
            self.take(&key);
            for reader in readers {
                self.remember(reader, &key);
            }
        }
    }

    /// Notes a key's readers for a rollback, before they are changed.
    fn save_readers(&mut self, key: &[u8]) {
        if let Some(before) = self.before_transaction.as_mut().filter(|before| !before.contains_key(key)) {
            before.insert(key.into(), self.readers.get(key).cloned().unwrap_or_default());
        }
    }

    pub fn remember(&mut self, client: ClientId, key: &[u8]) {
        self.save_readers(key);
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
    fn take(&mut self, key: &[u8]) -> Readers {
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

    /// Returns true if `client` is to hear of a change that `writer` has made.
    fn minds(&self, client: ClientId, writer: Option<ClientId>) -> bool {
        writer != Some(client) || self.clients.get(&client).is_some_and(|tracked| !tracked.options.skips_own_writes)
    }

    /// `writer` is the client whose command has changed the key, if one has.
    pub(super) fn invalidate(&mut self, key: &[u8], writer: Option<ClientId>, recipients: &mut dyn Recipients) {
        for (_, broadcast) in self.broadcasts.iter_mut().filter(|(prefix, _)| key.starts_with(prefix)) {
            let changed = match self.before_transaction {
                Some(_) => &mut broadcast.changed_in_transaction,
                None => &mut broadcast.changed,
            };
            note_change(changed, key.to_vec(), writer);
            self.has_broadcasts_due = true;
        }
        self.tell_readers(key, writer, recipients);
    }

    fn tell_readers(&mut self, key: &[u8], writer: Option<ClientId>, recipients: &mut dyn Recipients) {
        if self.before_transaction.is_some() && self.readers.contains_key(key) {
            self.save_readers(key);
        }
        for reader in self.take(key) {
            if self.minds(reader, writer) {
                self.tell(reader, Some(&[key]), recipients);
            }
        }
    }

    /// Called after a flush or a swap of databases.
    pub(super) fn invalidate_all(&mut self, recipients: &mut dyn Recipients) {
        let readers = std::mem::take(&mut self.readers);
        if let Some(before) = &mut self.before_transaction {
            for (key, readers) in readers {
                before.entry(Box::from(&*key)).or_insert(readers);
            }
        }
        self.items = 0;
        self.bytes = 0;
        for tracked in self.clients.values_mut() {
            tracked.keys = Default::default();
        }
        for client in self.clients.keys().copied().collect::<Vec<_>>() {
            self.tell(client, None, recipients);
        }
    }

    /// Sends the turn's broadcasts, and brings the table back within its bounds. A `max_keys` of 0 is no bound.
    pub fn end_turn(&mut self, max_keys: usize, max_bytes: usize, recipients: &mut dyn Recipients) {
        if std::mem::take(&mut self.has_broadcasts_due) {
            self.send_broadcasts(recipients);
        }
        while max_keys > 0 && self.readers.len() > max_keys || self.bytes + self.items * READER_COST > max_bytes {
            let Some((key, _)) = fastrand::choice(0..self.readers.len()).and_then(|at| self.readers.get_index(at))
            else {
                break;
            };
            self.tell_readers(&key.clone(), None, recipients);
        }
    }

    fn send_broadcasts(&mut self, recipients: &mut dyn Recipients) {
        let due = self.broadcasts.values_mut().filter(|broadcast| !broadcast.changed.is_empty());
        let due: Vec<_> = due.map(|all| (all.clients.clone(), std::mem::take(&mut all.changed))).collect();
        for (clients, changed) in due {
            for client in clients {
                let minded = changed.iter().filter(|(_, writer)| self.minds(client, **writer));
                let keys: Vec<_> = minded.map(|(key, _)| &key[..]).collect();
                if !keys.is_empty() {
                    self.tell(client, Some(&keys), recipients);
                }
            }
        }
    }

    /// Sends an invalidation. `None` stands for every key.
    fn tell(&mut self, client: ClientId, keys: Option<&[&[u8]]>, recipients: &mut dyn Recipients) {
        let Some(tracked) = self.clients.get_mut(&client) else { return };
        let redirect = tracked.options.redirect;
        if let Some(gone) = redirect.filter(|&target| !recipients.is_connected(target)) {
            tracked.is_redirect_broken = true;
            return recipients.deliver(client, Delivery::Final, &|reply| {
                if reply.is_resp3() {
                    reply.push(2);
                    reply.bulk("tracking-redir-broken");
                    reply.int(gone.0);
                }
            });
        }
        // An invalidation may be taken back only if its key is then tracked again.
        let delivery = if self.before_transaction.is_some() { Delivery::Retractable } else { Delivery::Final };
        recipients.deliver(redirect.unwrap_or(client), delivery, &|reply: &mut Reply| {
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
