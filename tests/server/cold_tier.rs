//! Data that has been demoted to tables: it reads the same, expires, is evicted, gives its space back, and can be
//! copied, checked and repaired.

use std::fs;
use std::path::PathBuf;

use crate::harness::{Client, Server, eventually, files_under};
use crate::rdb::{assert_holds, filled, tool};
use crate::replication::replica_of;

const SMALL: [&str; 2] = ["--maxmemory", "4mb"];
const KEYS: u32 = 20_000;

pub fn noise(seed: u32, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed.into()).fill(&mut bytes);
    bytes
}

/// Writes to a database of its own until all that was written before is in tables.
pub fn demote(server: &Server) {
    let mut client = server.client();
    client.check("SELECT 15 => OK");
    let before = client.info("demotions");
    eventually("two passes of demotion", || {
        client.fill(0..4000);
        client.info("demotions") >= before + 2
    });
    client.check("FLUSHDB => OK");
}

fn name(number: u32) -> String {
    format!("key:{:08x}", number.wrapping_mul(0x9e37_79b9))
}

fn fill_with_noise(client: &mut Client, version: u32) {
    client.for_each(0..KEYS, |pipe, number| _ = pipe.set(name(number), noise(number + version * KEYS, 300)));
}

fn with_noise(flags: &[&str]) -> (Server, Client) {
    let server = Server::start(&[&SMALL, flags].concat());
    let mut client = server.client();
    fill_with_noise(&mut client, 0);
    demote(&server);
    (server, client)
}

/// The keys that give errors. Every other must have its value.
fn failing_keys(client: &mut Client, version: u32) -> Vec<String> {
    let mut fails = |number: &u32| {
        let value = redis::cmd("GET").arg(name(*number)).query::<Vec<u8>>(&mut client.0);
        value.map(|value| assert!(value == noise(number + version * KEYS, 300), "{number}")).is_err()
    };
    (0..KEYS).filter(&mut fails).map(name).collect()
}

fn largest_table(server: &Server) -> PathBuf {
    let tables =
        files_under(&server.dir()).into_iter().filter(|path| path.extension().is_some_and(|end| end == "table"));
    tables.max_by_key(|path| path.metadata().unwrap().len()).unwrap()
}

#[test]
fn every_type_reads_the_same_from_tables_after_a_kill_and_without_the_index() {
    for flags in [["--compression", "zstd"], ["--compression", "no"], ["--io-uring", "no"]] {
        let (mut server, mut client) = filled(&[SMALL, flags].concat());
        let held = client.dump();
        demote(&server);
        assert_holds(&server, &held);
        assert!(client.info("cold_reads") > 0 && (flags[0] != "--io-uring" || client.info("io_uring") == 0));
        server.kill();
        server.launch();
        assert_holds(&server, &held);
        server.stop();
        server.delete_index();
        server.launch();
        assert_holds(&server, &held);
    }
}

#[test]
fn cold_data_is_saved_backed_up_and_sent_to_a_replica() {
    let place = tempfile::tempdir().unwrap();
    let backup = place.path().join("backup");
    let (server, mut client) = filled(&[SMALL, ["--backup-dir", backup.to_str().unwrap()]].concat());
    let held = client.dump();
    demote(&server);
    let replica = replica_of(&server, &SMALL);
    replica.client().check("REPLICAOF NO ONE => OK");
    assert_holds(&replica, &held);
    client.check("BACKUP WAIT => 1\nSAVE => OK");
    let mut restored = Server::prepare(&[]);
    tool(&[&"backup", &"restore", &backup, &"--dir", &restored.dir()]).unwrap();
    restored.launch();
    assert_holds(&restored, &held);
    let mut imported = Server::prepare(&[]);
    tool(&[&"import", &server.dir().join("dump.rdb"), &"--dir", &imported.dir()]).unwrap();
    imported.launch();
    assert_holds(&imported, &held);
}

#[test]
fn cold_keys_expire_unread_and_are_counted_exactly() {
    let (server, mut client) = with_noise(&[]);
    client.for_each((0..KEYS).step_by(2), |pipe, number| _ = pipe.pexpire(name(number), 6000));
    demote(&server);
    client.for_each((0..KEYS).step_by(4), |pipe, number| _ = pipe.set(name(number + 1), "again"));
    eventually("expiry", || client.info("expired_keys") == u64::from(KEYS / 2));
    client.check(&format!("DBSIZE => {}\nEXISTS {} {} => 1", KEYS / 2, name(2), name(3)));
}

#[test]
fn space_comes_back_after_overwrites_deletions_and_a_flush() {
    let (server, mut client) = with_noise(&[]);
    let settles_under = |what, bytes: u64| eventually(what, || server.disk_usage() < bytes + (4 << 20));
    for version in 1..4 {
        fill_with_noise(&mut client, version);
    }
    settles_under("room after overwrites", 9 << 20);
    assert!(failing_keys(&mut client, 3).is_empty());
    client.for_each(KEYS / 10..KEYS, |pipe, number| _ = pipe.del(name(number)));
    eventually("room after deletions", || client.info("cold_table_bytes") < 2 << 20);
    let before = client.info("log_written_bytes");
    client.check("FLUSHALL => OK\nDBSIZE => 0\nRANDOMKEY => nil");
    assert!(client.info("log_written_bytes") - before < 2000);
    eventually("the tables to go", || client.info("cold_table_bytes") < 64 << 10);
    settles_under("room after the flush", 0);
}

