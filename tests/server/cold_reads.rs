//! Random picks, woken clients, transactions and scripts on data that is not in memory. They are parked, and the
//! event loop goes on.

use std::collections::BTreeSet;

use crate::harness::{Client, Server, eventually};
use crate::replication::{replica_of, settle};

const SMALL: [&str; 6] = ["--maxmemory", "4mb", "--segment-size", "256kb", "--enable-debug-command", "yes"];
const LEN: u32 = 5000;

/// A member or a value that is too long to lie in the index.
fn long(number: u32) -> String {
    format!("{number:0200}")
}

/// Pushes what has been written out of the pinned segments, and has the page cache passed over.
fn make_cold(server: &Server) {
    server.client().fill(0..10_000);
    pass_over_page_cache(server);
}

fn pass_over_page_cache(server: &Server) {
    let mut client = server.client();
    // Demotion and merges go on once writing has paused, and move what a test has fetched.
    eventually("the background work to end", || {
        let before = client.field("write_amplification") + &client.field("merge_written_bytes");
        std::thread::sleep(std::time::Duration::from_millis(2500));
        before == client.field("write_amplification") + &client.field("merge_written_bytes")
    });
    client.check("DEBUG SET-PAGE-CACHE 0 => OK");
}

/// Runs `work`, which must be parked at least once and at most `max_fetches` times.
#[track_caller]
fn parked<T>(server: &Server, max_fetches: u64, work: impl FnOnce() -> T) -> T {
    let mut observer = server.client();
    let before = observer.info("cold_fetches");
    let result = work();
    let fetches = observer.info("cold_fetches") - before;
    assert!((1..=max_fetches).contains(&fetches), "{fetches} fetches");
    result
}

fn words(client: &mut Client, line: &str) -> Vec<String> {
    let mut words = line.split(' ');
    redis::cmd(words.next().unwrap()).arg(words.collect::<Vec<_>>()).query(&mut client.0).unwrap()
}

/// A server with the large, cold hash `hash`. Its header is in memory, so fetching declared keys finds nothing to do.
fn with_cold_hash() -> Server {
    let server = Server::start(&SMALL);
    let mut client = server.client();
    client.for_each(0..LEN, |pipe, number| _ = pipe.hset("hash", number, long(number)));
    make_cold(&server);
    client.check("HSET hash new 1 => 1");
    server
}

fn queue(client: &mut Client, lines: impl IntoIterator<Item = impl AsRef<str>>) {
    client.check("MULTI => OK");
    for line in lines {
        assert_eq!(client.run(line.as_ref()), "QUEUED");
    }
}

#[test]
fn a_hundred_random_picks_take_a_few_fetches() {
    let server = Server::start(&SMALL);
    let mut client = server.client();
    client.for_each(0..LEN, |pipe, number| _ = pipe.sadd("set", long(number)).sadd("popped", long(number)));
    client.for_each(0..LEN, |pipe, number| _ = pipe.hset("hash", number, long(number)));
    client.for_each(0..LEN, |pipe, number| _ = pipe.zadd("ranks", long(number), number));
    make_cold(&server);
    for line in ["SRANDMEMBER set 100", "SPOP popped 100"] {
        let members = parked(&server, 30, || words(&mut client, line));
        assert!(members.iter().all(|member| *member == long(member.parse().unwrap())));
        assert_eq!(members.iter().collect::<BTreeSet<_>>().len(), 100);
    }
    assert_eq!(client.run("SCARD popped"), (LEN - 100).to_string());
    for line in ["HRANDFIELD hash 100 WITHVALUES", "ZRANDMEMBER ranks 100 WITHSCORES"] {
        let pairs = parked(&server, 30, || words(&mut client, line));
        assert!(pairs.chunks(2).all(|pair| pair[0].parse::<u32>().unwrap() == pair[1].parse::<u32>().unwrap()));
        assert_eq!(pairs.chunks(2).collect::<BTreeSet<_>>().len(), 100);
    }
    for line in ["SRANDMEMBER set", "RANDOMKEY"] {
        assert!((0..20).map(|_| client.run(line)).collect::<BTreeSet<_>>().len() > 5, "each request has its own seed");
    }
}

#[test]
fn a_small_sorted_set_is_scanned_whole_and_in_order_whatever_its_form() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.for_each(0..128, |pipe, number| _ = pipe.zadd("ranks", long(number), number));
    assert_eq!(client.run("ZSCAN ranks 0 COUNT 1"), format!("[\"0\", {}]", client.run("ZRANGE ranks 0 -1 WITHSCORES")));
}

