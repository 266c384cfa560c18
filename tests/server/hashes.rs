//! Hashes, and the deadlines of their fields.

use std::collections::BTreeMap;

use redis::Commands;

use crate::harness::{Client, Server, eventually};

fn fill(client: &mut Client, key: &str, len: usize) {
    let pairs: Vec<_> = (0..len).map(|n| (format!("f{n}"), n)).collect();
    let () = client.0.hset_multiple(key, &pairs).unwrap();
}

#[test]
fn fields_and_counters() {
    Server::start(&[]).client().check(
        r#"HSET h z 1 a 2 z 3 => 2
           HSET h a 1 b => -ERR wrong number of arguments for 'hset' command
           HSETNX h a 9 => 0
           HINCRBY h n -5 => -5
           HINCRBY h z 9223372036854775807 => -ERR increment or decrement would overflow
           HINCRBYFLOAT h a 0.5 => "2.5"
           HINCRBY h a 1 => -ERR hash value is not an integer
           HINCRBYFLOAT absent a inf => -ERR value is NaN or Infinity
           HGETALL h => ["z", "3", "a", "2.5", "n", "-5"]
           HMGET h a absent => ["2.5", nil]
           HSTRLEN h a => 3
           HSCAN h 77 MATCH [az] NOVALUES => ["0", ["z", "a"]]
           HRANDFIELD h 5 => ["z", "a", "n"]
           HRANDFIELD h -4000000000 => -ERR value is out of range...
           GET h => -WRONGTYPE...
           HDEL h z a n absent => 3
           DBSIZE => 0"#,
    );
}

#[test]
fn resp3_has_maps_and_pairs() {
    Server::start(&[]).resp3_client().check(
        r#"HSET h a 1 => 1
           HGETALL h => {"a": "1"}
           HRANDFIELD h -2 WITHVALUES => [["a", "1"], ["a", "1"]]"#,
    );
}

#[test]
fn deadlines_of_fields_in_both_forms() {
    let server = Server::start(&[]);
    for len in [3, 300] {
        let mut client = server.client();
        fill(&mut client, "h", len);
        client.check(
            r#"HPEXPIREAT h 9000000000001 FIELDS 3 f0 f1 absent => [1, 1, -2]
               HEXPIRE h 100 GT FIELDS 2 f0 f2 => [0, 0]
               HEXPIRE h 100 FIELDS 2 f0 => -ERR The `numfields` parameter must match the number of arguments
               HPEXPIREAT h 70368744177664 FIELDS 1 f0 => -ERR invalid expire time in 'hpexpireat' command
               HINCRBY h f0 1 => 1
               HSET h f1 x => 0
               RENAME h g => OK
               COPY g h => 1
               HEXPIRETIME h FIELDS 4 f0 f1 f2 absent => [9000000001, -1, -1, -2]
               HPERSIST h FIELDS 3 f0 f1 absent => [1, -1, -2]
               HEXPIRE g 0 XX FIELDS 2 f0 f1 => [2, 0]
               HEXISTS g f0 => 0
               DEL g h => 2"#,
        );
    }
}

#[test]
fn fields_expire_unread_after_a_move_and_a_crash() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    for (key, len) in [("small", 3), ("large", 3000)] {
        fill(&mut client, key, len);
        let fields: String = (0..len).map(|n| format!(" f{n}")).collect();
        client.check(&format!(
            "MULTI => OK\nHPEXPIRE {key} 500 FIELDS {len}{fields} => QUEUED\nMOVE {key} 1 => QUEUED\nEXEC => [[1, ..."
        ));
    }
    server.kill();
    server.launch();
    let mut client = server.client();
    client.check("SELECT 1 => OK");
    eventually("the fields to expire", || client.run("DBSIZE") == "0");
}

