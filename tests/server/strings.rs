//! Strings, keys, deadlines and databases.

use std::collections::BTreeSet;

use redis::Commands;

use crate::harness::{Server, eventually};

#[test]
fn the_redis_crate_works_in_both_protocols() {
    let server = Server::start(&[]);
    for mut client in [server.client(), server.resp3_client()] {
        let (connection, binary) = (&mut client.0, (0..=255).collect::<Vec<u8>>());
        let () = connection.set(&binary, &binary).unwrap();
        assert_eq!(connection.get::<_, Vec<u8>>(&binary).unwrap(), binary);
        let replies = redis::pipe().atomic().set("n", 40).ignore().incr("n", 2).get("absent").query(connection);
        assert_eq!(replies, Ok((42, None::<String>)));
    }
}

#[test]
fn strings_and_counters() {
    Server::start(&[]).client().check(
        r#"SET a 1 NX => OK
           SET a 2 NX GET => "1"
           SET b 2 XX => nil
           SET a 1 NX XX => -ERR syntax error
           SET a 1 EX 0 => -ERR invalid expire time in 'set' command
           SET a 1 EX 9223372036854775807 => -ERR invalid expire time in 'set' command
           SET a 10 EX 100 => OK
           INCRBY a 5 => 15
           INCRBYFLOAT a 0.1 => "15.1"
           INCR a => -ERR value is not an integer or out of range
           SET a hello KEEPTTL => OK
           APPEND a world => 10
           TTL a => 100
           GETRANGE a -5 -2 => "worl"
           SETRANGE a 0 J => 10
           GETEX a PERSIST => "Jelloworld"
           TTL a => -1
           SETRANGE a 536870912 x => -ERR string exceeds maximum allowed size (proto-max-bulk-len)
           SETRANGE sparse 536870911 x => 536870912
           GETRANGE sparse -1 -1 => "x"
           MSETNX a 1 c 3 => 0
           MSET b yellow c 9223372036854775807 => OK
           INCR c => -ERR increment or decrement would overflow
           LCS a b => "ellow"
           MGET b absent => ["yellow", nil]
           GETDEL b => "yellow"
           MSET a => -ERR wrong number of arguments for 'mset' command
           NOSUCH x y => -ERR unknown command 'NOSUCH', with args beginning with: 'x' 'y'..."#,
    );
}

#[test]
fn keys_and_databases_survive_a_kill() {
    let mut server = Server::start(&[]);
    server.client().check(
        r#"MSET a 1 b 2 c 3 => OK
           SETRANGE large 100000 x => 100001
           PEXPIREAT large 99999999999999 => 1
           EXPIRE large 100 GT => 0
           RENAME large moved => OK
           RENAMENX a b => 0
           RENAME absent x => -ERR no such key
           COPY moved copy DB 2 => 1
           MOVE moved 1 => 1
           EXPIRE c -1 => 1
           SWAPDB 0 1 => OK
           SELECT 16 => -ERR DB index is out of range
           SELECT 3 => OK
           SET gone 1 => OK
           FLUSHDB => OK"#,
    );
    for _ in 0..2 {
        server.kill();
        server.launch();
        server.client().check(
            r#"KEYS * => ["moved"]
               PEXPIRETIME moved => 99999999999999
               SELECT 1 => OK
               DBSIZE => 2
               EXISTS a b c a => 3
               SELECT 2 => OK
               RANDOMKEY => "copy"
               GETRANGE copy -1 -1 => "x"
               SELECT 3 => OK
               DBSIZE => 0
               TYPE gone => none"#,
        );
        server.stop();
        server.delete_index();
    }
}

#[test]
fn a_key_over_the_limit_is_refused_and_the_rest_of_its_command_with_it() {
    let server = Server::start(&[]);
    let (mut client, longest) = (server.client(), "k".repeat(32 << 10));
    assert_eq!(client.call(&["SET", &longest, "fits"]), "OK");
    assert!(client.call(&["MSET", "first", "1", &format!("{longest}k"), "2"]).contains("limit of 32 KiB"));
    assert_eq!((client.run("DBSIZE"), client.call(&["GET", &longest])), ("1".into(), "\"fits\"".into()));
}

#[test]
fn keys_expire_without_being_read() {
    let server = Server::start(&[]);
    let (mut client, mut pipe) = (server.client(), redis::pipe());
    (0..5000).for_each(|n| _ = pipe.pset_ex(n, "value", 50));
    pipe.set_ex("stays", 1, 1000).exec(&mut client.0).unwrap();
    eventually("expiry", || client.run("DBSIZE") == "1");
    assert_eq!(client.info("expired_keys"), 5000);
}

#[test]
fn a_scan_misses_nothing_across_connections_changes_and_a_restart() {
    let mut server = Server::start(&[]);
    let stable: BTreeSet<_> = (0..500).map(|n| format!("user:{n}")).collect();
    let () = server.client().0.mset(&stable.iter().map(|key| (key, 1)).collect::<Vec<_>>()).unwrap();
    let (mut seen, mut cursor) = (BTreeSet::new(), 0u64);
    for step in 0.. {
        let mut client = server.client();
        let mut scan = redis::cmd("SCAN");
        let (next, keys): (u64, Vec<String>) =
            scan.arg(cursor).arg(&["MATCH", "user:*", "COUNT", "40"]).query(&mut client.0).unwrap();
        client.check(&format!("SET other:{step} 1 => OK\nSET user:{step}x 1 => OK\nDEL user:{step}x => 1"));
        seen.extend(keys);
        assert!(next < 1 << 53 && step < 40);
        cursor = next;
        match step {
            _ if cursor == 0 => break,
            5 => (server.kill(), server.launch()).1,
            _ => {}
        }
    }
    assert_eq!(seen, stable);
}