#[test]
fn woken_clients_keep_their_order_while_cold_data_is_fetched() {
    let server = Server::start(&SMALL);
    let mut client = server.client();
    let targets: Vec<_> = (10..50).map(|number| format!("key:{}:list", 2 * number)).collect();
    let mut waiters = Vec::new();
    for target in &targets {
        client.check(&format!("RPUSH {target} old => 1"));
        for request in [&["BLMOVE", "source", target, "LEFT", "RIGHT", "0"][..], &["BLPOP", "source", "0"]] {
            let mut waiter = server.client();
            waiter.send(request);
            waiters.push(waiter);
            eventually("the client to block", || client.info("blocked_clients") == waiters.len() as u64);
        }
    }
    make_cold(&server);
    let elements: Vec<_> = (0..waiters.len()).map(|number| format!("e{number}")).collect();
    parked(&server, 200, || {
        client.check(&format!("RPUSH source {} => {}", elements.join(" "), elements.len()));
        for (waiters, elements) in waiters.chunks_mut(2).zip(elements.chunks(2)) {
            assert_eq!(waiters[0].receive(), format!("{:?}", elements[0]));
            assert_eq!(waiters[1].receive(), format!("{:?}", ["source", &elements[1]]));
        }
    });
    for (target, elements) in targets.iter().zip(elements.chunks(2)) {
        client.check(&format!("LRANGE {target} 0 -1 => {:?}", ["old", &elements[0]]));
    }
    assert!(client.run("INFO commandstats").contains(&format!("cmdstat_blmove:calls={},", targets.len())));
}

