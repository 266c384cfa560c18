//! A replica that is applying a stream.

use super::peer::{ID, Peer, encode, listen, snapshot_of};
use super::{replica_of, settle};
use crate::harness::{Server, eventually};
use crate::segtree::{all_differ, values};

#[test]
fn a_killed_replica_goes_on_after_its_last_whole_transaction_and_in_its_database() {
    let (mut replica, (listener, port)) = (Server::start(&[]), listen());
    let mut primary = Peer::lead(&replica, &listener, &snapshot_of("SET old 1 => OK"));
    primary.apply("SELECT 2; INCR n; MULTI; INCR n; SELECT 3; INCR n; EXEC");
    let offset = primary.offset;
    primary.send(&encode("MULTI; SELECT 4; INCR n; EXEC")[..60]);
    replica.client().check(&format!("ROLE => [\"slave\", \"127.0.0.1\", {port}, \"connected\", {offset}]"));
    replica.kill();

    // Until it is told to follow again it is a primary, but one that has written nothing.
    replica.launch();
    replica.client().check("PUBLISH news 1 => 0");
    super::follow(&replica, port);
    let (mut primary, request) = Peer::accept(&listener);
    assert_eq!(request, format!("PSYNC {ID} {}", offset + 1));
    primary.send("+CONTINUE\r\n");
    primary.offset = offset;
    primary.apply("INCR n");
    replica.client().check("GET old => \"1\"\nSELECT 2 => OK\nGET n => \"2\"\nSELECT 3 => OK\nGET n => \"2\"");
}

#[test]
fn what_has_expired_is_hidden_from_clients_but_stays_for_the_primary() {
    let (replica, (listener, _)) = (Server::start(&[]), listen());
    let (mut primary, mut client) = (Peer::lead(&replica, &listener, &snapshot_of("")), replica.client());
    primary.apply("SET n 5 PXAT 1; HSET h a 1 b 2; HPEXPIREAT h 1 FIELDS 1 a; PFADD sketch x");
    client.check("GET n => nil\nKEYS n => []\nHGETALL h => [\"b\", \"2\"]\nPFCOUNT sketch => 1\nDBSIZE => 3");
    primary.apply("INCR n; PERSIST n; HPERSIST h FIELDS 1 a; SET gone 1 PXAT 1; XADD x MAXLEN = 5 LIMIT 9 1-1 f v");
    client.check("GET n => \"6\"\nHGET h a => \"1\"\nXLEN x => 1\nDBSIZE => 5\nREPLICAOF NO ONE => OK");
    eventually("the key goes", || client.run("DBSIZE") == "4");
}

