//! Streams and consumer groups.

use crate::harness::{Client, Server, eventually};

/// Adds entries with the ids `1-0` to `count-0`.
fn fill(client: &mut Client, key: &str, count: usize) {
    (1..=count).for_each(|ms| client.send(&["XADD", key, &ms.to_string(), "f", "v"]));
    (1..=count).for_each(|ms| assert_eq!(client.receive(), format!("\"{ms}-0\"")));
}

/// A new client that has blocked on `command`.
fn blocked(server: &Server, command: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info("blocked_clients");
    client.send(&command.split(' ').collect::<Vec<_>>());
    eventually("the wait", || observer.info("blocked_clients") > before);
    client
}

#[test]
fn ids_only_rise() {
    Server::start(&[]).client().check(
        r#"XADD s NOMKSTREAM * a 1 => nil
           XADD s 0 a 1 => -ERR The ID specified in XADD must be greater than 0-0
           XADD s 0-* a 1 => "0-1"
           XADD s 5-* a 1 => "5-0"
           XADD s 5-* a 1 => "5-1"
           XADD s 5-1 a 1 => -ERR The ID specified in XADD is equal or smaller...
           XADD s 6-x a 1 => -ERR Invalid stream ID...
           XADD s 6 a 1 b => -ERR wrong number of arguments for 'xadd' command
           XSETID s 5 => -ERR The ID specified in XSETID is smaller than the target stream top item
           XSETID s 18446744073709551615-18446744073709551614 => OK
           XADD s * a 1 => "18446744073709551615-18446744073709551615"
           XADD s * a 1 => -ERR The stream has exhausted the last possible ID...
           TYPE s => stream"#,
    );
}

