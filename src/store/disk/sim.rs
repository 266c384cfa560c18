//! A disk in memory that can fail any call, and that shows what a power cut would leave.
//!
//! At a cut, each unsynced sector write and each unsynced change to a directory is kept or lost by chance.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Disk, File, Lock, Space};

const SECTOR: usize = 512;

/// Decides, from a call's name and its file, whether the call fails.
type Fault = Box<dyn FnMut(&str, &Path) -> bool + Send>;

/// A name that goes, a name that comes, or both at once.
type NameChange = (Option<PathBuf>, Option<(PathBuf, usize)>);

#[derive(Clone, Default)]
pub struct SimDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    inodes: Vec<Inode>,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    unsynced_names: Vec<NameChange>,
    capacity: Option<u64>,
    fault: Option<Fault>,
    /// How many more changes are made before the power is cut, and the seed of the cut.
    countdown: Option<(usize, u64)>,
    after_cut: Option<SimDisk>,
}

#[derive(Clone, Default)]
struct Inode {
    bytes: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<Edit>,
}

#[derive(Clone)]
enum Edit {
    Write(usize, Vec<u8>),
    Resize(usize),
}

struct SimFile {
    disk: SimDisk,
    inode: usize,
    path: PathBuf,
}

impl Edit {
    fn apply(&self, bytes: &mut Vec<u8>) {
        match self {
            Edit::Resize(size) => bytes.resize(*size, 0),
            Edit::Write(offset, data) => {
                bytes.resize(bytes.len().max(offset + data.len()), 0);
                bytes[*offset..][..data.len()].copy_from_slice(data);
            }
        }
    }
}

impl SimDisk {
    pub fn with_capacity(bytes: u64) -> SimDisk {
        let disk = SimDisk::default();
        disk.0.lock().capacity = Some(bytes);
        disk
    }

    pub fn fail_when(&self, fault: impl FnMut(&str, &Path) -> bool + Send + 'static) {
        self.0.lock().fault = Some(Box::new(fault));
    }

    /// Has [`SimDisk::take_cut`] yield what a power cut before the `changes`th change from now would leave.
    pub fn cut_power_after(&self, changes: usize, seed: u64) {
        self.0.lock().countdown = Some((changes, seed));
    }

    pub fn take_cut(&self) -> Option<SimDisk> {
        self.0.lock().after_cut.take()
    }

    /// What killing the process would leave: everything, but no more of it synced.
    pub fn after_kill(&self) -> SimDisk {
        let state = self.0.lock();
        SimDisk(Arc::new(Mutex::new(State {
            inodes: state.inodes.clone(),
            names: state.names.clone(),
            synced_names: state.synced_names.clone(),
            unsynced_names: state.unsynced_names.clone(),
            capacity: state.capacity,
            ..State::default()
        })))
    }

    pub fn used(&self) -> u64 {
        self.0.lock().used()
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.lock().names.keys().cloned().collect()
    }

    /// Changes a file behind the store's back.
    pub fn tamper(&self, path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
        let state = &mut *self.0.lock();
        let inode = &mut state.inodes[state.names[path]];
        change(&mut inode.bytes);
        (inode.synced, inode.unsynced) = (inode.bytes.clone(), Vec::new());
    }

    fn file(&self, inode: usize, path: &Path) -> Arc<dyn File> {
        Arc::new(SimFile { disk: self.clone(), inode, path: path.to_owned() })
    }
}

impl State {
    fn used(&self) -> u64 {
        self.names.values().map(|&inode| self.inodes[inode].bytes.len() as u64).sum()
    }

    fn call(&mut self, name: &str, path: &Path) -> io::Result<()> {
        if !matches!(name, "read" | "open")
            && let Some((left, seed)) = self.countdown.take()
        {
            self.countdown = left.checked_sub(1).map(|left| (left, seed));
            self.after_cut = (left == 0).then(|| self.cut(seed));
        }
        let fails = self.fault.as_mut().is_some_and(|fault| fault(name, path));
        if fails { Err(io::Error::other("injected failure")) } else { Ok(()) }
    }

