//! Redis's settings that do nothing here: those that can be ignored, and those that must not be.

use self::Form::{Choice, Integer, Other, Size, Switch, Text};
use super::settings::{Setting, inert, refused};
use super::values::{Parsed, choice, integer, size, yes_or_no};

/// What a value must look like.
#[derive(Clone, Copy)]
pub enum Form {
    Switch,
    Integer(i64, i64),
    /// A size of at least this many bytes.
    Size(i64),
    Choice(&'static [&'static str]),
    Text,
    Other(fn(&str) -> Parsed<String>),
}

impl Form {
    /// Returns the value's usual spelling.
    pub fn check(self, text: &str) -> Parsed<String> {
        match self {
            Switch => yes_or_no(text).map(str::to_owned),
            Integer(least, most) => integer::<i64>(text, least..=most).map(|number| number.to_string()),
            Size(least) => size(text, least..=i64::MAX).map(|bytes| bytes.to_string()),
            Choice(choices) => choice(text, choices).map(str::to_owned),
            Text => Ok(text.to_owned()),
            Other(check) => check(text),
        }
    }
}

const INT_MAX: i64 = i32::MAX as i64;
const INT: Form = Integer(0, INT_MAX);
const SIGNED: Form = Integer(-INT_MAX - 1, INT_MAX);
const LONG: Form = Integer(0, i64::MAX);
const PORT: Form = Integer(0, 65535);
const WHO: Form = Choice(&["no", "yes", "local"]);

fn numbers(text: &str, form: Form) -> Option<Vec<String>> {
    text.split_whitespace().map(|word| form.check(word).ok()).collect()
}

fn save_points(text: &str) -> Parsed<String> {
    Ok(numbers(text, LONG).filter(|numbers| numbers.len() % 2 == 0).ok_or("Invalid save parameters")?.join(" "))
}

