//! What goes into the stream.

use super::peer::Peer;
use super::{assert_same, replica_of, settle};
use crate::harness::{Client, Server, eventually};
use crate::segtree::{WRITES, fill, request_for};

/// Runs lines of the form `command => what replicas get`.
#[track_caller]
fn check(client: &mut Client, peer: &mut Peer, script: &str) {
    for (command, expected) in script.lines().filter_map(|line| line.split_once("=>")) {
        client.run(command);
        peer.expect(expected);
    }
    client.run("PUBLISH end 1");
    peer.expect("PUBLISH end 1");
}

#[test]
fn every_write_command_leaves_the_replica_equal() {
    let (primary, other) = (Server::start(&[]), Server::start(&[]));
    let (replica, mut client) = (replica_of(&primary, &[]), primary.client());
    for (line, size) in
        WRITES.split([';', '\n']).filter(|line| !line.is_empty()).flat_map(|line| [(line, 3), (line, 200)])
    {
        fill(&mut client, size);
        request_for(line, &mut client, &other).exec(&mut client.0).unwrap();
        client.check("WAIT 1 0 => 1");
        assert_eq!(client.dump(), replica.client().dump(), "{line}");
    }
    assert_same(&primary, &replica);
}

#[test]
fn what_depends_on_the_clock_or_on_chance_is_restated() {
    let primary = Server::start(&[]);
    let ((mut peer, _), mut client) = (Peer::attach(&primary), primary.client());
    check(
        &mut client,
        &mut peer,
        "SET k 1 => SELECT 0; SET k 1
         SET k 2 NX =>
         INCR missing nothing =>
         SET k 2 EX 100 GET => SET k 2 PXAT ?
         SET k 3 KEEPTTL GET => SET k 3 KEEPTTL
         PSETEX k 100000 4 => SET k 4 PXAT ?
         EXPIRE k 200 GT => PEXPIREAT k ?
         EXPIRE k 100 GT =>
         GETEX k PERSIST => PERSIST k
         GETEX k =>
         INCRBYFLOAT k 0.5 => SET k 4.5 KEEPTTL
         EXPIRE k -1 => DEL k
         SADD s a => SADD s a
         SPOP s => SREM s a
         SADD s a b => SADD s a b
         SPOP s 5 => DEL s
         RPUSH l a b c => RPUSH l a b c
         BLPOP none l 0 => lpop l
         BLMOVE l m LEFT RIGHT 0 => LMOVE l m LEFT RIGHT
         BLMPOP 0 1 l RIGHT COUNT 9 => rpop l 1
         BLPOP l 0.001 =>
         SORT m BY w* ALPHA STORE l => MULTI; DEL l; RPUSH l b; EXEC
         HSET h f 1 g 2 => HSET h f 1 g 2
         HEXPIRE h 100 NX FIELDS 1 f => HPEXPIREAT h ? NX FIELDS 1 f
         HINCRBYFLOAT h f 1.5 => MULTI; HSET h f 2.5; HPEXPIREAT h ? FIELDS 1 f; EXEC
         HEXPIRE h 0 FIELDS 2 g none => HDEL h g
         XADD x 5-* f v => XADD x 5-0 f v
         XGROUP CREATE x g 0 => XGROUP CREATE x g 0
         XREADGROUP GROUP g c STREAMS x > => MULTI; XGROUP CREATECONSUMER x g c; \
             XCLAIM x g c 0 5-0 TIME ? RETRYCOUNT 1 FORCE JUSTID; XGROUP SETID x g 5-0 ENTRIESREAD 1; EXEC
         XREADGROUP GROUP g c STREAMS x > =>
         XCLAIM x g c 0 5-0 RETRYCOUNT 9223372036854775807 => XCLAIM x g c 0 5-0 TIME ? RETRYCOUNT ? FORCE JUSTID
         XCLAIM x g c 0 5-0 => XCLAIM x g c 0 5-0 TIME ? RETRYCOUNT 9223372036854775807 FORCE JUSTID
         XTRIM x MINID ~ 9 => XTRIM x MAXLEN 0
         XAUTOCLAIM x g c 0 0 => XACK x g 5-0
         SELECT 3 =>
         FLUSHDB => SELECT 3; FLUSHDB",
    );
}

#[test]
fn scripts_and_transactions_are_sent_as_their_writes_and_together() {
    let primary = Server::start(&[]);
    let ((mut peer, _), mut client) = (Peer::attach(&primary), primary.client());
    let mut blocked = primary.client();
    blocked.send(&["BRPOP", "jobs", "0"]);
    eventually("the client blocks", || client.info("blocked_clients") == 1);
    check(
        &mut client,
        &mut peer,
        "MULTI =>
         RPUSH jobs 1 =>
         GET k =>
         INCR jobs =>
         SELECT 1 =>
         SET k 1 =>
         EXEC => MULTI; SELECT 0; RPUSH jobs 1; SELECT 1; SET k 1; EXEC; SELECT 0; rpop jobs
         EVAL return(redis.call('GET','k')) 0 =>
         EVAL redis.call('INCR','k');error() 0 => SELECT 1; INCR k
         EVAL redis.call('DEL','k');redis.call('SETEX','t',99,1) 0 => MULTI; DEL k; SET t 1 PXAT ?; EXEC
         EVAL redis.set_repl(redis.REPL_AOF);redis.call('DEL','t') 0 =>
         EVAL redis.call('PUBLISH','news',1) 0 => PUBLISH news 1",
    );
}

#[test]
fn expiry_and_eviction_are_sent_as_deletions() {
    let primary = Server::start(&["--maxdisk", "4mb", "--maxmemory-policy", "allkeys-lru"]);
    let (replica, mut client) = (replica_of(&primary, &[]), primary.client());
    let fields: Vec<_> = (0..300).map(|number| format!("{}{number}", "f".repeat(number))).collect();
    client.run(&format!("HSET large kept 1 {} 1", fields.join(" 1 ")));
    client.run(&format!("HPEXPIRE large 1 FIELDS 300 {}", fields.join(" ")));
    client.check("HSET small a 1 b 2 => 2\nHPEXPIRE small 1 FIELDS 1 a => [1]\nSET brief 1 PX 1 => OK");
    eventually("expiry", || client.info("expired_keys") + client.info("expired_subkeys") == 302);
    settle(&primary, &replica);
    replica.client().check("DBSIZE => 2\nHLEN large => 1");
    assert_eq!(replica.client().info("expired_keys") + replica.client().info("expired_subkeys"), 0);

    super::write_noise(&primary, "filler", 600, 10_000);
    assert!(client.info("evicted_keys") > 0);
    eventually("the same keys", || client.run("KEYS *") == replica.client().run("KEYS *"));
}
