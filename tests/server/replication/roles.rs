//! Promotions, chains of replicas, and failovers.

use varvekv::client::{Cache, Options};

use super::peer::{Peer, encode};
use super::{assert_same, follow, replica_of, settle, syncs};
use crate::harness::{Server, eventually};

#[test]
fn after_a_promotion_only_a_server_that_has_gone_its_own_way_needs_a_full_sync() {
    let old = Server::start(&[]);
    let (promoted, other) = (replica_of(&old, &[]), replica_of(&old, &[]));
    old.client().check("SET a 1 => OK");
    [&promoted, &other].into_iter().for_each(|replica| settle(&old, replica));
    other.client().check("REPLICAOF 127.0.0.1 0 => OK");
    promoted.client().check("REPLICAOF NO ONE => OK\nSET b 1 => OK");
    assert_eq!(promoted.client().field("master_replid2"), old.client().field("master_replid"));
    follow(&other, promoted.port);
    assert_same(&promoted, &other);
    assert_eq!(syncs(&promoted), [0, 1]);

    let mut blocked = old.raw();
    blocked.send("SET c 1\r\nBLPOP jobs 0\r\n").expect("+OK\r\n");
    follow(&old, promoted.port);
    assert!(blocked.rest().starts_with("-UNBLOCKED force unblock"));
    assert_same(&promoted, &old);
    assert_eq!(syncs(&promoted), [1, 1]);
    old.client().check(&format!(
        "REPLICAOF 127.0.0.1 {} => OK Already connected to specified master
         REPLICAOF host 70000 => -ERR Invalid master port
         REPLICAOF a\"b 1 => -ERR a host must be a name or an IP address",
        promoted.port
    ));
}

#[test]
fn a_replica_passes_the_stream_on() {
    let primary = Server::start(&[]);
    let (middle, mut writer) = (replica_of(&primary, &[]), primary.client());
    writer.check("SELECT 3 => OK\nSET a 1 => OK\nWAIT 1 0 => 1");
    let last = replica_of(&middle, &[]);
    writer.check("MULTI => OK\nINCR a => QUEUED\nSET b 1 => QUEUED\nEXEC => [2, OK]\nSWAPDB 0 3 => OK");
    middle.client().check("CLIENT KILL TYPE master => 1");
    writer.check("SET c 1 => OK");
    assert_same(&primary, &last);
    assert_eq!((syncs(&middle), last.client().run("GET a")), ([1, 0], "\"2\"".into()));

    let other = Server::start(&[]);
    follow(&middle, other.port);
    assert_same(&other, &last);
}

#[test]
fn a_transaction_changes_the_role_and_the_file_together() {
    let (primary, mut server) = (Server::start(&[]), Server::with_file("# mine\n"));
    follow(&primary, server.port);
    settle(&server, &primary);
    primary.client().check("REPLICAOF NO ONE => OK");
    let (mut client, mut idle, file) = (server.client(), server.raw(), server.path("redis.conf"));
    idle.send("PING\r\n").expect("+PONG\r\n");
    client.check(&format!(
        "MULTI => OK
         SLAVEOF 127.0.0.1 {} => QUEUED
         SET k 1 => QUEUED
         CONFIG REWRITE => QUEUED
         CLIENT KILL TYPE normal => QUEUED
         EXEC => [OK, OK, OK, 1]",
        primary.port
    ));
    assert_eq!(idle.rest(), "");
    server.kill();
    server.launch_from_file();
    assert_same(&primary, &server);
    primary.client().run("CLIENT KILL TYPE normal");
    server.client().run("CLIENT KILL TYPE normal");
    assert_eq!(server.client().field("master_link_status"), "up");
    server.client().check("SLAVEOF NO ONE => OK\nCONFIG REWRITE => OK\nCONFIG GET replicaof => [\"replicaof\", \"\"]");
    assert!(!std::fs::read_to_string(file).unwrap().contains("replicaof"));
}