fn oom_scores(text: &str) -> Parsed<String> {
    if text.split_whitespace().count() != 3 {
        return Err("wrong number of arguments".into());
    }
    let scores = numbers(text, Integer(-2000, 2000));
    Ok(scores.ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")?.join(" "))
}

fn size_or_percentage(text: &str) -> Parsed<String> {
    match text.strip_suffix('%').map(str::parse::<u64>) {
        Some(Ok(101..)) => Err("percentage argument must be less or equal to 100".into()),
        Some(Ok(percent)) => Ok(format!("{percent}%")),
        _ => Size(0).check(text).map_err(|_| "argument must be a memory or percent value".into()),
    }
}

fn shutdown_options(text: &str) -> Parsed<String> {
    const OPTIONS: [&str; 5] = ["default", "save", "nosave", "now", "force"];
    let given = text.split(' ').map(|word| choice(word, &OPTIONS)).collect::<Parsed<Vec<_>>>()?;
    if given.contains(&"save") && given.contains(&"nosave") {
        return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
    }
    let options: Vec<_> = OPTIONS[1..].iter().copied().filter(|option| given.contains(option)).collect();
    Ok(if options.is_empty() { OPTIONS[0].to_owned() } else { options.join(" ") })
}

#[rustfmt::skip]
pub static REFUSED: &[Setting] = &[
    refused(&["cluster-enabled"], "no", Switch,
        "varvekv has no cluster mode. Set it to no, and shard with a proxy such as twemproxy").fixed(),
    refused(&["socket-mark-id"], "0", Integer(0, u32::MAX as i64),
        "varvekv does not mark its sockets. Set it to 0, and let the firewall match the port or the user").fixed(),
];

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    // Data is always durable, there is no log to rewrite, and what is loaded is always checked.
    inert(&["appendonly"], "yes", Switch),
    inert(&["save"], "", Other(save_points)).list(),
    inert(&["aof-disable-auto-gc"], "no", Switch).hidden(),
    inert(&["aof-load-truncated"], "yes", Switch),
    inert(&["aof-rewrite-incremental-fsync"], "yes", Switch),
    inert(&["aof-timestamp-enabled"], "no", Switch),
    inert(&["aof-use-rdb-preamble"], "yes", Switch),
    inert(&["auto-aof-rewrite-min-size"], "67108864", Size(0)),
    inert(&["auto-aof-rewrite-percentage"], "100", INT),
    inert(&["key-load-delay"], "0", SIGNED).hidden(),
    inert(&["loading-process-events-interval-bytes"], "2097152", Size(1024)).hidden(),
    inert(&["no-appendfsync-on-rewrite"], "no", Switch),
    inert(&["rdb-del-sync-files"], "no", Switch),
    inert(&["rdb-key-save-delay"], "0", SIGNED).hidden(),
    inert(&["rdb-save-incremental-fsync"], "yes", Switch),
    inert(&["rdbchecksum"], "yes", Switch).fixed(),
    inert(&["sanitize-dump-payload"], "no", Choice(&["no", "yes", "clients"])),
    inert(&["shutdown-on-sigint"], "default", Other(shutdown_options)).list(),
    inert(&["shutdown-on-sigterm"], "default", Other(shutdown_options)).list(),
    inert(&["stop-writes-on-bgsave-error"], "yes", Switch),
    // These tune how Redis lays values out in memory.
    inert(&["list-compress-depth"], "0", INT),
    inert(&["list-max-listpack-size", "list-max-ziplist-size"], "-2", SIGNED),
    inert(&["list-max-ziplist-entries"], "512", LONG).hidden(),
    inert(&["list-max-ziplist-value"], "64", Size(0)).hidden(),
    inert(&["set-max-intset-entries"], "512", LONG),
    inert(&["set-max-listpack-entries"], "128", LONG),
    inert(&["set-max-listpack-value"], "64", LONG),
    inert(&["stream-node-max-bytes"], "4096", Size(0)),
    inert(&["zset-max-listpack-entries", "zset-max-ziplist-entries"], "128", LONG),
    inert(&["zset-max-listpack-value", "zset-max-ziplist-value"], "64", Size(0)),
    // These tune Redis's allocator and hash tables.
    inert(&["active-defrag-cycle-max"], "25", Integer(1, 99)),
    inert(&["active-defrag-cycle-min"], "1", Integer(1, 99)),
    inert(&["active-defrag-ignore-bytes"], "104857600", Size(1)),
    inert(&["active-defrag-max-scan-fields"], "1000", Integer(1, i64::MAX)),
    inert(&["active-defrag-threshold-lower"], "10", Integer(0, 1000)),
    inert(&["active-defrag-threshold-upper"], "100", Integer(0, 1000)),
    inert(&["activedefrag"], "no", Switch),
    inert(&["activerehashing"], "yes", Switch),
    inert(&["disable-thp"], "yes", Switch).fixed(),
    inert(&["jemalloc-bg-thread"], "yes", Switch),
    // Space is always freed in the background, expiry samples nothing, and eviction always samples thousands of keys.
    inert(&["active-expire-effort"], "1", Integer(1, 10)),
    inert(&["lazyfree-lazy-eviction"], "no", Switch),
    inert(&["lazyfree-lazy-expire"], "no", Switch),
    inert(&["lazyfree-lazy-server-del"], "no", Switch),
    inert(&["lazyfree-lazy-user-del"], "no", Switch),
    inert(&["lazyfree-lazy-user-flush"], "no", Switch),
    inert(&["maxmemory-clients"], "0", Other(size_or_percentage)),
    inert(&["maxmemory-eviction-tenacity"], "10", Integer(0, 100)),
    inert(&["maxmemory-samples"], "5", Integer(1, 64)),
    // These concern the threads, timers and appearance of Redis's process.
    inert(&["always-show-logo"], "no", Switch).fixed(),
    inert(&["aof-rewrite-cpulist", "aof_rewrite_cpulist"], "", Text).fixed(),
    inert(&["bgsave-cpulist", "bgsave_cpulist"], "", Text).fixed(),
    inert(&["bio-cpulist", "bio_cpulist"], "", Text).fixed(),
    inert(&["crash-log-enabled"], "yes", Switch),
    inert(&["crash-memcheck-enabled"], "yes", Switch),
    inert(&["dynamic-hz"], "yes", Switch),
    inert(&["hide-user-data-from-log"], "no", Switch),
    inert(&["hz"], "10", INT),
    inert(&["ignore-warnings"], "", Text),
    inert(&["io-threads-do-reads"], "no", Switch).fixed(),
    inert(&["locale-collate"], "", Text),
    inert(&["lua-replicate-commands"], "yes", Switch).hidden(),
    inert(&["max-new-connections-per-cycle"], "10", Integer(1, 1000)),
    inert(&["max-new-tls-connections-per-cycle"], "1", Integer(1, 1000)),
    inert(&["oom-score-adj"], "no", Choice(&["no", "yes", "relative", "absolute"])),
    inert(&["oom-score-adj-values"], "0 200 800", Other(oom_scores)).list(),
    inert(&["proc-title-template"], "{title} {listen-addr} {server-mode}", Text),
    inert(&["server-cpulist", "server_cpulist"], "", Text).fixed(),
    inert(&["set-proc-title"], "yes", Switch).fixed(),
    inert(&["use-exit-on-panic"], "no", Switch).hidden(),
    inert(&["watchdog-period"], "0", INT).hidden(),
    // What these would allow stays forbidden.
    inert(&["enable-module-command"], "no", WHO).fixed(),
    inert(&["enable-protected-configs"], "no", WHO).fixed(),
    // Keys are never encrypted, and key exchange is always on elliptic curves.
    inert(&["tls-client-key-file-pass"], "", Text),
    inert(&["tls-cluster"], "no", Switch),
    inert(&["tls-dh-params-file"], "", Text).reloadable(),
    inert(&["tls-key-file-pass"], "", Text),
    inert(&["tls-session-cache-timeout"], "300", INT),
    // Each replica gets a snapshot of its own at once, and loads it beside its old data.
    inert(&["repl-disable-tcp-nodelay"], "no", Switch),
    inert(&["repl-diskless-load"], "disabled", Choice(&["disabled", "on-empty-db", "swapdb"])),
    inert(&["repl-diskless-sync-delay"], "5", INT),
    inert(&["repl-diskless-sync-max-replicas"], "0", INT),
    inert(&["replica-ignore-disk-write-errors"], "no", Switch),
    inert(&["replica-lazy-flush", "slave-lazy-flush"], "no", Switch),
    // These matter only in cluster mode.
    inert(&["cluster-allow-pubsubshard-when-down"], "yes", Switch),
    inert(&["cluster-allow-reads-when-down"], "no", Switch),
    inert(&["cluster-allow-replica-migration"], "yes", Switch),
    inert(&["cluster-announce-bus-port"], "0", PORT),
    inert(&["cluster-announce-hostname"], "", Text),
    inert(&["cluster-announce-human-nodename"], "", Text),
    inert(&["cluster-announce-ip"], "", Text),
    inert(&["cluster-announce-port"], "0", PORT),
    inert(&["cluster-announce-tls-port"], "0", PORT),
    inert(&["cluster-config-file"], "nodes.conf", Text).fixed(),
    inert(&["cluster-link-sendbuf-limit"], "0", Size(0)),
    inert(&["cluster-migration-barrier"], "1", INT),
    inert(&["cluster-node-timeout"], "15000", LONG),
    inert(&["cluster-ping-interval"], "0", LONG).hidden(),
    inert(&["cluster-port"], "0", PORT).fixed(),
    inert(&["cluster-preferred-endpoint-type"], "ip", Choice(&["ip", "hostname", "unknown-endpoint"])),
    inert(&["cluster-replica-no-failover", "cluster-slave-no-failover"], "no", Switch),
    inert(&["cluster-replica-validity-factor", "cluster-slave-validity-factor"], "10", INT),
    inert(&["cluster-require-full-coverage"], "yes", Switch),
];