    fn cut(&self, seed: u64) -> SimDisk {
        let mut random = fastrand::Rng::with_seed(seed);
        let chance = [0.0, 0.5, 0.9, 0.99][random.usize(..4)];
        let mut names = self.synced_names.clone();
        for (gone, come) in self.unsynced_names.iter().filter(|_| random.f64() < chance) {
            gone.iter().for_each(|gone| _ = names.remove(gone));
            names.extend(come.clone());
        }
        let mut state = State { capacity: self.capacity, ..State::default() };
        for (path, inode) in names {
            let mut bytes = self.inodes[inode].synced.clone();
            self.inodes[inode]
                .unsynced
                .iter()
                .filter(|_| random.f64() < chance)
                .for_each(|edit| edit.apply(&mut bytes));
            state.names.insert(path, state.inodes.len());
            state.inodes.push(Inode { synced: bytes.clone(), bytes, unsynced: Vec::new() });
        }
        state.synced_names = state.names.clone();
        SimDisk(Arc::new(Mutex::new(state)))
    }

    fn inode(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn change_names(&mut self, gone: Option<&Path>, come: Option<(&Path, usize)>) {
        let (gone, come) = (gone.map(Path::to_owned), come.map(|(path, inode)| (path.to_owned(), inode)));
        gone.iter().for_each(|gone| _ = self.names.remove(gone));
        self.names.extend(come.clone());
        self.unsynced_names.push((gone, come));
    }
}

impl Disk for SimDisk {
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.0.lock().call("create_dir", path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<(String, u64)>> {
        let state = self.0.lock();
        let inside = state.names.iter().filter(|(path, _)| path.parent() == Some(dir));
        let describe = |(path, &inode): (&PathBuf, &usize)| {
            Some((path.file_name()?.to_str()?.to_owned(), state.inodes[inode].bytes.len() as u64))
        };
        Ok(inside.filter_map(describe).collect())
    }

    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let mut state = self.0.lock();
        state.call("create", path)?;
        let inode = state.inodes.len();
        state.inodes.push(Inode::default());
        state.change_names(None, Some((path, inode)));
        Ok(self.file(inode, path))
    }

    fn open(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let mut state = self.0.lock();
        state.call("open", path)?;
        Ok(self.file(state.inode(path)?, path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.call("rename", from)?;
        let inode = state.inode(from)?;
        state.change_names(Some(from), Some((to, inode)));
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.0.lock();
        state.call("remove", path)?;
        state.inode(path)?;
        state.change_names(Some(path), None);
        Ok(())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let state = &mut *self.0.lock();
        state.call("sync_dir", dir)?;
        let is_inside = |path: &Path| path.parent() == Some(dir);
        state.synced_names.retain(|path, _| !is_inside(path));
        state
            .synced_names
            .extend(state.names.iter().filter(|name| is_inside(name.0)).map(|(path, &n)| (path.clone(), n)));
        state.unsynced_names.retain(|(gone, come)| !gone.iter().chain(come.iter().map(|c| &c.0)).any(|p| is_inside(p)));
        Ok(())
    }

    fn lock(&self, _: &Path) -> io::Result<Option<Lock>> {
        Ok(Some(Box::new(())))
    }

    fn space(&self, _: &Path) -> io::Result<Space> {
        let state = self.0.lock();
        let total = state.capacity.unwrap_or(1 << 40);
        Ok(Space { free: total.saturating_sub(state.used()), total })
    }
}

impl SimFile {
    fn edit(&self, name: &str, end: usize, edits: impl IntoIterator<Item = Edit>) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.call(name, &self.path)?;
        let growth = end.saturating_sub(state.inodes[self.inode].bytes.len()) as u64;
        if growth > 0 && state.capacity.is_some_and(|capacity| state.used() + growth > capacity) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let inode = &mut state.inodes[self.inode];
        for edit in edits {
            edit.apply(&mut inode.bytes);
            inode.unsynced.push(edit);
        }
        Ok(())
    }
}

impl File for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.call("read", &self.path)?;
        let bytes = state.inodes[self.inode].bytes.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    /// Like a file system without `RWF_NOWAIT`.
    fn try_read_at(&self, _: &mut [u8], _: u64) -> bool {
        false
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        let sectors = (start / SECTOR..end.div_ceil(SECTOR)).map(|sector| {
            let (from, to) = (start.max(sector * SECTOR), end.min((sector + 1) * SECTOR));
            Edit::Write(from, bytes[from - start..to - start].to_vec())
        });
        self.edit("write", end, sectors)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.call("sync", &self.path)?;
        let inode = &mut state.inodes[self.inode];
        inode.unsynced.drain(..).for_each(|edit| edit.apply(&mut inode.synced));
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().inodes[self.inode].bytes.len() as u64)
    }

    fn allocate(&self, size: u64) -> io::Result<()> {
        let size = size.max(self.size()?) as usize;
        self.edit("allocate", size, [Edit::Resize(size)])
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.edit("truncate", 0, [Edit::Resize(size as usize)])
    }
}
