//! What the server keeps in memory beside the keyspace, in parts that each own their state.
//!
//! A handler, or the event loop, borrows the parts that it needs. No part knows sockets or commands: one that has a
//! message for a client is given the [`Recipients`] to send it to.

mod archive;
mod blocking;
mod changes;
mod clients;
mod migrate_links;
mod monitoring;
mod pause;
mod process;
mod pubsub;
mod scripts;
mod settings;
mod stats;
mod tracking;
mod transaction;
mod users;
mod waiters;
mod watches;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

pub use self::archive::{Archiver, JobStatus};
pub use self::blocking::{Block, Blocking};
pub use self::clients::{ClientId, Delivery, Endpoint, Recipients};
pub use self::migrate_links::{MigrateLink, MigrateLinks, Peer};
pub use self::monitoring::SlowCall;
use self::monitoring::{LatencySpikes, Monitors, SlowLog, Traffic};
use self::pause::Pause;
use self::process::Process;
pub use self::pubsub::{PubSub, Topic};
pub use self::scripts::{BusyScript, Scripts};
use self::settings::Settings;
pub use self::stats::{CommandStats, Stats};
pub use self::tracking::{Tracker, TrackingMode, TrackingOptions};
pub use self::transaction::LogEntry;
use self::transaction::Savepoint;
pub use self::users::load_users;
pub use self::watches::{Watch, Watches};
use crate::acl::{Denials, Users};
use crate::config::Config;
use crate::keyspace::{Keyspace, ReplicationPosition};
use crate::replication::Replication;
use crate::segtree::SegmentTree;

pub struct State {
    pub config: Settings,
    pub process: Process,

    pub users: Users,
    /// The ACL log.
    pub denials: Denials,
    pub pause: Pause,

    pub watches: Watches,
    pub blocking: Blocking,
    pub pubsub: PubSub,
    pub tracker: Tracker,
    /// `None` until a client first asks for it.
    pub segment_tree: Option<SegmentTree>,

    pub scripts: Scripts,
    pub replication: Replication,
    pub archiver: Archiver,
    pub migrate_links: MigrateLinks,

    pub stats: Stats,
    pub traffic: Traffic,
    pub monitors: Monitors,
    pub slow_log: SlowLog,
    pub spikes: LatencySpikes,

    savepoint: Savepoint,
}

impl State {
    /// `is_signalled` is set by SIGTERM and SIGINT.
    pub fn new(
        config: Config,
        users: Users,
        position: Option<ReplicationPosition>,
        is_signalled: Arc<AtomicBool>,
    ) -> State {
        State {
            replication: Replication::new(position, &config.replication),
            config: Settings::new(config),
            process: Process::new(is_signalled),
            users,
            denials: Denials::default(),
            pause: Pause::default(),
            watches: Watches::default(),
            blocking: Blocking::default(),
            pubsub: PubSub::default(),
            tracker: Tracker::default(),
            segment_tree: None,
            scripts: Scripts::default(),
            archiver: Archiver::default(),
            migrate_links: MigrateLinks::default(),
            stats: Stats::default(),
            traffic: Traffic::default(),
            monitors: Monitors::default(),
            slow_log: SlowLog::default(),
            spikes: LatencySpikes::default(),
            savepoint: Savepoint::default(),
        }
    }

    /// Puts the settings of a CONFIG SET in force.
    pub fn reconfigure(&mut self, config: Config) {
        log::set_max_level(config.log_filter());
        self.users.dialect.grants_channels = config.access.grants_channels();
        if config.access.password != self.config.access.password {
            self.users.require_password(&config.access.password);
        }
        self.replication.refresh_restrictions(&config.replication);
        self.config = Settings::new(config);
    }

    /// Called a few times a second, between commands.
    pub fn tick(&mut self, now: Instant) {
        self.pause.forget_if_over();
        self.traffic.sample(now, [self.stats.bytes_in, self.stats.bytes_out]);
        self.migrate_links.close_idle();
    }

    /// Has the keyspace and the commands follow the server's role in replication. No unit of the stream may be open.
    pub fn follow_role(&mut self, keys: &mut Keyspace, recipients: &mut dyn Recipients) {
        keys.is_following = self.replication.upstream.is_some();
        self.apply_changes(&mut keys.changes, recipients);
        self.replication.note_position(keys);
        self.replication.refresh_restrictions(&self.config.replication);
    }

    /// Ends the failover, if there is one, and lets the writes that it has held go on.
    pub fn end_failover(&mut self, keys: &mut Keyspace) {
        if self.replication.failover.take().is_some() {
            self.pause.set_for_failover(keys, false);
            self.replication.refresh_restrictions(&self.config.replication);
        }
    }
}
