//! The on-disk part of the backlog: the oldest bytes, which exceed its memory limit.
//!
//! The spool uses anonymous files, so nothing is left after a crash. One thread runs writes and reads in FIFO order, so
//! a read sees every write queued before it, and the event loop does not wait for the disk.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender, SyncSender};

use crate::store::Waker;
use crate::sys;

/// The capacity of the job queue. The event loop blocks only when it is full.
const QUEUE: usize = 256;
/// The minimum file size. Files grow with the spool, so that a large one needs few descriptors.
const LEAST_FILE: u64 = 8 << 20;
/// After this many bytes the kernel is asked to write them out and drop them from the page cache, since the store needs
/// that more.
const FLUSH_BYTES: u64 = 8 << 20;

pub type Reading = Receiver<io::Result<Vec<u8>>>;

enum Job {
    Write(u64, Vec<u8>),
    Read(u64, usize, Sender<io::Result<Vec<u8>>>),
    DropBefore(u64),
    Truncate(u64),
}

pub struct Spool {
    jobs: SyncSender<Job>,
    has_failed: Arc<AtomicBool>,
    dropped_before: u64,
}

impl Spool {
    pub fn start(dir: &Path, waker: Waker) -> io::Result<Spool> {
        let (jobs, queue) = mpsc::sync_channel(QUEUE);
        let has_failed = Arc::new(AtomicBool::new(false));
        let mut files = Files { dir: dir.to_owned(), parts: VecDeque::new() };
        let failure = has_failed.clone();
        let serve = move |job| match job {
            Job::Write(..) if failure.load(Relaxed) => {}
            Job::Write(offset, bytes) => files.write(offset, &bytes).unwrap_or_else(|error| {
                log::warn!("The replication backlog cannot be kept in {}: {error}", files.dir.display());
                failure.store(true, Relaxed);
            }),
            Job::Read(offset, len, reply) => {
                if let Ok(()) = reply.send(files.read(offset, len)) {
                    waker();
                }
            }
            Job::DropBefore(offset) => files.parts.retain(|part| part.end > offset),
            Job::Truncate(end) => files.truncate(end),
        };
        std::thread::Builder::new().name("spool".into()).spawn(move || queue.into_iter().for_each(serve))?;
        Ok(Spool { jobs, has_failed, dropped_before: 0 })
    }

    fn ask(&self, job: Job) {
        self.has_failed.fetch_or(self.jobs.send(job).is_err(), Relaxed);
    }

    /// Returns true if the spool has failed, in which case none of its contents can be relied on.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    pub fn write(&self, offset: u64, bytes: Vec<u8>) {
        self.ask(Job::Write(offset, bytes));
    }

    /// Queues a read at `offset`. The result has from 1 to `len` bytes.
    pub fn read(&self, offset: u64, len: usize) -> Reading {
        let (reply, reading) = mpsc::channel();
        self.ask(Job::Read(offset, len, reply));
        reading
    }

    /// Discards everything from `end` on, so that those offsets can be written again.
    pub fn truncate(&self, end: u64) {
        self.ask(Job::Truncate(end));
    }

    /// Discards the bytes before `offset`. Disk space is freed a whole file at a time.
    pub fn drop_before(&mut self, offset: u64) {
        if offset >= self.dropped_before + LEAST_FILE / 8 {
            self.dropped_before = offset;
            self.ask(Job::DropBefore(offset));
        }
    }
}

struct Part {
    start: u64,
    end: u64,
    file: File,
}

struct Files {
    dir: PathBuf,
    parts: VecDeque<Part>,
}

impl Files {
    fn truncate(&mut self, end: u64) {
        self.parts.retain(|part| part.start < end);
        if let Some(last) = self.parts.back_mut() {
            last.end = last.end.min(end);
        }
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let room = self.parts.front().map_or(0, |first| (offset - first.start) / 8).max(LEAST_FILE);
        let mut part = match self.parts.pop_back_if(|last| last.end == offset && last.end - last.start < room) {
            Some(last) => last,
            None => Part { start: offset, end: offset, file: tempfile::tempfile_in(&self.dir)? },
        };
        let before = part.end - part.start;
        part.file.write_all_at(bytes, before)?;
        part.end += bytes.len() as u64;
        if (part.end - part.start) / FLUSH_BYTES > before / FLUSH_BYTES {
            // The first DONTNEED only starts writeback. The next one drops the pages that have been written back since.
            for it in self.parts.back().into_iter().chain([&part]) {
                sys::advise(&it.file, libc::POSIX_FADV_DONTNEED, 0, 0);
            }
        }
        self.parts.push_back(part);
        Ok(())
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let part = self.parts.iter().find(|part| (part.start..part.end).contains(&offset));
        let part = part.ok_or_else(|| io::Error::other("that part of it was not written"))?;
        let mut bytes = vec![0; (part.end - offset).min(len as u64) as usize];
        part.file.read_exact_at(&mut bytes, offset - part.start).map(|()| bytes)
    }
}