#[test]
fn a_failover_loses_no_write() {
    let old = Server::start(&[]);
    old.client().check("FAILOVER => -ERR FAILOVER requires connected replicas.");
    let new = replica_of(&old, &[]);
    let mut writer = old.client();
    let last = std::thread::scope(|scope| {
        let counting = scope
            .spawn(|| std::iter::repeat_with(|| writer.run("INCR n")).take_while(|it| !it.starts_with('-')).last());
        eventually("some writes", || new.client().run("EXISTS n") == "1");
        old.client().check("FAILOVER => OK");
        counting.join().unwrap().unwrap()
    });
    new.client().check(&format!("GET n => \"{last}\"\nSET k 1 => OK"));
    assert_same(&new, &old);
    assert_eq!((syncs(&new), old.client().field("master_failover_state")), ([0, 1], "no-failover".into()));
}

#[test]
fn a_failover_that_cannot_be_finished_lets_writes_go_on() {
    let primary = Server::start(&[]);
    let (mut client, mut writer) = (primary.client(), primary.client());
    let (mut peer, _) = Peer::attach(&primary);
    client.check(
        "FAILOVER ABORT => -ERR No failover in progress.
         FAILOVER TIMEOUT 0 => -ERR FAILOVER timeout must be greater than 0
         FAILOVER FORCE => -ERR FAILOVER with force option requires...
         FAILOVER TO nowhere 1 => -ERR FAILOVER target HOST and PORT is not a replica.
         FAILOVER TIMEOUT 20 => OK
         SET k 1 => OK
         FAILOVER => OK
         REPLICAOF NO ONE => -ERR REPLICAOF not allowed while failing over.
         CLIENT UNPAUSE => OK",
    );
    writer.send(&["INCR", "k"]);
    eventually("the write waits", || client.info("blocked_clients") == 1);
    client.check("GET k => \"1\"\nFAILOVER ABORT => OK");
    assert_eq!(writer.receive(), "2");

    // This replica has the whole stream, but listens nowhere.
    client.check("FAILOVER => OK");
    peer.send(encode(&format!("REPLCONF ACK {}", client.info("master_repl_offset"))));
    writer.check("INCR k => 3");
    assert!(primary.log().contains("cannot connect") && client.field("role") == "master");
}

#[test]
fn a_cache_that_lands_on_another_server_keeps_no_stale_value() {
    let mut primary = Server::start(&[]);
    let replica = replica_of(&primary, &[]);
    primary.client().check("MSET kept 1 changed 1 => OK\nWAIT 1 0 => 1");
    replica.client().check("REPLICAOF NO ONE => OK\nSET changed 2 => OK");
    let mut options = Options::default();
    options.refresh_interval = None;
    let cache = Cache::new(&format!("redis://127.0.0.1:{}", primary.port), options).unwrap();
    let read = |key| cache.get(key).unwrap().unwrap().to_vec();
    assert_eq!([read("kept"), read("changed")], [b"1", b"1"]);
    cache.refresh().unwrap();

    primary.kill();
    let mut admin = replica.client();
    eventually("the address moves", || admin.run(&format!("CONFIG SET port {}", primary.port)) == "OK");
    cache.refresh().unwrap();
    assert_eq!([read("kept"), read("changed")], [b"1", b"2"]);
}

/// A server whose writes begin to fail after about 2 MB, since its files are larger than it may make them.
fn with_failing_disk(flags: &[&str]) -> Server {
    let mut server = Server::prepare(flags);
    server.launch();
    server.stop();
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", "ulimit -f 4096; exec \"$@\"", "sh"]).arg(crate::harness::binary().get_program());
    server.launch_with(limited);
    server
}

#[test]
fn a_primary_whose_disk_fails_passes_on_no_lost_write_and_can_hand_over() {
    let old = with_failing_disk(&[]);
    let (new, mut client, value) = (replica_of(&old, &[]), old.client(), "v".repeat(10_000));
    let count = (0..1000).take_while(|number| client.call(&["SET", &number.to_string(), &value]) == "OK").count();
    assert!(count < 1000);
    assert_same(&old, &new);
    client.check("FAILOVER => OK");
    eventually("the failover", || client.field("master_failover_state") == "no-failover");
    assert_eq!([client.field("role"), new.client().field("role")], ["slave", "master"]);
    new.client().check(&format!("DBSIZE => {count}\nSET again 1 => OK"));
}
