//! INFO.

use std::fmt::{Display, Write};

use super::prelude::*;
use super::registry;
use super::session::Topic;
use crate::keyspace::{Db, unix_millis};
use crate::segtree::SegmentTree;
use crate::sys;

/// The release of Redis whose behaviour this server has.
pub const REDIS_VERSION: &str = "7.4.0";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("info", -1, info).doc("[section [section ...]]", "Reports on the server.")
        .differs("It has a `storage` section, and lacks the fields about Redis's allocator, forks and snapshots."),
];

#[derive(Default)]
struct Lines(String);

impl Lines {
    fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{}\r\n", value.to_string().replace(['\r', '\n'], " "));
    }

    fn add_size(&mut self, name: &str, bytes: u64) {
        self.add(name, bytes);
        self.add(format_args!("{name}_human"), crate::number::format_size(bytes));
    }
}

/// A title, whether it is shown by default, and what fills it.
type Section = (&'static str, bool, fn(&mut Context, &mut Lines));

const SECTIONS: [Section; 12] = [
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory),
    ("Persistence", true, persistence),
    ("Storage", true, storage),
    ("Stats", true, stats),
    ("Replication", true, replication),
    ("CPU", true, cpu),
    ("Commandstats", false, commandstats),
    ("Errorstats", true, errorstats),
    ("Cluster", true, |_, lines| lines.add("cluster_enabled", 0)),
    ("Keyspace", true, keyspace),
];

fn info(cx: &mut Context, args: Args) -> Result<()> {
    let is_named = |name: &str| args[1..].iter().any(|arg| arg.is(name));
    let (all, defaults) = (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let mut sections = Vec::new();
    for (title, _, fill) in
        SECTIONS.iter().filter(|(title, is_default, _)| all || defaults && *is_default || is_named(title))
    {
        let mut lines = Lines(format!("# {title}\r\n"));
        fill(cx, &mut lines);
        sections.push(lines.0);
    }
    cx.reply.text(&sections.join("\r\n"));
    Ok(())
}

fn server(cx: &mut Context, lines: &mut Lines) {
    let overview = cx.host.overview();
    lines.add("redis_version", REDIS_VERSION);
    lines.add("varvekv_version", env!("CARGO_PKG_VERSION"));
    lines.add("redis_mode", "standalone");
    lines.add("os", format_args!("{} {}", std::env::consts::OS, std::env::consts::ARCH));
    lines.add("arch_bits", usize::BITS);
    lines.add("process_id", std::process::id());
    lines.add("run_id", overview.run_id);
    lines.add("tcp_port", cx.host.config().port);
    lines.add("server_time_usec", unix_millis() * 1000);
    lines.add("uptime_in_seconds", overview.started.elapsed().as_secs());
    lines.add("uptime_in_days", overview.started.elapsed().as_secs() / 86_400);
    lines.add("executable", std::env::current_exe().unwrap_or_default().display());
}

fn clients(cx: &mut Context, lines: &mut Lines) {
    let (overview, others) = (cx.host.overview(), cx.host.other_clients());
    let sessions = || others.iter().map(|view| view.session).chain([&*cx.session]);
    lines.add("connected_clients", overview.clients);
    lines.add("maxclients", cx.host.config().maxclients);
    lines.add("blocked_clients", overview.blocked_clients);
    lines.add("tracking_clients", overview.tracking[0]);
    lines.add("pubsub_clients", sessions().filter(|session| session.is_subscribed()).count());
    lines.add("watching_clients", sessions().filter(|session| !session.watches.is_empty()).count());
    lines.add("total_watched_keys", overview.watched_keys);
    lines.add("total_blocking_keys", overview.blocking_keys);
    lines.add("total_blocking_keys_on_nokey", overview.blocking_keys_minding_deletion);
}

fn memory(cx: &mut Context, lines: &mut Lines) {
    let engine = cx.keys.engine();
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<u64>().ok());
    lines.add_size("used_memory", engine.memory_used());
    lines.add_size("used_memory_rss", kilobytes.unwrap_or(0) << 10);
    lines.add_size("maxmemory", engine.memory_budget());
    lines.add("used_memory_segtree", usize::from(cx.host.overview().has_segment_tree) * SegmentTree::MEMORY);
    lines.add("maxmemory_policy", cx.host.config().maxmemory_policy);
    let cache = &cx.host.scripts().cache;
    let (scripts, for_scripts) = (cache.len(), cache.used_memory() as u64);
    let (libraries, functions, for_functions) = super::scripting::libraries(cx.keys, cx.host)
        .map_or((0, 0, 0), |all| (all.iter().len(), all.function_count(), all.used_memory() as u64));
    lines.add_size("used_memory_lua", for_scripts);
    lines.add("used_memory_vm_eval", for_scripts);
    lines.add("used_memory_vm_functions", for_functions);
    lines.add_size("used_memory_vm_total", for_scripts + for_functions);
    lines.add("number_of_cached_scripts", scripts);
    lines.add("number_of_functions", functions);
    lines.add("number_of_libraries", libraries);
}

