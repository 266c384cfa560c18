//! SAVE and BACKUP: the snapshots that are being written in the background, and how the last ones ended.

mod job;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use self::job::JobStatus;
use self::job::{Lane, Written};
use super::{ClientId, Recipients};
use crate::backup;
use crate::config::Config;
use crate::files::AtomicFile;
use crate::keyspace::{Keyspace, unix_millis};
use crate::rdb::{self, Export, Watch};

pub struct Archiver {
    saves: Lane,
    backups: Lane,
    /// The clients that are parked, each with the job that it has started.
    waiting: Vec<(ClientId, Arc<JobStatus>)>,
    /// A save starts at the next tick: a transaction has asked for it, or a rebuild of the index has interrupted it.
    is_save_scheduled: bool,
    /// The running save is a client's SAVE, which others queue behind.
    is_save_awaited: bool,
    /// The last save has failed while the index was damaged, so it may succeed after the rebuild.
    has_save_met_rebuild: Arc<AtomicBool>,
    /// [`Keyspace::changing_statements`] at the snapshots of the running save and of the last good one.
    changes_at: (u64, u64),
    started: u64,
}

impl Default for Archiver {
    fn default() -> Archiver {
        Archiver {
            saves: Lane::default(),
            backups: Lane::default(),
            waiting: Vec::new(),
            is_save_scheduled: false,
            is_save_awaited: false,
            has_save_met_rebuild: Arc::default(),
            changes_at: (0, 0),
            started: unix_millis() / 1000,
        }
    }
}

impl Archiver {
    /// Called a few times a second, between commands.
    pub fn tick(&mut self, keys: &mut Keyspace, config: &Config) {
        self.reap();
        if self.is_save_scheduled && !self.saves.is_busy() {
            self.start_save(keys, config);
        }
    }

    /// Has what is under way end soon.
    pub fn cancel(&mut self, reason: &'static str) {
        self.saves.cancel(reason);
        self.backups.cancel(reason);
    }

    /// Ends what is under way, and waits until no snapshot is held. It must come before the store is closed or
    /// reopened.
    pub fn stop(&mut self, reason: &'static str) {
        self.cancel(reason);
        if self.saves.wait() {
            self.changes_at.1 = self.changes_at.0;
        }
        self.backups.wait();
    }

    /// Schedules again a BGSAVE that a damaged index has cut short. The client of a SAVE gets the error instead.
    pub fn reschedule_save(&mut self) {
        self.is_save_scheduled |= self.has_save_met_rebuild.swap(false, Relaxed) && !self.is_save_awaited;
    }

    /// Writes the RDB file, in place of any save that is under way, while nothing else runs.
    pub fn save_now(&mut self, keys: &mut Keyspace, config: &Config) -> Result<(), String> {
        self.saves.cancel("a newer save replaces it");
        self.saves.wait();
        self.start_save(keys, config);
        if self.saves.wait() {
            self.changes_at.1 = self.changes_at.0;
        }
        self.saves.last_error.clone().map_or(Ok(()), Err)
    }

    /// Takes in the outcome of the jobs that have ended.
    pub fn reap(&mut self) {
        if self.saves.reap() {
            self.changes_at.1 = self.changes_at.0;
        }
        self.backups.reap();
    }

    /// In seconds since the Unix epoch. Until the first save it is the time of the start.
    pub fn last_save(&self) -> u64 {
        self.saves.last_success.map_or(self.started, |(_, time)| time)
    }

    pub fn start_save(&mut self, keys: &mut Keyspace, config: &Config) -> Arc<JobStatus> {
        let mut snapshot = keys.snapshot();
        let path = config.dir.join(&config.archive.dbfilename);
        let compresses = config.archive.compresses;
        let has_met_rebuild = self.has_save_met_rebuild.clone();
        self.is_save_scheduled = false;
        self.is_save_awaited = false;
        self.changes_at.0 = keys.changing_statements;
        let mut save = move |watch: Watch| -> rdb::Result<Written> {
            let mut file = AtomicFile::create(&path)?;
            let written = Export { compresses, ..Export::default() }.write(&mut snapshot, &mut file, watch);
            has_met_rebuild.store(written.is_err() && snapshot.is_index_damaged(), Relaxed);
            written?;
            Ok(Written { bytes: file.commit()?, point: 0 })
        };
        self.saves.start("save", move |watch| save(watch).map_err(|error| error.to_string()))
    }

