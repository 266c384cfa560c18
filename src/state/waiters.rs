//! Which clients are interested in a name. WATCH, blocking and subscriptions each keep such a list.

use std::collections::BTreeMap;

use super::ClientId;
use crate::keyspace::{Db, Key};

/// Places a client in a queue: the lower, the earlier it came.
pub type Ticket = u64;

/// For each name, its clients in the order in which they came.
#[derive(Default)]
pub struct Waiters {
    queues: foldhash::HashMap<Box<[u8]>, Queue>,
    next_ticket: Ticket,
}

#[derive(Default)]
struct Queue {
    in_order: BTreeMap<Ticket, ClientId>,
    tickets: BTreeMap<ClientId, Ticket>,
}

impl Waiters {
    /// How many names have clients.
    pub fn len(&self) -> usize {
        self.queues.len()
    }

    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.queues.keys().map(|name| &**name)
    }

    pub fn count(&self, name: &[u8]) -> usize {
        self.queues.get(name).map_or(0, |queue| queue.in_order.len())
    }

    /// The clients of `name`, from the one with the ticket `from` on.
    pub fn from(&self, name: &[u8], from: Ticket) -> impl Iterator<Item = (Ticket, ClientId)> {
        self.queues
            .get(name)
            .into_iter()
            .flat_map(move |queue| queue.in_order.range(from..))
            .map(|(&ticket, &id)| (ticket, id))
    }

    pub fn clients(&self, name: &[u8]) -> impl Iterator<Item = ClientId> {
        self.from(name, 0).map(|(_, id)| id)
    }

    /// Returns true if the client is new to the name.
    pub fn add(&mut self, name: &[u8], client: ClientId) -> bool {
        let queue = self.queues.entry(name.into()).or_default();
        let is_new = !queue.tickets.contains_key(&client);
        if is_new {
            queue.tickets.insert(client, self.next_ticket);
            queue.in_order.insert(self.next_ticket, client);
            self.next_ticket += 1;
        }
        is_new
    }

    pub fn remove(&mut self, name: &[u8], client: ClientId) {
        let Some(queue) = self.queues.get_mut(name) else { return };
        queue.tickets.remove(&client).and_then(|ticket| queue.in_order.remove(&ticket));
        if queue.tickets.is_empty() {
            self.queues.remove(name);
        }
    }
}

/// [`Waiters`] for each database that has any.
#[derive(Default)]
pub struct KeyWaiters(foldhash::HashMap<Db, Waiters>);

impl KeyWaiters {
    pub fn len(&self) -> usize {
        self.0.values().map(Waiters::len).sum()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, db: Db) -> Option<&Waiters> {
        self.0.get(&db)
    }

    /// The keys of the databases that `is_chosen` picks.
    pub fn keys(&self, is_chosen: impl Fn(Db) -> bool) -> impl Iterator<Item = Key<'_>> {
        let chosen = self.0.iter().filter(move |(db, _)| is_chosen(**db));
        chosen.flat_map(|(&db, waiters)| waiters.names().map(move |name| Key { db, name }))
    }

    pub fn clients(&self, key: Key) -> impl Iterator<Item = ClientId> {
        self.of(key.db).into_iter().flat_map(move |waiters| waiters.clients(key.name))
    }

    pub fn add(&mut self, key: Key, client: ClientId) -> bool {
        self.0.entry(key.db).or_default().add(key.name, client)
    }

    pub fn remove(&mut self, key: Key, client: ClientId) {
        if let Some(waiters) = self.0.get_mut(&key.db) {
            waiters.remove(key.name, client);
        }
        self.0.retain(|_, waiters| !waiters.is_empty());
    }
}
