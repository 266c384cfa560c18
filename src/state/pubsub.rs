//! Pub/sub: who has subscribed to what, and the publishing of messages and keyspace notifications.

use super::waiters::Waiters;
use super::{ClientId, Delivery, Recipients};
use crate::config::Notifications;
use crate::glob;
use crate::keyspace::Key;

/// The three kinds of subscription.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    Shard,
}

impl Topic {
    pub const ALL: [Topic; 3] = [Topic::Channel, Topic::Pattern, Topic::Shard];
}

#[derive(Default)]
pub struct PubSub {
    /// By [`Topic`].
    subscribers: [Waiters; 3],
}

impl PubSub {
    pub fn subscribe(&mut self, client: ClientId, topic: Topic, name: &[u8]) {
        self.subscribers[topic as usize].add(name, client);
    }

    pub fn unsubscribe(&mut self, client: ClientId, topic: Topic, name: &[u8]) {
        self.subscribers[topic as usize].remove(name, client);
    }

    /// Every channel or pattern that has subscribers.
    pub fn topics(&self, topic: Topic) -> Vec<&[u8]> {
        self.subscribers[topic as usize].names().collect()
    }

    pub fn subscriber_count(&self, topic: Topic, name: &[u8]) -> usize {
        self.subscribers[topic as usize].count(name)
    }

    /// Returns the number of deliveries. `topic` is a channel or a shard channel.
    pub fn publish(&self, topic: Topic, channel: &[u8], message: &[u8], recipients: &mut dyn Recipients) -> usize {
        let kind = if topic == Topic::Shard { "smessage" } else { "message" };
        let direct = self.subscribers[topic as usize].clients(channel);
        let mut count = deliver_to_all(direct, &[kind.as_bytes(), channel, message], recipients);
        let patterns = &self.subscribers[Topic::Pattern as usize];
        for pattern in patterns.names().filter(|pattern| topic == Topic::Channel && glob::matches(pattern, channel)) {
            count += deliver_to_all(patterns.clients(pattern), &[b"pmessage", pattern, channel, message], recipients);
        }
        count
    }

    /// Publishes a keyspace notification.
    pub(super) fn notify(&self, key: Key, event: &str, wanted: Notifications, recipients: &mut dyn Recipients) {
        let db = key.db.0;
        if wanted.keyspace {
            let channel = [format!("__keyspace@{db}__:").as_bytes(), key.name].concat();
            self.publish(Topic::Channel, &channel, event.as_bytes(), recipients);
        }
        if wanted.keyevent {
            self.publish(Topic::Channel, format!("__keyevent@{db}__:{event}").as_bytes(), key.name, recipients);
        }
    }
}

/// Returns the number of deliveries.
fn deliver_to_all(clients: impl Iterator<Item = ClientId>, parts: &[&[u8]], recipients: &mut dyn Recipients) -> usize {
    let mut count = 0;
    for client in clients {
        // A client that has just passed its output limit is on the list until the running request ends.
        if !recipients.is_connected(client) {
            continue;
        }
        recipients.deliver(client, Delivery::Retractable, &|reply| {
            reply.push(parts.len());
            for part in parts {
                reply.bulk(part);
            }
        });
        count += 1;
    }
    count
}
