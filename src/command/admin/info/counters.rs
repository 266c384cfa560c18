//! The sections that count what has happened, and what there is.

use super::Lines;
use crate::command::prelude::*;
use crate::keyspace::Db;
use crate::state::{CommandStats, Topic};

/// These count things that this server never does. Dashboards draw them all the same.
const NEVER: [&str; 3] = ["evicted_clients", "latest_fork_usec", "total_forks"];

pub fn stats(cx: &mut Context, lines: &mut Lines) {
    let [channels, patterns, shards] = Topic::ALL.map(|topic| cx.state.pubsub.topics(topic).len());
    let [input_rate, output_rate] = cx.state.traffic.rates();
    let stats = &cx.state.stats;
    let counters = cx.keys.counters;
    lines.add("total_connections_received", stats.connections);
    lines.add("total_commands_processed", stats.total_calls());
    lines.add("instantaneous_ops_per_sec", stats.ops_per_second);
    lines.add("total_net_input_bytes", stats.bytes_in);
    lines.add("total_net_output_bytes", stats.bytes_out);
    lines.add("total_net_repl_input_bytes", stats.stream_bytes_in);
    lines.add("total_net_repl_output_bytes", stats.stream_bytes_out);
    lines.add("instantaneous_input_kbps", format_args!("{input_rate:.2}"));
    lines.add("instantaneous_output_kbps", format_args!("{output_rate:.2}"));
    lines.add("rejected_connections", stats.rejected_connections);
    lines.add("sync_full", stats.full_syncs);
    lines.add("sync_partial_ok", stats.partial_syncs);
    lines.add("sync_partial_err", stats.refused_partial_syncs);
    lines.add("expired_subkeys", counters.expired_fields);
    lines.add("expired_keys", counters.expired);
    lines.add("evicted_keys", counters.evicted);
    lines.add("evicted_scripts", stats.evicted_scripts);
    lines.add("keyspace_hits", counters.hits);
    lines.add("keyspace_misses", counters.misses);
    lines.add("pubsub_channels", channels);
    lines.add("pubsub_patterns", patterns);
    lines.add("pubsubshard_channels", shards);
    lines.add("tracking_total_keys", cx.state.tracker.key_count());
    lines.add("tracking_total_items", cx.state.tracker.item_count());
    lines.add("tracking_total_prefixes", cx.state.tracker.prefix_count());
    lines.add("unexpected_error_replies", stats.unexpected_errors);
    lines.add("total_error_replies", stats.error_replies);
    lines.add("client_query_buffer_limit_disconnections", stats.input_limit_closes);
    lines.add("client_output_buffer_limit_disconnections", stats.output_limit_closes);
    for (what, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(cx.state.denials.counts) {
        lines.add(format_args!("acl_access_denied_{what}"), count);
    }
    lines.add("migrate_cached_sockets", cx.state.migrate_links.len());
    for name in NEVER {
        lines.add(name, 0);
    }
}

pub fn commandstats(cx: &mut Context, lines: &mut Lines) {
    for command in cx.commands.all() {
        let CommandStats { calls, time, rejected, failed, .. } = *cx.state.stats.of(command.id);
        if calls + rejected > 0 {
            let total = time.as_micros();
            let each = time.as_secs_f64() * 1e6 / calls.max(1) as f64;
            lines.add(
                format_args!("cmdstat_{}", command.name),
                format_args!(
                    "calls={calls},usec={total},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
                ),
            );
        }
    }
}

pub fn latencystats(cx: &mut Context, lines: &mut Lines) {
    let config = cx.config().monitoring.clone();
    for command in cx.commands.all().filter(|_| config.tracks_latency && !config.percentiles.is_empty()) {
        let Some(latencies) = &cx.state.stats.of(command.id).latencies else { continue };
        let show = |&at: &f64| format!("p{at}={:.3}", latencies.value_at_percentile(at) as f64 / 1000.0);
        let shown: Vec<_> = config.percentiles.iter().map(show).collect();
        lines.add(format_args!("latency_percentiles_usec_{}", command.name), shown.join(","));
    }
}

pub fn errorstats(cx: &mut Context, lines: &mut Lines) {
    for (code, count) in &cx.state.stats.errors {
        lines.add(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn keyspace(cx: &mut Context, lines: &mut Lines) {
    for number in 0..cx.keys.databases() {
        if let (keys @ 1.., deadlines) = cx.keys.size(Db(number as u16)) {
            // No average is kept. Redis also shows 0 when it has no estimate.
            lines.add(format_args!("db{number}"), format_args!("keys={keys},expires={deadlines},avg_ttl=0"));
        }
    }
}