#[test]
fn a_parked_transaction_runs_once_and_is_shown_once() {
    let server = with_cold_hash();
    let mut client = server.client();
    let mut monitor = server.client();
    let mut subscriber = server.client();
    let mut tracker = server.resp3_client();
    subscriber.run("SUBSCRIBE news");
    tracker.check("CLIENT TRACKING ON => OK\nGET counter => nil");
    client.check("CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 1000 => OK\nCONFIG RESETSTAT => OK");
    monitor.check("MONITOR => OK");

    let fields = || (0..100).map(|number| number * 50);
    let writes = ["INCR counter", "PUBLISH news once", "LPUSH counter wrong", "GET missing"].map(String::from);
    queue(&mut client, writes.into_iter().chain(fields().map(|field| format!("HGET hash {field}"))));
    let reply = parked(&server, 30, || client.run("EXEC"));
    let values: Vec<_> = fields().map(|field| format!("\"{}\"", long(field))).collect();
    assert!(reply.starts_with("[1, 1, -WRONGTYPE") && reply.ends_with(&format!("nil, {}]", values.join(", "))));

    let info = client.run("INFO everything");
    for line in ["cmdstat_incr:calls=1,", "cmdstat_hget:calls=100,", "cmdstat_exec:calls=1,", "total_error_replies:1\r"]
    {
        assert!(info.contains(line), "{line} in {info}");
    }
    for line in ["errorstat_WRONGTYPE:count=1\r", "keyspace_hits:100\r", "keyspace_misses:1\r"] {
        assert!(info.contains(line), "{line} in {info}");
    }
    assert_eq!(client.run("SLOWLOG GET 1000").matches("INCR").count(), 1);
    client.check("PUBLISH news end => 1");
    assert_eq!(subscriber.receive(), r#"["message", "news", "once"]"#);
    assert_eq!(subscriber.receive(), r#"["message", "news", "end"]"#);
    let shown = std::iter::repeat_with(|| monitor.receive()).take_while(|line| !line.contains("\"end\""));
    assert_eq!(shown.filter(|line| line.contains("INCR")).count(), 1);
    assert_eq!(tracker.receive(), r#"[["counter"]]"#);
}

#[test]
fn a_try_that_is_rolled_back_disturbs_no_watcher_and_no_tracking_client() {
    let server = with_cold_hash();
    let mut client = server.client();
    let mut watcher = server.client();
    let mut tracker = server.raw();
    let mut broadcast = server.raw();
    for (raw, mode) in [(&mut tracker, ""), (&mut broadcast, " BCAST PREFIX watched")] {
        raw.send(format!("CLIENT REPLY OFF\r\nHELLO 3\r\nCLIENT TRACKING ON{mode}\r\nCLIENT REPLY ON\r\n"));
        raw.expect("+OK\r\n").send("GET watched\r\n").expect("_\r\n");
    }
    watcher.check("WATCH watched => OK");
    // The flag is usually set while the script is parked, so that only tries that are rolled back write.
    let script = "if redis.call('get', 'flag') then return 0 end
                  redis.call('set', 'watched', 1)
                  for field = 0, 4999, 250 do redis.call('hget', 'hash', field) end
                  return 1";
    client.send(&["EVAL", script, "0"]);
    server.client().check("SET flag 1 => OK");
    let has_written = client.receive() == "1";
    queue(&mut watcher, ["PING"]);
    assert_eq!(watcher.run("EXEC"), if has_written { "nil" } else { "[PONG]" });
    if !has_written {
        client.check("SET watched 1 => OK");
    }
    for raw in [&mut tracker, &mut broadcast] {
        raw.expect(">2\r\n$10\r\ninvalidate\r\n*1\r\n$7\r\nwatched\r\n").send("PING\r\n").expect("+PONG\r\n");
    }
}

#[test]
fn watch_sees_a_change_while_exec_is_parked() {
    let server = with_cold_hash();
    let mut client = server.client();
    let mut writer = server.client();
    // The write may also come before EXEC or after it. Wherever it lands, EXEC must not see it and still succeed.
    for round in 0..20 {
        client.check("DEL watched => ...\nWATCH watched => OK");
        queue(
            &mut client,
            [format!("HSTRLEN hash {round}"), format!("HGET hash {}", round * 250), "GET watched".into()],
        );
        client.send(&["EXEC"]);
        writer.check("SET watched 1 => OK");
        let reply = client.receive();
        assert!(reply == "nil" || reply == format!("[200, \"{}\", nil]", long(round * 250)), "{reply}");
    }
    assert!(client.info("cold_fetches") > 0);
}

#[test]
fn a_script_never_sees_a_cold_read() {
    let server = with_cold_hash();
    let mut client = server.client();
    let library = "#!lua name=library
        local errors = 0
        redis.register_function('read', function(keys, args)
            redis.log(redis.LOG_WARNING, 'reading ' .. args[1])
            local runs = redis.call('incr', 'runs')
            while true do
                local is_ok, value = pcall(redis.pcall, 'hget', keys[1], args[1])
                if is_ok and type(value) == 'string' then return {runs, errors, tonumber(value)} end
                errors = errors + 1
            end
        end)";
    assert_eq!(client.call(&["FUNCTION", "LOAD", library]), "\"library\"");
    // On a busy machine, a script may have run for too long to be parked.
    parked(&server, 100, || {
        for run in 1..=5 {
            client.check(&format!("FCALL read 1 hash {0} => [{run}, 0, {0}]", run * 450));
        }
    });
    parked(&server, 100, || {
        for run in 6..=10 {
            queue(&mut client, ["INCR outer".into(), format!("FCALL read 1 hash {}", run * 450)]);
            assert_eq!(client.run("EXEC"), format!("[{}, [{run}, 0, {}]]", run - 5, run * 450));
        }
    });
    assert_eq!(server.log().matches("reading ").count(), 10);
    let info = client.run("INFO everything");
    assert!(info.contains("cmdstat_fcall:calls=10,") && info.contains("cmdstat_incr:calls=15,"), "{info}");
    assert_eq!(client.info("total_error_replies"), 0);
}

#[test]
fn what_cannot_be_repeated_cheaply_waits_for_the_disk() {
    let server = with_cold_hash();
    let mut client = server.client();
    queue(&mut client, ["CLIENT SETNAME once", "HGET hash 100"]);
    assert_eq!(client.run("EXEC"), format!("[OK, \"{}\"]", long(100)));
    let slow =
        "local began = os.clock() while os.clock() < began + 0.05 do end return redis.call('hget', 'hash', 2000)";
    assert_eq!(client.call(&["EVAL", slow, "0"]), format!("\"{}\"", long(2000)));
    let many = "local sum = 0 for field = 0, 4999 do sum = sum + redis.call('hget', 'hash', field) end return sum";
    assert_eq!(client.call(&["EVAL", many, "0"]), (0..LEN).sum::<u32>().to_string());
}

#[test]
fn a_parked_transaction_reaches_a_replica_once_and_is_parked_there_too() {
    let primary = Server::start(&SMALL);
    let replica = replica_of(&primary, &SMALL);
    let mut client = primary.client();
    client.for_each(0..LEN, |pipe, number| {
        _ = pipe.hset("hash", number, number).hset("hash", -1 - number as i32, long(0))
    });
    make_cold(&primary);
    client.check("HSET hash new 1 => 1");
    settle(&primary, &replica);
    pass_over_page_cache(&replica);
    queue(&mut client, ["INCR counter", "HINCRBY hash 1000 1", "HINCRBY hash 3000 1"]);
    parked(&replica, 30, || {
        parked(&primary, 30, || client.check("EXEC => [1, 1001, 3001]"));
        settle(&primary, &replica);
    });
    let mut reader = replica.client();
    reader.check("GET counter => \"1\"\nHMGET hash 1000 3000 => [\"1001\", \"3001\"]");
    assert_eq!((reader.info("unexpected_error_replies"), client.info("sync_full")), (0, 1));
}

#[test]
fn a_long_pipeline_over_cold_keys_stays_within_its_input_limit() {
    let server = Server::start(&[&SMALL[..], &["--client-query-buffer-limit", "1mb"]].concat());
    make_cold(&server);
    let mut pipe = redis::pipe();
    for number in 0..5000 {
        pipe.set_nx(format!("key:{}", number * 7919 % 10_000), &[1; 1000]);
    }
    let replies: Vec<bool> = parked(&server, 5000, || pipe.query(&mut server.client().0).unwrap());
    assert!(replies == [false; 5000]);
}
