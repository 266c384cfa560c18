//! Starting and stopping.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};

use super::listener::Listeners;
use super::sockets::Sockets;
use super::{Error, Server, tls};
use crate::command;
use crate::config::{self, Config};
use crate::keyspace::{self, Keyspace};
use crate::number::format_size;
use crate::segtree::SegmentTree;
use crate::state::{State, load_users};
use crate::store::default_memory_budget;
use crate::sys;

/// Under this budget, the hundred or so MiB that the allocator would otherwise hold back matter more than its speed.
const TIGHT_BUDGET: u64 = 2 << 30;

#[derive(Clone, Copy)]
pub enum Stage {
    Ready,
    Stopping,
}

/// Serves until SHUTDOWN, SIGTERM or SIGINT.
pub fn run(mut config: Config, mut announce: impl FnMut(Stage)) -> Result<(), Error> {
    let began = Instant::now();
    log::info!("varvekv {} is starting (pid {})", env!("CARGO_PKG_VERSION"), std::process::id());
    if let Some(file) = &config.file {
        log::info!("The settings are from {}", file.display());
    }
    config.report_inert(&Config::default());
    // A write past the file size limit is to fail with an error, and scripts that rotate logs may send SIGHUP.
    sys::ignore_signal(SIGXFSZ);
    sys::ignore_signal(SIGHUP);
    config.file_limit = sys::raise_open_file_limit().unwrap_or(config.file_limit);
    let most_clients = config.most_clients();
    if config.maxclients > most_clients {
        log::info!("maxclients is {most_clients}, because this process may open only {} files", config.file_limit);
        config.maxclients = most_clients;
    }
    log::info!("The data is in {}", config.dir.display());
    if config.store_options().memory_budget.unwrap_or_else(|| default_memory_budget().bytes) < TIGHT_BUDGET {
        sys::keep_memory_tight();
    }
    let tls = (config.tls.port != 0).then(|| tls::server_config(&config.tls)).transpose().map_err(Error::Start)?;
    if config.tls.is_for_replication {
        tls::client_config(&config.tls).map_err(Error::Start)?;
    }
    command::registry().rename(&config.access.renames).map_err(Error::Start)?;
    let users = load_users(&config.access, command::resolve_for_acl).map_err(Error::Start)?;
    crate::rdb::adopt(&config, &mut super::Replayer::default()).map_err(Error::Start)?;
    let mut keys = Keyspace::open(&config.dir, config.store_options(), config.databases)?;
    keys.set_eviction(config.eviction_policy());
    keys.order_limits = config.order_limits;
    report_recovery(&keys, began);
    report_limits(&keys, &config);

    // Until here a signal simply ends the process, which recovery is made to survive.
    let is_signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, is_signalled.clone())?;
    }
    let listeners = Listeners::open(&config, tls).map_err(Error::Start)?;
    let mut sockets = Sockets::new(listeners, &config)?;
    let mut state = State::new(config, users, keys.load_replication_position(), is_signalled);
    state.process.startup_memory = keys.memory_use().overhead;
    state.segment_tree =
        keys.engine().take_over().map_err(keyspace::Error::from)?.and_then(|state| SegmentTree::decode(&state));
    keys.set_waker(sockets.connections.waker());
    keys.set_may_wait(false);
    state.follow_role(&mut keys, &mut sockets);
    if let Some(primary) = &state.config.replication.primary {
        log::info!("This server is a replica of {primary}");
    }
    announce(Stage::Ready);
    sockets.acceptor.report_listeners(&state);

    let now = Instant::now();
    let mut server = Server {
        keys,
        state,
        sockets,
        cold_keys: Default::default(),
        served: Vec::new(),
        last_tick: (now, 0),
        last_memory_return: now,
        has_maintenance: true,
    };
    let served = server.serve_until_stopped();
    log::info!("Shutting down");
    announce(Stage::Stopping);
    // Connections stay open until the directory is free, so that a client may start the next server at once.
    let Server { mut keys, mut state, mut sockets, .. } = server;
    sockets.acceptor.close_listeners();
    if state.process.is_abandoning() {
        log::warn!("A script was still running. Its writes are dropped; every acknowledged write is kept");
        keys.abandon();
    }
    state.archiver.stop("the server is shutting down");
    let closed = keys.close();
    if let (Ok(()), Some(tree)) = (&closed, &mut state.segment_tree)
        && let Err(error) = keys.engine().hand_over(&tree.encode())
    {
        log::warn!("The segment tree was not saved, so caching clients will load everything again: {error}");
    }
    drop(keys);
    drop(sockets);
    served.and(closed.map_err(Error::from)).inspect(|()| log::info!("Stopped; all data is on the disk"))
}

fn report_recovery(keys: &Keyspace, began: Instant) {
    let recovery = keys.engine().recovery();
    if recovery.created {
        return log::info!("Created a new, empty store");
    }
    let count = keys.key_count();
    log::info!(
        "Recovered {count} keys in {:.3} s: the index was {}, and {} later records were replayed from the log",
        began.elapsed().as_secs_f64(),
        if recovery.rebuilt.is_some() { "rebuilt" } else { "loaded from its checkpoint" },
        recovery.replayed_records,
    );
    if recovery.cut_torn_batch {
        log::info!("The log ended in a write that had not been finished and synced; it was left out");
    }
}

fn report_limits(keys: &Keyspace, config: &Config) {
    let sync = config::find("appendfsync").map(|setting| setting.get(config)).unwrap_or_default();
    log::info!("Every write is logged before it is acknowledged (appendfsync {sync})");
    log::info!(
        "The memory budget is {} ({}). Unlike in Redis, reaching maxmemory deletes and refuses nothing: colder data is \
         read from the disk",
        format_size(keys.engine().memory_budget()),
        if config.maxmemory > 0 { "maxmemory" } else { default_memory_budget().reason },
    );
    let bound = match config.maxdisk {
        0 => "the disk is nearly full".to_owned(),
        bytes => format!("the directory nears maxdisk ({}) or the disk is nearly full", format_size(bytes)),
    };
    log::info!("maxmemory-policy ({}) applies when {bound}", config.maxmemory_policy);
    if config.maxmemory > 0 && config.maxdisk == 0 && config.eviction_policy().is_some() {
        log::warn!(
            "maxmemory is set and maxdisk is not, so {} evicts nothing until the whole disk is nearly full. To bound \
        the size of a cache, set maxdisk",
            config.maxmemory_policy
        );
    }
}
