//! A snapshot on its way to a replica. A thread writes it, and gets no further ahead than a few pieces.

use std::io::{self, BufWriter, Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender, TryRecvError};
use std::thread::JoinHandle;

use super::{Id, Wishes};
use crate::config::Config;
use crate::keyspace::{Bookmark, Keyspace};
use crate::rdb::{self, Export};
use crate::store::Waker;

const PIECE: usize = 128 << 10;
const PIECES_AHEAD: usize = 16;
/// Each holds a snapshot, and competes for the disk. More replicas than this take turns.
const MAX_RUNNING: usize = 8;

pub enum Piece {
    Bytes(Vec<u8>),
    End,
    Failed(String),
}

/// Dropping it calls the thread off.
pub struct Transfer {
    pieces: Receiver<Piece>,
    is_cancelled: Arc<AtomicBool>,
    pub ends_in_mark: bool,
    /// Until it has, line breaks may be sent to show that this server is alive.
    pub has_begun: bool,
}

impl Transfer {
    pub fn next_piece(&mut self) -> Option<Piece> {
        let piece = match self.pieces.try_recv() {
            Err(TryRecvError::Empty) => return None,
            Err(TryRecvError::Disconnected) => Piece::Failed("its thread has met a bug".into()),
            Ok(piece) => piece,
        };
        self.has_begun = true;
        Some(piece)
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Relaxed);
    }
}

/// The threads, which may outlive their transfers by a moment.
#[derive(Default)]
pub struct Transfers(Vec<JoinHandle<()>>);

impl Transfers {
    pub fn has_room(&mut self) -> bool {
        self.0.retain(|thread| !thread.is_finished());
        self.0.len() < MAX_RUNNING
    }

    /// Waits until no snapshot is held. Every transfer must have been dropped.
    pub fn wait(&mut self) {
        self.0.drain(..).for_each(|thread| _ = thread.join());
    }

    /// `place` is where the snapshot stands in the stream.
    pub fn start(
        &mut self,
        snapshot: Keyspace,
        place: Bookmark,
        wishes: &Wishes,
        config: &Config,
        waker: Waker,
    ) -> io::Result<Transfer> {
        let ((sender, pieces), is_cancelled) = (mpsc::sync_channel(PIECES_AHEAD), Arc::new(AtomicBool::new(false)));
        let ends_in_mark = wishes.takes_mark && config.replication.is_diskless;
        let job = Job {
            place,
            wishes: wishes.clone(),
            compresses: config.archive.compresses,
            dir: (!ends_in_mark).then(|| config.dir.clone()),
            is_cancelled: is_cancelled.clone(),
        };
        let run = move || {
            let mut pipe = BufWriter::with_capacity(PIECE, Pipe { sender, waker });
            let last =
                job.run(snapshot, &mut pipe).map_or_else(|error| Piece::Failed(error.to_string()), |()| Piece::End);
            let _ = pipe.into_parts().0.send(last);
        };
        self.0.push(std::thread::Builder::new().name("transfer".into()).spawn(run)?);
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
    place: Bookmark,
    wishes: Wishes,
    compresses: bool,
    /// Where the file is written first, if its length has to go before it.
    dir: Option<PathBuf>,
    is_cancelled: Arc<AtomicBool>,
}

impl Job {
    fn run(&self, snapshot: Keyspace, output: &mut impl Write) -> rdb::Result<()> {
        if let Some(dir) = &self.dir {
            let mut file = BufWriter::with_capacity(PIECE, tempfile::tempfile_in(dir)?);
            self.export(snapshot, &mut file)?;
            let mut file = file.into_inner().map_err(io::Error::from)?;
            write!(output, "${}\r\n", file.stream_position()?)?;
            file.rewind()?;
            io::copy(&mut file, output)?;
        } else {
            let mark = Id::random();
            write!(output, "$EOF:{mark}\r\n")?;
            self.export(snapshot, output)?;
            output.write_all(&mark.0)?;
        }
        Ok(output.flush()?)
    }

    fn export(&self, mut snapshot: Keyspace, output: &mut dyn Write) -> rdb::Result<()> {
        let Bookmark { id, offset, db } = self.place;
        let values = [db.0.to_string(), Id(id).to_string(), offset.to_string()];
        let aux = [("repl-stream-db", &*values[0]), ("repl-id", &values[1]), ("repl-offset", &values[2])];
        let Wishes { omits_keys, omits_libraries, wants_only_snapshot, .. } = self.wishes;
        let aux = if wants_only_snapshot { &[][..] } else { &aux };
        let mut watch =
            |_, _| if self.is_cancelled.load(Relaxed) { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) };
        let export = Export { compresses: self.compresses, aux, omits_keys, omits_libraries };
        export.write(&mut snapshot, output, &mut watch).map(drop)
    }
}
