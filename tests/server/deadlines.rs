//! Deadlines that are changed without rewriting the value.

use crate::cold_tier::{demote, noise};
use crate::harness::{Client, Server, eventually};
use crate::rdb::tool;

const FAR: &str = "9999999999999";

fn set_long(client: &mut Client, name: &str, options: &[&str]) {
    assert_eq!(client.call(&[&["SET", name, &"v".repeat(60_000)], options].concat()), "OK");
}

#[test]
fn a_new_deadline_logs_about_a_key_and_outlives_everything_that_the_key_does() {
    let mut server = Server::prepare(&["--maxmemory", "4mb"]);
    let backup = server.path("backup");
    server.flags.extend(["--backup-dir".into(), backup.display().to_string()]);
    server.launch();
    let mut client = server.client();
    for name in ["session", "replaced", "deleted", "renamed"] {
        set_long(&mut client, name, &[]);
    }
    set_long(&mut client, "kept", &["EX", "1000"]);
    client.for_each(0..50, |pipe, number| _ = pipe.hset("hash", number, "x".repeat(50)));
    let before = client.info("log_written_bytes");
    for name in ["session", "replaced", "deleted", "renamed", "hash"] {
        client.check(&format!("PEXPIREAT {name} {FAR} => 1"));
    }
    client.check("PERSIST kept => 1");
    assert!(client.info("log_written_bytes") - before < 6 * 200);

    client.check("DEL deleted => 1\nRENAME renamed moved => OK\nHSET hash new 1 => 1");
    for name in ["replaced", "deleted", "renamed"] {
        set_long(&mut client, name, &[]);
    }
    let check = |server: &Server| {
        let mut client = server.client();
        for (names, deadline) in
            [(&["session", "moved", "hash"][..], FAR), (&["kept", "replaced", "deleted", "renamed"], "-1")]
        {
            for name in names {
                client.check(&format!("PEXPIRETIME {name} => {deadline}"));
            }
        }
        assert!(client.field("db0").starts_with("keys=7,expires=3"), "{}", client.field("db0"));
    };
    check(&server);
    check(&crate::replication::replica_of(&server, &[]));
    client.check("BACKUP WAIT => 1");
    let shown = String::from_utf8(tool(&[&"backup", &"get", &backup, &"session"]).unwrap()).unwrap();
    assert!(shown.contains("expires: 2286"));
    server.kill();
    server.delete_index();
    server.launch();
    check(&server);
    demote(&server);
    server.stop();
    let mut repaired = Server::prepare(&[]);
    tool(&[&"repair", &server.dir(), &repaired.dir()]).unwrap();
    repaired.launch();
    check(&repaired);
    server.launch();
    check(&server);
    let mut client = server.client();
    client.check("FLUSHDB => OK");
    set_long(&mut client, "session", &[]);
    client.check("TTL session => -1");
}

#[test]
fn keys_expire_by_their_new_deadlines_and_not_by_their_old_ones() {
    let server = Server::start(&[]);
    let mut client = server.client();
    set_long(&mut client, "shortened", &[]);
    set_long(&mut client, "extended", &["PX", "2000"]);
    client.check("PEXPIRE shortened 50 => 1\nEXPIRE extended 1000 => 1\nWATCH extended => OK");
    eventually("active expiry", || client.run("DBSIZE") == "1");
    let before = client.info("log_written_bytes");
    eventually("the old deadline to be replaced", || client.info("log_written_bytes") > before + 60_000);
    client.check("KEYS * => [\"extended\"]\nMULTI => OK\nSTRLEN extended => QUEUED\nEXEC => [60000]");
    assert!(client.run("TTL extended").parse::<u32>().unwrap() > 900);
}

#[test]
fn eviction_goes_by_the_new_deadlines() {
    for policy in ["volatile-ttl", "volatile-lru", "allkeys-lru"] {
        let server = Server::start(&["--maxdisk", "8mb", "--maxmemory-policy", policy]);
        let mut client = server.client();
        client.for_each(0..100, |pipe, number| _ = pipe.set_ex(format!("kept:{number}"), noise(number, 2000), 100));
        client.for_each(0..100, |pipe, number| _ = pipe.persist(format!("kept:{number}")));
        for first in (0..10_000).step_by(200) {
            client.for_each(first..first + 200, |pipe, number| _ = pipe.set(number, noise(number, 2000)));
            client.for_each(first..first + 200, |pipe, number| _ = pipe.expire(number, 1000 + i64::from(number)));
        }
        assert!(client.info("evicted_keys") > 5000);
        let kept = client.run("KEYS kept:*").matches("kept").count();
        assert!(kept == 100 || policy == "allkeys-lru", "{policy} has kept {kept}");
    }
}
