//! MULTI, EXEC and WATCH.

use crate::harness::{Server, eventually};

#[test]
fn a_refused_command_dooms_the_transaction_but_a_failed_one_does_not() {
    Server::start(&[]).client().check(
        r#"MULTI => OK
           SET a text => QUEUED
           INCR a => QUEUED
           APPEND a s => QUEUED
           EXEC => [OK, -ERR value is not an integer or out of range, 5]
           MULTI => OK
           SET a other => QUEUED
           GET => -ERR wrong number of arguments for 'get' command
           EXEC => -EXECABORT Transaction discarded because of previous errors.
           MULTI => OK
           DEL a => QUEUED
           DISCARD => OK
           EXEC => -ERR EXEC without MULTI
           GET a => "texts""#,
    );
}

#[test]
fn every_kind_of_change_breaks_a_watch() {
    let server = Server::start(&[]);
    let (mut watcher, mut other) = (server.client(), server.client());
    let cases = [
        ("SET key 1", "key", true),
        ("PERSIST key", "key", false),
        ("SET unrelated 1", "key", false),
        ("EXPIRE key 100", "key", true),
        ("RENAME key renamed", "key", true),
        ("RENAME key absent", "absent", true),
        ("FLUSHALL", "key", true),
        ("FLUSHALL", "absent", false),
        ("SWAPDB 0 1", "key", true),
    ];
    for (change, watched, breaks) in cases {
        other.check("FLUSHALL => OK\nSET key 1 => OK\nCOPY key key DB 1 => 1");
        watcher.check(&format!("WATCH {watched} => OK\nMULTI => OK\nPING => QUEUED"));
        assert!(!other.run(change).starts_with('-'));
        assert_eq!(watcher.run("EXEC"), if breaks { "nil" } else { "[PONG]" }, "{change} under WATCH {watched}");
    }
    watcher.check("MULTI => OK\nSET key 1 PX 200 => QUEUED\nEXEC => [OK]\nWATCH key => OK\nMULTI => OK");
    let was_watched_in_time = other.run("EXISTS key") == "1";
    eventually("expiry", || other.run("EXISTS key") == "0");
    assert!(watcher.run("EXEC") == "nil" || !was_watched_in_time);
}
