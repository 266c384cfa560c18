//! This server's replicas, and the offsets that they have acknowledged.

use std::io::Write;
use std::time::{Duration, Instant};

use super::backlog::{Cursor, LOST};
use super::transfer::{Piece, Transfer};
use super::{Replication, ReplicationStream};
use crate::config::{OutputLimit, ReplicationConfig};
use crate::store::Seq;

/// A replica in a full sync is held to the output limits only once it has been stalled for this long.
const SYNC_PATIENCE: Duration = Duration::from_secs(5);
/// A syncing replica that has been idle for this long counts as stalled, and its lag starts to accumulate.
const STALL: Duration = Duration::from_millis(200);

/// The options that a client has set with REPLCONF before PSYNC or SYNC.
#[derive(Clone, Default)]
pub struct ReplConf {
    /// The replica's announced address, if it differs from the one that it connects from.
    pub host: Option<String>,
    pub port: u16,
    /// `capa eof`: the replica can read a snapshot that ends in an EOF mark, and so needs no length first.
    pub takes_mark: bool,
    /// `capa psync2`: the replica can continue under a new replid.
    pub takes_new_id: bool,
    pub wants_only_snapshot: bool,
    pub omits_keys: bool,
    pub omits_libraries: bool,
    /// The replica sent SYNC instead of PSYNC, so it tracks no offsets and sends no acknowledgements.
    pub is_legacy: bool,
}

impl ReplConf {
    /// Whether the snapshot is to be kept as a file, which must not lack a key. An older `redis-cli --rdb` shows that
    /// only by asking with SYNC.
    pub fn is_dump(&self) -> bool {
        self.wants_only_snapshot || self.is_legacy
    }
}

pub enum Stage {
    /// A partial resync has been accepted, and `+CONTINUE` is yet to be sent.
    Continuing,
    /// The replica is waiting for a full sync to start.
    Waiting,
    Copying(Transfer),
    /// The replica is loading the snapshot. It finds the EOF mark only if nothing follows it, so the stream is held
    /// back until its first acknowledgement.
    Loading,
    Online,
    /// The client asked only for the snapshot, which has been sent.
    Done,
    /// The replica's connection is to be closed, for this reason.
    Dropped(String),
}

pub struct Replica {
    pub client: u64,
    pub host: String,
    pub replconf: ReplConf,
    pub stage: Stage,
    pub cursor: Cursor,
    /// The offsets that the replica has acknowledged as applied, and as synced.
    pub applied: Option<u64>,
    pub synced: Option<u64>,
    pub last_heard: Instant,
    /// The replica's smallest lag, in bytes, since it came online.
    least_lag: u64,
    over_soft_limit: Option<Instant>,
}

impl Replica {
    /// `offset` is where a partial resync continues, or `None` if the replica needs a full sync.
    pub fn new(client: u64, host: String, replconf: ReplConf, offset: Option<u64>) -> Replica {
        Replica {
            client,
            host,
            replconf,
            stage: if offset.is_some() { Stage::Continuing } else { Stage::Waiting },
            cursor: Cursor::at(offset.unwrap_or(0)),
            applied: offset,
            synced: None,
            last_heard: Instant::now(),
            least_lag: u64::MAX,
            over_soft_limit: None,
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.host, self.replconf.port)
    }

