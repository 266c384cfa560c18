//! Removals of very many elements: their memory, and the garbage that they leave to the background.

use std::time::Duration;

use crate::harness::{Client, Server, eventually};
use crate::rdb::tool;
use crate::replication::{assert_same, replica_of};

/// A tombstone for each would take over 50 MB.
const MANY: usize = 150_000;
/// Up to 20 MB of this are the reply, fetched records and the caches, which start empty.
const MAX_GROWTH: u64 = 36 << 20;
/// Just more than are deleted at once.
const SOME: usize = 2100;
const FLAGS: [&str; 2] = ["--maxmemory", "20mb"];
/// Nothing is freed in the background while writes are paused.
const PAUSE: &str = "CLIENT PAUSE 600000 WRITE";

/// Sends `command` with `form` once for each number below `count`, which takes the place of `#`.
fn add(client: &mut Client, command: &str, form: &str, count: usize) {
    for start in (0..count).step_by(1000) {
        let words: Vec<_> = (start..count.min(start + 1000)).map(|n| form.replace('#', &n.to_string())).collect();
        let reply = client.run(&format!("{command} {}", words.join(" ")));
        assert!(!reply.starts_with('-'), "{reply}");
    }
}

fn add_entries(client: &mut Client, key: &str, count: usize, size: usize) {
    let script = "for n = ARGV[1] + 1, ARGV[2] + 0 do redis.call('XADD', KEYS[1], n .. '-1', 'f', ARGV[3]) end";
    for start in (0..count).step_by(1000) {
        let end = count.min(start + 1000);
        let reply = client.call(&["EVAL", script, "1", key, &start.to_string(), &end.to_string(), &"v".repeat(size)]);
        assert_eq!(reply, "nil");
    }
}

/// Makes the first `count` entries pending for the consumer `gone`, and the next for `stays`.
fn deliver(client: &mut Client, key: &str, count: usize) {
    client.check(&format!("XGROUP CREATE {key} group 0 => OK"));
    for start in (0..count).step_by(1000) {
        let count = (count - start).min(1000);
        client.check(&format!("XREADGROUP GROUP group gone COUNT {count} STREAMS {key} > => [[..."));
    }
    client.check(&format!("XREADGROUP GROUP group stays COUNT 1 STREAMS {key} > => [[..."));
}

/// Restarts the server, so that no memory is left over from filling it, and checks the peak that `script` causes.
///
/// The peak is sampled. The kernel's own, `VmHWM`, counts mapped segments, which come and go with the page cache.
#[track_caller]
fn check_in_bounded_memory(server: &mut Server, script: &str) -> Client {
    server.stop();
    server.launch();
    let mut client = server.client();
    let before = server.memory();
    let mut peak = before;
    std::thread::scope(|scope| {
        let commands = scope.spawn(|| client.check(script));
        while !commands.is_finished() {
            std::thread::sleep(Duration::from_millis(1));
            peak = peak.max(server.memory());
        }
    });
    assert!(peak - before < MAX_GROWTH, "{} bytes for {script}", peak - before);
    client
}

fn usage(client: &mut Client, key: &str) -> u64 {
    client.run(&format!("MEMORY USAGE {key} SAMPLES 0")).parse().unwrap()
}

fn await_freeing(client: &mut Client, key: &str, max_usage: u64) {
    eventually("the garbage is freed", || usage(client, key) < max_usage);
}

/// Leaves garbage in a key of each type that can have some. It stays until writes are unpaused.
pub fn leave_garbage(client: &mut Client) {
    add(client, "ZADD cut-zset", "# #", SOME);
    add(client, "RPUSH cut-list", "#", SOME);
    add_entries(client, "cut-stream", SOME + 1, 1);
    deliver(client, "cut-stream", SOME);
    client.check(&format!(
        "XTRIM cut-stream MAXLEN 1 => {SOME}
         MULTI => OK
         ZREMRANGEBYRANK cut-zset 1 -2 => QUEUED
         ZADD cut-zset 7 7 0.5 8 => QUEUED
         LTRIM cut-list 0 1 => QUEUED
         XGROUP DELCONSUMER cut-stream group gone => QUEUED
         {PAUSE} => QUEUED
         EXEC => [2098, 2, OK, 2100, OK]"
    ));
    assert!(usage(client, "cut-zset") > 100_000);
}