#[test]
fn ranges_deletions_and_trims() {
    let server = Server::start(&[]);
    let mut client = server.client();
    fill(&mut client, "s", 1000);
    client.check(
        r#"XDEL s 500 500 2000 => 1
           XDEL s 501 x => -ERR Invalid stream ID...
           XRANGE s (498 + COUNT 2 => [["499-0", ["f", "v"]], ["501-0", ["f", "v"]]]
           XREVRANGE s 500 - COUNT 1 => [["499-0", ["f", "v"]]]
           XRANGE s + - => []
           XRANGE s - + COUNT 0 => nil
           XREAD STREAMS s absent + 0 => [["s", [["1000-0", ["f", "v"]]]]]
           XTRIM s MINID 151 => 150
           XTRIM s MAXLEN 5 LIMIT 1 => -ERR syntax error, LIMIT cannot be used without the special ~ option
           XADD s MAXLEN 1 1001 a b => "1001-0"
           XRANGE s - + => [["1001-0", ["a", "b"]]]
           XTRIM s MAXLEN 0 => 1
           EXISTS s => 1"#,
    );
    assert_eq!(server.resp3_client().run("XREAD STREAMS s 0"), "nil");
}

#[test]
fn approximate_trims_go_by_runs() {
    let server = Server::start(&[]);
    let mut client = server.client();
    fill(&mut client, "s", 1000);
    client.check(
        "XTRIM s MAXLEN ~ 901 => 0
         XTRIM s MAXLEN 970 => 30
         XTRIM s MINID ~ 250 => 170
         XTRIM s MAXLEN ~ 0 LIMIT 299 => 200
         CONFIG SET stream-node-max-entries 2 => OK
         XTRIM s MAXLEN ~ 1 => 200",
    );
    for _ in 0..5 {
        client.call(&["XADD", "large", "MAXLEN", "~", "2", "*", "f", &"v".repeat(5000)]);
    }
    client.check("XLEN large => 2");
}

#[test]
fn groups_share_out_entries_and_survive_a_kill() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    fill(&mut client, "s", 200);
    client.check(
        r#"XGROUP CREATE s g 0 => OK
           XGROUP CREATE s g $ => -BUSYGROUP...
           XREADGROUP GROUP g ann COUNT 2 STREAMS s > => [["s", [["1-0", ["f", "v"]], ["2-0", ["f", "v"]]]]]
           XREADGROUP GROUP g bob COUNT 3 STREAMS s > => [["s", [["3-0", ...
           XREADGROUP GROUP g bob COUNT 1 NOACK STREAMS s > => [["s", [["6-0", ["f", "v"]]]]]
           XACK s g 1 1 6 => 1
           XDEL s 3 => 1"#,
    );
    server.kill();
    server.launch();
    server.resp3_client().check(
        r#"RENAME s t => OK
           COPY t s => 1
           XPENDING s g => [4, "2-0", "5-0", [["ann", "1"], ["bob", "3"]]]
           XREADGROUP GROUP g bob COUNT 2 STREAMS s 0 => {"s": [["3-0", nil], ["4-0", ["f", "v"]]]}
           XCLAIM s g ann 3600000 4 => []
           XCLAIM s g ann 0 4 9 FORCE JUSTID => ["4-0", "9-0"]
           XAUTOCLAIM s g cy 0 - COUNT 2 => ["4-0", [["2-0", ["f", "v"]]], ["3-0"]]
           XPENDING s g - + 9 bob => [["5-0", "bob", ...
           XPENDING s g IDLE 3600000 - + 9 => []
           XGROUP DELCONSUMER s g ann => 2
           XINFO GROUPS s => [{"name": "g", "consumers": 2, "pending": 2, "last-delivered-id": "6-0", "entries-read": 6, "lag": 194}]
           XGROUP SETID s g 100 => OK
           XINFO GROUPS s => [{"name": "g", "consumers": 2, "pending": 2, "last-delivered-id": "100-0", "entries-read": nil, "lag": nil}]
           XGROUP DESTROY s g => 1
           XPENDING s g => -NOGROUP No such key 's' or consumer group 'g'
           XPENDING t g => [4, ..."#,
    );
}

#[test]
fn an_entry_wakes_every_reader_but_one_consumer() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.check("XADD s 1 a 1 => \"1-0\"\n XGROUP CREATE s g $ => OK\n XREAD BLOCK 1 STREAMS s $ => nil");
    let mut waiting = [
        blocked(&server, "XREADGROUP GROUP g ann BLOCK 0 STREAMS s >"),
        blocked(&server, "XREADGROUP GROUP g bob BLOCK 0 STREAMS s >"),
        blocked(&server, "XREADGROUP GROUP g cy BLOCK 0 STREAMS s >"),
        blocked(&server, "XREAD BLOCK 0 STREAMS absent s $ $"),
    ];
    client.run("XADD s 2 a 2");
    for woken in [0, 3] {
        assert_eq!(waiting[woken].receive(), r#"[["s", [["2-0", ["a", "2"]]]]]"#);
    }
    client.run("XADD s 3 a 3");
    assert_eq!(waiting[1].receive(), r#"[["s", [["3-0", ["a", "3"]]]]]"#);
    client.run("XGROUP DESTROY s g");
    assert!(waiting[2].receive().starts_with("-NOGROUP"));
}

#[test]
fn consuming_does_not_break_a_watch() {
    Server::start(&[]).client().check(
        r#"XADD s 1 a 1 => "1-0"
           WATCH s => OK
           XGROUP CREATE s g 0 => OK
           XREADGROUP GROUP g ann STREAMS s > => [["s", ...
           XACK s g 1 => 1
           MULTI => OK
           EXEC => []
           WATCH s => OK
           XDEL s 1 => 1
           MULTI => OK
           EXEC => nil"#,
    );
}

#[test]
fn changes_are_announced() {
    let server = Server::start(&["--notify-keyspace-events", "Kt"]);
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("SUBSCRIBE __keyspace@0__:s");
    for (command, events) in [
        ("XGROUP CREATE s g 0 MKSTREAM", "xgroup-create"),
        ("XADD s MAXLEN 0 1 a 1", "xadd xtrim"),
        ("XADD s MAXLEN 1 2 a 1", "xadd"),
        ("XREADGROUP GROUP g ann STREAMS s >", "xgroup-createconsumer"),
        ("XDEL s 1", ""),
        ("XDEL s 2", "xdel"),
        ("XSETID s 9", "xsetid"),
        ("XGROUP SETID s g $", "xgroup-setid"),
        ("XGROUP DELCONSUMER s g ann", "xgroup-delconsumer"),
        ("XGROUP DESTROY s g", "xgroup-destroy"),
    ] {
        client.run(command);
        for event in events.split_whitespace() {
            assert_eq!(listener.receive(), format!(r#"["message", "__keyspace@0__:s", "{event}"]"#));
        }
    }
}

#[test]
fn a_groups_lag_is_the_number_of_entries_that_it_has_yet_to_get() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.for_each(1..11, |pipe, number| _ = pipe.cmd("XADD").arg("s").arg(number).arg("f").arg("v"));
    for (line, read, lag) in [
        ("XGROUP CREATE s g 0", "nil", 10),
        ("XREADGROUP GROUP g c COUNT 6 STREAMS s >", "6", 4),
        ("XTRIM s MAXLEN 3", "6", 3),
        ("XREADGROUP GROUP g c COUNT 1 STREAMS s >", "8", 2),
        ("XREADGROUP GROUP g c STREAMS s >", "10", 0),
        ("XGROUP SETID s g 10 ENTRIESREAD 99", "99", 0),
        ("XGROUP SETID s g 8 ENTRIESREAD 99", "99", 2),
        ("XGROUP SETID s g 0 ENTRIESREAD 0", "0", 3),
        ("XTRIM s MAXLEN 0", "0", 0),
    ] {
        client.run(line);
        let groups = client.run("XINFO GROUPS s");
        assert!(groups.ends_with(&format!(r#""entries-read", {read}, "lag", {lag}]]"#)), "{line}: {groups}");
    }
}

#[test]
fn consumers_that_are_woken_in_vain_write_nothing() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.check("XGROUP CREATE jobs workers $ MKSTREAM => OK");
    let mut workers: Vec<_> = (0..100).map(|_| server.client()).collect();
    for (number, worker) in workers.iter_mut().enumerate() {
        worker.send(&["XREADGROUP", "GROUP", "workers", &number.to_string(), "BLOCK", "0", "STREAMS", "jobs", ">"]);
    }
    crate::harness::eventually("all to block", || client.info("blocked_clients") == 100);
    let before = client.info("log_written_bytes");
    client.check("XADD jobs 1-1 f v => \"1-1\"");
    assert_eq!(client.info("blocked_clients"), 99);
    assert!(client.info("log_written_bytes") - before < 1000);
}

#[test]
fn a_groups_lag_is_unknown_once_it_has_passed_over_a_deleted_entry() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.for_each(1..6, |pipe, number| _ = pipe.cmd("XADD").arg("s").arg(number).arg("f").arg("v"));
    for line in ["XGROUP CREATE s g 0", "XREADGROUP GROUP g c COUNT 1 STREAMS s >", "XDEL s 2"] {
        client.run(line);
    }
    for (count, expected) in [(2, r#"nil, "lag", nil]]"#), (1, r#"5, "lag", 0]]"#)] {
        client.run(&format!("XREADGROUP GROUP g c COUNT {count} STREAMS s >"));
        let groups = client.run("XINFO GROUPS s");
        assert!(groups.ends_with(expected), "{groups}");
    }
}
