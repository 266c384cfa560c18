//! A segment that is being written.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::segment::{LogDir, Segment};
use crate::store::disk::{Advice, Disk, File};
use crate::store::error::{Context, Result};
use crate::store::runtime;

/// How many bytes [`Writable::prewrite`] writes at a time.
pub const PREWRITE: u32 = 1 << 20;
/// How many times, and how far apart, opening a file is tried while the process is out of descriptors.
const OPEN_TRIES: usize = 500;
const OPEN_PAUSE: Duration = Duration::from_millis(10);

/// A writable segment. Its descriptor stays open from a write until the next sync, so that the sync reports every
/// failed write.
#[derive(Clone)]
pub struct Writable {
    pub segment: Arc<Segment>,
    handle: Arc<Handle>,
}

struct Handle {
    disk: Arc<dyn Disk>,
    file: Mutex<Option<Arc<dyn File>>>,
}

impl Writable {
    pub fn new(log: &LogDir, segment: Arc<Segment>, file: Arc<dyn File>) -> Writable {
        Writable { segment, handle: Arc::new(Handle { disk: log.disk.clone(), file: Mutex::new(Some(file)) }) }
    }

    /// Closes the descriptor until it is next needed. All that has been written must have been synced.
    pub fn close(&self) {
        self.handle.file.lock().take();
    }

    pub fn file(&self) -> Result<Arc<dyn File>> {
        if let Some(file) = &*self.handle.file.lock() {
            return Ok(file.clone());
        }
        let path = &self.segment.path;
        let mut tries = 1;
        loop {
            match self.handle.disk.open(path).context("reopen", path) {
                Err(error) if error.is_transient() && tries < OPEN_TRIES => runtime::sleep(OPEN_PAUSE),
                opened => return Ok(self.handle.file.lock().insert(opened?).clone()),
            }
            tries += 1;
        }
    }

    pub fn write(&self, bytes: &[u8], offset: u32) -> Result<()> {
        self.file()?.write_at(bytes, offset.into()).context("write", &self.segment.path)
    }

    /// Writes zeros past `end`, where the records end, unless something has been written there before.
    ///
    /// A sync of space that was only allocated must also commit the file system's metadata saying that it now holds
    /// data, which takes as long again. This way one sync does that for many later ones.
    pub fn prewrite(&self, end: u32) -> Result<()> {
        if end < self.segment.prewritten.load(Relaxed) {
            return Ok(());
        }
        let goal = self.segment.capacity().min(end.saturating_add(PREWRITE));
        self.segment.prewritten.store(goal, Relaxed);
        // Write in small pieces, so that the page cache does not take large pages, which slow small writes down.
        let zeros = vec![0; 64 << 10];
        for at in (end..goal).step_by(zeros.len()) {
            self.write(&zeros[..zeros.len().min((goal - at) as usize)], at)?;
        }
        Ok(())
    }

    #[track_caller]
    pub fn sync(&self) -> Result<()> {
        self.file()?.sync().context("sync", &self.segment.path)
    }

    /// Tells the operating system that the file's pages will not be wanted again.
    pub fn drop_pages(&self) {
        if let Some(file) = &*self.handle.file.lock() {
            file.advise(Advice::DontNeed, 0, 0);
        }
    }
}
