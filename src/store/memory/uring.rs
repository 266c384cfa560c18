//! The thread that keeps many plain reads in flight through io_uring.
//!
//! It waits only in the ring. A read of a pipe is always among those in flight, and new jobs wake it through that.

use std::collections::VecDeque;
use std::io::{self, PipeReader, PipeWriter, Write};
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;

use super::fetch::{Job, Want};
use crate::store::cold::fetches::Extent;
use crate::store::disk::File;
use crate::store::error::Result;
use crate::store::log::record;
use crate::store::runtime::Thread;
use crate::store::shared::Shared;
use crate::sys::Ring;

const DEPTH: u32 = 256;
/// The thread sleeps until this share of the reads is over, so that one wake-up serves several.
const WAKE_SHARE: usize = 8;
const MANY_READS: usize = 4;
/// A longer read goes to the pool, since the kernel may return only part of it.
const MAX_READ: u64 = 16 << 20;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    /// The thread will look at the jobs soon without being woken.
    is_attended: bool,
    /// The ring has failed, and takes no more jobs.
    is_closed: bool,
}

pub struct RingReader {
    queue: Arc<Mutex<Queue>>,
    /// Closing the pipe ends the thread.
    bell: Option<PipeWriter>,
    thread: Option<Thread>,
}

enum Token {
    Bell,
    /// The file is kept open until the read is over.
    Read {
        job: Job,
        alignment: u32,
        _file: Arc<dyn File>,
    },
}

impl RingReader {
    /// `None` if io_uring is turned off, missing or forbidden.
    pub fn start(shared: &Arc<Shared>) -> Option<RingReader> {
        if !shared.options.uses_io_uring || !shared.log.disk.has_descriptors() {
            return None;
        }
        let start = || -> io::Result<RingReader> {
            let (listener, bell) = io::pipe()?;
            let queue = Arc::<Mutex<Queue>>::default();
            let (report, outcome) = mpsc::channel();
            let jobs = queue.clone();
            let shared = shared.clone();
            let thread = Thread::spawn_small("ring", move || match Ring::new(DEPTH) {
                Ok(ring) if report.send(Ok(())).is_ok() => serve(ring, &listener, &jobs, &shared),
                failed => _ = report.send(failed.map(drop)),
            })?;
            let reader = RingReader { queue, bell: Some(bell), thread: Some(thread) };
            outcome.recv().map_err(io::Error::other)?.map(|()| reader)
        };
        start().inspect_err(|error| log::info!("Cold reads use a pool of threads, since io_uring fails: {error}")).ok()
    }

    /// Takes the jobs that need no search out of `jobs`.
    pub(super) fn take_plain_reads(&self, jobs: &mut Vec<Job>) {
        let is_plain = |job: &mut Job| match &job.want {
            Want::Record { entry, .. } => u64::from(entry.value_len) <= MAX_READ,
            Want::Extent(extent) => extent.place.end - extent.place.start <= MAX_READ,
            _ => false,
        };
        let mut queue = self.queue.lock();
        if queue.is_closed {
            return;
        }

        queue.jobs.extend(jobs.extract_if(.., is_plain));
        if !queue.jobs.is_empty() && !std::mem::replace(&mut queue.is_attended, true) {
            drop(queue);
            // The thread has ended if this fails, and has then failed the jobs.
            let _ = self.bell.as_ref().map(|mut bell| bell.write(&[0]));
        }
    }

    pub fn depth(&self) -> usize {
        self.queue.lock().jobs.len()
    }

    pub fn is_working(&self) -> bool {
        !self.queue.lock().is_closed
    }
}

impl Drop for RingReader {
    fn drop(&mut self) {
        self.bell = None;
        if let Some(thread) = self.thread.take() {
            thread.join();
        }
    }
}

fn serve(mut ring: Ring<Token>, bell: &PipeReader, queue: &Mutex<Queue>, shared: &Shared) {
    let mut is_listening = false;
    let mut is_closing = false;
    while !is_closing || ring.in_flight() > 0 {
        if !is_closing && !std::mem::replace(&mut is_listening, true) {
            // Aligning the read makes it take every byte that waits in the pipe.
            ring.push(bell.as_fd(), 0..1, 512, Token::Bell);
        }
        while !is_closing && let Some(job) = next_job(queue, &ring) {
            let request = job.request.clone();
            if !matches!(submit(&mut ring, shared, job), Ok(true)) {
                request.finish(shared, true);
            }
        }
        let completed = ring.complete((ring.in_flight() / WAKE_SHARE).max(1), |token, result| match token {
            Token::Bell => {
                is_listening = false;
                is_closing = result.is_err_and(|error| error.kind() != io::ErrorKind::Interrupted);
            }
            Token::Read { job, alignment, .. } => match result {
                Err(error) if shared.tables.note_misaligned(&error, alignment) => queue.lock().jobs.push_back(job),
                result => deliver(shared, &job, result),
            },
        });
        if let Err(error) = completed {
            log::warn!("Cold reads use a pool of threads from now on, since io_uring has failed: {error}");
            break;
        }
    }
    let mut queue = queue.lock();
    queue.is_closed = true;
    let abandoned = ring.abandon().into_iter().filter_map(|token| match token {
        Token::Bell => None,
        Token::Read { job, .. } => Some(job),
    });
    for job in abandoned.chain(queue.jobs.drain(..)) {
        job.request.finish(shared, true);
    }
}

/// The next job that the ring has room for. If there is none, the thread is about to wait.
fn next_job(queue: &Mutex<Queue>, ring: &Ring<Token>) -> Option<Job> {
    let mut queue = queue.lock();
    let job = queue.jobs.pop_front_if(|_| ring.has_room());
    // Waking a thread costs more than a read, and of several reads in flight the first is over in a moment.
    queue.is_attended = job.is_some() || ring.in_flight() > MANY_READS;
    job
}

/// Returns true if the read has been queued.
fn submit(ring: &mut Ring<Token>, shared: &Shared, job: Job) -> Result<bool> {
    let (file, span, alignment) = match &job.want {
        Want::Record { key_len, entry } => {
            let Some(from) = job.request.view.segments.get(&entry.address.segment) else { return Ok(false) };
            let start = u64::from(entry.address.offset);
            (shared.log.file(&from.segment)?, start..start + record::size(*key_len, entry) as u64, 1)
        }
        Want::Extent(extent) => {
            let (file, alignment) = shared.tables.fetch_handle(&extent.file)?;
            (file, extent.place.clone(), alignment)
        }
        _ => return Ok(false),
    };
    let Some(descriptor) = file.descriptor() else { return Ok(false) };
    ring.push(descriptor, span, alignment.into(), Token::Read { job, alignment, _file: file.clone() });
    Ok(true)
}

fn deliver(shared: &Shared, Job { request, want }: &Job, result: io::Result<&[u8]>) {
    match (want, &result) {
        (Want::Record { entry, .. }, Ok(bytes)) => request.progress.lock().0.insert(entry.address, bytes.to_vec()),
        (Want::Extent(Extent { file, place }), Ok(bytes)) => {
            request.progress.lock().0.extents.insert(file.id, place.start, bytes.to_vec());
        }
        _ => {}
    }
    request.finish(shared, result.is_err());
}
