//! One fault stops what it must, and nothing else.

use std::fs;
use std::path::PathBuf;

use crate::harness::{Server, eventually, files_under};

/// The segments and the value files that hold `bytes`.
fn files_with(server: &Server, bytes: &[u8]) -> Vec<PathBuf> {
    let has_values = |path: &PathBuf| path.extension().is_some_and(|end| end == "log" || end == "values");
    let holds = |path: &PathBuf| memchr::memmem::find(&fs::read(path).unwrap(), bytes).is_some();
    files_under(&server.dir()).into_iter().filter(has_values).filter(holds).collect()
}

#[test]
fn after_a_failed_write_ping_says_so() {
    let mut server = Server::prepare(&["--segment-size", "1mb"]);
    server.launch();
    let mut client = server.client();
    client.check("SET old 1 => OK\nPING => PONG");
    let limit = ["--pid", &server.pid().to_string(), "--fsize=100000"];
    assert!(std::process::Command::new("prlimit").args(limit).status().unwrap().success());
    assert!(client.call(&["SET", "new", &"x".repeat(200_000)]).starts_with("-MISCONF "));
    client.check("PING => -MISCONF...\nGET old => \"1\"");
}

#[test]
fn an_unreadable_file_costs_its_keys_and_stops_no_expiry() {
    let mut server = Server::start(&["--maxmemory", "4mb", "--segment-size", "64kb", "--compression", "no"]);
    let mut client = server.client();
    let value = "doomed:".repeat(500);
    for name in ["doomed:a", "doomed:b", "doomed:c"] {
        client.check(&format!("SETRANGE {name} 5000 x => 5001\nSETRANGE {name} 0 {value} => 5001"));
    }
    client.check(&format!("HSET doomed:d field {value} => 1\nHPEXPIRE doomed:d 100000 FIELDS 1 field => [1]"));
    client.fill(0..6000);
    eventually("demotion", || client.info("demotions") > 0);
    server.stop();
    server.launch();
    let mut client = server.client();
    for path in files_with(&server, b"doomed:") {
        fs::File::options().write(true).open(path).unwrap().set_len(0).unwrap();
    }
    client.check(
        "GET doomed:a => -ERR cannot read...
         DEL doomed:a => 1
         SET doomed:b new => OK
         GET doomed:b => \"new\"",
    );
    let before = client.run("DBSIZE");
    client.for_each(0..100, |pipe, number| _ = pipe.pset_ex(format!("soon:{number}"), 1, 1));
    eventually("expiry", || client.run("DBSIZE") == before);
}

#[test]
fn a_damaged_count_record_is_counted_again() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    client.check(
        "SET gone 1 => OK
         FLUSHDB => OK
         SETRANGE large 5000 x => 5001
         SET volatile 1 EX 10000 => OK
         SWAPDB 0 3 => OK
         SET other 1 => OK",
    );
    server.stop();
    // The record of database 3: its key, and then its slot, which is 0.
    let record = [0xfd, 0, 3, 0, 0];
    let path = files_with(&server, &record).pop().unwrap();
    let mut bytes = fs::read(&path).unwrap();
    let at = memchr::memmem::rfind(&bytes, &record).unwrap();
    bytes[at + 14] ^= 1;
    fs::write(path, bytes).unwrap();

    // The first start saves what it has counted.
    for recounts in [1, 0] {
        server.launch();
        let mut client = server.client();
        assert_eq!(server.log().matches("counted again").count(), recounts);
        assert_eq!(client.field("db3"), "keys=2,expires=1,avg_ttl=0");
        client.check("KEYS * => [\"other\"]\nSELECT 3 => OK\nGETRANGE large 5000 -1 => \"x\"");
        server.stop();
    }
}
