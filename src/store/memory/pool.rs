//! The reader pool: threads that each wait for one read at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;

use super::fetch::{Job, Request, Want};
use crate::store::cold::directory::TableDir;
use crate::store::cold::fetches::Extent;
use crate::store::error::{Context, Result};
use crate::store::index::tree::{Access, Caching};
use crate::store::log::record;
use crate::store::reader::{Hot, Reader};
use crate::store::runtime::{Signal, Thread};
use crate::store::shared::{Shared, View};
use crate::store::types::Entry;

/// Enough reads in flight to keep a solid-state disk busy.
const MAX_THREADS: usize = 32;
const PAGE: usize = 4096;

#[derive(Default)]
struct WorkQueue {
    jobs: VecDeque<Job>,
    /// The signals of the threads that are asleep.
    idle: Vec<Arc<Signal>>,
    is_closing: bool,
}

#[derive(Default)]
pub struct ReaderPool {
    queue: Arc<Mutex<WorkQueue>>,
    threads: Vec<Thread>,
}

impl ReaderPool {
    pub(super) fn submit(&mut self, shared: &Arc<Shared>, jobs: Vec<Job>) {
        if jobs.is_empty() {
            return;
        }
        let unserved = {
            let work = self.queue.lock();
            (work.jobs.len() + jobs.len()).saturating_sub(work.idle.len())
        };
        for _ in 0..unserved.min(MAX_THREADS - self.threads.len()) {
            let queue = self.queue.clone();
            let shared = shared.clone();
            self.threads.extend(Thread::spawn_small("reader", move || serve(&queue, &shared)));
        }
        if self.threads.is_empty() {
            for job in jobs {
                job.request.finish(shared, true);
            }
            return;
        }
        let mut work = self.queue.lock();
        let still_idle = work.idle.len().saturating_sub(jobs.len());
        work.jobs.extend(jobs);
        let woken = work.idle.split_off(still_idle);
        drop(work);
        for signal in woken {
            signal.raise();
        }
    }

    pub fn depth(&self) -> usize {
        self.queue.lock().jobs.len()
    }
}

impl Drop for ReaderPool {
    fn drop(&mut self) {
        let mut work = self.queue.lock();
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

fn serve(queue: &Mutex<WorkQueue>, shared: &Shared) {
    let signal = Arc::new(Signal::default());
    loop {
        let mut work = queue.lock();
        if work.is_closing {
            return;
        }
        let Some(Job { request, want }) = work.jobs.pop_front() else {
            work.idle.push(signal.clone());
            drop(work);
            signal.wait();
            continue;
        };
        drop(work);
        let has_failed = read(shared, &request, want).is_err();
        request.finish(shared, has_failed);
    }
}

fn read(shared: &Shared, request: &Request, want: Want) -> Result<()> {
    let access = Access { wait: true, caching: Caching::Always };
    let reader = Reader::of_view(shared, &request.view, access);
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
        Want::Key { key, value } => match reader.lookup_hot(&key)? {
            Hot::Put(entry) if value => read_record(key.len(), entry),
            _ => Ok(()),
        },
        Want::Range { range, direction, count, values } => {
            // The cold tier asks for its own extents.
            let hot = View { cold: Arc::default(), ..View::clone(&request.view) };
            let mut scan = Reader::of_view(shared, &hot, access).scan(range, direction)?;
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
        Want::Extent(extent) => {
            let bytes = read_extent(&shared.tables, &extent)?;
            request.progress.lock().0.extents.insert(extent.file.id, extent.place.start, bytes);
            Ok(())
        }
        Want::Spilled(extent) => read_buffered(&shared.tables, &extent).map(drop),
    }
}

fn read_extent(dir: &TableDir, extent: &Extent) -> Result<Vec<u8>> {
    let (handle, alignment) = dir.fetch_handle(&extent.file)?;
    let place = &extent.place;
    let offset = place.start - place.start % u64::from(alignment);
    let end = place.end.next_multiple_of(alignment.into());
    if alignment == 1 || end > extent.file.size.get() {
        return read_buffered(dir, extent);
    }
    let mut buffer = vec![0; (end - offset) as usize + PAGE];
    let start = buffer.as_ptr().addr().wrapping_neg() % PAGE;
    let aligned = &mut buffer[start..][..(end - offset) as usize];
    match handle.read_at(aligned, offset) {
        Ok(()) => Ok(aligned[(place.start - offset) as usize..(place.end - offset) as usize].to_vec()),
        Err(error) if dir.note_misaligned(&error, alignment) => read_buffered(dir, extent),
        Err(error) => Err(error).context("read", &extent.file.path),
    }
}

fn read_buffered(dir: &TableDir, Extent { file, place }: &Extent) -> Result<Vec<u8>> {
    let mut bytes = vec![0; (place.end - place.start) as usize];
    dir.handle(file, false)?.read_at(&mut bytes, place.start).context("read", &file.path)?;
    Ok(bytes)
}
