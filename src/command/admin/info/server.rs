//! The sections about the process, its clients and its files.

use std::time::{SystemTime, UNIX_EPOCH};

use super::{Lines, REDIS_VERSION};
use crate::command::dispatch::client_info::all_views;
use crate::command::network::ClientView;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::config::Supervisor;
use crate::sys;

pub fn server(cx: &mut Context, lines: &mut Lines) {
    let config = cx.config();
    lines.add("redis_version", REDIS_VERSION);
    lines.add("varvekv_version", env!("CARGO_PKG_VERSION"));
    lines.add("redis_mode", "standalone");
    let kernel = ["ostype", "osrelease"]
        .map(|name| std::fs::read_to_string(format!("/proc/sys/kernel/{name}")).unwrap_or_default());
    lines.add("os", format_args!("{} {} {}", kernel[0].trim(), kernel[1].trim(), std::env::consts::ARCH));
    lines.add("arch_bits", usize::BITS);
    lines.add("multiplexing_api", "epoll");
    lines.add("process_id", std::process::id());
    lines.add("process_supervised", config.process.supervisor().map_or("no", Supervisor::name));
    lines.add("run_id", cx.state.process.run_id());
    lines.add("tcp_port", if config.port == 0 { config.tls.port } else { config.port });
    lines.add("server_time_usec", SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros());
    lines.add("uptime_in_seconds", cx.state.process.uptime().as_secs());
    lines.add("uptime_in_days", cx.state.process.uptime().as_secs() / 86_400);
    lines.add("hz", 10);
    lines.add("executable", std::env::current_exe().unwrap_or_default().display());
    lines.add("config_file", config.file.clone().unwrap_or_default().display());
    lines.add("io_threads_active", u8::from(cx.state.stats.are_io_threads_active));
}

pub fn clients(cx: &mut Context, lines: &mut Lines) {
    let is_paused = cx.state.pause.holds_writes();
    let views = all_views(cx, &[]);
    let count = |is_counted: &dyn Fn(&ClientView) -> bool| views.iter().filter(|view| is_counted(view)).count();
    lines.add("connected_clients", views.len() - count(&|view| view.session.link == Link::Replica));
    lines.add("cluster_connections", 0);
    lines.add("maxclients", cx.config().maxclients);
    lines.add("client_recent_max_input_buffer", views.iter().map(|view| view.unread).max().unwrap_or(0));
    lines.add("client_recent_max_output_buffer", views.iter().map(|view| view.unsent).max().unwrap_or(0));
    lines.add("blocked_clients", cx.state.blocking.client_count() + count(&|view| is_paused && view.session.is_paused));
    lines.add("tracking_clients", cx.state.tracker.client_count());
    lines.add("pubsub_clients", count(&|view| view.session.is_subscribed()));
    lines.add("watching_clients", count(&|view| !view.session.watches.is_empty()));
    lines.add("total_watched_keys", cx.state.watches.key_count());
    lines.add("total_blocking_keys", cx.state.blocking.key_count());
    lines.add("total_blocking_keys_on_nokey", cx.state.blocking.deletion_key_count());
}

pub fn persistence(cx: &mut Context, lines: &mut Lines) {
    lines.add("loading", 0);
    lines.add("async_loading", 0);
    for (name, value) in cx.state.archiver.report(cx.keys) {
        lines.add(name, value);
    }
    lines.add("aof_enabled", 1);
    lines.add("aof_rewrite_in_progress", 0);
    lines.add("aof_rewrite_scheduled", 0);
    lines.add("aof_last_rewrite_time_sec", -1);
    lines.add("aof_current_rewrite_time_sec", -1);
    lines.add("aof_last_bgrewrite_status", "ok");
    lines.add("aof_rewrites", 0);
    lines.add("aof_last_write_status", if cx.keys.failure().is_some() { "err" } else { "ok" });
}

pub fn storage(cx: &mut Context, lines: &mut Lines) {
    let report = cx.keys.storage_report();
    lines.add("maxdisk", cx.config().maxdisk);
    for (name, value) in &report.figures {
        lines.add(name, value);
    }
    lines.add("compression_ratio", format_args!("{:.2}", report.compression_ratio));
    lines.add("write_amplification", format_args!("{:.2}", report.write_amplification));
}

pub fn cpu(_: &mut Context, lines: &mut Lines) {
    let (user, system) = sys::cpu_times();
    lines.add("used_cpu_sys", format_args!("{:.6}", system.as_secs_f64()));
    lines.add("used_cpu_user", format_args!("{:.6}", user.as_secs_f64()));
    lines.add("used_cpu_sys_children", "0.000000");
    lines.add("used_cpu_user_children", "0.000000");
}
