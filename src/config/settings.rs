//! Every setting, declared once. Flags, CONFIG and `--help` all come from this table.

use super::Config;
use super::values::{self, CLIENT_CLASSES, Notifications, Parsed, choice, integer, size};
use crate::keyspace::MAX_DATABASES;
use crate::store::SyncPolicy;

const MAX: i64 = i64::MAX;

pub struct Setting {
    /// The first is its name, and the others are older names for it.
    pub names: &'static [&'static str],
    pub is_mutable: bool,
    behaviour: Behaviour,
}

enum Behaviour {
    Effective {
        help: &'static str,
        get: fn(&Config) -> String,
        set: fn(&mut Config, &str) -> Parsed<()>,
    },
    /// A line that may be given many times, in a file or as a flag. CONFIG neither shows nor sets it.
    Directive {
        help: &'static str,
        add: fn(&mut Config, &[Vec<u8>]) -> Parsed<()>,
    },
    /// Accepted and read back, so that tools which set it keep working. `check` returns the value's usual spelling.
    Inert {
        default: &'static str,
        check: fn(&str) -> Parsed<String>,
    },
}

impl Setting {
    pub fn get(&self, config: &Config) -> String {
        match self.behaviour {
            Behaviour::Effective { get, .. } => get(config),
            Behaviour::Directive { .. } => String::new(),
            Behaviour::Inert { default, .. } => {
                config.inert.get(self.names[0]).map_or(default, String::as_str).to_owned()
            }
        }
    }

    pub fn set(&self, config: &mut Config, value: &str) -> Parsed<()> {
        match self.behaviour {
            Behaviour::Effective { set, .. } => set(config, value),
            Behaviour::Directive { add, .. } => add(config, &value.split(' ').map(Vec::from).collect::<Vec<_>>()),
            Behaviour::Inert { check, .. } => check(value).map(|value| _ = config.inert.insert(self.names[0], value)),
        }
    }

    /// `None` if the setting has no effect.
    pub fn help(&self) -> Option<&'static str> {
        match self.behaviour {
            Behaviour::Effective { help, .. } | Behaviour::Directive { help, .. } => Some(help),
            Behaviour::Inert { .. } => None,
        }
    }

    pub const fn fixed(self) -> Setting {
        Setting { is_mutable: false, ..self }
    }
}

pub fn settings() -> impl Iterator<Item = &'static Setting> {
    [EFFECTIVE, super::access::SETTINGS, super::monitoring::SETTINGS, super::archive::SETTINGS, INERT]
        .into_iter()
        .flatten()
}

pub fn find(name: &str) -> Option<&'static Setting> {
    settings().find(|setting| setting.names.iter().any(|known| known.eq_ignore_ascii_case(name)))
}

pub const fn setting(
    names: &'static [&'static str],
    help: &'static str,
    get: fn(&Config) -> String,
    set: fn(&mut Config, &str) -> Parsed<()>,
) -> Setting {
    Setting { names, is_mutable: true, behaviour: Behaviour::Effective { help, get, set } }
}

pub const fn directive(
    names: &'static [&'static str],
    help: &'static str,
    add: fn(&mut Config, &[Vec<u8>]) -> Parsed<()>,
) -> Setting {
    Setting { names, is_mutable: false, behaviour: Behaviour::Directive { help, add } }
}

/// A setting that is one field of [`Config`], shown as it displays.
macro_rules! field {
    ($($name:literal)|+, $($field:ident).+, $parse:expr, $help:literal) => {
        $crate::config::settings::setting(&[$($name),+], $help, |config| config.$($field).+.to_string(), |config, text| {
            $parse(text).map(|value| config.$($field).+ = value)
        })
    };
}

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
const LOG_LEVELS: [&str; 5] = ["debug", "verbose", "notice", "warning", "nothing"];

#[rustfmt::skip]
static EFFECTIVE: &[Setting] = &[
    field!("port", port, |text| integer(text, 0..=65535), "the TCP port; 0 lets the system choose").fixed(),
    setting(&["bind"], "the addresses to listen on", get_bind,
        |config, text| values::addresses(text).map(|bind| config.bind = bind)).fixed(),
    setting(&["dir"], "the data directory", |config| config.dir.display().to_string(), set_dir).fixed(),
    setting(&["appendfsync"], "when the log is synced: always, everysec or no", get_appendfsync, set_appendfsync),
    field!("databases", databases, |text| integer(text, 1..=MAX_DATABASES as i64), "how many databases there are")
        .fixed(),
    field!("maxmemory", maxmemory, |text| size(text, 0..=MAX),
        "the RAM budget, which deletes nothing; 0 takes a share of the container's or the machine's memory"),
    field!("maxdisk", maxdisk, disk_bound, "the most that the data directory may take; 0 is the whole disk"),
    field!("maxmemory-policy", maxmemory_policy, |text| choice(text, &EVICTION_POLICIES),
        "what happens at maxdisk or on a full disk: noeviction, or an allkeys or a volatile policy"),
    field!("segment-size", segment_size, |text| size(text, 4 << 10..=1 << 30), "the size of a log file").fixed(),
    field!("maxclients", maxclients, |text| integer(text, 1..=u32::MAX.into()), "how many clients may be connected"),
    field!("proto-max-bulk-len", proto_max_bulk_len, |text| size(text, 1 << 20..=MAX),
        "the longest argument or string"),
    field!("client-query-buffer-limit", query_buffer_limit, |text| size(text, 1 << 20..=MAX),
        "how much a client may send ahead before it is closed"),
    setting(&["client-output-buffer-limit"], "how much output may wait for a client before it is closed",
        get_output_limits, |config, text| values::set_output_limits(text, &mut config.output_limits)),
    field!("notify-keyspace-events", notifications, Notifications::parse, "which keyspace notifications are published"),
    field!("busy-reply-threshold" | "lua-time-limit", busy_reply_threshold, |text| integer(text, 0..=MAX),
        "milliseconds after which a running script makes other clients get BUSY"),
    field!("hll-sparse-max-bytes", hll_sparse_max_bytes, |text| size(text, 0..=MAX),
        "the size at which a HyperLogLog becomes dense"),
    field!("stream-node-max-entries", stream_node_max_entries, |text| integer(text, 0..=MAX),
        "how many entries at a time a stream is trimmed by with `~`"),
    field!("tracking-table-max-keys", tracking_table_max_keys, |text| integer(text, 0..=MAX),
        "how many keys CLIENT TRACKING remembers; 0 leaves only the bound on its memory"),
    field!("loglevel", loglevel, |text| choice(text, &LOG_LEVELS), "debug, verbose, notice, warning or nothing"),
];