#[test]
fn expiry_is_reported() {
    let server = Server::start(&["--notify-keyspace-events", "Khg"]);
    let (mut client, mut listener) = (server.client(), server.client());
    listener.run("SUBSCRIBE __keyspace@0__:h");
    client.check("HSET h a 1 => 1\nHPEXPIRE h 5 FIELDS 1 a => [1]");
    for event in ["hset", "hexpire", "hexpired", "del"] {
        assert_eq!(listener.receive(), format!(r#"["message", "__keyspace@0__:h", "{event}"]"#));
    }
    assert_eq!(client.info("expired_subkeys"), 1);
}

#[test]
fn a_hash_larger_than_memory_is_read_whole_and_in_pages() {
    let mut server = Server::start(&["--maxmemory", "4mb", "--segment-size", "256kb"]);
    let pairs: Vec<_> = (0..8000).map(|n| (format!("f{n}"), format!("{n:01000}"))).collect();
    let mut client = server.client();
    pairs.chunks(200).for_each(|pairs| client.0.hset_multiple("h", pairs).unwrap());
    server.stop();
    server.launch();
    let (mut client, expected) = (server.client(), BTreeMap::from_iter(pairs));
    let fields: Vec<_> = expected.keys().step_by(10).collect();
    let values: Vec<String> = client.0.hmget("h", &fields).unwrap();
    assert!(values.iter().eq(expected.values().step_by(10)));
    assert!(client.0.hgetall::<_, BTreeMap<String, String>>("h").unwrap() == expected);
    assert!(client.0.hscan("h").unwrap().map(Result::unwrap).collect::<BTreeMap<String, String>>() == expected);
    assert!(client.info("cold_reads") > 0);
}

#[test]
fn a_hash_keeps_its_order_as_far_as_redis_does_and_is_not_rewritten_for_it() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    let field = |number: u32| format!("{:064}", number.wrapping_mul(0x9e37_79b9));
    let listed = |numbers: &[u32]| format!("{:?}", numbers.iter().copied().map(field).collect::<Vec<_>>());
    client.for_each(0..512, |pipe, number| _ = pipe.hset("hash", field(number), field(number + 1)));
    let before = client.info("log_written_bytes");
    client.check(&format!("HSET hash {0} changed => 0\nHDEL hash {1} => 1\nHSET hash {1} 1 => 1", field(3), field(7)));
    assert!(client.info("log_written_bytes") - before < 1500);
    client.check(&format!("HINCRBY hash {} 1 => 2\nHSTRLEN hash {} => 7", field(7), field(3)));
    client.check(&format!("HEXPIRE hash 1000 FIELDS 1 {} => [1]\nCOPY hash copy => 1", field(9)));
    let order = listed(&(0..512).filter(|&number| number != 7).chain([7]).collect::<Vec<_>>());

    server.kill();
    server.launch();
    let replica = crate::replication::replica_of(&server, &[]);
    for mut client in [server.client(), replica.client()] {
        for line in ["HKEYS hash", "HKEYS copy", "HRANDFIELD hash 512"] {
            assert!(client.run(line) == order, "{line}");
        }
        assert!(client.run("HSCAN hash 0 NOVALUES") == format!("[\"0\", {order}]"));
        client.check("OBJECT ENCODING hash => \"listpackex\"");
    }
    let mut client = server.client();
    client.check(&format!("HSET hash one-more 1 => 1\nHSET copy {} {} => 0", field(0), "x".repeat(65)));
    client.check("OBJECT ENCODING hash => \"hashtable\"\nOBJECT ENCODING copy => \"hashtable\"");
    client.check(&format!("HMGET hash one-more {} => [\"1\", \"changed\"]", field(3)));

    client.check("CONFIG SET hash-max-listpack-entries 1000 hash-max-listpack-value 100 => OK");
    client.for_each(0..1000, |pipe, number| _ = pipe.hset("larger", field(number), "x".repeat(100)));
    assert!(client.run("HKEYS larger") == listed(&Vec::from_iter(0..1000)));
}
