//! A disk in memory that can fail any call, and that shows what a kill or a power cut would leave.

mod state;

use std::collections::BTreeSet;
use std::io;
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use self::state::{Edit, Files};
use super::{Disk, File, Lock, Mapping, Space};
use crate::store::runtime::{Instant, sim};

const SECTOR: usize = 512;
/// The longest that a call takes in a simulated run.
pub const SLOWEST_CALL: Duration = Duration::from_millis(5);

/// Decides, from a call's name and its file, whether the call fails.
type Fault = Box<dyn FnMut(&str, &Path) -> bool + Send>;

/// A call, and the extension of its file.
pub type Trigger = (&'static str, &'static str);

/// The source location that asks for a sync.
pub type SyncSite = &'static Location<'static>;

#[derive(Clone, Default)]
pub struct SimDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    files: Files,
    capacity: Option<u64>,
    fault: Option<Fault>,
    /// The error number of a call that the fault fails, if it has one.
    fault_code: Option<i32>,
    /// How many more changes are made before the crash, and the call from which they are counted.
    countdown: Option<(usize, Option<Trigger>)>,
    crash: Option<Crash>,
    syncs: Syncs,
    /// A hash of every change so far.
    trace: u64,
}

/// The call at which everything stopped.
#[derive(Clone)]
pub struct Crash {
    pub time: Instant,
    pub call: String,
    pub path: PathBuf,
    pub backtrace: Arc<std::backtrace::Backtrace>,
}

#[derive(Clone, Default)]
pub struct Syncs {
    pub seen: BTreeSet<SyncSite>,
    /// The sync at this call site does nothing, as if it had been deleted from the source.
    pub removed: Option<SyncSite>,
}

struct SimFile {
    disk: SimDisk,
    inode: usize,
    path: PathBuf,
}

impl SimDisk {
    pub fn with_capacity(bytes: u64) -> SimDisk {
        SimDisk(Arc::new(Mutex::new(State { capacity: Some(bytes), ..State::default() })))
    }

    pub fn without_sync(removed: Option<SyncSite>) -> SimDisk {
        SimDisk(Arc::new(Mutex::new(State { syncs: Syncs { removed, ..Syncs::default() }, ..State::default() })))
    }

    pub fn fail_when(&self, fault: impl FnMut(&str, &Path) -> bool + Send + 'static) {
        self.fail_with(None, fault);
    }

    pub fn fail_with(&self, code: Option<i32>, fault: impl FnMut(&str, &Path) -> bool + Send + 'static) {
        let mut state = self.0.lock();
        state.fault = Some(Box::new(fault));
        state.fault_code = code;
    }

    /// After this many more changes, counted from `trigger` on, every call fails.
    pub fn crash_after(&self, changes: usize, trigger: Option<Trigger>) {
        let mut state = self.0.lock();
        state.countdown = state.crash.is_none().then_some((changes, trigger));
    }

    pub fn crash(&self) -> Option<Crash> {
        self.0.lock().crash.clone()
    }

    /// The disk that killing the process would leave: everything, but no more of it synced.
    pub fn after_kill(&self) -> SimDisk {
        self.successor(Files::duplicate)
    }

    /// The disk that a power cut would leave. Each unsynced sector and each unsynced change to a directory is kept or
    /// lost by chance.
    pub fn after_power_cut(&self, random: &mut fastrand::Rng) -> SimDisk {
        self.successor(|files| files.cut(random))
    }

    fn successor(&self, files: impl FnOnce(&Files) -> Files) -> SimDisk {
        let State { files: old, capacity, syncs, trace, .. } = &*self.0.lock();
        let files = files(old);
        let capacity = *capacity;
        let syncs = syncs.clone();
        let trace = *trace;
        SimDisk(Arc::new(Mutex::new(State { files, capacity, syncs, trace, ..State::default() })))
    }

    pub fn syncs(&self) -> Syncs {
        self.0.lock().syncs.clone()
    }

    pub fn trace(&self) -> u64 {
        self.0.lock().trace
    }

    pub fn used(&self) -> u64 {
        self.0.lock().files.used()
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.lock().files.sizes().map(|(path, _)| path.to_owned()).collect()
    }

    /// Changes a file behind the store's back.
    pub fn tamper(&self, path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
        let files = &mut self.0.lock().files;
        let inode = files.find(path).unwrap();
        files.inodes[inode].tamper(change);
    }

    /// Deletes a directory's files behind the store's back, for good.
    pub fn empty(&self, dir: &Path) {
        let paths = self.paths();
        let files = &mut self.0.lock().files;
        for path in paths.iter().filter(|path| path.starts_with(dir)) {
            files.rename(path, None).unwrap();
        }
        files.sync_dir(dir);
    }

    fn file(&self, inode: usize, path: &Path) -> Arc<dyn File> {
        Arc::new(SimFile { disk: self.clone(), inode, path: path.to_owned() })
    }

