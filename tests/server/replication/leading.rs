//! A primary and those who read its stream.

use super::peer::{Peer, encode};
use super::{assert_same, replica_of, settle, syncs, write_noise};
use crate::harness::{Server, eventually};

fn resume(primary: &Server, id: &str, offset: u64) -> (Peer, String) {
    let mut peer = Peer::greet(primary, &format!("REPLCONF capa psync2; PSYNC {id} {}", offset + 1));
    let answer = peer.line();
    (peer, answer)
}

#[test]
fn a_reader_goes_on_from_any_offset_in_the_backlog_and_from_no_other() {
    let primary = Server::start(&["--repl-backlog-size", "100kb"]);
    let ((peer, id), mut client) = (Peer::attach(&primary), primary.client());
    let start = peer.offset;
    drop(peer);
    client.check("SET a 1 => OK");
    let (mut peer, answer) = resume(&primary, &id, start);
    assert_eq!(answer, format!("+CONTINUE {id}"));
    peer.expect("SELECT 0; SET a 1");
    drop(peer);
    let end = client.info("master_repl_offset");
    for (id, offset) in [(&id[..], end + 1), (super::peer::ID, end), ("short", end)] {
        assert!(resume(&primary, id, offset).1.starts_with("+FULLRESYNC"));
    }
    eventually("the readers go", || client.info("connected_slaves") == 0);
    write_noise(&primary, "key", 20, 10_000);
    assert_eq!(client.info("repl_backlog_histlen"), 100 << 10);
    assert!(resume(&primary, &id, start).1.starts_with("+FULLRESYNC"));
    assert_eq!((syncs(&primary), client.info("sync_partial_err")), ([5, 1], 4));

    client.check("CONFIG SET repl-backlog-ttl 1 => OK");
    eventually("the backlog goes", || client.info("repl_backlog_active") == 0);
    let end = client.info("master_repl_offset");
    client.check("SET unsent 1 => OK");
    let mut primary = primary;
    primary.kill();
    primary.launch();
    assert!(resume(&primary, &id, end).1.starts_with("+FULLRESYNC"));
}

#[test]
fn a_restarted_primary_goes_on_under_a_new_id() {
    let mut primary = Server::start(&[]);
    let replica = replica_of(&primary, &[]);
    let first_id = primary.client().field("master_replid");
    write_noise(&primary, "key", 50, 10_000);
    primary.stop();
    primary.relaunch();
    primary.client().check("SET later 1 => OK");
    assert_same(&primary, &replica);
    assert_eq!((syncs(&primary), replica.client().field("master_replid2")), ([0, 1], first_id));

    // A replica that has seen what the primary has lost must not go on.
    primary.stop();
    let mut older = Server::prepare(&[]);
    crate::harness::copy_dir(&primary.dir(), &older.dir());
    primary.relaunch();
    primary.client().check("SET lost 1 => OK");
    settle(&primary, &replica);
    older.launch();
    older.client().check("SET else 1 => OK\nSET more 1 => OK");
    super::follow(&replica, older.port);
    assert_same(&older, &replica);
    assert_eq!(syncs(&older), [1, 0]);
}

#[test]
fn wait_counts_only_what_is_acknowledged() {
    let primary = Server::start(&["--appendfsync", "no"]);
    let mut client = primary.client();
    client.check("SET early 1 => OK\nWAITAOF 1 0 0 => [1, 0]");
    let (mut peer, _) = Peer::attach(&primary);
    client.check("WAIT 1 1 => 0\nSET k 1 => OK");
    peer.expect("REPLCONF GETACK *; SELECT 0; SET k 1");
    let written = peer.offset;
    peer.send(encode(&format!("REPLCONF ACK {}", written - 1)));
    client.check("WAIT 1 50 => 0\nEVAL return(redis.call('WAIT',1,0)) 0 => 0");
    client.send(&["WAIT", "1", "0"]);
    peer.send(encode(&format!("REPLCONF ACK {written}")));
    assert_eq!(client.receive(), "1");
    client.check(&format!("WAITAOF 0 1 20 => [0, 0]\nROLE => [\"master\", {}...", written + 3 * 37));
    client.send(&["WAITAOF", "1", "1", "0"]);
    peer.send(encode(&format!("REPLCONF ACK {written} FACK {written}")));
    assert_eq!(client.receive(), "[1, 1]");
    client.check(
        "WAIT 0 -1 => -ERR timeout is negative
         WAITAOF 2 0 0 => -ERR value is out of range...
         WAITAOF 0 -1 0 => -ERR value is out of range, must be positive",
    );
    let replica = replica_of(&primary, &[]);
    client.check("SET k 2 => OK\nWAITAOF 1 1 0 => [1, 1]");
    replica.client().check("WAIT 0 0 => -ERR WAIT cannot be used with replica...");
}

