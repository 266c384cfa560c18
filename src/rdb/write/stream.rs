//! Writes a stream. The layout is in [`read::stream`](crate::rdb::read::stream).

use std::ops::ControlFlow;

use super::listpack::Listpack;
use super::sink::Sink;
use super::value::{STEP, Writer};
use crate::keyspace::stream::{ConsumerId, Delivery, Entry, Group, Id, Stream};
use crate::keyspace::{self, Direction, Keyspace};
use crate::rdb::error::Result;
use crate::rdb::format::{ACTIVE_TIMES, entry, opcode, version};

/// The bounds that Redis sets on a node by default.
const NODE_ENTRIES: usize = 100;
const NODE_BYTES: usize = 4096;
/// About how much of a stream is read between two checks.
const STEP_BYTES: usize = 4 << 20;
/// Stands for a time or a count that is not known.
const UNKNOWN: u64 = u64::MAX;

/// Decides where nodes begin.
#[derive(Default)]
struct Cutter {
    entries: usize,
    bytes: usize,
}

impl Cutter {
    fn starts_node(&mut self, entry: &Entry) -> bool {
        if self.entries == NODE_ENTRIES || self.bytes + entry.size() > NODE_BYTES {
            *self = Cutter::default();
        }
        self.entries += 1;
        self.bytes += entry.size();
        self.entries == 1
    }
}

struct Node {
    base: Id,
    /// The field names of the node's first entry.
    fields: Vec<Vec<u8>>,
    count: usize,
    entries: Listpack,
}

impl Node {
    fn new(base: Id, items: &[&[u8]]) -> Node {
        let fields = items.iter().step_by(2).map(|field| field.to_vec()).collect();
        Node { base, fields, count: 0, entries: Listpack::default() }
    }

    fn push(&mut self, id: Id, items: &[&[u8]]) {
        let has_same_fields = items.iter().step_by(2).eq(&self.fields);
        let list = &mut self.entries;
        let before = list.len();
        list.number(if has_same_fields { entry::SAME_FIELDS } else { 0 });
        list.number(id.ms.wrapping_sub(self.base.ms) as i64);
        list.number(id.seq.wrapping_sub(self.base.seq) as i64);
        if has_same_fields {
            for value in items.iter().skip(1).step_by(2) {
                list.text(value);
            }
        } else {
            list.number(items.len() as i64 / 2);
            for item in items {
                list.text(item);
            }
        }
        list.number((list.len() - before) as i64);
        self.count += 1;
    }

    fn write(self, sink: &mut Sink) {
        let mut list = Listpack::default();
        for count in [self.count, 0, self.fields.len()] {
            list.number(count as i64);
        }
        for field in &self.fields {
            list.text(field);
        }
        list.number(0);
        sink.string(&self.base.to_name()).string(&list.finish_with(self.entries));
    }
}

fn put_id(sink: &mut Sink, id: Id) {
    sink.length(id.ms).length(id.seq);
}

impl Writer<'_> {
    pub(super) fn stream(&mut self, keys: &Keyspace, stream: &Stream, nodes: usize) -> Result<()> {
        self.sink.count(nodes);
        self.nodes(keys, stream)?;
        self.sink.length(stream.length());
        for id in [stream.last_id(), stream.first_id(), stream.max_deleted_id()] {
            put_id(&mut self.sink, id);
        }
        let groups = stream.groups(keys)?;
        let mut times = Vec::new();
        self.sink.length(stream.entries_added()).count(groups.len());
        for (name, group) in &groups {
            self.sink.string(name);
            self.group(keys, group, &mut times)?;
        }
        if self.version < version::NEWEST && times.iter().any(|(seen, active)| seen != active) {
            let active: Vec<u8> = times.iter().flat_map(|(_, active)| active.to_le_bytes()).collect();
            self.sink.byte(opcode::AUX).string(ACTIVE_TIMES).string(&active);
        }
        Ok(())
    }

    pub(super) fn count_nodes(&mut self, keys: &Keyspace, stream: &Stream) -> Result<usize> {
        let mut cutter = Cutter::default();
        let mut count = 0;
        self.entries(keys, stream, |_, entry| {
            count += usize::from(cutter.starts_node(&entry));
            Ok(())
        })?;
        Ok(count)
    }

    fn nodes(&mut self, keys: &Keyspace, stream: &Stream) -> Result<()> {
        let mut cutter = Cutter::default();
        let mut node = None::<Node>;
        self.entries(keys, stream, |sink, entry| {
            let items: Vec<_> = entry.items()?.collect();
            if cutter.starts_node(&entry)
                && let Some(full) = node.take()
            {
                full.write(sink);
            }
            node.get_or_insert_with(|| Node::new(entry.id, &items)).push(entry.id, &items);
            Ok(())
        })?;
        if let Some(last) = node {
            last.write(&mut self.sink);
        }
        Ok(())
    }

    fn entries(
        &mut self,
        keys: &Keyspace,
        stream: &Stream,
        mut visit: impl FnMut(&mut Sink, Entry) -> keyspace::Result<()>,
    ) -> Result<()> {
        let mut next = Some(Id::ZERO);
        // Entries may be large, so the first step is short.
        let mut step = 8;
        while let Some(start) = next.take() {
            let mut bytes = 0;
            stream.range(keys, start..=Id::MAX, Direction::Forward, step, |entry| {
                next = entry.id.next();
                bytes += entry.size();
                visit(&mut self.sink, entry)
            })?;
            step = if bytes > STEP_BYTES { step.div_ceil(2) } else { STEP.min(2 * step) };
            self.check()?;
        }
        Ok(())
    }

    /// Adds to `times` when each consumer was last seen and last active.
    fn group(&mut self, keys: &Keyspace, group: &Group, times: &mut Vec<(u64, u64)>) -> Result<()> {
        put_id(&mut self.sink, group.last_delivered());
        self.sink.length(group.entries_read().unwrap_or(UNKNOWN)).length(group.pending_count());
        self.pending(keys, group, None, |sink, delivery| _ = sink.millis(delivery.time).length(delivery.count))?;
        let consumers = group.consumers(keys)?;
        self.sink.count(consumers.len());
        for (name, id) in consumers {
            let consumer = group.consumer(keys, id)?;
            let active = consumer.active.unwrap_or(UNKNOWN);
            times.push((consumer.seen, active));
            self.sink.string(&name).millis(consumer.seen);
            if self.version == version::NEWEST {
                self.sink.millis(active);
            }
            self.sink.length(consumer.pending_count());
            self.pending(keys, group, Some(id), |_, _| ())?;
        }
        Ok(())
    }

    /// Writes each pending id, and calls `finish` to write what follows it.
    fn pending(
        &mut self,
        keys: &Keyspace,
        group: &Group,
        owner: Option<ConsumerId>,
        finish: impl Fn(&mut Sink, Delivery),
    ) -> Result<()> {
        let mut checked = Ok(());
        group.walk_pending(keys, owner, Id::ZERO..=Id::MAX, |id, delivery| {
            finish(self.sink.raw(&id.to_name()), delivery);
            checked = self.check();
            Ok(if checked.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        checked
    }
}
