//! Full syncs and dumps of a primary that cannot read some of its keys.

use std::fs;
use std::process::Command;

use super::peer::Peer;
use super::{follow, replica_of, settle, syncs, write_noise};
use crate::harness::{Server, eventually, files_under};

/// A value of each type, with `bad-` near the end of what is sent of it. Each is far more than a full sync holds back.
const LARGE_VALUES: &str = "local padding = string.rep('x', 1000)
    for n = 1, 2000 do
        local element = (n == 1999 and 'bad-' or n) .. padding
        redis.call('APPEND', 'string', element) redis.call('RPUSH', 'list', element)
        redis.call('XADD', 'stream', n .. '-1', 'f', element) redis.call('ZADD', 'zset', -n, n .. padding)
        redis.call('HSET', 'hash', n, element) redis.call('RPUSH', 'whole', n .. padding)
    end";

/// Restarts the server with every `bad-` in its log spoilt.
fn spoil(server: &mut Server) {
    server.stop();
    for path in files_under(&server.dir().join("log")) {
        let mut bytes = fs::read(&path).unwrap();
        for at in memchr::memmem::find_iter(&bytes.clone(), "bad-") {
            bytes[at] ^= 1;
        }
        fs::write(path, bytes).unwrap();
    }
    server.launch();
}

fn start(flags: &[&str]) -> Server {
    Server::start(&[&["--segment-size", "256kb", "--rdbcompression", "no"], flags].concat())
}

#[test]
fn a_full_sync_skips_damaged_keys_and_names_a_bounded_number() {
    let mut primary = start(&[]);
    let mut client = primary.client();
    client.check("SET a 1 => OK\nHSET hash f bad-value => 1\nPEXPIRE hash 1000000 => 1\nSET z 2 => OK");
    client.call(&["EVAL", "for n = 1, 150 do redis.call('SET', 'small' .. n, 'bad-value', 'EX', 1000) end", "0"]);
    client.call(&["FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('f', function() return 'bad-' end)"]);
    spoil(&mut primary);
    let replica = replica_of(&primary, &[]);
    replica.client().check("DBSIZE => 2\nMGET a z => [\"1\", \"2\"]\nTTL z => -1");
    assert_eq!(syncs(&primary), [1, 0]);
    assert_eq!(primary.client().info("full_sync_skipped_keys"), 152);
    let log = primary.log();
    assert_eq!(log.matches("skips damaged data").count(), 100);
    assert!(log.contains("at the key \"hash\" of database 0") && log.contains("skipped 52 more"));

    primary.client().check("SET hash mended => OK");
    settle(&primary, &replica);
    replica.client().check("GET hash => \"mended\"");
}

#[test]
fn damaged_large_values_cost_one_failed_full_sync_in_all() {
    for is_diskless in ["yes", "no"] {
        let mut primary = start(&["--repl-diskless-sync", is_diskless]);
        assert_eq!(primary.client().call(&["EVAL", LARGE_VALUES, "0"]), "nil");
        spoil(&mut primary);
        let replica = replica_of(&primary, &[]);
        replica.client().check("DBSIZE => 2\nLLEN whole => 2000\nZCARD zset => 2000");
        assert_eq!(syncs(&primary), [2, 0]);
        assert_eq!(primary.client().info("full_sync_skipped_keys"), 4);
    }
}

#[test]
fn a_missing_file_costs_its_keys_but_a_lack_of_descriptors_costs_none() {
    // With so small a budget, most values are in files that are neither mapped nor open after a start.
    let mut primary = start(&["--maxmemory", "4mb"]);
    write_noise(&primary, "key", 1000, 10_000);
    spoil(&mut primary);
    let mut client = primary.client();
    let mut peer = Peer::greet(&primary, "REPLCONF capa eof; REPLCONF capa psync2");
    peer.line();
    let limit_files = |count: u32| {
        let limit = [format!("--nofile={count}:"), format!("--pid={}", primary.pid())];
        assert!(Command::new("prlimit").args(limit).status().unwrap().success());
    };
    limit_files(3);
    peer.send("PSYNC ? -1\r\n");
    peer.rest();
    limit_files(1000);
    assert!(primary.log().contains("Too many open files"));
    assert_eq!(client.info("full_sync_skipped_keys"), 0);

    let replica = replica_of(&primary, &[]);
    replica.client().check("DBSIZE => 1000");

    spoil(&mut primary);
    let is_value_file = |path: &_| std::path::Path::extension(path).is_some_and(|end| end == "values");
    fs::remove_file(files_under(&primary.dir()).iter().find(|path| is_value_file(path)).unwrap()).unwrap();
    let replica = replica_of(&primary, &[]);
    let skipped = primary.client().info("full_sync_skipped_keys");
    assert!((1..30).contains(&skipped), "{skipped}");
    replica.client().check(&format!("DBSIZE => {}", 1000 - skipped));
}

#[test]
fn a_dump_fails_and_names_the_damaged_key() {
    for value in ["bad-value".to_owned(), "x".repeat(200_000) + "bad-value"] {
        let place = tempfile::tempdir().unwrap();
        let mut server = start(&["--backup-dir", place.path().to_str().unwrap()]);
        write_noise(&server, "earlier", 50, 10_000);
        assert_eq!(server.client().call(&["SET", "victim", &value]), "OK");
        spoil(&mut server);
        let mut errors = vec![server.client().run("SAVE"), server.client().run("BACKUP WAIT")];
        for greeting in ["REPLCONF capa eof rdb-only 1; SYNC", "REPLCONF capa eof; SYNC", "SYNC"] {
            errors.push(Peer::greet(&server, greeting).line());
        }
        for error in errors {
            assert!(error.starts_with("-ERR") && error.contains("at the key \"victim\" of database 0"), "{error}");
        }
        assert_eq!(server.client().info("full_sync_skipped_keys"), 0);
    }
}

#[test]
fn a_replica_counts_failed_full_syncs_until_its_link_is_up() {
    let primary = Server::start(&[]);
    let mut admin = primary.client();
    admin.check("SELECT 5 => OK\nSET k 1 => OK");
    let replica = Server::start(&["--databases", "1"]);
    let mut client = replica.client();
    follow(&replica, primary.port);
    eventually("two failures", || client.info("master_sync_failures") >= 2);
    admin.check("SELECT 0 => OK\nFLUSHALL => OK");
    settle(&primary, &replica);
    drop(primary);
    eventually("the link to go down", || client.field("master_link_status") == "down");
    assert_eq!(client.info("master_sync_failures"), 0);
}