#[test]
fn writes_need_enough_replicas_that_have_been_heard_from() {
    let primary = Server::start(&["--min-replicas-to-write", "1", "--min-replicas-max-lag", "1"]);
    let mut client = primary.client();
    client.check(
        "SET k 1 => -NOREPLICAS Not enough good replicas to write.
         GET k => nil
         EVAL return(redis.call('SET','k',1)) 0 => -NOREPLICAS...
         MULTI => OK
         DEL k => -NOREPLICAS...
         EXEC => -EXECABORT...",
    );
    let (mut peer, _) = Peer::attach(&primary);
    eventually("a write", || {
        peer.send(encode("REPLCONF ACK 0"));
        client.run("SET k 1") == "OK"
    });
    eventually("a refusal", || client.run("SET k 1").starts_with("-NOREPLICAS"));
    assert_eq!(client.info("min_slaves_good_slaves"), 0);
    client.check("CONFIG SET min-replicas-max-lag 0 => OK\nSET k 1 => OK\nCONFIG SET repl-timeout 1 => OK");
    eventually("the silent replica goes", || client.info("connected_slaves") == 0);
}

#[test]
fn what_a_slow_replica_has_yet_to_read_is_kept_on_the_disk_and_bounded() {
    let primary = Server::start(&["--maxmemory", "16mb", "--repl-backlog-size", "1mb"]);
    let ((mut peer, _), mut client) = (Peer::attach(&primary), primary.client());
    peer.send(encode("REPLCONF ACK 0"));
    write_noise(&primary, "key", 400, 100_000);
    assert!(client.info("mem_replication_backlog") < 5 << 20 && client.info("repl_backlog_disk_bytes") > 10 << 20);
    peer.expect("SELECT 0");
    for number in 0..400 {
        let value: Vec<u8> = redis::cmd("GET").arg(format!("key{number}")).query(&mut client.0).unwrap();
        assert!(peer.words()[2] == value);
    }
    eventually("the spool goes", || client.info("repl_backlog_disk_bytes") == 0);

    assert_eq!(client.call(&["CONFIG", "SET", "client-output-buffer-limit", "replica 2mb 0 0"]), "OK");
    write_noise(&primary, "key", 400, 100_000);
    eventually("the replica goes", || client.info("connected_slaves") == 0);
    assert_eq!(client.info("client_output_buffer_limit_disconnections"), 1);
}

#[test]
fn a_script_that_writes_without_end_does_not_fill_the_memory() {
    let primary = Server::start(&["--maxmemory", "16mb"]);
    let ((_peer, _), mut client) = (Peer::attach(&primary), primary.client());
    let script = "local text = string.rep('x', 100000) for n = 1, 2000 do redis.call('PUBLISH', 'news', text) end \
                  return redis.call('INFO', 'memory'):match('mem_replication_backlog:(%d+)') + 0";
    assert!(client.call(&["EVAL", script, "0"]).parse::<u64>().unwrap() < 5 << 20);
}

#[test]
fn a_full_sync_is_not_held_to_the_limits_for_what_gathers_meanwhile() {
    let flags =
        ["--maxmemory", "16mb", "--repl-backlog-size", "1mb", "--client-output-buffer-limit", "replica 2mb 0 0"];
    let primary = Server::start(&flags);
    let mut peer = Peer::greet(&primary, "PSYNC ? -1");
    peer.line();
    peer.sized();
    for _ in 0..300 {
        // As a replica does while it loads.
        peer.send("\n");
        write_noise(&primary, "key", 1, 100_000);
    }
    peer.send(encode("REPLCONF ACK 0"));
    let sets = std::iter::repeat_with(|| peer.words()).filter(|words| words[0] == b"SET").take(300).count();
    assert_eq!((sets, primary.client().info("connected_slaves")), (300, 1));
}

#[test]
fn a_snapshot_alone_starts_no_stream_and_odd_requests_are_refused() {
    let primary = Server::start(&[]);
    let mut client = primary.client();
    client.check(
        "SET needle 1 => OK
         REPLCONF colour red => -ERR Unrecognized REPLCONF option: colour
         REPLCONF capa => -ERR syntax error
         REPLCONF ip-address a,port=1 => -ERR REPLCONF ip-address: a host must be...
         REPLCONF rdb-filter-only keys => -ERR Unsupported rdb-filter-only option: keys
         PSYNC ? x => -ERR value is not an integer or out of range
         PSYNC ? -1 FAILOVER => -ERR PSYNC FAILOVER can't be sent to a master.
         MULTI => OK
         SYNC => -ERR Command not allowed inside a transaction
         DISCARD => OK",
    );
    for (wish, has_keys) in [("capa none", true), ("rdb-filter-only functions", false)] {
        let mut peer = Peer::greet(&primary, &format!("REPLCONF rdb-only 1 capa eof {wish}; SYNC"));
        let (header, rest) = (peer.line(), peer.rest());
        assert!(rest.starts_with(b"REDIS") && rest.ends_with(header.strip_prefix("$EOF:").unwrap().as_bytes()));
        assert_eq!(rest.windows(6).any(|bytes| bytes == b"needle"), has_keys);
    }
    assert_eq!(client.info("repl_backlog_active"), 0);

    let (mut peer, _) = Peer::attach(&primary);
    assert!(client.run("CLIENT LIST TYPE replica").contains(" flags=S "));
    peer.send(encode("REPLCONF ACK x; REPLCONF ACK 99999999; PING; SUBSCRIBE news"));
    assert_eq!(peer.rest(), b"");
    Peer::greet(&primary, &format!("PSYNC {} {}", client.field("master_replid"), i64::MIN)).line();
}
