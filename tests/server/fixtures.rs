//! Data directories that each format version has written. Every later release must open them whole.
//!
//! A fixture is never changed once its version has been released. `NEW_FIXTURE=format-4 cargo test fixtures` writes
//! one for a new version.

use std::path::PathBuf;

use crate::cold_tier::noise;
use crate::harness::{Client, Server, copy_dir, eventually};
use crate::removals::{assert_garbage_goes, leave_garbage};
use crate::replication::replica_of;

const VERSIONS: [&str; 3] = ["format-1", "format-2", "format-3"];
const FLAGS: [&str; 2] = ["--segment-size", "32kb"];

fn path_of(version: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(version)
}

/// Small and large values of every type, deadlines, swapped and flushed databases, and a function.
pub fn fill(client: &mut Client) {
    let (long, far) = ("long".repeat(1200), "9999999999999");
    let mut lines = vec!["SET flushed 1".to_owned(), "SETRANGE flushed-large 9000 x".into(), "FLUSHDB".into()];
    for (size, count) in [("small", 3), ("large", 150)] {
        let each = |form: &str| (0..count).map(|n| form.replace('#', &n.to_string())).collect::<Vec<_>>().join(" ");
        let last = if size == "large" { &long } else { "last" };
        lines.extend([
            format!("HSET hash-{size} {} {last} {last}", each("f# v#")),
            format!("HPEXPIREAT hash-{size} {far} FIELDS 1 f1"),
            format!("RPUSH list-{size} {} {last}", each("element-#-of-a-list-that-needs-more-than-one-leaf")),
            format!("SADD set-{size} {} {last}", each("m#")),
            format!("ZADD zset-{size} {} 0 {last}", each("#.5 m#")),
            format!("SETRANGE string-{size} {} text", count * 60),
            format!("PFADD sketch-{size} {}", each("#")),
        ]);
    }
    lines.extend((1..=120).map(|n| format!("XADD stream {n}-1 field {n}")));
    lines.extend(
        ["XDEL stream 2-1", "XGROUP CREATE stream group 0", "XREADGROUP GROUP group reader COUNT 3 STREAMS stream >"]
            .map(String::from),
    );
    lines.extend([format!("PEXPIREAT list-large {far}"), "SET deleted 1".into(), "SWAPDB 0 5".into()]);
    lines.iter().for_each(|line| assert!(!client.run(line).starts_with('-'), "{line}"));
    client.call(&[
        "FUNCTION",
        "LOAD",
        "#!lua name=library\nredis.register_function('answer', function() return 42 end)",
    ]);
}

/// What comes after the last checkpoint.
fn change(client: &mut Client) {
    client.check("SELECT 5 => OK\nDEL deleted => 1\nRENAME set-large renamed => OK\nSET late 1 => OK");
}

/// Values that compress with a dictionary, and a few that go to a value file. They outgrow a budget of 4 MB.
fn fill_cold(client: &mut Client) {
    let document = |number: u32| format!("{{\"id\":{number},\"text\":\"{}\"}}", "a line of a document. ".repeat(300));
    client.check("SELECT 7 => OK");
    client.for_each(0..3, |pipe, number| _ = pipe.set(format!("noise:{number}"), noise(number, 2000)));
    client.for_each(0..600, |pipe, number| _ = pipe.set(format!("document:{number}"), document(number)));
    client.check("PEXPIREAT document:3 9999999999999 => 1");
}

/// Changes that are in the log, to keys that are in tables.
fn change_cold(client: &mut Client) {
    client.check("SELECT 7 => OK\nDEL document:1 => 1\nSET document:2 new => OK");
    client.check("PEXPIREAT document:4 9999999999999 => 1");
    client.for_each(0..200, |pipe, number| _ = pipe.hset("ordered", number, number));
}

