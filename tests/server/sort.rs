//! SORT.

use crate::harness::Server;

#[test]
fn orders_and_limits() {
    Server::start(&[]).client().check(
        r#"RPUSH l 10 9 -1.5 1e1 => 4
           SORT l => ["-1.5", "9", "10", "1e1"]
           SORT_RO l ALPHA DESC LIMIT 1 2 => ["1e1", "10"]
           SORT l LIMIT -5 -1 => ["-1.5", "9", "10", "1e1"]
           SORT l LIMIT 9223372036854775807 9223372036854775807 => []
           SORT l BY nosort DESC LIMIT 0 3 => ["1e1", "-1.5", "9"]
           SORT l LIMIT 1 => -ERR syntax error
           SORT_RO l STORE out => -ERR syntax error
           ZADD z 1 c 2 a 3 b => 3
           SORT z => -ERR One or more scores can't be converted into double
           SORT z BY nosort DESC LIMIT 1 5 => ["a", "c"]
           COMMAND GETKEYS SORT l GET store STORE a STORE b => ["l", "b"]"#,
    );
}

#[test]
fn patterns_and_storing() {
    Server::start(&[]).client().check(
        r#"SADD s c a b => 3
           MSET w:a 3 w:b -1 => OK
           HSET h:a rank 1 name Ann => 2
           HSET h:c rank 2 => 1
           SORT s BY w:* => ["b", "c", "a"]
           SORT s BY h:*->rank DESC GET # GET h:*->name GET h:* => ["c", nil, nil, "a", "Ann", nil, "b", nil, nil]
           SET out text EX 100 => OK
           SORT out => -WRONGTYPE...
           SORT s BY nosort GET w:* STORE out => 3
           LRANGE out 0 -1 => ["3", "-1", ""]
           TTL out => -1
           SORT absent STORE out => 0
           EXISTS out => 0"#,
    );
}
