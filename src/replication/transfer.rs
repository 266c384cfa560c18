//! Sending a full sync's snapshot to a replica. A thread writes it, and stays at most a few pieces ahead of the
//! connection.

use std::cell::Cell;
use std::io::{self, BufWriter, Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};
use std::thread::JoinHandle;

use super::{ReplConf, ReplId};
use crate::config::Config;
use crate::keyspace::{Keyspace, ReplicationPosition};
use crate::rdb::{self, Export, Skipping};
use crate::store::Waker;

const PIECE: usize = 128 << 10;
const PIECES_AHEAD: usize = 16;
/// The maximum number of concurrent transfers. Each holds a snapshot and competes for the disk, so further replicas
/// wait.
const MAX_RUNNING: usize = 8;
/// How many skipped keys one full sync names in the log. A lost segment can hold millions.
const MAX_LOGGED_KEYS: u64 = 100;

pub enum Piece {
    Bytes(Vec<u8>),
    End,
    Failed(String),
}

/// A running snapshot transfer. Dropping it cancels its thread.
pub struct Transfer {
    pieces: Receiver<Piece>,
    is_cancelled: Arc<AtomicBool>,
    pub ends_in_mark: bool,
    /// Whether any snapshot bytes have been sent. Until then, newlines may be sent as keepalives.
    pub has_begun: bool,
}

impl Transfer {
    pub fn next_piece(&mut self) -> Option<Piece> {
        let piece = match self.pieces.try_recv() {
            Err(TryRecvError::Empty) => return None,
            Err(TryRecvError::Disconnected) => Piece::Failed("its thread has met a bug".into()),
            Ok(piece) => piece,
        };
        self.has_begun |= matches!(piece, Piece::Bytes(_));
        Some(piece)
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Relaxed);
    }
}

/// The data damage that full syncs have found since the server started.
#[derive(Default)]
struct Damage {
    is_met: AtomicBool,
    skipped_keys: AtomicU64,
}

#[derive(Default)]
pub struct Transfers {
    /// A thread may outlive its transfer by a moment.
    threads: Vec<JoinHandle<()>>,
    damage: Arc<Damage>,
}

impl Transfers {
    pub fn has_room(&mut self) -> bool {
        self.threads.retain(|thread| !thread.is_finished());
        self.threads.len() < MAX_RUNNING
    }

    /// Waits until no snapshot is held. Every transfer must have been dropped.
    pub fn wait(&mut self) {
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }

    /// How many times a full sync has skipped a damaged key.
    pub fn skipped_keys(&self) -> u64 {
        self.damage.skipped_keys.load(Relaxed)
    }

    /// Starts a thread that sends `snapshot`. `place` is the snapshot's replication position.
    pub fn start(
        &mut self,
        snapshot: Keyspace,
        place: ReplicationPosition,
        replconf: &ReplConf,
        config: &Config,
        waker: Waker,
    ) -> io::Result<Transfer> {
        let (sender, pieces) = mpsc::sync_channel(PIECES_AHEAD);
        let is_cancelled = Arc::new(AtomicBool::new(false));
        let ends_in_mark = replconf.takes_mark && config.replication.is_diskless;
        let job = Job {
            place,
            replconf: replconf.clone(),
            compresses: config.archive.compresses,
            dir: (!ends_in_mark).then(|| config.dir.clone()),
            is_cancelled: is_cancelled.clone(),
            damage: self.damage.clone(),
        };
        let run = move || {
            let mut pipe = BufWriter::with_capacity(PIECE, Pipe { sender, waker });
            let last =
                job.run(snapshot, &mut pipe).map_or_else(|error| Piece::Failed(error.to_string()), |()| Piece::End);
            let _ = pipe.into_parts().0.send(last);
        };
        self.threads.push(std::thread::Builder::new().name("transfer".into()).spawn(run)?);
        Ok(Transfer { pieces, is_cancelled, ends_in_mark, has_begun: false })
    }
}

struct Pipe {
    sender: SyncSender<Piece>,
    waker: Waker,
}

impl Pipe {
    fn send(&self, piece: Piece) -> io::Result<()> {
        self.sender.send(piece).map(|()| (self.waker)()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE)];
        self.send(Piece::Bytes(piece.to_vec())).map(|()| piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Job {
    place: ReplicationPosition,
    replconf: ReplConf,
    compresses: bool,
    /// The directory for a temporary RDB file, if the snapshot's length must be sent before its contents.
    dir: Option<PathBuf>,
    is_cancelled: Arc<AtomicBool>,
    damage: Arc<Damage>,
}

impl Job {
    fn run(&self, mut snapshot: Keyspace, output: &mut impl Write) -> rdb::Result<()> {
        if let Some(dir) = &self.dir {
            let mut file = BufWriter::with_capacity(PIECE, tempfile::tempfile_in(dir)?);
            self.export(snapshot, &mut file)?;
            let mut file = file.into_inner().map_err(io::Error::from)?;
            write!(output, "${}\r\n", file.stream_position()?)?;
            file.rewind()?;
            io::copy(&mut file, output)?;
        } else {
            // Verify first: the protocol cannot carry an error once the file has begun, and a client that takes a dump
            // must be told which key is damaged.
            if self.replconf.is_dump() {
                self.contents().verify(&mut snapshot, &mut |_, _| self.check_not_cancelled())?;
            }
            let mark = ReplId::random();
            write!(output, "$EOF:{mark}\r\n")?;
            self.export(snapshot, output)?;
            output.write_all(&mark.0)?;
        }
        Ok(output.flush()?)
    }

    fn export(&self, mut snapshot: Keyspace, output: &mut dyn Write) -> rdb::Result<()> {
        let ReplicationPosition { id, offset, db } = self.place;
        let values = [db.0.to_string(), ReplId(id).to_string(), offset.to_string()];
        let aux = [("repl-stream-db", &*values[0]), ("repl-id", &values[1]), ("repl-offset", &values[2])];
        let aux = if self.replconf.wants_only_snapshot { &[][..] } else { &aux };
        let skipped = Cell::new(0);
        let report = |error: &rdb::Error| {
            skipped.update(|count| count + 1);
            self.damage.skipped_keys.fetch_add(1, Relaxed);
            if skipped.get() <= MAX_LOGGED_KEYS {
                log::error!("A full sync skips damaged data, which the replica will lack: {error}");
            }
        };
        let skipping = Skipping { has_met_damage: &self.damage.is_met, report: &report };
        let is_sync = !self.replconf.is_dump();
        let has_keepalives = is_sync && self.dir.is_none();
        let export = Export { aux, skipping: is_sync.then_some(skipping), has_keepalives, ..self.contents() };
        let written = export.write(&mut snapshot, output, &mut |_, _| self.check_not_cancelled());
        if let unnamed @ 1.. = skipped.get().saturating_sub(MAX_LOGGED_KEYS) {
            log::error!("The full sync has skipped {unnamed} more damaged keys. `varvekv check` lists them all");
        }
        written.map(drop)
    }

    fn contents(&self) -> Export<'static> {
        let ReplConf { omits_keys, omits_libraries, .. } = self.replconf;
        Export { compresses: self.compresses, omits_keys, omits_libraries, ..Export::default() }
    }

    fn check_not_cancelled(&self) -> io::Result<()> {
        if self.is_cancelled.load(Relaxed) { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }
}