#[test]
fn a_replica_refuses_writes_unless_told_otherwise() {
    let mut primary = Server::start(&[]);
    let replica = replica_of(&primary, &[]);
    let mut client = replica.client();
    client.check(
        "SET k 1 => -READONLY You can't write against a read only replica.
         FUNCTION FLUSH => -READONLY...
         EVAL return(redis.call('DEL','k')) 0 => -READONLY You can't write...
         EVAL return(redis.call('EXISTS','k')) 0 => 0
         PUBLISH news 1 => 0
         CONFIG SET replica-read-only no => OK
         SET own 1 PX 1 => OK
         MULTI => OK
         SET k 1 => QUEUED",
    );
    eventually("its own key expires", || replica.client().run("DBSIZE") == "0");
    replica.client().check("CONFIG SET replica-read-only yes replica-serve-stale-data no => OK");
    client.check("EXEC => -EXECABORT Transaction discarded because of: READONLY...\nGET k => nil");
    assert!(client.run("HELLO").contains(r#""role", "replica""#));
    assert!(client.call(&["EVAL", "#!lua\nreturn 1", "0"]).starts_with("-READONLY Can not run script"));

    primary.kill();
    eventually("the link goes", || client.field("master_link_status") == "down");
    client
        .check("GET k => -MASTERDOWN...\nPING => -MASTERDOWN...\nEVAL return(1) 0 => -MASTERDOWN...\nECHO a => \"a\"");
    assert_eq!(client.call(&["EVAL", "#!lua flags=no-writes,allow-stale\nreturn 1", "0"]), "1");
    assert!(client.run("PSYNC ? -1").starts_with("-NOMASTERLINK"));
}

#[test]
fn a_write_that_the_replica_cannot_keep_is_never_acknowledged() {
    let (replica, (listener, _)) = (Server::start(&["--databases", "2"]), listen());
    let snapshot = snapshot_of("");
    let mut primary = Peer::lead(&replica, &listener, &snapshot);
    // Redis goes on after these too.
    primary.apply("SET k 1; LPUSH k a; SHUTDOWN; REPLICAOF NO ONE; CONFIG SET maxclients 1; INCR k");
    assert_eq!((replica.client().run("GET k"), replica.client().info("unexpected_error_replies")), ("\"2\"".into(), 4));
    assert_eq!(replica.client().info("master_writes_skipped"), 4);
    assert!(replica.log().contains("may now differ"));

    let too_long = format!("SET {} 1", "k".repeat(40_000));
    for (request, cause) in [
        (&too_long[..], "key"),
        ("MULTI; FUNCTION LOAD text; EXEC", "function|load"),
        ("MULTI; SELECT 7; SET k 7; EXEC", "DB index"),
        ("MULTI; SET k 1; LPUSH k a; EXEC", "WRONGTYPE"),
    ] {
        if cause == "WRONGTYPE" {
            replica.client().check("CONFIG SET propagation-error-behavior panic => OK");
        }
        primary.send(encode(&format!("{request}; REPLCONF GETACK *")));
        let said = String::from_utf8(primary.rest()).unwrap();
        assert!(
            said.lines().filter_map(|line| line.parse::<u64>().ok()).all(|offset| offset <= primary.offset),
            "{said}"
        );
        assert!(
            replica.client().field("master_link_error").contains(cause) && replica.client().run("GET k") != "\"7\""
        );
        let request;
        (primary, request) = Peer::accept(&listener);
        assert_eq!(request, "PSYNC ? -1");
        primary.send([format!("+FULLRESYNC {ID} 100\r\n${}\r\n", snapshot.len()).as_bytes(), &snapshot].concat());
        primary.offset = 100;
        primary.apply("PING");
    }

    primary.send("SET inline 1\r\n");
    primary.rest();
    assert!(replica.client().field("master_link_error").contains("malformed"));
    let (mut primary, _) = Peer::accept(&listener);
    replica.client().check("CONFIG SET repl-timeout 1 => OK");
    primary.send("+CONTINUE\r\n");
    primary.rest();
    assert!(replica.client().field("master_link_error").contains("repl-timeout"));
}

#[test]
fn a_full_disk_holds_the_stream_up_and_loses_none_of_it() {
    let primary = Server::start(&[]);
    let replica = replica_of(&primary, &["--maxdisk", "4mb"]);
    let unbound = replica_of(&primary, &["--maxdisk", "4mb", "--maxmemory-policy", "allkeys-lru"]);
    super::write_noise(&primary, "key", 600, 10_000);
    super::assert_same(&primary, &unbound);
    let mut client = replica.client();
    eventually("the disk fills", || client.info("disk_full") == 1);
    client.check("EXISTS key0 key599 => 1\nCONFIG SET repl-timeout 1 => OK");
    eventually("the link goes", || client.field("master_link_error").contains("no room"));
    client.check("CONFIG SET maxdisk 0 repl-timeout 60 => OK");
    super::assert_same(&primary, &replica);
    assert_eq!(super::syncs(&primary)[0], 2);
}

#[test]
fn the_tree_tracking_notifications_and_blocked_readers_work_on_a_replica() {
    let primary = Server::start(&[]);
    let replica = replica_of(&primary, &["--notify-keyspace-events", "E$"]);
    let (mut client, mut listener, mut reader) = (replica.client(), replica.client(), replica.client());
    let mut tracked = replica.raw();
    listener.run("PSUBSCRIBE *");
    reader.send(&["XREAD", "BLOCK", "0", "STREAMS", "stream", "0"]);
    tracked
        .send("CLIENT REPLY OFF\r\nHELLO 3\r\nCLIENT TRACKING ON\r\nGET key\r\nCLIENT REPLY ON\r\n")
        .expect("+OK\r\n");
    let before = values(&mut client, "key");
    primary.client().check("SET key 1 => OK\nPUBLISH news hello => 0\nXADD stream 1-1 f v => \"1-1\"");
    assert_eq!(listener.receive(), r#"["pmessage", "*", "__keyevent@0__:set", "key"]"#);
    assert_eq!(listener.receive(), r#"["pmessage", "*", "news", "hello"]"#);
    assert!(reader.receive().contains("1-1"));
    tracked.expect(">2\r\n$10\r\ninvalidate\r\n*1\r\n$3\r\nkey\r\n");
    assert!(all_differ(&before, &values(&mut client, "key")));
    assert!(all_differ(&values(&mut primary.client(), "key"), &values(&mut client, "key")));

    // A full sync may have changed anything.
    let (other, before) = (Server::start(&[]), values(&mut client, "untouched"));
    client.check("WATCH key => OK");
    super::follow(&replica, other.port);
    settle(&other, &replica);
    tracked.expect(">2\r\n$10\r\ninvalidate\r\n_\r\n");
    client.check("MULTI => OK\nEXEC => nil");
    assert!(all_differ(&before, &values(&mut client, "untouched")));
}

#[test]
fn a_slow_script_on_a_replica_delays_the_stream_and_loses_none_of_it() {
    let primary = Server::start(&[]);
    let replica = replica_of(&primary, &["--busy-reply-threshold", "1", "--rename-command", "INCR", ""]);
    let (mut slow, mut client) = (replica.client(), replica.client());
    slow.send(&["EVAL", "while true do end", "0"]);
    eventually("the script", || client.run("PING").starts_with("-BUSY"));
    primary.client().check("INCR n => 1\nWAIT 1 50 => 0");
    client.check("SCRIPT KILL => OK");
    assert!(slow.receive().contains("killed"));
    super::assert_same(&primary, &replica);
}

#[test]
fn a_write_that_the_replica_does_not_know_takes_its_link_down() {
    let snapshot = snapshot_of("");
    for request in
        ["NEWSET k 1", "SET k 1 NEWOPTION", "XADD s NEWOPTION 1-1 f v 1", "MULTI; SET a 1; XGROUP NEW s; EXEC"]
    {
        let replica = Server::start(&[]);
        let (listener, _) = listen();
        let mut primary = Peer::lead(&replica, &listener, &snapshot);
        drop(listener);
        primary.send(encode(request));
        primary.rest();
        assert_eq!(replica.client().field("master_link_status"), "down");
        assert!(
            replica.log().contains("the data differs, since a write of the primary's is not known here"),
            "{request}"
        );
    }
}

#[test]
fn keys_that_are_migrated_into_a_cluster_node_arrive() {
    let replica = Server::start(&[]);
    let mut client = replica.client();
    client.check("SET old value => OK");
    let payload: Vec<u8> = redis::cmd("DUMP").arg("old").query(&mut client.0).unwrap();
    let mut primary = Peer::lead(&replica, &listen().0, &snapshot_of(""));
    let request = redis::cmd("RESTORE-ASKING").arg("new").arg(0).arg(payload).get_packed_command();
    primary.offset += request.len() as u64;
    primary.send(request);
    primary.apply("PING");
    client.check("GET new => \"value\"");
}

#[test]
fn a_paused_primary_keeps_its_links_alive() {
    let primary = Server::start(&["--repl-ping-replica-period", "1"]);
    let replica = replica_of(&primary, &[]);
    let mut client = replica.client();
    primary.client().check("CLIENT PAUSE 600000 ALL => OK");
    let offset = client.info("master_repl_offset");
    eventually("two pings", || client.info("master_repl_offset") >= offset + 28);
}
