//! The reader pool: threads that wait for the disk so that the event loop never does.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::store::error::Result;
use crate::store::index::sample::Sample;
use crate::store::index::tree::{Access, Caching};
use crate::store::log::record;
use crate::store::reader::Reader;
use crate::store::runtime::{Signal, Thread};
use crate::store::shared::{Shared, View};
use crate::store::types::{Address, Deadline, Direction, Entry, KeyRange};

/// Enough reads in flight to keep a solid-state disk busy.
const MAX_THREADS: usize = 32;
/// Beyond this much for one requester, records are left in the page cache instead of being handed over.
const MAX_HELD: usize = 4 << 20;

/// Something that a statement needed and did not find in memory.
pub enum Want {
    /// The key's path in the index, and its record if `value` is set.
    Key {
        key: Vec<u8>,
        value: bool,
    },
    Record {
        key_len: usize,
        entry: Entry,
    },
    Range {
        range: KeyRange,
        direction: Direction,
        count: usize,
        values: bool,
    },
    Due {
        from: Vec<u8>,
        now: Deadline,
        count: usize,
    },
    Sample(Sample),
}

/// Records read on one requester's behalf. They are held, not just cached, so that its retry gets further even under
/// memory pressure, or on a file system that cannot read without waiting.
#[derive(Default)]
pub struct Fetched {
    records: foldhash::HashMap<Address, Vec<u8>>,
    bytes: usize,
    /// A read failed. The statement can make progress only with blocking reads.
    pub gave_up: bool,
}

impl Fetched {
    pub fn get(&self, address: Address) -> Option<&[u8]> {
        self.records.get(&address).map(Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    fn insert(&mut self, address: Address, record: Vec<u8>) {
        if self.bytes <= MAX_HELD {
            self.bytes += record.len();
            self.records.insert(address, record);
        }
    }
}

struct Request {
    requester: u64,
    view: Arc<View>,
    /// The records so far, and how many wanted reads are outstanding.
    progress: Mutex<(Fetched, usize)>,
}

#[derive(Default)]
struct WorkQueue {
    jobs: VecDeque<(Arc<Request>, Want)>,
    /// The signals of the threads that are asleep.
    idle: Vec<Arc<Signal>>,
    is_closing: bool,
}

#[derive(Default)]
struct Queues {
    work: Mutex<WorkQueue>,
    done: Mutex<Vec<(u64, Fetched)>>,
}

/// Threads are started as they are needed, so a store that fits in RAM has none.
#[derive(Default)]
pub struct ReaderPool {
    queues: Arc<Queues>,
    threads: Vec<Thread>,
}

impl ReaderPool {
    /// Reads what is wanted, adds it to `fetched`, and hands that back through [`ReaderPool::take_done`].
    pub fn fetch(
        &mut self,
        shared: &Arc<Shared>,
        view: &Arc<View>,
        requester: u64,
        wants: Vec<Want>,
        mut fetched: Fetched,
    ) {
        let unserved = {
            let work = self.queues.work.lock();
            (work.jobs.len() + wants.len()).saturating_sub(work.idle.len())
        };
        for _ in 0..unserved.min(MAX_THREADS - self.threads.len()) {
            let queues = self.queues.clone();
            let shared = shared.clone();
            self.threads.extend(Thread::spawn_small("reader", move || serve(&queues, &shared)));
        }
        if wants.is_empty() || self.threads.is_empty() {
            fetched.gave_up = true;
            self.queues.done.lock().push((requester, fetched));
            return shared.wake_writer();
        }
        let count = wants.len();
        let request = Arc::new(Request { requester, view: view.clone(), progress: Mutex::new((fetched, count)) });
        let mut work = self.queues.work.lock();
        work.jobs.extend(wants.into_iter().map(|want| (request.clone(), want)));
        let still_idle = work.idle.len().saturating_sub(count);
        let woken = work.idle.split_off(still_idle);
        drop(work);
        for signal in woken {
            signal.raise();
        }
    }

    pub fn take_done(&self) -> Vec<(u64, Fetched)> {
        std::mem::take(&mut self.queues.done.lock())
    }

    pub fn depth(&self) -> usize {
        self.queues.work.lock().jobs.len()
    }
}

impl Drop for ReaderPool {
    fn drop(&mut self) {
        let mut work = self.queues.work.lock();
        work.is_closing = true;
        for signal in work.idle.drain(..) {
            signal.raise();
        }
        drop(work);
        for thread in self.threads.drain(..) {
            thread.join();
        }
    }
}

fn serve(queues: &Queues, shared: &Shared) {
    let signal = Arc::new(Signal::default());
    loop {
        let mut work = queues.work.lock();
        if work.is_closing {
            return;
        }
        let Some((request, want)) = work.jobs.pop_front() else {
            work.idle.push(signal.clone());
            drop(work);
            signal.wait();
            continue;
        };
        drop(work);

        let failed = read(shared, &request, want).is_err();
        let (fetched, left) = &mut *request.progress.lock();
        fetched.gave_up |= failed;
        *left -= 1;
        if *left == 0 {
            let mut done = queues.done.lock();
            done.push((request.requester, std::mem::take(fetched)));
            if done.len() == 1 {
                drop(done);
                shared.wake_writer();
            }
        }
    }
}

fn read(shared: &Shared, request: &Request, want: Want) -> Result<()> {
    let access = Access { wait: true, caching: Caching::Always };
    let reader = Reader { shared, active: None, frozen: &[], view: &request.view, access };
    let read_record = |key_len: usize, entry: Entry| {
        let segment = reader.segment(entry.address)?;
        if segment.mapping.is_none() && request.progress.lock().0.get(entry.address).is_none() {
            let record = reader.read_record(segment, entry.address, record::size(key_len, &entry))?;
            request.progress.lock().0.insert(entry.address, record.into_owned());
        }
        Ok(())
    };
    match want {
        Want::Record { key_len, entry } => read_record(key_len, entry),
        Want::Key { key, value } => match reader.lookup(&key)? {
            Some(entry) if value => read_record(key.len(), entry),
            _ => Ok(()),
        },
        Want::Range { range, direction, count, values } => {
            let mut scan = reader.scan(range, direction)?;
            let mut records = Vec::new();
            for _ in 0..count {
                let Some((key, entry)) = scan.next()? else { break };
                records.extend(values.then_some((key.len(), entry)));
            }
            // Asking for all of them first lets the disk work on them together.
            for (key_len, entry) in &records {
                reader.read_ahead(entry.address, record::size(*key_len, entry));
            }
            records.into_iter().try_for_each(|(key_len, entry)| read_record(key_len, entry))
        }
        Want::Sample(sample) => sample.visit(&request.view.trees, access, &mut |_, _| ()),
        Want::Due { from, now, count } => {
            request.view.trees.iter().try_for_each(|tree| tree.due(&from, now, count, access, &mut Vec::new()))
        }
    }
}
