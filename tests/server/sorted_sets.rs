//! Sorted sets.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

use redis::Commands;

use crate::harness::{Client, Server};
use crate::lists::blocked;

#[test]
fn adding_follows_its_options() {
    Server::start(&[]).client().check(
        r#"ZADD z XX 1 a => 0
           EXISTS z => 0
           ZADD z 1 a 2 b 3 a => 2
           ZADD z GT CH 2 a 5 b 0 c => 2
           ZADD z NX INCR 1 a => nil
           ZADD z NX GT 1 a => -ERR GT, LT, and/or NX options at the same time are not compatible
           ZADD z 1 d x e => -ERR value is not a valid float
           ZINCRBY z inf a => "inf"
           ZINCRBY z -inf a => -ERR resulting score is not a number (NaN)
           ZMSCORE z a b d => ["inf", "5", nil]
           ZREVRANK z c WITHSCORE => [2, "0"]
           ZREM z a b c d => 3
           EXISTS z => 0"#,
    );
}

#[test]
fn ranges_of_a_large_set_after_a_kill() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    client.run(&(0..3000).fold("ZADD z".to_owned(), |line, number| format!("{line} {number} m{number:04}")));
    client.check("ZUNIONSTORE flat 1 z WEIGHTS 0 => 3000");
    server.kill();
    server.launch();
    let mut client = server.client();
    client.check(
        r#"ZRANK z m1234 => 1234
           ZCOUNT z (10 2000 => 1990
           ZRANGE z 1 2 REV WITHSCORES => ["m2998", "2998", "m2997", "2997"]
           ZRANGE z (2000 -inf BYSCORE REV LIMIT 1500 2 => ["m0499", "m0498"]
           ZRANGEBYSCORE z 0 10 LIMIT -1 2 => []
           ZRANGEBYSCORE z 0 10 LIMIT 10 9223372036854775807 => ["m0010"]
           ZRANGE z 0 1 LIMIT 0 1 => -ERR syntax error, LIMIT is only supported...
           ZLEXCOUNT flat [m1 (m2 => 1000
           ZLEXCOUNT z [m1 (m2 => 1000
           ZREMRANGEBYLEX flat (m0000 (m2999 => 2998
           ZRANGE flat - + BYLEX => ["m0000", "m2999"]
           ZREMRANGEBYSCORE z 1000 +inf => 2000
           ZSCORE z m1000 => nil
           ZRANGESTORE top z 0 1 REV => 2
           ZPOPMIN top => ["m0998", "998"]"#,
    );
    let scanned: BTreeMap<String, u32> = client.0.zscan("z").unwrap().map(Result::unwrap).collect();
    assert_eq!(scanned, (0..1000).map(|number| (format!("m{number:04}"), number)).collect());
}

#[test]
fn algebra_takes_plain_sets_and_replaces_its_destination() {
    Server::start(&[]).resp3_client().check(
        r#"ZADD z 1 a 2 b inf c => 3
           SADD s b c d => 3
           ZUNION 2 z s WEIGHTS 0 3 WITHSCORES => [["a", 0.0], ["b", 3.0], ["c", 3.0], ["d", 3.0]]
           ZINTER 2 z s AGGREGATE MAX WITHSCORES => [["b", 2.0], ["c", inf]]
           ZDIFF 3 s z none => ["d"]
           ZINTERCARD 2 z s LIMIT 1 => 1
           SET out text EX 100 => OK
           ZUNION 2 z out => -WRONGTYPE ...
           ZINTERSTORE out 2 z s => 2
           TTL out => -1
           ZDIFFSTORE out 2 out z => 0
           EXISTS out => 0
           ZUNION 0 z => -ERR at least 1 input key is needed for 'zunion' command"#,
    );
}

#[test]
fn pops_wait_for_a_sorted_set_and_for_nothing_else() {
    let server = Server::start(&[]);
    let mut waiting = ["BZPOPMAX z 0", "BZMPOP 0 2 none z MIN COUNT 2"].map(|line| blocked(&server, line));
    server.resp3_client().check(
        r#"RPUSH z job => 1
           ZADD other 1 a 2 b 3 c 4 d 5 e => 5
           ZUNIONSTORE z 1 other => 5
           ZPOPMIN z => ["c", 3.0]
           ZPOPMIN z 9223372036854775807 => [["d", 4.0]]"#,
    );
    assert_eq!(waiting[0].receive(), r#"["z", "e", "5"]"#);
    assert_eq!(waiting[1].receive(), r#"["z", [["a", "1"], ["b", "2"]]]"#);
}

#[test]
fn a_sorted_set_and_a_list_may_be_larger_than_memory() {
    let server = Server::start(&["--maxmemory", "4mb", "--segment-size", "256kb"]);
    let (mut client, padding) = (server.client(), "p".repeat(2000));
    let member = |number: usize| format!("{padding}{number:04}");
    for batch in (0..4000).step_by(100) {
        let scored: Vec<_> = (batch..batch + 100).map(|number| (number / 1000, member(number))).collect();
        let () = client.0.zadd_multiple("z", &scored).unwrap();
        let () = client.0.rpush("l", scored.into_iter().map(|pair| pair.1).collect::<Vec<_>>()).unwrap();
    }
    assert_eq!(client.0.zrank("z", member(777)), Ok(777));
    assert_eq!(client.call(&["LPOS", "l", &member(1500)]), "1500");
    client.check("ZREMRANGEBYRANK z 10 999 => 990 \n LTRIM l 1000 -1 => OK \n ZINTERCARD 2 z z => 3010");
    let expected: Vec<_> = (1000..4000).map(member).collect();
    assert!(client.0.zrange::<_, Vec<String>>("z", 10, -1).unwrap() == expected);
    assert!(client.0.lrange::<_, Vec<String>>("l", 0, -1).unwrap() == expected);
    assert!(client.info("cold_reads") > 1000);
}

const SETS: u32 = 200;

/// The bytes logged for each number of `numbers`, on average. No batch holds two writes to one set.
fn logged_bytes(client: &mut Client, numbers: Range<u32>, add: impl Fn(&mut redis::Pipeline, String, u32)) -> u64 {
    let before = client.info("log_written_bytes");
    for number in numbers.clone() {
        client.for_each(0..SETS, |pipe, set| add(pipe, format!("zset:{set:05}"), number));
    }
    (client.info("log_written_bytes") - before) / u64::from(SETS) / numbers.len() as u64
}

#[test]
fn adding_a_member_logs_few_bytes() {
    for (is_rising, limit) in [(true, 500), (false, 800)] {
        let server = Server::start(&[]);
        let mut client = server.client();
        let random = RefCell::new(fastrand::Rng::with_seed(1));
        let add = |pipe: &mut redis::Pipeline, key: String, number: u32| {
            let score = if is_rising { number } else { random.borrow_mut().u32(..) };
            pipe.zadd(key, format!("{number:032}"), score);
        };
        let adding = logged_bytes(&mut client, 0..300, add);
        assert!(adding < limit, "{adding} bytes a ZADD");
        let alternating = logged_bytes(&mut client, 600..700, |pipe, key, number| {
            if number % 2 == 0 { add(pipe, key, number / 2) } else { _ = pipe.zpopmin(key, 1) }
        });
        assert!(alternating < 900, "{alternating} bytes a ZADD or ZPOPMIN");
        println!("rising scores: {is_rising}, bytes a ZADD: {adding}, in turn with ZPOPMIN: {alternating}");
        client.check("ZCARD zset:00000 => 300");
    }
}

#[test]
fn the_encoding_changes_past_128_members_or_4_kib_and_never_changes_back() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    let add = |client: &mut Client, key: &str, width: usize, numbers: Range<u32>| {
        client.for_each(numbers, |pipe, number| _ = pipe.zadd(key, format!("{number:0width$}"), number));
    };
    add(&mut client, "many", 10, 0..128);
    add(&mut client, "wide", 32, 0..99);
    client.check("ZREMRANGEBYRANK wide 0 8 => 9 \n ZREM many 0000000000 => 1");
    add(&mut client, "many", 10, 0..1);
    add(&mut client, "wide", 32, 0..9);
    server.stop();
    server.launch();
    let mut client = server.client();
    client.check(
        r#"OBJECT ENCODING many => "listpack"
           OBJECT ENCODING wide => "listpack""#,
    );
    add(&mut client, "many", 10, 128..129);
    add(&mut client, "wide", 32, 99..100);
    client.check(
        r#"OBJECT ENCODING wide => "skiplist"
           ZREMRANGEBYRANK many 1 -1 => 128
           OBJECT ENCODING many => "skiplist""#,
    );
}
