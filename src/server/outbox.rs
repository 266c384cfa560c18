//! Puts messages into clients' output: published messages, notifications, invalidations and the lines of MONITOR.
//!
//! A message may tell of any write before it, so it is *sealed*, held until those are acknowledged, when the request
//! that has caused it ends. One from a transaction that is rolled back is taken out again.

use super::connection::Connection;
use super::connections::{Connections, Handle};
use super::output::Dependency;
use crate::command::Link;
use crate::resp::{Protocol, Reply};
use crate::state::{ClientId, Delivery};

#[derive(Default)]
pub struct Outbox {
    /// Where messages have been added to other clients' output since the last request ended.
    unsealed: Vec<(Handle, usize)>,
    /// Messages for clients whose commands are running. They follow the reply.
    own: Vec<OwnMessage>,
    /// What has been added to other clients' output during the open transaction, if there is one.
    in_transaction: Option<Vec<Added>>,
    /// Some of the open transaction's messages have been sent.
    has_released: bool,
}

struct OwnMessage {
    client: ClientId,
    /// By [`Protocol`].
    written: [Vec<u8>; 2],
    /// The message is dropped if the open transaction is rolled back.
    is_retractable: bool,
}

struct Added {
    client: ClientId,
    len: usize,
    is_retractable: bool,
}

/// Any other client would take a message for the reply to its next request.
fn takes_messages(connection: &Connection) -> bool {
    let session = &connection.session;
    connection.output.reply.is_resp3() && session.link == Link::Client || session.is_subscribed() || session.is_monitor
}

impl Outbox {
    pub fn deliver(
        &mut self,
        connections: &mut Connections,
        client: ClientId,
        delivery: Delivery,
        write: &dyn Fn(&mut Reply),
    ) {
        let is_retractable = delivery == Delivery::Retractable && self.in_transaction.is_some();
        let Some(handle) = connections.handle_of(client) else { return };
        let Some(connection) = connections.get(handle) else {
            let written = [Protocol::Resp2, Protocol::Resp3].map(|protocol| {
                let mut reply = Reply::new(protocol);
                write(&mut reply);
                reply.bytes
            });
            return self.own.push(OwnMessage { client, written, is_retractable });
        };
        if takes_messages(connection) {
            let start = connection.output.end();
            write(&mut connection.output.reply);
            let len = connection.output.end() - start;
            if !connections.close_if_overfull(handle) {
                self.unsealed.push((handle, start));
                if let Some(added) = &mut self.in_transaction {
                    added.push(Added { client, len, is_retractable });
                }
            }
        }
    }

    /// Gives the running client the messages that have come while it was taken out of the table.
    #[inline]
    pub fn deliver_own(&mut self, connection: &mut Connection, on: Dependency) {
        if self.own.is_empty() {
            return;
        }
        let start = connection.output.end();
        let is_taken = takes_messages(connection);
        let reply = &mut connection.output.reply;
        for own in self.own.extract_if(.., |own| own.client == connection.session.id) {
            if is_taken {
                reply.bytes.extend_from_slice(&own.written[reply.protocol as usize]);
            }
        }
        connection.output.seal(start, false, on);
    }

    #[inline]
    pub fn has_unsealed(&self) -> bool {
        !self.unsealed.is_empty()
    }

    pub fn seal(&mut self, connections: &mut Connections, on: Dependency) {
        for (handle, start) in std::mem::take(&mut self.unsealed) {
            if let Some(connection) = connections.get(handle) {
                connection.output.seal(start, false, on);
            }
            connections.mark_sending(handle);
        }
    }

    pub fn begin_transaction(&mut self) {
        self.in_transaction = Some(Vec::new());
        self.has_released = false;
    }

    /// Lets what the open transaction has published so far be sent.
    pub fn release(&mut self) {
        if let Some(added) = &mut self.in_transaction {
            self.has_released |= added.drain(..).any(|message| message.is_retractable);
        }
    }

    pub fn can_retract(&self) -> bool {
        !self.has_released
    }

    /// The clients whose output ends in messages that may yet be taken back. Nothing else may be added to it.
    pub fn unsettled_clients(&self) -> foldhash::HashSet<ClientId> {
        self.in_transaction.iter().flatten().map(|message| message.client).collect()
    }

    /// Ends a transaction that stands.
    pub fn keep_transaction(&mut self) {
        self.in_transaction = None;
        for own in &mut self.own {
            own.is_retractable = false;
        }
    }

    /// Ends a transaction that has been rolled back, and takes back what it has published.
    pub fn retract_transaction(&mut self, connections: &mut Connections) {
        self.own.retain(|own| !own.is_retractable);
        let mut added = self.in_transaction.take().unwrap_or_default();
        added.sort_by_key(|message| message.client);
        let mut retracted = foldhash::HashMap::default();
        for run in added.chunk_by(|first, second| first.client == second.client) {
            let Some(handle) = connections.handle_of(run[0].client) else { continue };
            let len = run.iter().map(|message| message.len).sum();
            let Some(output) = connections.get(handle).map(|connection| &mut connection.output) else { continue };
            let Some(taken) = output.take_back(len) else { continue };
            retracted.insert(handle, output.end());
            let mut rest = &taken[..];
            for message in run {
                let bytes;
                (bytes, rest) = rest.split_at(message.len);
                if !message.is_retractable {
                    output.reply.bytes.extend_from_slice(bytes);
                }
            }
        }
        self.unsealed.retain(|(handle, start)| retracted.get(handle).is_none_or(|end| start < end));
        self.unsealed.extend(retracted);
    }
}