    /// Begins a call that changes nothing.
    fn look(&self, call: &str, path: &Path) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        let fails = state.crash.is_some() || state.fault.as_mut().is_some_and(|fault| fault(call, path));
        if !fails {
            return Ok(state);
        }
        Err(state.fault_code.map_or_else(|| io::Error::other("injected failure"), io::Error::from_raw_os_error))
    }

    fn change(&self, call: &str, path: &Path) -> io::Result<MutexGuard<'_, State>> {
        sim::pass(SLOWEST_CALL / (1 << fastrand::u32(if call.starts_with("sync") { 0..4 } else { 4..12 })));
        let mut state = self.0.lock();
        let name = [call.as_bytes(), path.as_os_str().as_encoded_bytes()].concat();
        state.trace = crate::xxh3::xxh3_64_with_seed(&name, state.trace);
        let is_met = |(name, extension): Trigger| name == call && path.extension() == Some(extension.as_ref());
        if let Some((left, _)) = state.countdown.take_if(|countdown| countdown.1.is_none_or(is_met)) {
            state.countdown = left.checked_sub(1).map(|left| (left, None));
            state.crash = (left == 0).then(|| Crash {
                time: Instant::now(),
                call: call.to_owned(),
                path: path.to_owned(),
                backtrace: Arc::new(std::backtrace::Backtrace::force_capture()),
            });
        }
        drop(state);
        self.look(call, path)
    }

    #[track_caller]
    fn is_sync_removed(&self) -> bool {
        let syncs = &mut self.0.lock().syncs;
        syncs.seen.insert(Location::caller());
        syncs.removed == Some(Location::caller())
    }
}

impl Disk for SimDisk {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.change("create_dir", path)?.files.create_dir(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        let state = self.look("list", dir)?;
        let inside = state.files.sizes().filter(|(path, _)| path.parent() == Some(dir));
        Ok(inside.filter_map(|(path, size)| Some((path.file_name()?.to_str()?.to_owned(), size))).collect())
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(self.file(self.change("create", path)?.files.create(path, false), path))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(self.file(self.look("open", path)?.files.find(path)?, path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change("rename", from)?.files.rename(from, Some(to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change("remove", path)?.files.rename(path, None)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        if !self.is_sync_removed() {
            self.change("sync_dir", dir)?.files.sync_dir(dir);
        }
        Ok(())
    }

    fn lock(&self, _: &Path) -> io::Result<Option<Lock>> {
        Ok(Some(Box::new(())))
    }

    fn space(&self, _: &Path) -> io::Result<Space> {
        let state = self.0.lock();
        let total = state.capacity.unwrap_or(1 << 40);
        Ok(Space { free: total.saturating_sub(state.files.used()), total })
    }

    fn identity(&self, _: &Path) -> [u64; 2] {
        [0, 0]
    }
}

impl SimFile {
    fn edit(&self, call: &str, end: usize, edits: impl IntoIterator<Item = Edit>) -> io::Result<()> {
        let mut state = self.disk.change(call, &self.path)?;
        let growth = end.saturating_sub(state.files.inodes[self.inode].bytes.len()) as u64;
        if growth > 0 && state.capacity.is_some_and(|capacity| state.files.used() + growth > capacity) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        for edit in edits {
            state.files.inodes[self.inode].edit(edit);
        }
        Ok(())
    }
}

impl File for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.disk.look("read", &self.path)?;
        let bytes = state.files.inodes[self.inode].bytes.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    /// Always returns false, like a file system without `RWF_NOWAIT`.
    fn try_read_at(&self, _: &mut [u8], _: u64) -> bool {
        false
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let start = offset as usize;
        let end = offset as usize + bytes.len();
        let sectors = (start / SECTOR..end.div_ceil(SECTOR)).map(|sector| {
            let from = start.max(sector * SECTOR);
            let to = end.min((sector + 1) * SECTOR);
            Edit::Write(from, bytes[from - start..to - start].to_vec())
        });
        self.edit("write", end, sectors)
    }

    /// As on Linux, what a failed sync has not written still reads back, but no later sync writes it.
    fn sync(&self) -> io::Result<()> {
        if self.disk.is_sync_removed() {
            return Ok(());
        }
        let result = self.disk.change("sync", &self.path).map(drop);
        let mut state = self.disk.0.lock();
        if state.crash.is_none() {
            state.files.inodes[self.inode].sync(result.is_ok());
        }
        result
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.look("size", &self.path)?.files.inodes[self.inode].bytes.len() as u64)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        let size = size.max(self.size()?) as usize;
        self.edit("allocate", size, [Edit::Resize(size)])
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.edit("truncate", 0, [Edit::Resize(size as usize)])
    }

    /// Every second file can be mapped, so that even a tiny store has both pinned and cold segments.
    fn map(&self, len: usize) -> io::Result<Mapping> {
        let mut state = self.disk.look("map", &self.path)?;
        if self.inode.is_multiple_of(2) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        state.files.inodes[self.inode].mirror()?.map(len)
    }
}
