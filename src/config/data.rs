//! The settings about the data, and the limits on what clients may do with it.

use super::Config;
use super::settings::{Setting, setting};
use super::values::{self, CLIENT_CLASSES, Notifications, Parsed, choice, integer, size};
use crate::keyspace::MAX_DATABASES;
use crate::store::SyncPolicy;

const MAX: i64 = i64::MAX;
const SYNC_POLICIES: [(&str, SyncPolicy); 3] =
    [("everysec", SyncPolicy::EverySecond), ("always", SyncPolicy::Always), ("no", SyncPolicy::Never)];
const EVICTION_POLICIES: [&str; 8] = [
    "volatile-lru",
    "volatile-lfu",
    "volatile-random",
    "volatile-ttl",
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
    "noeviction",
];

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    setting(&["dir"], "the data directory", |config| config.dir.display().to_string(), set_dir).fixed(),
    setting(&["appendfsync"], "when the log is synced: always, everysec or no", get_appendfsync, set_appendfsync),
    field!("databases", databases, |text| integer(text, 1..=MAX_DATABASES as i64), "how many databases there are")
        .fixed(),
    field!("maxmemory", maxmemory, |text| size(text, 0..=MAX),
        "the RAM budget, which deletes nothing; 0 takes a share of the container's or the machine's memory"),
    field!("maxdisk", maxdisk, disk_bound, "the most that the data directory may take; 0 is the whole disk"),
    field!("maxmemory-policy", maxmemory_policy, |text| choice(text, &EVICTION_POLICIES),
        "what happens at maxdisk or on a full disk: noeviction, or an allkeys or a volatile policy"),
    field!("lfu-log-factor", lfu_log_factor, |text| integer(text, 0..=i32::MAX.into()),
        "under an LFU policy: the greater it is, the more uses each step of a key's counter takes"),
    field!("lfu-decay-time", lfu_decay_time, |text| integer(text, 0..=i32::MAX.into()),
        "under an LFU policy: minutes in which an unused key's counter loses a step; 0 is never"),
    field!("compression", compression, |text| choice(text, &["zstd", "no"]),
        "how data is compressed when it moves to the cold tier: zstd or no"),
    field!("io-uring", io_uring, values::yes_or_no, "whether cold reads use io_uring where the system allows it").fixed(),
    field!("segment-size", segment_size, |text| size(text, 4 << 10..=1 << 30), "the size of a log file").fixed(),
    field!("maxclients", maxclients, |text| integer(text, 1..=u32::MAX.into()), "how many clients may be connected"),
    field!("proto-max-bulk-len", proto_max_bulk_len, |text| size(text, 1 << 20..=MAX),
        "the longest argument or string"),
    field!("client-query-buffer-limit", query_buffer_limit, |text| size(text, 1 << 20..=MAX),
        "how much a client may send ahead before it is closed"),
    setting(&["client-output-buffer-limit"], "how much output may wait for a client before it is closed",
        get_output_limits, |config, text| values::set_output_limits(text, &mut config.output_limits)).list(),
    field!("notify-keyspace-events", notifications, Notifications::parse, "which keyspace notifications are published"),
    field!("busy-reply-threshold" | "lua-time-limit", busy_reply_threshold, |text| integer(text, 0..=MAX),
        "milliseconds after which a running script makes other clients get BUSY"),
    field!("hash-max-listpack-entries" | "hash-max-ziplist-entries", order_limits.fields, |text| integer(text, 0..=MAX),
        "the most fields with which a hash keeps its order of insertion"),
    field!("hash-max-listpack-value" | "hash-max-ziplist-value", order_limits.bytes,
        |text| size(text, 0..=MAX).map(|bytes| bytes as usize), "the longest field or value with which it does"),
    field!("hll-sparse-max-bytes", hll_sparse_max_bytes, |text| size(text, 0..=MAX),
        "the size at which a HyperLogLog becomes dense"),
    field!("stream-node-max-entries", stream_node_max_entries, |text| integer(text, 0..=MAX),
        "how many entries at a time a stream is trimmed by with `~`"),
    field!("tracking-table-max-keys", tracking_table_max_keys, |text| integer(text, 0..=MAX),
        "how many keys CLIENT TRACKING remembers; 0 leaves only the bound on its memory"),
];

fn set_dir(config: &mut Config, text: &str) -> Parsed<()> {
    let path = Some(text).filter(|text| !text.is_empty()).ok_or("a path is needed")?;
    config.dir = config.launch_dir.join(path).components().collect();
    config.is_dir_given = true;
    Ok(())
}

fn get_appendfsync(config: &Config) -> String {
    SYNC_POLICIES.iter().filter(|policy| policy.1 == config.appendfsync).map(|policy| policy.0).collect()
}

fn set_appendfsync(config: &mut Config, text: &str) -> Parsed<()> {
    let name = choice(text, &SYNC_POLICIES.map(|policy| policy.0))?;
    for policy in SYNC_POLICIES.iter().filter(|policy| policy.0 == name) {
        config.appendfsync = policy.1;
    }
    Ok(())
}

fn disk_bound(text: &str) -> Parsed<u64> {
    if size(text, 0..=MAX)? == 0 { Ok(0) } else { size(text, 1_000_000..=MAX) }
}

fn get_output_limits(config: &Config) -> String {
    let limits = CLIENT_CLASSES.iter().zip(config.output_limits);
    let groups = limits.map(|(class, limit)| format!("{class} {} {} {}", limit.hard, limit.soft, limit.seconds));
    groups.collect::<Vec<_>>().join(" ")
}
