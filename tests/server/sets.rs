//! Sets.

use std::collections::BTreeSet;

use redis::Commands;

use crate::harness::Server;

#[test]
fn members() {
    Server::start(&[]).client().check(
        r#"SADD s 10 -3 2 10 => 3
           SMEMBERS s => ["-3", "2", "10"]
           SADD s 02 => 1
           SMISMEMBER s 2 02 +2 => [1, 1, 0]
           SSCAN s 0 MATCH *2 => ["0", ["2", "02"]]
           SSCAN s 0 NOVALUES => -ERR NOVALUES option can only be used in HSCAN
           SMOVE s s 2 => 1
           SMOVE s t 2 => 1
           SET text 1 => OK
           SMOVE s text 10 => -WRONGTYPE...
           SRANDMEMBER t -3 => ["2", "2", "2"]
           SRANDMEMBER t -9223372036854775807 => -ERR value is out of range...
           SPOP t -1 => -ERR value is out of range, must be positive
           SPOP t => "2"
           SPOP t => nil
           SPOP s 9223372036854775807 => ["-3", "10", "02"]
           EXISTS s t => 0"#,
    );
}

#[test]
fn algebra() {
    Server::start(&[]).client().check(
        r#"SADD a 1 2 3 => 3
           SADD b 4 3 2 => 3
           SINTER a b => ["2", "3"]
           SUNION b a absent => ["1", "2", "3", "4"]
           SDIFF a absent b => ["1"]
           SINTERCARD 2 a b LIMIT 1 => 1
           SINTERCARD 3 a b => -ERR Number of keys can't be greater than number of args
           SET c text EX 100 => OK
           SINTER absent c => -WRONGTYPE...
           SUNIONSTORE c a b => 4
           TTL c => -1
           SDIFFSTORE c c a => 1
           SINTERSTORE c c a => 0
           EXISTS c => 0"#,
    );
}

#[test]
fn a_scan_misses_nothing_though_the_set_is_replaced_at_every_step() {
    let server = Server::start(&[]);
    let (mut client, members) = (server.client(), (0..1000).collect::<BTreeSet<u32>>());
    let () = client.0.sadd("s", &members).unwrap();
    let (mut cursor, mut seen) = (0, BTreeSet::new());
    while cursor != 0 || seen.is_empty() {
        let page: (u64, Vec<u32>) =
            redis::cmd("SSCAN").arg("s").arg(cursor).arg("COUNT").arg(50).query(&mut client.0).unwrap();
        cursor = page.0;
        seen.extend(page.1);
        client.check("SUNIONSTORE s s => 1000");
    }
    assert_eq!(seen, members);
}

#[test]
fn popping_yields_each_member_once() {
    let server = Server::start(&[]);
    let (mut client, mut members) = (server.client(), (0..2000).collect::<BTreeSet<u32>>());
    let () = client.0.sadd("s", &members).unwrap();
    while !members.is_empty() {
        let popped: Vec<u32> = redis::cmd("SPOP").arg("s").arg(7).query(&mut client.0).unwrap();
        assert_eq!(popped.len(), members.len().min(7));
        assert!(popped.iter().all(|member| members.remove(member)));
    }
    client.check("EXISTS s => 0");
}