    pub fn start_backup(&mut self, keys: &mut Keyspace, config: &Config) -> Arc<JobStatus> {
        let mut snapshot = keys.snapshot();
        let dir = config.archive.backup_dir.clone();
        let data_dir = config.dir.clone();
        self.backups.start("backup", move |watch| {
            let point = backup::take_naming_damage(&mut snapshot, &data_dir, &dir, watch)?;
            Ok(Written { bytes: point.table.size, point: point.number })
        })
    }

    /// The lines of INFO's persistence section that are about saves and backups.
    pub fn report(&mut self, keys: &Keyspace) -> Vec<(&'static str, String)> {
        self.reap();
        let seconds = |time: Option<Duration>| time.map_or(-1, |time| time.as_secs() as i64).to_string();
        let status = |lane: &Lane| if lane.last_error.is_some() { "err" } else { "ok" }.to_owned();
        let error = |lane: &Lane| lane.last_error.as_deref().unwrap_or_default().replace(char::is_control, " ");
        let saves = &self.saves;
        let backups = &self.backups;
        let saved = saves.progress().unwrap_or_default();
        let backed_up = backups.progress().unwrap_or_default();
        let (last_backup, last_backup_time) = backups.last_success.unwrap_or_default();
        vec![
            ("current_save_keys_processed", saved.0.to_string()),
            ("current_save_keys_total", saved.1.to_string()),
            ("rdb_changes_since_last_save", (keys.changing_statements - self.changes_at.1).to_string()),
            ("rdb_bgsave_in_progress", u8::from(saves.is_busy() || self.is_save_scheduled).to_string()),
            ("rdb_last_save_time", self.last_save().to_string()),
            ("rdb_last_bgsave_status", status(saves)),
            ("rdb_last_bgsave_error", error(saves)),
            ("rdb_last_bgsave_time_sec", seconds(saves.last_duration)),
            ("rdb_current_bgsave_time_sec", seconds(saves.is_busy().then_some(saved.2))),
            ("rdb_saves", saves.successes.to_string()),
            ("backup_in_progress", u8::from(backups.is_busy()).to_string()),
            ("backup_current_records_processed", backed_up.0.to_string()),
            ("backup_current_records_total", backed_up.1.to_string()),
            ("backup_current_time_sec", seconds(backups.is_busy().then_some(backed_up.2))),
            ("backup_last_status", status(backups)),
            ("backup_last_error", error(backups)),
            ("backup_last_time_sec", seconds(backups.last_duration)),
            ("backup_last_success_time", last_backup_time.to_string()),
            ("backup_last_point", last_backup.point.to_string()),
            ("backup_last_bytes", last_backup.bytes.to_string()),
        ]
    }

    pub fn is_saving(&self) -> bool {
        self.saves.is_busy()
    }

    pub fn is_backing_up(&self) -> bool {
        self.backups.is_busy()
    }

    /// Has a save start at the next tick.
    pub fn schedule_save(&mut self) {
        self.is_save_scheduled = true;
    }

    /// Starts the save of a SAVE, which other SAVEs queue behind.
    pub fn start_awaited_save(&mut self, keys: &mut Keyspace, config: &Config) -> Arc<JobStatus> {
        let job = self.start_save(keys, config);
        self.is_save_awaited = true;
        job
    }

    pub fn is_save_awaited(&self) -> bool {
        self.is_save_awaited
    }

    /// Keeps a client's job until its request is tried again. Those of clients that have gone are dropped.
    pub fn park(&mut self, client: ClientId, job: Arc<JobStatus>, recipients: &dyn Recipients) {
        self.waiting.retain(|(other, _)| recipients.is_connected(*other));
        self.waiting.push((client, job));
    }

    /// The job that the client's request started when it was first tried, if it has been tried before.
    pub fn unpark(&mut self, client: ClientId) -> Option<Arc<JobStatus>> {
        self.reap();
        let at = self.waiting.iter().position(|(other, _)| *other == client)?;
        Some(self.waiting.swap_remove(at).1)
    }
}
