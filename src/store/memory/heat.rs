//! Decides which cold records are promoted to a hot segment.
//!
//! One cold read in N marks its record, and a sampled read that finds the mark is a repeat. Repeats per marked byte
//! measure how densely the candidates are read, and the same is counted for each pinned segment. Candidates may take
//! the place only of segments that are clearly read less. So a scan, which has no repeats, promotes nothing; a load
//! that is even over all data promotes nothing; and promotion ends once the hottest data is in RAM.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::store::log::segment::{Readable, Segment};
use crate::store::runtime::Instant;
use crate::store::shared::{Shared, View};
use crate::store::types::Address;

/// One read in this many of a pinned segment is counted.
const HOT_INTERVAL: u32 = 16;
/// The greatest N, where one cold read in N is sampled.
const MAX_INTERVAL: u32 = 16;
/// How much more densely the candidates must be read than a segment that they replace.
const ADVANTAGE: f64 = 1.5;
/// With fewer repeats than this among the samples, the reads are a scan that happens to cross some marks.
const MIN_REPEAT_SHARE: f64 = 0.02;
/// Enough repeats for a decision, and the fewest that will do once a window has been open for `PATIENCE`.
const EVIDENCE: u64 = 128;
const SCANT_EVIDENCE: u64 = 16;
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_WINDOW: Duration = Duration::from_secs(60);
const CLEARING_PERIOD: Duration = Duration::from_secs(300);

/// The marks in a bucket. With one mark to a bucket, two hot records that shared it would erase each other's marks for
/// ever.
const WAYS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Candidate {
    pub address: Address,
    pub size: u32,
}

/// The read bits: a hash table of fingerprints, so that they take fixed memory however large the log is.
struct Marks {
    buckets: Vec<[u16; WAYS]>,
    count: usize,
    bytes: u64,
    cleared: Instant,
}

/// The evidence for the next decision.
struct Window {
    opened: Instant,
    samples: u64,
    repeats: u64,
    /// The sum, over the samples, of the bytes that were marked at the time.
    exposure: f64,
}

pub struct Heat {
    random: fastrand::Rng,
    interval: u32,
    marks: Marks,
    has_repeat: bool,
    window: Option<Window>,
    /// Bytes that may be promoted before the next decision.
    quota: u64,
    last_replaceable: u64,
    /// The sampled reads of the current statement. A statement that is run again must not count twice.
    unsettled: Vec<Candidate>,
    queued: Vec<Candidate>,
}

impl Heat {
    pub fn new() -> Heat {
        Heat {
            random: fastrand::Rng::new(),
            interval: 1,
            marks: Marks { buckets: Vec::new(), count: 0, bytes: 0, cleared: Instant::now() },
            has_repeat: false,
            window: None,
            quota: 0,
            last_replaceable: 0,
            unsettled: Vec::new(),
            queued: Vec::new(),
        }
    }

    pub fn interval(&self) -> u32 {
        self.interval
    }

    #[inline]
    pub fn note_hot_read(&mut self, segment: &Segment) {
        if self.random.u32(..).is_multiple_of(HOT_INTERVAL) {
            segment.reads.store(segment.reads.load(Relaxed).saturating_add(1), Relaxed);
        }
    }

    pub fn note_cold_read(&mut self, address: Address, size: usize) {
        if self.random.u32(..self.interval) == 0 && self.unsettled.len() < 1 << 16 {
            self.unsettled.push(Candidate { address, size: size as u32 });
        }
    }

    pub fn forget_statement(&mut self) {
        self.unsettled.clear();
    }

    #[inline]
    pub fn settle_statement(&mut self, shared: &Shared) {
        if !self.unsettled.is_empty() {
            self.settle(shared);
        }
    }

    fn settle(&mut self, shared: &Shared) {
        let buckets = shared.tunables.budget().read_marks() as usize / size_of::<[u16; WAYS]>();
        if self.marks.buckets.len() != buckets {
            self.marks = Marks { buckets: vec![[0; WAYS]; buckets], count: 0, bytes: 0, cleared: Instant::now() };
        }
        self.unsettled.sort_unstable_by_key(|read| (read.address.segment, read.address.offset));
        self.unsettled.dedup();
        for read in self.unsettled.drain(..) {
            let promote = self.quota >= read.size.into();
            let repeat = self.marks.test_and_set(read, promote);
            self.has_repeat |= repeat;
            if let Some(window) = &mut self.window {
                window.samples += 1;
                window.repeats += u64::from(repeat);
                window.exposure += (self.marks.bytes + u64::from(read.size)) as f64;
            }
            if repeat && promote {
                self.quota -= u64::from(read.size);
                self.queued.push(read);
            }
        }
    }

