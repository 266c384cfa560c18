//! A consumer's changes to its group. They depend on the clock, so each is stated for replicas as it is made.

use crate::command::prelude::*;
use crate::keyspace::stream::{ConsumerId, Delivery, Group, Id};

#[derive(Clone, Copy)]
pub struct Member<'a> {
    /// The key's, the group's and the consumer's.
    names: [&'a [u8]; 3],
    pub consumer: ConsumerId,
}

impl<'a> Member<'a> {
    /// Notes that a consumer has been seen, and creates it if it is new.
    pub fn meet(cx: &mut Context, group: &mut Group, names: [&'a [u8]; 3]) -> Result<Member<'a>> {
        let [key, _, name] = names;
        if let Some(consumer) = group.find_consumer(cx.keys, name)? {
            group.consumer_mut(cx.keys, consumer)?.seen = cx.keys.now().0;
            return Ok(Member { names, consumer });
        }
        cx.notify(Class::STREAM, "xgroup-createconsumer", cx.key(key));
        cx.propagate(&[&"XGROUP", &"CREATECONSUMER", &Each(&names)]);
        Ok(Member { names, consumer: group.create_consumer(cx.keys, name)? })
    }

    /// Makes an entry pending for the consumer. The entry must exist.
    pub fn assign(self, cx: &mut Context, group: &mut Group, id: Id, time: u64, count: u64) -> Result<()> {
        // No command can state a higher count.
        let count = count.min(i64::MAX as u64);
        let flags = Each(&["FORCE", "JUSTID"]);
        cx.propagate(&[&"XCLAIM", &Each(&self.names), &"0", &id, &"TIME", &time, &"RETRYCOUNT", &count, &flags]);
        Ok(group.assign(cx.keys, id, Delivery { consumer: self.consumer, time, count })?)
    }

    /// Takes an entry that has been deleted off the pending list.
    pub fn forget(self, cx: &mut Context, group: &mut Group, id: Id) -> Result<()> {
        if group.acknowledge(cx.keys, id)? {
            cx.propagate(&[&"XACK", &Each(&self.names[..2]), &id]);
        }
        Ok(())
    }

    /// Called when the group has moved on.
    pub fn report_position(self, cx: &mut Context, group: &Group) {
        let read = group.entries_read().map_or(-1, |read| read.min(i64::MAX as u64) as i64);
        cx.propagate(&[&"XGROUP", &"SETID", &Each(&self.names[..2]), &group.last_delivered(), &"ENTRIESREAD", &read]);
    }
}
