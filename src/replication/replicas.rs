//! The servers that read this one's stream, and what they have acknowledged.

use std::io::Write;
use std::time::{Duration, Instant};

use super::backlog::{Cursor, LOST};
use super::transfer::{Piece, Transfer};
use super::{Replication, ReplicationStream};
use crate::config::{OutputLimit, ReplicationConfig};
use crate::store::Seq;

/// A replica in a full sync is held to the output limits only once it has been stalled for this long.
const SYNC_PATIENCE: Duration = Duration::from_secs(5);
/// It counts as stalled from the first look that finds it so.
const STALL: Duration = Duration::from_millis(200);

/// What a client has said with REPLCONF before it asks for the stream.
#[derive(Clone, Default)]
pub struct ReplConf {
    /// Where it can be reached, if not at the address that it connects from.
    pub host: Option<String>,
    pub port: u16,
    /// It can read a snapshot that ends in a mark, and so needs no length first.
    pub takes_mark: bool,
    /// It can go on under another id.
    pub takes_new_id: bool,
    pub wants_only_snapshot: bool,
    pub omits_keys: bool,
    pub omits_libraries: bool,
    /// It has asked with SYNC, and so knows no offsets and acknowledges nothing.
    pub is_legacy: bool,
}

impl ReplConf {
    /// Whether the snapshot is to be kept as a file, which must not lack a key. An older `redis-cli --rdb` shows that only
    /// by asking with SYNC.
    pub fn is_dump(&self) -> bool {
        self.wants_only_snapshot || self.is_legacy
    }
}

pub enum Stage {
    /// It is to be told that it goes on where it was.
    Continuing,
    /// It needs a snapshot.
    Waiting,
    Copying(Transfer),
    /// It finds the mark only if nothing follows it, so the stream waits until it has acknowledged the snapshot.
    Loading,
    Online,
    /// It has been sent the snapshot, and wants no more.
    Done,
    /// Its connection is to be closed, for this reason.
    Dropped(String),
}

pub struct Replica {
    pub client: u64,
    pub host: String,
    pub replconf: ReplConf,
    pub stage: Stage,
    pub cursor: Cursor,
    /// How much of the stream it has applied, and how much it has synced.
    pub applied: Option<u64>,
    pub synced: Option<u64>,
    pub last_heard: Instant,
    /// The least that it has been behind since it came online.
    least_lag: u64,
    over_soft_limit: Option<Instant>,
}

impl Replica {
    /// `offset` is where it goes on, unless it needs a snapshot.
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

    /// It has been sent all that it needs to follow the stream.
    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Continuing | Stage::Loading | Stage::Online)
    }

    /// The first offset that it has yet to be sent.
    pub fn needs(&self) -> Option<u64> {
        let is_reading =
            !self.replconf.wants_only_snapshot && !matches!(self.stage, Stage::Waiting | Stage::Dropped(_));
        is_reading.then_some(self.cursor.offset)
    }

    pub fn start_at(&mut self, offset: u64) {
        self.cursor = Cursor::at(offset);
    }

    /// Whether an error may be sent in place of the snapshot, or line breaks to show that this server is alive.
    pub fn awaits_first_byte(&self) -> bool {
        matches!(self.stage, Stage::Waiting | Stage::Copying(Transfer { has_begun: false, .. }))
    }

    /// The error says why it is to be dropped.
    pub fn check(&self, stream: &ReplicationStream) -> Result<(), String> {
        match &self.stage {
            Stage::Dropped(reason) => Err(reason.clone()),
            _ if self.needs().is_some_and(|offset| offset < stream.backlog.start()) => Err(LOST.into()),
            _ => Ok(()),
        }
    }

    /// Appends the next of what it is to be sent, and returns true if there may be more for now.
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
        // Until it has the snapshot, its offsets are about other data.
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

    /// The limits are on how far it has fallen back. What has gathered while its full sync was making progress does not
    /// count, since that grows with the size of the data, and to drop it would only start another. Nor does what is kept
    /// anyway. `stalled` is how long it has neither read nor said anything.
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

    /// How many replicas are online, and have been heard from lately.
    pub fn good_replicas(&self, config: &ReplicationConfig) -> usize {
        let is_good = |it: &&Replica| it.is_online() && it.last_heard.elapsed().as_secs() <= config.max_lag;
        self.replicas.iter().filter(is_good).count()
    }

    /// `synced` is how far this server's log is.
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
