//! The SEGTREE commands.

use std::collections::{BTreeMap, BTreeSet};

use redis::Value;

use crate::harness::{Client, Server, eventually};

/// The root's value, and those on the key's path.
pub fn values(client: &mut Client, key: &str) -> Vec<u64> {
    let path: Vec<u32> = redis::cmd("SEGTREE").arg("PATH").arg(key).query(&mut client.0).unwrap();
    redis::cmd("SEGTREE").arg("VALUES").arg(1).arg(path).query(&mut client.0).unwrap()
}

pub fn all_differ(before: &[u64], after: &[u64]) -> bool {
    before.iter().zip(after).all(|(old, new)| old != new)
}

#[test]
fn the_commands_agree_with_each_other() {
    let server = Server::start(&[]);
    let (mut client, key) = (server.client(), "b1grsqqv524655dmk823");
    client.check(
        "SEGTREE PATH b1grsqqv524655dmk823 => [22, 360, 5767, 92279, 1476476, 23623624, 377977996, 3023823974]
         SET b1grsqqv524655dmk823 text => OK
         HSET hash field 1 => 1
         SEGTREE GET absent => [[nil, -2, [...
         SEGTREE GET hash => [[nil, -1, [...
         SEGTREE CHILDREN 3023823974 => [[]]
         SEGTREE VALUES 16 32 => -ERR '32' is not a segment number: the root is 1...
         SEGTREE CHILDREN x => -ERR 'x' is not a segment number...
         SEGTREE VALUES => -ERR wrong number of arguments for 'segtree|values' command
         SEGTREE HELP => [SEGTREE <subcommand>...
         COMMAND GETKEYS SEGTREE GET a b => [\"a\", \"b\"]",
    );
    let path = values(&mut client, key);
    assert_eq!(client.call(&["SEGTREE", "GET", key]), format!("[[\"text\", -1, {:?}]]", &path[1..]));
    let children: Vec<Vec<u64>> =
        redis::cmd("SEGTREE").arg("CHILDREN").arg(&[1, 377_977_996]).query(&mut client.0).unwrap();
    assert_eq!((children[0].len(), children[0][22 - 16], children[1].len(), children[1][6]), (16, path[1], 8, path[8]));
}

#[test]
fn a_clean_restart_changes_no_value_and_a_crash_or_a_copy_all() {
    let mut server = Server::start(&[]);
    values(&mut server.client(), "key");
    server.client().check("SET key 1 => OK");
    let before = values(&mut server.client(), "key");
    server.stop();
    let mut copy = Server::prepare(&[]);
    crate::harness::copy_dir(&server.dir(), &copy.dir());
    for _ in 0..2 {
        server.launch();
        assert_eq!(values(&mut server.client(), "key"), before);
        server.stop();
    }
    copy.launch();
    assert!(all_differ(&before, &values(&mut copy.client(), "key")));
    server.launch();
    server.kill();
    server.launch();
    assert!(all_differ(&before, &values(&mut server.client(), "key")));
}

#[test]
fn expiry_and_eviction_change_a_path() {
    let server = Server::start(&["--maxdisk", "4mb", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    client.check("MSET brief 1 cold 1 => OK\nHSET hash brief 1 lasting 1 => 2");
    let mut pipe = redis::pipe();
    pipe.atomic().pexpire("brief", 1).ignore().cmd("HPEXPIRE").arg(&["hash", "1", "FIELDS", "1", "brief"]).ignore();
    pipe.cmd("SEGTREE").arg(&["GET", "brief", "hash", "cold"]);
    let (before,): (Vec<Vec<Value>>,) = pipe.query(&mut client.0).unwrap();
    let before: Vec<Vec<u64>> =
        before.into_iter().map(|item| redis::from_redis_value(item[2].clone()).unwrap()).collect();
    eventually("expiry", || client.info("expired_keys") + client.info("expired_subkeys") == 2);
    assert!(
        all_differ(&before[0], &values(&mut client, "brief")[1..])
            && all_differ(&before[1], &values(&mut client, "hash")[1..])
    );
    (0..800).for_each(|n| assert_eq!(client.call(&["SET", &n.to_string(), &"x".repeat(10_000)]), "OK"));
    assert!(client.run("EXISTS cold") == "0" && all_differ(&before[2], &values(&mut client, "cold")[1..]));
}

/// For each command that writes, a request that changes all of its `$keys`. A key's name says what it holds.
pub const WRITES: &str = "
    DEL $string; UNLINK $hash; RENAME $list $new; RENAMENX $set $new; MOVE $zset 1; COPY stream $new
    EXPIRE $hash 50; PEXPIRE $list 50000; EXPIREAT $set 1; PEXPIREAT $string 99999999999999; PERSIST $expiring
    SORT list ALPHA STORE $new; FLUSHDB ~string ~hash; FLUSHALL ~string ~stream; SWAPDB 0 1 ~string ~new
    SET $hash 1; SETNX $new 1; SETEX $string 9 1; PSETEX $new 9000 1; GETSET $string 2; GETDEL $string; GETEX $string EX 9
    MSET $string 1 $new 2; MSETNX $new 1; APPEND $bits x; SETRANGE $bits 5 x; INCR $string; DECR $string
    INCRBY $string 2; DECRBY $string 1; INCRBYFLOAT $string 2; SETBIT $bits 0 1; BITOP NOT $new string
    BITFIELD $bits SET u8 0 7; PFADD $new a; PFMERGE $new absent
    HSET $hash m1 2; HMSET $hash m1 2; HSETNX $hash new 1; HDEL $hash m1; HINCRBY $hash m1 1; HINCRBYFLOAT $hash m1 1
    HEXPIRE $hash 50 FIELDS 1 m1; HPEXPIRE $hash 50000 FIELDS 1 m1; HEXPIREAT $hash 9999999999 FIELDS 1 m1
    HPEXPIREAT $hash 1 FIELDS 1 m1; HPERSIST $hash FIELDS 1 m2
    LPUSH $list a; RPUSH $list a; LPUSHX $list a; RPUSHX $list a; LPOP $list; RPOP $list; LSET $list 1 a
    LINSERT $list AFTER m1 a; LREM $list 0 m1; LTRIM $list 1 -1; RPOPLPUSH $list $new; LMOVE $list $new LEFT LEFT
    LMPOP 1 $list LEFT; BLPOP $list 0; BRPOP $list 0; BRPOPLPUSH $list $new 0; BLMOVE $list $new LEFT LEFT 0
    BLMPOP 0 1 $list LEFT
    SADD $set a; SREM $set m1; SPOP $set; SMOVE $set $new m1; SUNIONSTORE $new set; SINTERSTORE $new set
    SDIFFSTORE $set absent
    ZADD $zset 9 m1; ZINCRBY $zset 1 m1; ZREM $zset m1; ZPOPMIN $zset; ZPOPMAX $zset; ZMPOP 1 $zset MIN; BZPOPMIN $zset 0
    BZPOPMAX $zset 0; BZMPOP 0 1 $zset MAX; ZREMRANGEBYRANK $zset 0 0; ZREMRANGEBYSCORE $zset 0 1
    ZREMRANGEBYLEX $zset - [m1; ZRANGESTORE $new zset 0 1; ZUNIONSTORE $new 1 zset; ZINTERSTORE $new 1 zset
    ZDIFFSTORE $new 1 zset
    GEOADD $geo 11 41 a; GEOSEARCHSTORE $new geo FROMLONLAT 10 40 BYRADIUS 9 km; GEORADIUS geo 10 40 9 km STORE $new
    GEORADIUSBYMEMBER geo here 9 km STORE $new
    XADD $stream * f v; XDEL $stream 1-1; XTRIM $stream MAXLEN 1; XSETID $stream 999999-1; XGROUP CREATE $stream h 0
    XGROUP SETID $stream g 0; XGROUP DESTROY $stream g; XGROUP CREATECONSUMER $stream g d; XGROUP DELCONSUMER $stream g c
    XREADGROUP GROUP g c STREAMS $stream >; XACK $stream g 1-1; XCLAIM $stream g d 0 1-1; XAUTOCLAIM $stream g d 0 0
    RESTORE-ASKING $string 0 <payload> REPLACE
    RESTORE $string 0 <payload> REPLACE; MIGRATE 127.0.0.1 <port> $hash 0 5000 REPLACE
    EVAL redis.call('SET','new',1) 0 ~new";

pub fn fill(client: &mut Client, size: usize) {
    let members: Vec<_> = (1..=size).map(|n| format!("m{n}")).collect();
    let mut pipe = redis::pipe();
    pipe.cmd("FLUSHALL").set("string", 1).set_ex("expiring", 1, 99).setrange("bits", 50 * size as isize, "x");
    pipe.hset_multiple("hash", &members.iter().map(|name| (name, 1)).collect::<Vec<_>>()).rpush("list", &members);
    pipe.sadd("set", &members).zadd_multiple("zset", &members.iter().map(|name| (1, name)).collect::<Vec<_>>());
    (1..=3).for_each(|n| _ = pipe.cmd("XADD").arg(&["stream", &format!("{n}-1"), "f", "v"]));
    let more = [
        "HEXPIRE hash 99 FIELDS 1 m2",
        "GEOADD geo 10 40 here",
        "XGROUP CREATE stream g 0",
        "XREADGROUP GROUP g c COUNT 1 STREAMS stream >",
    ];
    more.iter()
        .for_each(|line| _ = pipe.add_command(redis::Cmd::new().arg(line.split(' ').collect::<Vec<_>>()).clone()));
    pipe.exec(&mut client.0).unwrap();
}

/// The request that a line of [`WRITES`] stands for. `other` is the target of MIGRATE.
pub fn request_for(line: &str, client: &mut Client, other: &Server) -> redis::Cmd {
    let mut request = redis::Cmd::new();
    for word in line.split_whitespace().filter(|word| !word.starts_with('~')) {
        match word.trim_start_matches('$') {
            "<payload>" => request.arg(redis::cmd("DUMP").arg("list").query::<Vec<u8>>(&mut client.0).unwrap()),
            "<port>" => request.arg(other.port),
            word => request.arg(word),
        };
    }
    request
}

#[test]
fn every_write_command_changes_its_keys_paths() {
    let server = Server::start(&[]);
    let (mut client, mut tried, other) = (server.client(), BTreeSet::new(), Server::start(&[]));
    for (size, line) in
        [3, 400].into_iter().flat_map(|size| WRITES.trim().split([';', '\n']).map(move |line| (size, line)))
    {
        fill(&mut client, size);
        // A key after `~` changes without being named.
        let keys = line.split_whitespace().filter_map(|word| word.strip_prefix(['$', '~']));
        let before: BTreeMap<_, _> = keys.map(|key| (key, values(&mut client, key))).collect();
        let (request, args) = (request_for(line, &mut client, &other), line.split_whitespace().collect::<Vec<_>>());
        assert!(request.exec(&mut client.0).is_ok() && !before.is_empty(), "{line}");
        before
            .iter()
            .for_each(|(key, before)| assert!(all_differ(before, &values(&mut client, key)), "{line} at size {size}"));
        tried.extend([args[0].to_lowercase(), args[..args.len().min(2)].join("|").to_lowercase()]);
    }
    let writes: BTreeSet<String> =
        redis::cmd("COMMAND").arg(&["LIST", "FILTERBY", "ACLCAT", "write"]).query(&mut client.0).unwrap();
    // Function libraries are no keys.
    let untried: Vec<_> = writes.difference(&tried).filter(|name| !name.starts_with("function|")).collect();
    assert!(writes.len() > 90 && untried.is_empty(), "add a request to WRITES for {untried:?}");
}
