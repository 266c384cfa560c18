//! The settings about where the server listens and how long connections last.

use std::sync::LazyLock;

use super::settings::{Setting, setting};
use super::values::{Parsed, integer, path};

const INT_MAX: i64 = i32::MAX as i64;
const MAX_ADDRESSES: usize = 16;
/// Half of the cores are left to the store's threads and the kernel. One loop keeps no more than about eight busy.
static DEFAULT_IO_THREADS: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 2).clamp(1, 8)));

#[derive(Clone, Debug)]
pub struct NetworkConfig {
    /// Addresses and host names. `*` and `::*` are every address, and one that starts with `-` may be unavailable.
    pub bind: Vec<String>,
    /// The path of the Unix socket. Empty for none.
    pub unixsocket: String,
    /// The socket file's permissions. 0 leaves them to the umask.
    pub unixsocketperm: u32,
    pub backlog: i32,
    /// The idle timeout for clients, in seconds. 0 disables it.
    pub timeout: u64,
    /// The TCP keepalive period, in seconds. 0 disables it.
    pub keepalive: u64,
    /// The threads that read and write sockets, the event loop included.
    pub io_threads: usize,
    pub are_io_threads_always_active: bool,
}

impl Default for NetworkConfig {
    fn default() -> NetworkConfig {
        NetworkConfig {
            bind: vec!["127.0.0.1".into()],
            unixsocket: String::new(),
            unixsocketperm: 0,
            backlog: 4096,
            timeout: 0,
            keepalive: 300,
            io_threads: *DEFAULT_IO_THREADS,
            are_io_threads_always_active: false,
        }
    }
}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    field!("port", port, |text| integer(text, 0..=65535), "the TCP port; 0 opens none"),
    setting(&["bind"], "the addresses to listen on; a leading - lets one be missing",
        |config| config.network.bind.join(" "),
        |config, text| addresses(text).map(|bind| config.network.bind = bind)).list(),
    field!("unixsocket", network.unixsocket, path, "the path of a Unix socket to listen on").fixed(),
    setting(&["unixsocketperm"], "the Unix socket's mode, in octal; 0 leaves it to the umask",
        |config| format!("{:o}", config.network.unixsocketperm),
        |config, text| mode(text).map(|mode| config.network.unixsocketperm = mode)).fixed(),
    field!("tcp-backlog", network.backlog, |text| integer(text, 0..=INT_MAX),
        "how many connections may wait to be accepted").fixed(),
    field!("timeout", network.timeout, |text| integer(text, 0..=INT_MAX),
        "seconds after which an idle client is closed; 0 is never"),
    field!("tcp-keepalive", network.keepalive, |text| integer(text, 0..=INT_MAX),
        "seconds of silence after which a peer is probed; 0 is never"),
    field!("io-threads", network.io_threads, |text| integer(text, 1..=128),
        "how many threads read and write sockets, the event loop included").fixed(),
    switch!("io-threads-always-active", network.are_io_threads_always_active,
        "whether they do so under a light load too, which adds latency").fixed(),
];

fn addresses(text: &str) -> Parsed<Vec<String>> {
    let is_address = |word: &String| {
        let host = word.strip_prefix('-').unwrap_or(word);
        let is_name = !host.is_empty() && host.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_%".contains(c));
        is_name || host == "*" || host == "::*"
    };
    let words: Vec<_> = text.split_whitespace().map(str::to_owned).collect();
    if words.len() > MAX_ADDRESSES {
        Err("Too many bind addresses specified.".into())
    } else if words.iter().all(is_address) {
        Ok(words)
    } else {
        Err("arguments must be IP addresses or host names, with spaces between them".into())
    }
}

fn mode(text: &str) -> Parsed<u32> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
    Ok(mode.ok_or("argument must be an octal number between 0 and 777")?)
}