fn persistence(cx: &mut Context, lines: &mut Lines) {
    lines.add("loading", 0);
    lines.add("async_loading", 0);
    cx.host.archiver().report(cx.keys).into_iter().for_each(|(name, value)| lines.add(name, value));
    lines.add("aof_enabled", 1);
    lines.add("aof_rewrite_in_progress", 0);
    lines.add("aof_rewrite_scheduled", 0);
    lines.add("aof_last_write_status", if cx.keys.engine().failure().is_some() { "err" } else { "ok" });
}

fn storage(cx: &mut Context, lines: &mut Lines) {
    let report = cx.keys.engine().report();
    lines.add("maxdisk", cx.host.config().maxdisk);
    report.figures.iter().for_each(|(name, value)| lines.add(name, value));
    lines.add("write_amplification", format_args!("{:.2}", report.write_amplification));
}

fn stats(cx: &mut Context, lines: &mut Lines) {
    let [channels, patterns, shards] = Topic::ALL.map(|topic| cx.host.topics(topic).len());
    let [_, tracked_keys, tracked_items, tracked_prefixes] = cx.host.overview().tracking;
    let (stats, counters) = (cx.host.stats(), cx.keys.counters);
    lines.add("total_connections_received", stats.connections);
    lines.add("total_commands_processed", stats.total_calls());
    lines.add("instantaneous_ops_per_sec", stats.ops_per_second);
    lines.add("total_net_input_bytes", stats.bytes_in);
    lines.add("total_net_output_bytes", stats.bytes_out);
    lines.add("rejected_connections", stats.rejected_connections);
    lines.add("expired_subkeys", counters.expired_fields);
    lines.add("expired_keys", counters.expired);
    lines.add("evicted_keys", counters.evicted);
    lines.add("evicted_scripts", stats.evicted_scripts);
    lines.add("keyspace_hits", counters.hits);
    lines.add("keyspace_misses", counters.misses);
    lines.add("pubsub_channels", channels);
    lines.add("pubsub_patterns", patterns);
    lines.add("pubsubshard_channels", shards);
    lines.add("tracking_total_keys", tracked_keys);
    lines.add("tracking_total_items", tracked_items);
    lines.add("tracking_total_prefixes", tracked_prefixes);
    lines.add("total_error_replies", stats.error_replies);
    lines.add("client_query_buffer_limit_disconnections", stats.input_limit_closes);
    lines.add("client_output_buffer_limit_disconnections", stats.output_limit_closes);
}

fn replication(_: &mut Context, lines: &mut Lines) {
    lines.add("role", "master");
    lines.add("connected_slaves", 0);
    lines.add("master_repl_offset", 0);
}

fn cpu(_: &mut Context, lines: &mut Lines) {
    let (user, system) = sys::cpu_times();
    lines.add("used_cpu_sys", format_args!("{:.6}", system.as_secs_f64()));
    lines.add("used_cpu_user", format_args!("{:.6}", user.as_secs_f64()));
}

fn commandstats(cx: &mut Context, lines: &mut Lines) {
    for command in registry::all() {
        let super::stats::CommandStats { calls, time, rejected, failed } = *cx.host.stats().of(command);
        if calls + rejected > 0 {
            let (total, each) = (time.as_micros(), time.as_secs_f64() * 1e6 / calls.max(1) as f64);
            lines.add(
                format_args!("cmdstat_{}", command.name),
                format_args!(
                    "calls={calls},usec={total},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
                ),
            );
        }
    }
}

fn errorstats(cx: &mut Context, lines: &mut Lines) {
    for (code, count) in &cx.host.stats().errors {
        lines.add(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn keyspace(cx: &mut Context, lines: &mut Lines) {
    for number in 0..cx.keys.databases() {
        if let (keys @ 1.., deadlines) = cx.keys.size(Db(number as u16)) {
            // No average is kept. Redis also shows 0 when it has no estimate.
            lines.add(format_args!("db{number}"), format_args!("keys={keys},expires={deadlines},avg_ttl=0"));
        }
    }
}
