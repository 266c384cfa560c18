//! What a client is sent without having asked: published messages, notifications and invalidations.

use super::connection::Connection;
use super::hub::{Hub, Slot};
use super::output::Dependency;
use super::waiters::Waiters;
use crate::command::{ClientId, Link, Topic};
use crate::glob;
use crate::keyspace::Key;
use crate::resp::{Protocol, Reply};

#[derive(Default)]
pub struct Messages {
    /// By [`Topic`].
    pub subscribers: [Waiters; 3],
    /// Where messages have been added to other clients' output since the last request ended.
    unsealed: Vec<(Slot, usize)>,
    /// Messages for clients whose commands are running, in each protocol. They follow the reply.
    own: Vec<OwnMessage>,
    /// What has been added to other clients' output during the open transaction, if there is one.
    in_transaction: Option<Vec<Delivery>>,
    /// Some of it has been sent.
    has_released: bool,
}

struct OwnMessage {
    client: ClientId,
    written: [Vec<u8>; 2],
    /// It goes if the open transaction is rolled back.
    is_retractable: bool,
}

struct Delivery {
    client: ClientId,
    len: usize,
    is_retractable: bool,
}

impl Messages {
    pub fn begin_transaction(&mut self) {
        self.in_transaction = Some(Vec::new());
        self.has_released = false;
    }

    /// Lets what the open transaction has published so far be sent.
    pub fn release(&mut self) {
        if let Some(deliveries) = &mut self.in_transaction {
            self.has_released |= deliveries.drain(..).any(|delivery| delivery.is_retractable);
        }
    }

    pub fn can_retract(&self) -> bool {
        !self.has_released
    }

    pub fn end_transaction(&mut self) {
        self.in_transaction = None;
        for own in &mut self.own {
            own.is_retractable = false;
        }
    }

    /// The clients whose output ends in messages that may yet be taken back. Nothing else may be added to it.
    pub fn unsettled_clients(&self) -> foldhash::HashSet<ClientId> {
        self.in_transaction.iter().flatten().map(|delivery| delivery.client).collect()
    }
}

/// Any other client would take a message for the reply to its next request.
fn takes_messages(connection: &Connection) -> bool {
    let session = &connection.session;
    connection.output.reply.is_resp3() && session.link == Link::Client || session.is_subscribed() || session.is_monitor
}

impl Hub {
    /// For an invalidation. It is sent even if the write is rolled back, since the key is no longer tracked.
    pub fn deliver(&mut self, client: ClientId, write: impl Fn(&mut Reply)) {
        self.deliver_as(client, false, write);
    }

    pub fn deliver_retractably(&mut self, client: ClientId, write: impl Fn(&mut Reply)) {
        self.deliver_as(client, self.messages.in_transaction.is_some(), write);
    }

    /// Takes back what a transaction that has been rolled back has published.
    pub fn retract_messages(&mut self) {
        self.messages.own.retain(|own| !own.is_retractable);
        let mut deliveries = self.messages.in_transaction.take().unwrap_or_default();
        deliveries.sort_by_key(|delivery| delivery.client);
        let mut retracted = foldhash::HashMap::default();
        for run in deliveries.chunk_by(|first, second| first.client == second.client) {
            let Some(&slot) = self.slots.get(&run[0].client) else { continue };
            let len = run.iter().map(|delivery| delivery.len).sum();
            let Some(output) = self.get(slot).map(|connection| &mut connection.output) else { continue };
            let Some(taken) = output.take_back(len) else { continue };
            retracted.insert(slot, output.end());
            let mut rest = &taken[..];
            for delivery in run {
                let message;
                (message, rest) = rest.split_at(delivery.len);
                if !delivery.is_retractable {
                    output.reply.bytes.extend_from_slice(message);
                }
            }
        }
        self.messages.unsealed.retain(|(slot, start)| retracted.get(slot).is_none_or(|end| start < end));
        self.messages.unsealed.extend(retracted);
    }

    fn deliver_as(&mut self, client: ClientId, is_retractable: bool, write: impl Fn(&mut Reply)) {
        let Some(&slot) = self.slots.get(&client) else { return };
        let Some(connection) = self.get(slot) else {
            let written = [Protocol::Resp2, Protocol::Resp3].map(|protocol| {
                let mut reply = Reply::new(protocol);
                write(&mut reply);
                reply.bytes
            });
            return self.messages.own.push(OwnMessage { client, written, is_retractable });
        };
        if takes_messages(connection) {
            let start = connection.output.end();
            write(&mut connection.output.reply);
            let len = connection.output.end() - start;
            if !self.close_if_overfull(slot) {
                self.messages.unsealed.push((slot, start));
                if let Some(deliveries) = &mut self.messages.in_transaction {
                    deliveries.push(Delivery { client, len, is_retractable });
                }
            }
        }
    }

    /// Gives the running client the messages that have come while it was out of its place.
    #[inline]
    pub fn deliver_own(&mut self, connection: &mut Connection, on: Dependency) {
        if !self.messages.own.is_empty() {
            let start = connection.output.end();
            let is_taken = takes_messages(connection);
            let own = self.messages.own.extract_if(.., |own| own.client == connection.session.id);
            let reply = &mut connection.output.reply;
            for own in own.filter(|_| is_taken) {
                reply.bytes.extend_from_slice(&own.written[reply.protocol as usize]);
            }
            connection.output.seal(start, false, on);
        }
    }

    #[inline]
    pub fn has_unsealed_messages(&self) -> bool {
        !self.messages.unsealed.is_empty()
    }

    /// A message may tell of any write before it, so it waits for all of them.
    pub fn seal_messages(&mut self, on: Dependency) {
        for (slot, start) in std::mem::take(&mut self.messages.unsealed) {
            if let Some(connection) = self.get(slot) {
                connection.output.seal(start, false, on);
            }
            self.mark_sending(slot);
        }
    }

    /// Returns the number of deliveries.
    pub fn broadcast(&mut self, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        let subscribers = &self.messages.subscribers;
        let kind = if topic == Topic::Shard { "smessage" } else { "message" };
        let patterns = &subscribers[Topic::Pattern as usize];
        let matching = patterns.names().filter(|pattern| topic == Topic::Channel && glob::matches(pattern, channel));
        let matching: Vec<(Vec<u8>, Vec<_>)> =
            matching.map(|pattern| (pattern.to_vec(), patterns.clients(pattern).collect())).collect();
        let direct: Vec<_> = subscribers[topic as usize].clients(channel).collect();
        self.deliver_to_all(&direct, &[kind.as_bytes(), channel, message]);
        for (pattern, clients) in &matching {
            self.deliver_to_all(clients, &[b"pmessage", pattern, channel, message]);
        }
        direct.len() + matching.iter().map(|(_, clients)| clients.len()).sum::<usize>()
    }

    fn deliver_to_all(&mut self, clients: &[ClientId], parts: &[&[u8]]) {
        for &client in clients {
            self.deliver_retractably(client, |reply| {
                reply.push(parts.len());
                for part in parts {
                    reply.bulk(part);
                }
            });
        }
    }

    pub fn notify(&mut self, key: Key, event: &str) {
        let db = key.db.0;
        let wanted = self.config.notifications;
        if wanted.keyspace {
            self.broadcast(
                Topic::Channel,
                &[format!("__keyspace@{db}__:").as_bytes(), key.name].concat(),
                event.as_bytes(),
            );
        }
        if wanted.keyevent {
            self.broadcast(Topic::Channel, format!("__keyevent@{db}__:{event}").as_bytes(), key.name);
        }
    }
}
