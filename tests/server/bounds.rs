//! A server at its bound is never stuck and never half done.

use std::io::Read;

use crate::harness::{Client, Server, eventually};

const MIB: u64 = 1 << 20;

fn full_cache(bound: &str) -> (Server, Client) {
    let server = Server::start(&["--maxdisk", bound, "--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    let mut next = 0;
    while client.info("evicted_keys") < 2000 {
        client.fill(next..next + 1000);
        next += 1000;
    }
    (server, client)
}

fn scattered(number: u32) -> String {
    format!("key:{:012}", number.wrapping_mul(0x9e37_79b9))
}

/// Adds small scattered keys until one is refused, and returns how many there are.
fn fill_until_refused(client: &mut Client) -> u32 {
    for start in (0..).step_by(100) {
        let pairs = (start..start + 100).flat_map(|number| [scattered(number), "0123456789abcdef".into()]);
        let reply = client.call(&std::iter::once("MSET".into()).chain(pairs).collect::<Vec<_>>());
        if reply != "OK" {
            assert!(reply.starts_with("-OOM ") && reply.contains("maxdisk"), "{reply}");
            return start;
        }
    }
    unreachable!("the numbers never end")
}

#[test]
fn the_index_of_small_scattered_keys_stays_within_the_bound() {
    let mut server = Server::start(&["--maxdisk", "8mb", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    for start in (0..300_000).step_by(5000) {
        client.for_each(start..start + 5000, |pipe, number| _ = pipe.set(scattered(number), "0123456789abcdef"));
        assert!(server.disk_usage() <= 8 * MIB);
    }
    assert!(client.run("DBSIZE").parse::<u32>().unwrap() > 20_000);
    server.kill();
    server.launch();
    server.client().check("SET new 1 => OK\nDEL new => 1\nFLUSHALL => OK");
}

#[test]
fn scattered_deletions_work_on_a_full_disk_with_an_index_that_is_larger_than_the_memory() {
    let server = Server::start(&["--maxdisk", "24mb", "--maxmemory", "4mb"]);
    let mut client = server.client();
    let count = fill_until_refused(&mut client);
    client.for_each((0..count).step_by(6), |pipe, number| _ = pipe.del(scattered(number)));
    assert!(count > 100_000 && server.disk_usage() <= 24 * MIB, "{count}");
    eventually("room", || client.run("SET new 1") == "OK");
}

#[test]
fn a_lowered_bound_is_reached_without_help() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.client();
    client.fill(0..30_000);
    client.check("CONFIG SET maxdisk 10mb => OK");
    eventually("the directory to shrink", || server.disk_usage() <= 10 * MIB);
    client.check("EXISTS key:29999 => 1\nSET new 1 => OK\nDEL new => 1");
    assert!(client.run("DBSIZE").parse::<u32>().unwrap() > 5000);

    // The bound is now below the size of the one segment, which holds next to nothing.
    let server = Server::start(&[]);
    server.client().check("SET old 1 => OK\nCONFIG SET maxdisk 2mb => OK\nSET new 1 => OK\nDBSIZE => 2");
    eventually("the directory to shrink", || server.disk_usage() <= 2 * MIB);
}

#[test]
fn under_a_lowered_bound_with_no_eviction_deleting_brings_the_server_back() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.fill(0..30_000);
    client.check("CONFIG SET maxdisk 10mb => OK\nSET new 1 => -OOM...");
    client.for_each(5000..30_000, |pipe, number| _ = pipe.del(format!("key:{number}")));
    eventually("room", || client.run("SET new 1") == "OK");
    // Empty segments count as room at once, and are deleted a moment later.
    eventually("the directory to shrink", || server.disk_usage() <= 10 * MIB);
}

/// Queues a deletion, `pushes` of 100 KB, a message and a marker.
fn queue_pushes(client: &mut Client, pushes: usize) {
    client.check("MULTI => OK\nDEL victim => QUEUED\nPUBLISH news begun => QUEUED");
    for _ in 0..pushes {
        assert_eq!(client.call(&[&b"RPUSH"[..], b"list", &[7; 100_000]]), "QUEUED");
    }
    client.check("SET marker 1 => QUEUED");
}

const PUSHES: &str = "redis.call('DEL', 'victim') redis.call('PUBLISH', 'news', 'begun')
    for i = 1, ARGV[1] do redis.pcall('RPUSH', 'list', string.rep('x', 100000)) end
    return redis.call('SET', 'marker', 1)";

#[test]
fn a_transaction_or_a_script_waits_for_room_and_then_runs_once() {
    for is_script in [false, true] {
        let (server, mut client) = full_cache("24mb");
        let mut listener = server.client();
        listener.run("SUBSCRIBE news");
        if is_script {
            assert_eq!(client.call(&["EVAL", PUSHES, "0", "60"]), "OK");
        } else {
            client.check("WATCH marker list => OK");
            queue_pushes(&mut client, 60);
            assert!(client.run("EXEC").ends_with(", 60, OK]"));
        }
        client.check("LLEN list => 60\nEXISTS marker => 1\nPUBLISH news end => 1");
        assert!(listener.receive().contains("begun") && listener.receive().contains("end"));
        assert!(server.disk_usage() <= 24 * MIB);
    }
}

#[test]
fn one_that_cannot_have_room_leaves_no_trace_here_or_on_a_replica() {
    for (policy, pushes) in [("noeviction", 60), ("allkeys-lru", 120)] {
        let server = Server::start(&["--maxdisk", "10mb", "--maxmemory-policy", policy]);
        let replica = Server::start(&["--replicaof", "127.0.0.1", &server.port.to_string()]);
        let mut client = server.client();
        let mut listener = server.client();
        listener.run("SUBSCRIBE news");
        client.fill(0..5000);
        client.check("SET victim 1 => OK\nWAIT 1 0 => 1");

        queue_pushes(&mut client, pushes);
        client.check("SELECT 1 => QUEUED\nEXEC => -EXECABORT Transaction discarded because of: OOM...");
        assert!(client.call(&["EVAL", PUSHES, "0", &pushes.to_string()]).starts_with("-OOM "));
        client.check("SET small 1 => OK\nWAIT 1 0 => 1\nPUBLISH news end => 1");
        for mut client in [server.client(), replica.client()] {
            client.check("EXISTS list marker => 0\nEXISTS victim small => 2\nDBSIZE => 5002");
        }
        assert!(listener.receive().contains("end"));
        assert_eq!(client.info("sync_full"), 1);
    }
}

#[test]
fn a_script_inside_a_transaction_does_not_cut_it_in_two() {
    let server = Server::start(&["--maxdisk", "2mb"]);
    let mut client = server.client();
    client.check("SET victim 1 => OK");
    fill_until_refused(&mut client);
    client.check(
        "MULTI => OK
         EVAL redis.call('SET','new',1) 0 => QUEUED
         DEL victim => QUEUED
         EXEC => -EXECABORT Transaction discarded because of: OOM...
         EXISTS victim new => 1",
    );
}

#[test]
fn a_large_write_that_could_fit_is_never_refused() {
    let (server, mut client) = full_cache("10mb");
    for round in 0..20 {
        let pairs = (0..1000).flat_map(|number| [format!("round:{round}:{number}"), "x".repeat(1000)]);
        assert_eq!(client.call(&std::iter::once("MSET".into()).chain(pairs).collect::<Vec<_>>()), "OK");
    }
    assert_eq!(client.call(&[&b"SET"[..], b"large", &vec![7; 3 << 20]]), "OK");
    client.check("COPY large copy => 1\nSTRLEN copy => 3145728");
    assert_eq!(client.call(&[&b"HSET"[..], b"hash", b"field", &vec![7; 7 << 20]]), "1");
    client.check("HSTRLEN hash field => 7340032");
    assert!(server.disk_usage() <= 10 * MIB);
}

#[test]
fn a_cache_takes_writes_while_a_replica_is_slow_to_read_its_snapshot() {
    let server = Server::start(&["--maxdisk", "24mb", "--maxmemory-policy", "allkeys-lru", "--rdbcompression", "no"]);
    let mut client = server.client();
    client.fill(0..30_000);
    let mut replica = server.raw();
    replica.send("REPLCONF capa eof\r\n").expect("+OK\r\n").send("PSYNC ? -1\r\n").expect("+FULLRESYNC");
    client.fill(30_000..70_000);
    assert!(client.info("snapshot_held_bytes") > 10 * MIB && server.disk_usage() <= 48 * MIB);

    replica.0.set_nonblocking(true).unwrap();
    let mut buffer = vec![0; 4 << 20];
    eventually("the directory to shrink", || {
        assert!(!matches!(replica.0.read(&mut buffer), Ok(0)), "the replica has been dropped");
        server.disk_usage() <= 24 * MIB
    });
    assert!(client.run("DBSIZE").parse::<u32>().unwrap() > 14_000);
}

#[test]
fn a_script_that_rewrites_one_key_takes_little_memory() {
    let server = Server::start(&["--maxmemory", "16mb", "--busy-reply-threshold", "0"]);
    let script = "for i = 1, 300000 do
        redis.call('HSET', 'hash', 'field', string.rep('x', i % 7)) redis.call('SET', 'key', i) redis.call('DEL', 'key') end";
    let before = server.peak_resident();
    assert_eq!(server.client().call(&["EVAL", script, "0"]), "nil");
    assert!(server.peak_resident() - before < 40 * MIB);
    server.client().check("HGET hash field => \"x\"\nDBSIZE => 1");
}

#[test]
fn a_value_may_span_more_segments_than_there_are_descriptors() {
    let mut server = Server::prepare(&["--segment-size", "16kb"]);
    let mut limited = std::process::Command::new("sh");
    limited.args(["-c", "ulimit -n 128; exec \"$@\"", "sh"]).arg(crate::harness::binary().get_program());
    server.launch_with(limited);
    let value = "0123456789".repeat(400_000);
    assert_eq!(server.client().call(&["SET", "large", &value]), "OK");
    server.kill();
    server.launch();
    assert!(server.client().run("GET large").trim_matches('"') == value);
}

#[test]
fn expiry_keeps_up_with_long_pipelines() {
    let server = Server::start(&[]);
    let mut writers: Vec<_> = (0..20).map(|_| server.client()).collect();
    let mut client = server.client();
    for round in 0..30 {
        for (number, writer) in writers.iter_mut().enumerate() {
            let mut pipe = redis::pipe();
            for key in 0..500 {
                pipe.pset_ex(format!("{key}:{number}:{round}"), 1, 1);
            }
            writer.0.send_packed_command(&pipe.get_packed_pipeline()).unwrap();
        }
        if round % 10 == 9 {
            for writer in &mut writers {
                (0..5000).for_each(|_| assert_eq!(writer.receive(), "OK"));
            }
        }
    }
    assert!(client.info("expired_keys") > 100_000);
}

#[test]
fn every_database_can_hold_a_large_value_and_be_flushed() {
    let server = Server::start(&["--databases", "32768", "--segment-size", "256kb"]);
    let mut client = server.client();
    client.for_each(0..32_768, |pipe, db| _ = pipe.cmd("SELECT").arg(db).setrange("large", 5000, "x"));
    let entries = |client: &mut Client| client.info("index_entries");
    eventually("the index", || entries(&mut client) == 4 * 32_768);
    client.check("FLUSHDB => OK");
    eventually("its value to be freed", || entries(&mut client) == 4 * 32_768 - 3);
    client.check("SWAPDB 1 32767 => OK\nSTRLEN large => 5001\nFLUSHALL => OK");
    eventually("all values to be freed", || entries(&mut client) == 32_768);
}

#[test]
fn a_value_that_takes_most_of_the_cache_stays_until_its_room_is_needed() {
    let (_server, mut client) = full_cache("16mb");
    assert_eq!(client.call(&[&b"SET"[..], b"large", &vec![7; 13 << 20]]), "OK");
    let checkpoints = client.info("checkpoints");
    client.check("SET small 1 => OK");
    eventually("the store to settle", || client.info("checkpoints") > checkpoints && client.info("frozen_tables") == 0);
    client.check("EXISTS large => 1");
    client.fill(100_000..110_000);
    client.check("EXISTS large key:109999 => 1");
}

#[test]
fn a_transaction_with_other_effects_runs_once_or_not_at_all() {
    let (server, mut client) = full_cache("16mb");
    client.check("ACL SETUSER reader on >secret ~* +@read +@transaction => OK");
    let digest = client.call(&["SCRIPT", "LOAD", "return redis.call('INCR', 'count')"]).replace('"', "");
    let mut run_around = |before: &str, size: usize, after: &str| {
        client.check(&format!("MULTI => OK\n{before} => QUEUED"));
        assert_eq!(client.call(&[&b"SET"[..], format!("large:{size}").as_bytes(), &vec![7; size << 20]]), "QUEUED");
        client.check(&format!("{after} => QUEUED"));
        client.run("EXEC")
    };
    assert_eq!(run_around(&format!("EVALSHA {digest} 0"), 4, "SCRIPT FLUSH"), "[1, OK, OK]");
    assert!(run_around("CONFIG SET maxclients 77", 20, "PING").starts_with("-EXECABORT "));
    assert_eq!(run_around("INCR other", 5, "AUTH reader secret"), "[1, OK, OK]");
    assert!(!server.client().run("CONFIG GET maxclients").contains("77") && server.disk_usage() <= 16 * MIB);
}

#[test]
fn a_lack_of_memory_cuts_nothing_in_two() {
    let server = Server::start(&["--maxmemory", "16mb", "--max-reply-size", "1mb"]);
    let mut client = server.client();
    let script = "redis.call('SET', 'first', 1) local s = 'x' while true do s = s .. s end";
    assert!(client.call(&["EVAL", script, "0"]).starts_with("-ERR not enough memory"));
    client.for_each(0..20, |pipe, _| _ = pipe.rpush("list", "x".repeat(100_000)));
    client.check(
        "MULTI => OK
         SET first 1 => QUEUED
         LPOP list 15 => QUEUED
         EXEC => -EXECABORT Transaction discarded because of: the result is larger than max-reply-size...
         EXISTS first => 0
         LLEN list => 20",
    );
}
