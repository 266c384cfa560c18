//! The simulated disk's files and directories: what they hold, and what of that has been synced.

use std::collections::BTreeMap;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

type Names = BTreeMap<PathBuf, usize>;
/// A directory entry that is removed, one that is added, or both at once.
type NameChange = (Option<PathBuf>, Option<(PathBuf, usize)>);

#[derive(Default)]
pub struct Files {
    pub inodes: Vec<Inode>,
    names: Names,
    synced_names: Names,
    unsynced_names: Vec<NameChange>,
}

#[derive(Default)]
pub struct Inode {
    pub bytes: Vec<u8>,
    is_dir: bool,
    synced: Vec<u8>,
    unsynced: Vec<Edit>,
    /// A real file with the same bytes, once somebody has mapped it.
    mirror: Option<fs::File>,
}

#[derive(Clone)]
pub enum Edit {
    Write(usize, Vec<u8>),
    Resize(usize),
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

impl Inode {
    pub fn edit(&mut self, edit: Edit) {
        edit.apply(&mut self.bytes);
        match (&self.mirror, &edit) {
            (Some(mirror), Edit::Write(offset, data)) => mirror.write_all_at(data, *offset as u64).unwrap(),
            (Some(mirror), Edit::Resize(size)) => mirror.set_len(*size as u64).unwrap(),
            (None, _) => {}
        }
        self.unsynced.push(edit);
    }

    pub fn sync(&mut self, succeeds: bool) {
        for edit in self.unsynced.drain(..).filter(|_| succeeds) {
            edit.apply(&mut self.synced);
        }
    }

    pub fn tamper(&mut self, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes.clone();
        change(&mut bytes);
        for edit in [Edit::Resize(bytes.len()), Edit::Write(0, bytes)] {
            self.edit(edit);
        }
        self.sync(true);
    }

    pub fn mirror(&mut self) -> io::Result<&dyn crate::store::disk::File> {
        let mirror = self.mirror.take().map_or_else(|| tempfile::tempfile_in("/dev/shm"), Ok)?;
        mirror.write_all_at(&self.bytes, 0)?;
        Ok(self.mirror.insert(mirror))
    }
}

impl Files {
    pub fn sizes(&self) -> impl Iterator<Item = (&Path, u64)> {
        let named = self.names.iter().map(|(path, &inode)| (path.as_path(), &self.inodes[inode]));
        named.filter(|(_, inode)| !inode.is_dir).map(|(path, inode)| (path, inode.bytes.len() as u64))
    }

    pub fn used(&self) -> u64 {
        self.sizes().map(|(_, size)| size).sum()
    }

    pub fn find(&self, path: &Path) -> io::Result<usize> {
        self.names.get(path).copied().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    pub fn create(&mut self, path: &Path, is_dir: bool) -> usize {
        let inode = self.inodes.len();
        self.inodes.push(Inode { is_dir, ..Inode::default() });
        self.change_names((None, Some((path.to_owned(), inode))));
        inode
    }

    pub fn create_dir(&mut self, path: &Path) -> io::Result<()> {
        if self.names.contains_key(path) {
            return Err(io::ErrorKind::AlreadyExists.into());
        }
        self.create(path, true);
        Ok(())
    }

    /// With no new name, the file is removed.
    pub fn rename(&mut self, from: &Path, to: Option<&Path>) -> io::Result<()> {
        let inode = self.find(from)?;
        self.change_names((Some(from.to_owned()), to.map(|to| (to.to_owned(), inode))));
        Ok(())
    }

    fn change_names(&mut self, change: NameChange) {
        apply(&change, &mut self.names);
        self.unsynced_names.push(change);
    }

    pub fn sync_dir(&mut self, dir: &Path) {
        let is_inside = |(gone, come): &mut NameChange| {
            gone.iter().chain(come.iter().map(|come| &come.0)).any(|path| path.parent() == Some(dir))
        };
        for change in self.unsynced_names.extract_if(.., is_inside) {
            apply(&change, &mut self.synced_names);
        }
    }

    pub fn duplicate(&self) -> Files {
        let copy = |inode: &Inode| Inode {
            bytes: inode.bytes.clone(),
            is_dir: inode.is_dir,
            synced: inode.synced.clone(),
            unsynced: inode.unsynced.clone(),
            mirror: None,
        };
        Files {
            inodes: self.inodes.iter().map(copy).collect(),
            names: self.names.clone(),
            synced_names: self.synced_names.clone(),
            unsynced_names: self.unsynced_names.clone(),
        }
    }

    pub fn cut(&self, random: &mut fastrand::Rng) -> Files {
        let chances = [0.0, 0.5, 0.9, 0.99, 1.0];
        let mut names = self.synced_names.clone();
        let chance = chances[random.usize(..4)];
        for change in self.unsynced_names.iter().filter(|_| random.f64() < chance) {
            apply(change, &mut names);
        }
        let mut files = Files::default();
        for (path, inode) in names {
            // When a directory is lost, everything in it is lost too.
            if path.parent().is_none_or(|parent| parent == Path::new("/") || files.names.contains_key(parent)) {
                let old = &self.inodes[inode];
                let chance = chances[random.usize(..5)];
                let mut bytes = old.synced.clone();
                for edit in old.unsynced.iter().filter(|_| random.f64() < chance) {
                    edit.apply(&mut bytes);
                }
                files.names.insert(path, files.inodes.len());
                files.inodes.push(Inode { synced: bytes.clone(), bytes, is_dir: old.is_dir, ..Inode::default() });
            }
        }
        files.synced_names = files.names.clone();
        files
    }
}

fn apply((gone, come): &NameChange, names: &mut Names) {
    if let Some(gone) = gone {
        names.remove(gone);
    }
    names.extend(come.clone());
}
