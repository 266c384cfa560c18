//! The reader pool: threads that wait for the disk so that the event loop never does.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::{Condvar, Mutex};

use crate::store::error::Result;
use crate::store::index::tree::{Access, Caching};
use crate::store::log::record;
use crate::store::reader::Reader;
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
}

/// Records read on one requester's behalf. They are held, not just cached, so that its next try gets further even
/// under memory pressure, or on a file system that cannot read without waiting.
#[derive(Default)]
pub struct Fetched {
    records: foldhash::HashMap<Address, Vec<u8>>,
    bytes: usize,
    /// A read failed. Only waiting for the disk will get the statement further.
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
    /// The records so far, and how many wants are not done.
    progress: Mutex<(Fetched, usize)>,
}

#[derive(Default)]
struct Board {
    jobs: VecDeque<(Arc<Request>, Want)>,
    idle: usize,
    closing: bool,
}

#[derive(Default)]
struct Desk {
    board: Mutex<Board>,
    posted: Condvar,
    done: Mutex<Vec<(u64, Fetched)>>,
}

/// Threads are started as they are needed, so a store that fits in RAM has none.
#[derive(Default)]
pub struct ReaderPool {
    desk: Arc<Desk>,
    threads: Vec<JoinHandle<()>>,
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
            let board = self.desk.board.lock();
            (board.jobs.len() + wants.len()).saturating_sub(board.idle)
        };
        for _ in 0..unserved.min(MAX_THREADS - self.threads.len()) {
            let (desk, shared) = (self.desk.clone(), shared.clone());
            let builder = std::thread::Builder::new().name("reader".into()).stack_size(256 << 10);
            self.threads.extend(builder.spawn(move || serve(&desk, &shared)));
        }
        if wants.is_empty() || self.threads.is_empty() {
            fetched.gave_up = true;
            self.desk.done.lock().push((requester, fetched));
            return shared.wake_writer();
        }
        let count = wants.len();
        let request = Arc::new(Request { requester, view: view.clone(), progress: Mutex::new((fetched, count)) });
        self.desk.board.lock().jobs.extend(wants.into_iter().map(|want| (request.clone(), want)));
        (0..count.min(MAX_THREADS)).for_each(|_| _ = self.desk.posted.notify_one());
    }

    pub fn take_done(&self) -> Vec<(u64, Fetched)> {
        std::mem::take(&mut self.desk.done.lock())
    }

    pub fn depth(&self) -> usize {
        self.desk.board.lock().jobs.len()
    }
}

impl Drop for ReaderPool {
    fn drop(&mut self) {
        self.desk.board.lock().closing = true;
        self.desk.posted.notify_all();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

fn serve(desk: &Desk, shared: &Shared) {
    loop {
        let mut board = desk.board.lock();
        board.idle += 1;
        desk.posted.wait_while(&mut board, |board| board.jobs.is_empty() && !board.closing);
        board.idle -= 1;
        let Some((request, want)) = board.jobs.pop_front().filter(|_| !board.closing) else { return };
        drop(board);
        let failed = read(shared, &request, want).is_err();
        let (fetched, left) = &mut *request.progress.lock();
        fetched.gave_up |= failed;
        *left -= 1;
        if *left == 0 {
            let mut done = desk.done.lock();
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
            records.iter().for_each(|(key_len, entry)| reader.read_ahead(entry.address, record::size(*key_len, entry)));
            records.into_iter().try_for_each(|(key_len, entry)| read_record(key_len, entry))
        }
        Want::Due { from, now, count } => {
            request.view.trees.iter().try_for_each(|tree| tree.due(&from, now, count, access, &mut Vec::new()))
        }
    }
}
