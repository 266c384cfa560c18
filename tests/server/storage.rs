//! Disk space, the memory tiers and the bound on the directory.

use std::ops::Range;

use crate::harness::{Client, Server, eventually, files_under};

fn value_of(n: u32) -> Vec<u8> {
    n.to_le_bytes().repeat(250)
}

fn send_all(client: &mut Client, keys: impl IntoIterator<Item = u32>, add: impl Fn(&mut redis::Pipeline, String, u32)) {
    for keys in keys.into_iter().collect::<Vec<_>>().chunks(500) {
        let mut pipe = redis::pipe();
        keys.iter().for_each(|&n| add(&mut pipe, format!("key:{n}"), n));
        pipe.exec(&mut client.0).unwrap();
    }
}

fn fill(client: &mut Client, keys: impl IntoIterator<Item = u32>) {
    send_all(client, keys, |pipe, key, n| _ = pipe.set(key, value_of(n)));
}

fn read(client: &mut Client, keys: impl IntoIterator<Item = u32>) {
    for keys in keys.into_iter().collect::<Vec<_>>().chunks(100) {
        let mut pipe = redis::pipe();
        keys.iter().for_each(|n| _ = pipe.get(format!("key:{n}")));
        let values: Vec<Vec<u8>> = pipe.query(&mut client.0).unwrap();
        assert!(values.into_iter().eq(keys.iter().copied().map(value_of)));
    }
}

#[test]
fn the_directory_shrinks_after_overwrites_churn_and_expiry() {
    let server = Server::start(&["--segment-size", "256kb"]);
    let (mut client, mut random) = (server.client(), fastrand::Rng::with_seed(1));
    let settles_under = |what, bytes: u64| eventually(what, || server.disk_usage() < bytes + (6 << 18));
    fill(&mut client, 0..5000);
    fill(&mut client, (0..40_000).map(|_| random.u32(..5000)));
    settles_under("room after overwrites", 2 * 5000 * 1008);
    send_all(&mut client, 10_000..200_000, |pipe, key, _| _ = pipe.set(&key, 1).del(&key));
    settles_under("room after churn", 2 * 5000 * 1008);
    read(&mut client, 0..5000);
    send_all(&mut client, 0..5000, |pipe, key, _| _ = pipe.pexpire(key, 10));
    settles_under("room after expiry", 0);
}

#[test]
fn a_deleted_collection_gives_its_space_back() {
    let server = Server::start(&["--segment-size", "256kb"]);
    let mut client = server.client();
    send_all(&mut client, 0..20_000, |pipe, name, n| _ = pipe.hset("hash", &name, value_of(n)).zadd("ranks", &name, n));
    let before = client.info("log_written_bytes");
    client.check("DEL hash ranks => 2");
    assert!(client.info("log_written_bytes") - before < 1000 && before > 20_000_000);
    eventually("the room to come back", || server.disk_usage() < 6 << 18);
}

/// One key in 20, from `offset` on: they fit the budget, but the pages that they lie on do not.
fn hot_set(offset: u32, keys: Range<u32>) -> impl Iterator<Item = u32> {
    keys.step_by(20).map(move |n| n + offset)
}

#[test]
fn hot_keys_are_gathered_in_ram_and_then_reads_cause_no_writes() {
    let server = Server::start(&["--maxmemory", "8mb", "--segment-size", "512kb"]);
    let (mut client, keys) = (server.client(), 0..60_000);
    fill(&mut client, keys.clone());
    read(&mut client, keys.clone());
    // A key is now and then taken for one that has been read before, since only fingerprints are kept.
    assert!(client.info("promotions") < 10, "a scan promotes nothing");
    for offset in [0, 7] {
        eventually("the hot set to be pinned", || {
            let before = client.info("cold_reads");
            read(&mut client, hot_set(offset, keys.clone()));
            client.info("cold_reads") == before
        });
        let promotions = client.info("promotions");
        (0..10).for_each(|_| read(&mut client, hot_set(offset, keys.clone())));
        assert!(client.info("promotions") == promotions && client.info("used_memory") <= 8 << 20);
    }
}

#[test]
fn reads_of_a_hot_set_that_does_not_fit_stop_causing_writes() {
    let server = Server::start(&["--maxmemory", "8mb", "--compression", "no"]);
    let (mut client, mut random, mut quiet_rounds) = (server.client(), fastrand::Rng::with_seed(1), 0);
    let written = |client: &mut Client| {
        ["promotion", "compaction", "demotion"].map(|cause| client.info(&format!("{cause}_written_bytes")))
    };
    fill(&mut client, 0..30_000);
    eventually("the writes to end", || {
        let before = written(&mut client);
        read(&mut client, (0..10_000).map(|_| random.u32(..9000)));
        quiet_rounds = if written(&mut client) == before { quiet_rounds + 1 } else { 0 };
        quiet_rounds == 10
    });
    assert!(client.info("promotions") > 0 && client.info("used_memory") <= 8 << 20);
}

#[test]
fn files_and_mappings_stay_bounded_with_many_segments() {
    let mut server = Server::prepare(&["--maxmemory", "4mb", "--segment-size", "4kb"]);
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", "ulimit -n 128; exec \"$@\"", "sh"]).arg(crate::harness::binary().get_program());
    server.launch_with(limited);
    let mut client = server.client();
    (0..1500).for_each(|n| fill(&mut client, [n]));
    read(&mut client, 0..1500);
    assert!(files_under(&server.dir()).len() > 400);
}

#[test]
fn at_maxdisk_new_data_is_refused_while_reads_and_deletes_work() {
    let server = Server::start(&["--maxdisk", "8mb"]);
    let mut client = server.client();
    let count = (0..10_000)
        .take_while(|&n| client.call(&[b"SET", format!("key:{n}").as_bytes(), &value_of(n)]) == "OK")
        .count() as u32;
    assert!((6000..8000).contains(&count) && server.disk_usage() <= 8 << 20, "{count}");
    client.check(
        "APPEND key:0 more => -OOM command not allowed when used memory > 'maxmemory'. Here the limit is on the disk...
         MULTI => OK
         SET new 1 => -OOM...
         EXEC => -EXECABORT...",
    );
    read(&mut client, 0..count);
    send_all(&mut client, (0..count).step_by(3), |pipe, key, _| _ = pipe.del(key));
    eventually("room", || client.run("SET new 1") == "OK");
}

#[test]
fn eviction_takes_the_coldest_keys_that_the_policy_allows() {
    let server = Server::start(&["--maxdisk", "8mb", "--maxmemory-policy", "volatile-lru"]);
    let mut client = server.client();
    fill(&mut client, 0..1000);
    send_all(&mut client, 1000..20_000, |pipe, key, n| _ = pipe.set_ex(key, value_of(n), 1000));
    read(&mut client, (0..1000).chain(18_000..20_000));
    client.check("EXISTS key:1000 key:5000 => 0\nCONFIG SET maxmemory-policy allkeys-lru => OK");
    fill(&mut client, 20_000..40_000);
    read(&mut client, 38_000..40_000);
    client.check("EXISTS key:0 key:999 key:19999 => 0");
    assert!(client.info("evicted_keys") > 30_000 && server.disk_usage() <= 8 << 20);
}