fn join(words: impl Iterator<Item = String>) -> String {
    words.collect::<Vec<_>>().join(" ")
}

fn get_bind(config: &Config) -> String {
    join(config.bind.iter().map(|(address, optional)| format!("{}{address}", if *optional { "-" } else { "" })))
}

fn set_dir(config: &mut Config, text: &str) -> Parsed<()> {
    config.dir = Some(text).filter(|text| !text.is_empty()).ok_or("a path is needed")?.into();
    Ok(())
}

fn get_appendfsync(config: &Config) -> String {
    SYNC_POLICIES.iter().filter(|policy| policy.1 == config.appendfsync).map(|policy| policy.0).collect()
}

fn set_appendfsync(config: &mut Config, text: &str) -> Parsed<()> {
    let name = choice(text, &SYNC_POLICIES.map(|policy| policy.0))?;
    SYNC_POLICIES.iter().filter(|policy| policy.0 == name).for_each(|policy| config.appendfsync = policy.1);
    Ok(())
}

fn disk_bound(text: &str) -> Parsed<u64> {
    if size(text, 0..=MAX)? == 0 { Ok(0) } else { size(text, 1_000_000..=MAX) }
}

fn get_output_limits(config: &Config) -> String {
    let limits = CLIENT_CLASSES.iter().zip(config.output_limits);
    join(limits.map(|(class, limit)| format!("{class} {} {} {}", limit.hard, limit.soft, limit.seconds)))
}

const fn inert(names: &'static [&'static str], default: &'static str, check: fn(&str) -> Parsed<String>) -> Setting {
    Setting { names, is_mutable: true, behaviour: Behaviour::Inert { default, check } }
}

fn switch(text: &str) -> Parsed<String> {
    values::yes_or_no(text).map(str::to_owned)
}

fn count(text: &str) -> Parsed<String> {
    integer::<i64>(text, 0..=MAX).map(|count| count.to_string())
}

fn signed(text: &str) -> Parsed<String> {
    integer::<i32>(text, i32::MIN.into()..=i32::MAX.into()).map(|count| count.to_string())
}

fn bytes(text: &str) -> Parsed<String> {
    size(text, 0..=MAX).map(|bytes| bytes.to_string())
}

fn save_points(text: &str) -> Parsed<String> {
    let numbers = text.split_whitespace().map(count).collect::<Parsed<Vec<_>>>().ok();
    let pairs = numbers.filter(|numbers| numbers.len() % 2 == 0).ok_or("Invalid save parameters")?;
    Ok(pairs.join(" "))
}

static INERT: &[Setting] = &[
    // Data is always durable, and there is no log to rewrite.
    inert(&["appendonly"], "yes", switch),
    inert(&["save"], "", save_points),
    inert(&["auto-aof-rewrite-percentage"], "100", count),
    inert(&["auto-aof-rewrite-min-size"], "67108864", bytes),
    inert(&["aof-use-rdb-preamble"], "yes", switch),
    // These tune how Redis lays values out in memory.
    inert(&["hash-max-listpack-entries", "hash-max-ziplist-entries"], "512", count),
    inert(&["hash-max-listpack-value", "hash-max-ziplist-value"], "64", bytes),
    inert(&["list-max-listpack-size", "list-max-ziplist-size"], "-2", signed),
    inert(&["list-compress-depth"], "0", count),
    inert(&["set-max-intset-entries"], "512", count),
    inert(&["set-max-listpack-entries"], "128", count),
    inert(&["set-max-listpack-value"], "64", count),
    inert(&["zset-max-listpack-entries", "zset-max-ziplist-entries"], "128", count),
    inert(&["zset-max-listpack-value", "zset-max-ziplist-value"], "64", bytes),
    inert(&["stream-node-max-bytes"], "4096", bytes),
    inert(&["activerehashing"], "yes", switch),
    inert(&["activedefrag"], "no", switch),
    // Space is always freed in the background, and eviction samples nothing.
    inert(&["lazyfree-lazy-eviction"], "no", switch),
    inert(&["lazyfree-lazy-expire"], "no", switch),
    inert(&["lazyfree-lazy-server-del"], "no", switch),
    inert(&["lazyfree-lazy-user-del"], "no", switch),
    inert(&["lazyfree-lazy-user-flush"], "no", switch),
    inert(&["maxmemory-samples"], "5", count),
    inert(&["hz"], "10", count),
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_accepts_what_it_shows_and_refuses_nonsense() {
        let mut config = Config::default();
        for setting in settings() {
            let shown = setting.get(&config);
            setting.set(&mut config, &shown).unwrap();
            assert_eq!(setting.get(&config), shown);
            assert_eq!(setting.set(&mut config.clone(), "?!").is_ok(), setting.names == ["dir"], "{:?}", setting.names);
        }
    }
}