/// A string with an extent, an extent that has been split, and a tail. Only a server with large segments writes extents.
fn fill_extents(client: &mut Client) {
    client.check("SELECT 7 => OK");
    client.call(&["SET", "extents", &"extent ".repeat(10_000)]);
    client.check("SETRANGE extents 69000 split => 70000\nAPPEND extents tail => 70004");
}

fn write_fixture(version: &str) {
    let mut first = Server::start(&["--segment-size", "1mb"]);
    fill_extents(&mut first.client());
    first.stop();
    let mut server = Server::prepare(&FLAGS);
    copy_dir(&first.dir(), &server.dir());
    server.launch();
    let mut client = server.client();
    fill(&mut client);
    fill_cold(&mut client);
    client.check("CONFIG SET maxmemory 4mb => OK");
    eventually("all to be in tables", || client.info("index_entries") == 0 && client.info("disk_bytes") < 600_000);
    server.stop();
    server.launch();
    let _replica = replica_of(&server, &[]);
    change(&mut server.client());
    change_cold(&mut server.client());
    let mut client = server.client();
    client.check("SELECT 6 => OK");
    leave_garbage(&mut client);
    server.kill();
    copy_dir(&server.dir(), &path_of(version));
}

#[test]
fn every_format_version_opens_whole() {
    if let Some(version) = std::env::var("NEW_FIXTURE").ok().filter(|version| version.starts_with("format-")) {
        write_fixture(&version);
    }
    let fresh = Server::start(&FLAGS);
    let mut expected = fresh.client();
    fill(&mut expected);
    change(&mut expected);
    let mut expected_cold = fresh.client();
    fill_extents(&mut expected_cold);
    fill_cold(&mut expected_cold);
    change_cold(&mut expected_cold);
    for (version, has_index) in VERSIONS.into_iter().flat_map(|version| [(version, true), (version, false)]) {
        let mut server = Server::prepare(&FLAGS);
        copy_dir(&path_of(version), &server.dir());
        if !has_index {
            server.delete_index();
        }
        server.launch();
        assert_eq!(server.log().contains("Rebuilding"), !has_index);
        let mut client = server.client();
        assert!(client.info("master_repl_offset") > 0, "the place in the replication stream");
        client.check("DBSIZE => 0\nFCALL answer 0 => 42\nSELECT 5 => OK");
        assert!(client.dump() == expected.dump(), "{version}");
        // Lookups depend on how members are hashed, which reading everything in order does not.
        client.check("SISMEMBER renamed m77 => 1\nZSCORE zset-large m77 => \"77.5\"\nHSET hash-large f77 new => 0");
        if version != "format-1" {
            client.check("SELECT 6 => OK");
            assert_garbage_goes(&mut client);
        }
        if version >= "format-3" {
            client.check("SELECT 7 => OK");
            assert!(client.info("cold_tables") > 0 && client.dump() == expected_cold.dump(), "{version}");
            assert!(client.run("HKEYS ordered") == expected_cold.run("HKEYS ordered"), "{version}");
        }
    }
}

/// An older release refuses a directory by these two files, and would misread what this one logs.
#[test]
fn an_old_directory_has_the_new_version_before_anything_is_logged() {
    let mut server = Server::prepare(&FLAGS);
    copy_dir(&path_of("format-1"), &server.dir());
    server.launch();
    server.kill();
    for file in ["log/MANIFEST", "index/CHECKPOINT"] {
        assert_eq!(std::fs::read(server.dir().join(file)).unwrap()[8..12], 3u32.to_le_bytes(), "{file}");
    }
}

#[test]
fn an_old_directory_moves_to_the_cold_tier_once_it_outgrows_its_budget() {
    let mut server = Server::prepare(&["--maxmemory", "4mb"]);
    copy_dir(&path_of("format-1"), &server.dir());
    server.launch();
    let mut client = server.client();
    client.check("SELECT 5 => OK");
    let held = client.dump();
    crate::cold_tier::demote(&server);
    server.kill();
    server.launch();
    crate::rdb::assert_holds(&server, &held);
}