    /// Called a few times a second.
    pub fn tick(&mut self, shared: &Shared, view: &View) {
        self.settle_statement(shared);
        if !self.queued.is_empty() && !shared.compactor.offer_promotions(&mut self.queued) {
            self.queued.clear();
        }
        let mut clearing_period = CLEARING_PERIOD;
        if let Some(window) = self.window.take_if(|window| window.is_complete()) {
            // It takes two windows that agree, since the first may have caught a segment before the index pointed to
            // it.
            let density = window.density() * f64::from(self.interval);
            let replaceable = make_room(shared, view, density);
            let segments = replaceable.min(std::mem::replace(&mut self.last_replaceable, replaceable));
            shared.meters.promotion_segments.set(segments);
            let room = segments * u64::from(shared.provider.disk_space().segment) + shared.meters.promotion_room.get();
            self.quota = if density > 0.0 { room } else { 0 };
            if density > 0.0 && self.quota + replaceable == 0 {
                // Marks from an earlier load may be making the candidates seem cooler than they are.
                clearing_period = PATIENCE;
            }
            self.interval = if self.quota + replaceable > 0 { 1 } else { MAX_INTERVAL.min(self.interval * 2) };
        }
        let marks = &mut self.marks;
        let is_crowded = marks.count > marks.buckets.len() * WAYS / 2 || marks.bytes > shared.tunables.budget().0;
        if is_crowded || marks.count > 0 && marks.cleared.elapsed() > clearing_period {
            marks.buckets.fill([0; WAYS]);
            marks.count = 0;
            marks.bytes = 0;
            marks.cleared = Instant::now();
        }
        if std::mem::take(&mut self.has_repeat) && self.window.is_none() {
            // A segment that was filled or pinned during the window would seem little read, and promotions would then
            // feed on their own output. So such a segment gets the maximum read count.
            for Readable { segment, mapping } in view.segments.values() {
                segment.reads.store(if mapping.is_some() && segment.is_sealed() { 0 } else { u32::MAX }, Relaxed);
            }
            self.window = Some(Window { opened: Instant::now(), samples: 0, repeats: 0, exposure: 0.0 });
        }
    }
}

impl Marks {
    /// Marks the record, and returns true if it was marked already. If it was and it is `leaving`, the mark is cleared.
    fn test_and_set(&mut self, read: Candidate, leaving: bool) -> bool {
        let identity = u64::from(read.address.segment.0) << 32 | u64::from(read.address.offset);
        let hash = crate::xxh3::xxh3_64(&identity.to_le_bytes());
        let index = ((u128::from(hash) * self.buckets.len() as u128) >> 64) as usize;
        let bucket = &mut self.buckets[index];
        let fingerprint = (hash as u16).max(1);
        let marked = bucket.iter().position(|&mark| mark == fingerprint);
        let free = bucket.iter().position(|&mark| mark == 0);
        match (marked, free) {
            (Some(way), _) if leaving => {
                bucket[way] = 0;
                self.count -= 1;
                self.bytes = self.bytes.saturating_sub(read.size.into());
            }
            (Some(_), _) => {}
            (None, Some(way)) => {
                bucket[way] = fingerprint;
                self.count += 1;
                self.bytes += u64::from(read.size);
            }
            (None, None) => bucket[fastrand::usize(..WAYS)] = fingerprint,
        }
        marked.is_some()
    }
}

impl Window {
    fn is_complete(&self) -> bool {
        let age = self.opened.elapsed();
        self.repeats >= EVIDENCE || self.repeats >= SCANT_EVIDENCE && age > PATIENCE || age > MAX_WINDOW
    }

    /// Sampled reads per marked byte, as a lower confidence bound.
    fn density(&self) -> f64 {
        let repeats = self.repeats as f64;
        let samples = self.samples as f64;
        let is_scan = repeats < samples * MIN_REPEAT_SHARE;
        if is_scan { 0.0 } else { (repeats - 3.0 * repeats.sqrt()).max(0.0) * samples / self.exposure.max(1.0) }
    }
}

/// Makes the pinned segments that are read less densely than `density` the next to be unpinned, and returns how
/// many new segments can take their place.
fn make_room(shared: &Shared, view: &View, density: f64) -> u64 {
    if density == 0.0 || shared.provider.disk_space().is_tight() {
        return 0;
    }
    let pinned = view.segments.values().filter(|readable| readable.mapping.is_some() && readable.segment.is_sealed());
    let mut pinned: Vec<_> = pinned.map(|readable| &readable.segment).collect();
    pinned.sort_by_cached_key(|segment| segment.age());
    let is_weak = |segment: &Segment| {
        let counted = f64::from(segment.reads.load(Relaxed));
        (counted + 3.0 * counted.sqrt()) * f64::from(HOT_INTERVAL) * ADVANTAGE < density * f64::from(segment.length())
    };
    let (weak, strong): (Vec<&_>, Vec<&_>) = pinned.into_iter().partition(|segment| is_weak(segment));
    if weak.last().zip(strong.first()).is_some_and(|(weak, strong)| strong.age() <= weak.age()) {
        for segment in &strong {
            segment.set_age(shared.next_age());
        }
        shared.note_segment_change();
    }
    // A new hot segment takes its whole size at once, so less than that is of no use.
    let size = u64::from(shared.provider.disk_space().segment);
    let replaceable: u64 = weak.iter().map(|segment| u64::from(segment.capacity())).sum();
    replaceable / size
}
