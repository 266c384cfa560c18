//! Fetches: reads that other threads wait for, so that the event loop never does.
//!
//! Plain reads of records and extents go through io_uring where the system allows it. Searches of a tree, and all else
//! where it does not, go to a pool of threads.

use std::sync::Arc;

use parking_lot::Mutex;

use super::pool::ReaderPool;
use super::uring::RingReader;
use crate::store::cold::fetches::{Extent, Extents};
use crate::store::index::sample::Sample;
use crate::store::shared::{Shared, View};
use crate::store::types::{Address, Deadline, Direction, Entry, KeyRange};

/// Beyond this much for one requester, records are left in the page cache instead of being handed over.
const MAX_HELD: usize = 4 << 20;
/// So many bytes of extents are held for a requester whatever the others hold.
const ALWAYS_HELD: u64 = 64 << 10;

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
    Extent(Extent),
    /// An extent that there is no room to hold, and that is read into the page cache.
    Spilled(Extent),
}

/// What has been read on one requester's behalf. It is held, not just cached, so that its retry gets further even under
/// memory pressure, or on a file system that cannot read without waiting.
#[derive(Default)]
pub struct Fetched {
    records: foldhash::HashMap<Address, Vec<u8>>,
    bytes: usize,
    pub(in crate::store) extents: Extents,
    /// A read failed. The statement can make progress only with blocking reads.
    pub gave_up: bool,
}

impl Fetched {
    pub fn get(&self, address: Address) -> Option<&[u8]> {
        self.records.get(&address).map(Vec::as_slice)
    }

    pub fn has_records(&self) -> bool {
        !self.records.is_empty()
    }

    pub(super) fn insert(&mut self, address: Address, record: Vec<u8>) {
        if self.bytes <= MAX_HELD {
            self.bytes += record.len();
            self.records.insert(address, record);
        }
    }
}

/// A non-blocking read that misses the page cache starts the I/O, which costs the event loop more than handing it to
/// another thread. So while most attempts miss, few are made.
#[derive(Clone, Copy, Default)]
pub struct Misses(u8);

impl Misses {
    pub fn is_worth_trying(self) -> bool {
        self.0.count_ones() <= u8::BITS / 2 || fastrand::u8(..16) == 0
    }

    /// Notes whether an attempt has succeeded, and returns that.
    pub fn note(&mut self, is_hit: bool) -> bool {
        self.0 = self.0 << 1 | u8::from(!is_hit);
        is_hit
    }
}

type Answers = Mutex<Vec<(u64, Fetched)>>;

pub(super) struct Request {
    requester: u64,
    pub view: Arc<View>,
    /// What has been read so far, and how many wants are outstanding.
    pub progress: Mutex<(Fetched, usize)>,
    answers: Arc<Answers>,
}

pub(super) struct Job {
    pub request: Arc<Request>,
    pub want: Want,
}

impl Request {
    /// Notes that one want has been dealt with. After the last, the requester gets its answer.
    pub fn finish(&self, shared: &Shared, has_failed: bool) {
        let (fetched, left) = &mut *self.progress.lock();
        fetched.gave_up |= has_failed;
        *left -= 1;
        if *left == 0 {
            let mut answers = self.answers.lock();
            answers.push((self.requester, std::mem::take(fetched)));
            if answers.len() == 1 {
                drop(answers);
                shared.wake_writer();
            }
        }
    }
}

/// Its threads are started as they are needed, so a store that fits in RAM has none.
#[derive(Default)]
pub struct Fetcher {
    answers: Arc<Answers>,
    pool: ReaderPool,
    /// `None` until the first fetch, and then `Some(None)` if there is no io_uring.
    ring: Option<Option<RingReader>>,
}

impl Fetcher {
    /// Reads what is wanted, adds it to `fetched`, and hands that back through [`Fetcher::take_answers`].
    pub fn fetch(
        &mut self,
        shared: &Arc<Shared>,
        view: &Arc<View>,
        requester: u64,
        wants: Vec<Want>,
        mut fetched: Fetched,
    ) {
        let meter = &shared.meters.fetched_memory;
        let hold = |want| match want {
            Want::Extent(extent) => {
                let size = extent.place.end - extent.place.start;
                let extents = &mut fetched.extents;
                if extents.reserved() > ALWAYS_HELD && meter.get() + size > shared.tunables.budget().fetched() {
                    extents.is_spilled = true;
                    return Want::Spilled(extent);
                }
                extents.reserve(meter, size);
                Want::Extent(extent)
            }
            other => other,
        };
        let wants: Vec<_> = wants.into_iter().map(hold).collect();
        // One more than the wants, so that the answer waits until all have been handed out.
        let progress = Mutex::new((fetched, wants.len() + 1));
        let request = Arc::new(Request { requester, view: view.clone(), progress, answers: self.answers.clone() });
        let is_hopeless = wants.is_empty();
        let mut jobs: Vec<_> = wants.into_iter().map(|want| Job { request: request.clone(), want }).collect();
        if let Some(ring) = self.ring.get_or_insert_with(|| RingReader::start(shared)) {
            ring.take_plain_reads(&mut jobs);
        }
        self.pool.submit(shared, jobs);
        request.finish(shared, is_hopeless);
    }

    pub fn take_answers(&self) -> Vec<(u64, Fetched)> {
        std::mem::take(&mut self.answers.lock())
    }

    pub fn depth(&self) -> usize {
        self.pool.depth() + self.ring.iter().flatten().map(RingReader::depth).sum::<usize>()
    }

    pub fn uses_io_uring(&self) -> bool {
        self.ring.iter().flatten().any(RingReader::is_working)
    }
}