/// Checks what [`leave_garbage`] has left, before and after the garbage is freed.
pub fn assert_garbage_goes(client: &mut Client) {
    let reads = r#"ZMSCORE cut-zset 0 6 7 8 => ["0", nil, "7", "0.5"]
                   ZRANGE cut-zset 0 -1 => ["0", "8", "7", "2099"]
                   ZSCAN cut-zset 0 COUNT 9999 MATCH 1* => ["0", []]
                   ZINTERCARD 2 cut-zset cut-zset => 4
                   LRANGE cut-list 0 -1 => ["0", "1"]
                   XPENDING cut-stream group => [1, "2101-1", "2101-1", [["stays", "1"]]]"#;
    client.check(reads);
    client.check("CLIENT UNPAUSE => OK");
    for key in ["cut-zset", "cut-list", "cut-stream"] {
        await_freeing(client, key, 2000);
    }
    client.check(reads);
}

#[test]
fn a_sorted_set_loses_ranges_in_bounded_memory() {
    let mut server = Server::start(&FLAGS);
    add(&mut server.client(), "ZADD z", "# #", 2 * MANY);
    let script = "ZPOPMAX z 150000 => [\"299999\", ...\nZREMRANGEBYSCORE z 1 149998 => 149998\nZSCORE z 77 => nil";
    let mut client = check_in_bounded_memory(&mut server, script);
    await_freeing(&mut client, "z", 1000);
    client.check("ZRANGE z 0 -1 => [\"0\", \"149999\"]");
}

#[test]
fn a_list_loses_long_elements_in_bounded_memory() {
    let mut server = Server::start(&FLAGS);
    let long = "e".repeat(254);
    add(&mut server.client(), "RPUSH l", &format!("{long} {long} #"), MANY);
    let script = format!("LTRIM l 225000 -1 => OK\nLREM l 0 {long} => 150000\nLTRIM l 0 0 => OK");
    let mut client = check_in_bounded_memory(&mut server, &script);
    await_freeing(&mut client, "l", 1000);
    client.check("LRANGE l 0 -1 => [\"75000\"]");
}

#[test]
fn a_set_loses_random_members_in_bounded_memory() {
    let mut server = Server::start(&FLAGS);
    add(&mut server.client(), "SADD s", "#", MANY + 3);
    let mut client = check_in_bounded_memory(&mut server, "SPOP s 150000 => [...\nSCARD s => 3");
    assert!(usage(&mut client, "s") < 1000);
}

#[test]
fn a_stream_loses_entries_and_a_consumer_in_bounded_memory() {
    let mut server = Server::start(&FLAGS);
    add_entries(&mut server.client(), "x", MANY + 1, 300);
    deliver(&mut server.client(), "x", MANY);
    let script = "XGROUP DELCONSUMER x group gone => 150000\nXTRIM x MAXLEN 2 => 149999\nXACK x group 5-1 => 0";
    let mut client = check_in_bounded_memory(&mut server, script);
    await_freeing(&mut client, "x", 3000);
}

#[test]
fn garbage_outlives_a_crash_and_a_repair() {
    let mut server = Server::start(&[]);
    leave_garbage(&mut server.client());
    server.kill();
    let mut repaired = Server::prepare(&[]);
    tool(&[&"repair", &server.dir(), &repaired.dir()]).unwrap();
    for server in [&mut server, &mut repaired] {
        server.launch();
        assert_garbage_goes(&mut server.client());
    }
}

#[test]
fn freeing_breaks_no_watch_and_a_replica_does_its_own() {
    let primary = Server::start(&[]);
    let replica = replica_of(&primary, &[]);
    let mut client = primary.client();
    leave_garbage(&mut client);
    let changes = client.info("rdb_changes_since_last_save");
    client.check("WATCH cut-zset cut-list cut-stream => OK");
    assert_garbage_goes(&mut client);
    assert_eq!(client.info("rdb_changes_since_last_save"), changes);
    client.check("MULTI => OK\nEXEC => []");
    assert_same(&primary, &replica);
    assert_garbage_goes(&mut replica.client());
}