    /// Returns true if the replica needs no snapshot, or has been sent all of it.
    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Continuing | Stage::Loading | Stage::Online)
    }

    /// The next offset to send to the replica, or `None` if it needs nothing from the backlog.
    pub fn needs(&self) -> Option<u64> {
        let is_reading =
            !self.replconf.wants_only_snapshot && !matches!(self.stage, Stage::Waiting | Stage::Dropped(_));
        is_reading.then_some(self.cursor.offset)
    }

    pub fn start_at(&mut self, offset: u64) {
        self.cursor = Cursor::at(offset);
    }

    /// Returns true if none of the snapshot has been sent, so that an error or keepalive newlines may still be sent.
    pub fn awaits_first_byte(&self) -> bool {
        matches!(self.stage, Stage::Waiting | Stage::Copying(Transfer { has_begun: false, .. }))
    }

    /// Fails, with the reason, if the replica must be disconnected.
    pub fn check(&self, stream: &ReplicationStream) -> Result<(), String> {
        match &self.stage {
            Stage::Dropped(reason) => Err(reason.clone()),
            _ if self.needs().is_some_and(|offset| offset < stream.backlog.start()) => Err(LOST.into()),
            _ => Ok(()),
        }
    }

    /// Appends the replica's next bytes to `output`. Returns true if more may be ready now.
    pub fn write_next(&mut self, stream: &ReplicationStream, output: &mut Vec<u8>) -> Result<bool, String> {
        match &mut self.stage {
            Stage::Continuing => {
                let id = if self.replconf.takes_new_id { format!(" {}", stream.id()) } else { String::new() };
                let _ = write!(output, "+CONTINUE{id}\r\n");
                self.stage = Stage::Online;
            }
            Stage::Copying(transfer) => match transfer.next_piece() {
                None => return Ok(false),
                Some(Piece::Bytes(bytes)) => output.extend_from_slice(&bytes),
                Some(Piece::Failed(why)) => return Err(format!("its snapshot has failed: {why}")),
                Some(Piece::End) => {
                    let next = if transfer.ends_in_mark { Stage::Loading } else { Stage::Online };
                    self.stage = if self.replconf.wants_only_snapshot { Stage::Done } else { next };
                    self.last_heard = Instant::now();
                    log::info!("The replica {} has been sent its snapshot", self.name());
                }
            },
            Stage::Online => return stream.backlog.read(&mut self.cursor, stream.durable.logged, output),
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub fn acknowledge(&mut self, applied: u64, synced: Option<u64>) {
        // Until the replica has the snapshot, its offsets refer to its old data.
        if self.is_online() {
            self.least_lag = if self.applied.is_none() { u64::MAX } else { self.least_lag };
            self.applied = self.applied.max(Some(applied));
            self.synced = self.synced.max(synced);
            self.last_heard = Instant::now();
        }
        if matches!(self.stage, Stage::Loading) {
            self.stage = Stage::Online;
        }
    }

    /// Returns true if the replica exceeds the output buffer limit, which applies to the growth of its lag. Lag that
    /// built up while its full sync was making progress does not count: that grows with the size of the data, and a
    /// disconnect would only start another full sync. Nor does a lag within `backlog_size`, which is kept anyway.
    /// `stalled` is how long the replica has neither read nor sent anything.
    pub fn breaks(&mut self, limit: OutputLimit, end: u64, backlog_size: u64, stalled: Duration) -> bool {
        let lag = self.needs().map_or(0, |offset| end.saturating_sub(offset));
        let is_syncing = self.applied.is_none() && !(self.replconf.is_legacy && self.is_online());
        self.least_lag = if is_syncing && stalled < STALL { lag } else { self.least_lag.min(lag) };
        if is_syncing && stalled < SYNC_PATIENCE {
            return false;
        }
        let is_over = |limit: u64| limit > 0 && lag - self.least_lag > limit && lag > backlog_size;
        self.over_soft_limit = is_over(limit.soft).then(|| self.over_soft_limit.unwrap_or_else(Instant::now));
        is_over(limit.hard) || self.over_soft_limit.is_some_and(|since| since.elapsed().as_secs() > limit.seconds)
    }
}

/// What WAIT or WAITAOF waits for.
#[derive(Clone, Copy)]
pub struct Awaited {
    pub offset: u64,
    pub replicas: i64,
    /// For WAITAOF: the client's last write, and whether this server must have synced it.
    pub local: Option<(Seq, bool)>,
}

#[derive(Clone, Copy)]
pub struct Tally {
    pub replicas: usize,
    pub is_synced_here: Option<bool>,
    pub is_enough: bool,
}

impl Replication {
    pub fn replica(&mut self, client: u64) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.client == client)
    }

    pub fn drop_replicas(&mut self, reason: &str) {
        for replica in &mut self.replicas {
            replica.stage = Stage::Dropped(reason.into());
        }
    }

    pub fn drop_syncing_replicas(&mut self, reason: &str) {
        let syncing = self.replicas.iter_mut().filter(|replica| matches!(replica.stage, Stage::Copying(_)));
        for replica in syncing {
            replica.stage = Stage::Dropped(reason.into());
        }
    }

    /// How many replicas are online, and have been heard from within the maximum lag.
    pub fn good_replicas(&self, config: &ReplicationConfig) -> usize {
        let is_good = |it: &&Replica| it.is_online() && it.last_heard.elapsed().as_secs() <= config.max_lag;
        self.replicas.iter().filter(is_good).count()
    }

    /// Counts the acknowledgements for WAIT or WAITAOF. This server's own log is synced up to `synced`.
    pub fn tally(&self, awaited: Awaited, synced: Seq) -> Tally {
        let reached = |replica: &Replica| if awaited.local.is_some() { replica.synced } else { replica.applied };
        let replicas = self.replicas.iter().filter(|it| it.is_online() && reached(it) >= Some(awaited.offset)).count();
        let is_local_enough = awaited.local.is_none_or(|(write, is_needed)| !is_needed || write <= synced);
        Tally {
            replicas,
            is_synced_here: awaited.local.map(|(write, _)| write <= synced),
            is_enough: replicas as i64 >= awaited.replicas && is_local_enough,
        }
    }
}
