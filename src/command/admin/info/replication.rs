//! The replication section. Sentinel reads it, so its names and their forms are Redis's.

use std::time::Instant;

use super::Lines;
use crate::command::prelude::*;
use crate::config::ReplicationConfig;
use crate::replication::{Phase, ReplId, Replica, Replication, Stage, Upstream};

pub fn replication(cx: &mut Context, lines: &mut Lines) {
    let config = cx.config().replication.clone();
    let replication = &cx.state.replication;
    let Replication { stream, replicas, transfers, upstream, failover, .. } = replication;
    lines.add("role", if upstream.is_some() { "slave" } else { "master" });
    if let Some(upstream) = upstream {
        describe_link(lines, upstream, stream.offset(), &config);
    }
    let listed: Vec<_> = replicas.iter().filter(|replica| !matches!(replica.stage, Stage::Dropped(_))).collect();
    lines.add("connected_slaves", listed.len());
    if config.needs_replicas() {
        lines.add("min_slaves_good_slaves", replication.good_replicas(&config));
    }
    for (number, replica) in listed.into_iter().enumerate() {
        lines.add(format_args!("slave{number}"), describe_replica(replica));
    }
    let failover_state = match (failover, upstream) {
        (None, _) => "no-failover",
        (_, None) => "waiting-for-sync",
        _ => "failover-in-progress",
    };
    lines.add("master_failover_state", failover_state);
    lines.add("master_replid", stream.id());
    lines.add("master_replid2", stream.previous().map_or(ReplId::NONE, |previous| previous.0));
    lines.add("master_repl_offset", stream.offset());
    lines.add("second_repl_offset", stream.previous().map_or(-1, |previous| i128::from(previous.1) + 1));
    lines.add("repl_backlog_active", u8::from(stream.is_kept()));
    lines.add("repl_backlog_size", config.backlog_size);
    lines.add("repl_backlog_first_byte_offset", if stream.is_kept() { stream.backlog.start() + 1 } else { 0 });
    lines.add("repl_backlog_histlen", stream.offset() - stream.backlog.start());
    lines.add("repl_backlog_disk_bytes", stream.backlog.on_disk());
    lines.add("full_sync_skipped_keys", transfers.skipped_keys());
}

fn seconds_since(time: Option<Instant>) -> i64 {
    time.map_or(-1, |time| time.elapsed().as_secs() as i64)
}

fn describe_link(lines: &mut Lines, upstream: &Upstream, offset: u64, config: &ReplicationConfig) {
    let progress = upstream.progress.lock();
    lines.add("master_host", &upstream.address.host);
    lines.add("master_port", upstream.address.port);
    lines.add("master_link_status", if upstream.link.is_some() { "up" } else { "down" });
    lines.add("master_last_io_seconds_ago", seconds_since(upstream.link.map(|_| upstream.last_heard)));
    lines.add("master_sync_in_progress", u8::from(progress.phase == Phase::Loading));
    lines.add("slave_read_repl_offset", offset);
    lines.add("slave_repl_offset", offset);
    if progress.phase == Phase::Loading {
        let total = progress.total.unwrap_or(0);
        lines.add("master_sync_total_bytes", total);
        lines.add("master_sync_read_bytes", progress.read);
        lines.add("master_sync_left_bytes", total.saturating_sub(progress.read));
        let share = progress.read.min(total) as f64 / total.max(1) as f64;
        lines.add("master_sync_perc", format_args!("{:.2}", 100.0 * share));
        lines.add("master_sync_last_io_seconds_ago", seconds_since(progress.last_read));
    }
    if upstream.link.is_none() {
        lines.add("master_link_down_since_seconds", seconds_since(upstream.down_since));
        lines.add("master_link_error", &upstream.error);
        lines.add("master_sync_failures", upstream.failed_syncs);
    }
    lines.add("master_writes_skipped", upstream.skipped_writes);
    lines.add("slave_priority", config.priority);
    lines.add("slave_read_only", u8::from(config.is_read_only));
    lines.add("replica_announced", u8::from(config.is_announced));
}

fn describe_replica(replica: &Replica) -> String {
    let (state, lag) = match replica.stage {
        Stage::Waiting => ("wait_bgsave", 0),
        Stage::Copying(_) => ("send_bulk", 0),
        _ => ("online", replica.last_heard.elapsed().as_secs()),
    };
    let host = &replica.host;
    let port = replica.replconf.port;
    let offset = replica.applied.unwrap_or(0);
    format!("ip={host},port={port},state={state},offset={offset},lag={lag}")
}