#[test]
fn what_was_demoted_without_compression_is_compressed_once_that_is_on() {
    let server = Server::start(&[SMALL, ["--compression", "no"]].concat());
    let mut client = server.client();
    client.fill(0..10_000);
    eventually("demotion", || client.info("compression_backlog_bytes") > 5_000_000);
    let ratio = |client: &mut Client| client.field("compression_ratio").parse::<f64>().unwrap();
    assert!(ratio(&mut client) < 1.0);
    client.check("CONFIG SET compression zstd => OK");
    eventually("compression", || client.info("compression_backlog_bytes") == 0 && ratio(&mut client) > 10.0);
    eventually("the room to come back", || client.info("cold_table_bytes") < 1 << 20);
    for number in 0..10_000 {
        assert!(redis::cmd("GET").arg(format!("key:{number}")).query::<Vec<u8>>(&mut client.0).unwrap() == [7; 1000]);
    }
}

#[test]
fn a_cache_evicts_cold_keys_and_stays_within_its_bound() {
    let server = Server::start(&[&SMALL[..], &["--maxdisk", "16mb", "--maxmemory-policy", "allkeys-lru"]].concat());
    let mut client = server.client();
    client.check("SET favourite 1 => OK");
    for round in 0..40 {
        client.for_each(0..3000, |pipe, number| _ = pipe.set(name(round * 3000 + number), noise(number, 300)));
        client.check("GET favourite => \"1\"");
        assert!(server.disk_usage() <= 17 << 20);
    }
    let kept = |client: &mut Client| client.run("DBSIZE").parse::<u64>().unwrap();
    eventually("eviction to pause", || kept(&mut client) + client.info("evicted_keys") == 120_001);
    assert!(kept(&mut client) > 20_000 && client.info("cold_tables") > 0);
}

#[test]
fn a_lowered_bound_evicts_little_more_than_it_must_whatever_compresses() {
    let server = Server::start(&[SMALL, ["--maxmemory-policy", "allkeys-lru"]].concat());
    let mut client = server.client();
    client.for_each(0..3000, |pipe, number| _ = pipe.set(name(number), noise(number, 10_000)));
    client.fill(0..60_000);
    // What is still in the log counts at its full size.
    eventually("demotion", || client.info("live_bytes") < 34 << 20 && client.info("compression_backlog_bytes") == 0);
    client.check("CONFIG SET maxdisk 24mb => OK\nSET new 1 => OK");
    eventually("the bound to hold", || server.disk_usage() <= 24 << 20);
    assert!(client.info("live_bytes") > 10 << 20, "{}", client.info("live_bytes"));
}

#[test]
fn a_damaged_block_is_reported_and_restored() {
    let (mut server, _) = with_noise(&[]);
    server.stop();
    tool(&[&"check", &server.dir()]).unwrap();
    let path = largest_table(&server);
    let mut bytes = fs::read(&path).unwrap();
    bytes[8192..12_288].fill(0);
    fs::write(&path, bytes).unwrap();
    assert!(tool(&[&"check", &server.dir()]).is_err());
    server.launch();
    assert!(failing_keys(&mut server.client(), 0).is_empty());
    eventually("the table to be replaced", || !path.exists());
    server.stop();
    tool(&[&"check", &server.dir()]).unwrap();
}

#[test]
fn keys_that_are_lost_with_their_blocks_give_errors_until_they_are_replaced_or_repaired() {
    let (mut server, _) = with_noise(&[]);
    server.stop();
    let path = largest_table(&server);
    let mut bytes = fs::read(&path).unwrap();
    bytes[8192..49_152].fill(0);
    fs::write(&path, bytes).unwrap();
    let mut repaired = Server::prepare(&[]);
    let report = String::from_utf8(tool(&[&"repair", &server.dir(), &repaired.dir()]).unwrap()).unwrap();
    assert!(report.contains(path.to_str().unwrap()), "{report}");
    repaired.launch();
    server.launch();
    let mut client = server.client();
    let failing = failing_keys(&mut client, 0);
    assert!((80..160).contains(&failing.len()), "{}", failing.len());
    // A key of an older table fails too if the damaged one's filter lets it through. A repair keeps it, and names it.
    let mut survivor = repaired.client();
    let kept: Vec<_> = failing.iter().filter(|key| survivor.run(&format!("EXISTS {key}")) == "1").collect();
    assert!(kept.len() < 5 && kept.iter().all(|key| report.contains(*key)), "{kept:?} {report}");
    survivor.check(&format!("DBSIZE => {}", KEYS as usize - failing.len() + kept.len()));
    let lost: Vec<_> = failing.iter().filter(|key| !kept.contains(key)).collect();
    let [replaced, deleted, ..] = lost[..] else { unreachable!() };
    client.check(&format!(
        "SET {replaced} new NX => -ERR...
         SET {replaced} new => OK
         GET {replaced} => \"new\"
         DEL {deleted} => 1
         GET {deleted} => nil"
    ));
}
