//! Strings that are so long that they are written and read over many turns of the event loop.

use redis::Commands;

use crate::cold_tier::noise;
use crate::harness::{Client, Server, eventually};
use crate::replication::{replica_of, settle};

const LEN: usize = 20_000_000;

fn long(seed: u32) -> Vec<u8> {
    let piece = noise(seed, 100_003);
    piece.iter().cycle().take(LEN).copied().collect()
}

fn get(client: &mut Client, key: &str) -> Vec<u8> {
    client.0.get(key).unwrap()
}

#[test]
fn they_are_stored_counted_and_replicated_once_and_survive_a_kill() {
    let mut server = Server::start(&[]);
    let replica = replica_of(&server, &[]);
    let mut client = server.client();
    let [first, second] = [1, 2].map(long);
    let mut pipe = redis::pipe();
    pipe.set("a", &first).ignore().append("a", "!").getset("a", &second).get("a").getrange("a", 5, -6);
    let (len, old, new, part): (usize, Vec<u8>, Vec<u8>, Vec<u8>) = pipe.query(&mut client.0).unwrap();
    assert!(len == LEN + 1 && old == [&first[..], b"!"].concat() && new == second && part == second[5..LEN - 5]);
    let info = client.run("INFO everything");
    for line in ["cmdstat_set:calls=1,", "cmdstat_get:calls=1,", "cmdstat_getset:calls=1,", "keyspace_hits:3\r"] {
        assert!(info.contains(line), "{line} in {info}");
    }
    settle(&server, &replica);
    assert!(get(&mut replica.client(), "a") == second);
    server.kill();
    server.launch();
    assert!(get(&mut server.client(), "a") == second);
}

#[test]
fn one_that_is_not_stored_gives_its_space_back() {
    let server = Server::start(&["--segment-size", "1mb"]);
    let mut client = server.client();
    client.check("SET taken 1 => OK");
    assert_eq!(client.call(&[&b"SET"[..], b"taken", &long(1), b"NX"]), "nil");
    assert_eq!(client.call(&[&b"SET"[..], b"taken", &long(1), b"NOSUCH"]), "-ERR syntax error");
    eventually("the space to come back", || client.info("disk_bytes") < LEN as u64 / 2);
    client.check("GET taken => \"1\"\nDBSIZE => 1");
}

#[test]
fn a_read_shows_one_moment_while_others_write() {
    let server = Server::start(&["--maxmemory", "16mb"]);
    let mut client = server.client();
    let () = client.0.set("a", vec![0u8; LEN]).unwrap();
    let mut writer = server.client();
    let stamp = |writer: &mut Client, number: u64| {
        let mut pipe = redis::pipe();
        for offset in [0, LEN as isize / 2, LEN as isize - 8] {
            pipe.setrange("a", offset, &number.to_be_bytes()[..]).ignore();
        }
        let () = pipe.atomic().query(&mut writer.0).unwrap();
    };
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            for _ in 0..5 {
                let value = get(&mut client, "a");
                assert!(value.len() == LEN && value[..8] == value[LEN / 2..][..8] && value[..8] == value[LEN - 8..]);
            }
        });
        for number in (1..).take_while(|_| !reader.is_finished()) {
            stamp(&mut writer, number);
        }
    });
}

#[test]
fn at_a_bound_they_are_refused_or_take_turns() {
    let server = Server::start(&["--maxdisk", "72mb", "--compression", "no"]);
    let mut client = server.client();
    for key in [b"a", b"b", b"c"] {
        assert_eq!(client.call(&[&b"SET"[..], key, &long(1)]), "OK");
    }
    for value in [long(2), long(2).repeat(2)] {
        assert!(client.call(&[&b"SET"[..], b"d", &value]).starts_with("-OOM"));
    }
    client.check("DEL a => 1\nCONFIG SET maxmemory-policy allkeys-lru => OK");
    std::thread::scope(|scope| {
        for key in [b"d", b"e", b"f", b"g", b"h"] {
            let mut client = server.client();
            scope.spawn(move || assert_eq!(client.call(&[&b"SET"[..], key, &long(3)]), "OK"));
        }
    });
}

#[test]
fn one_that_a_busy_script_turns_away_leaves_nothing_for_the_next() {
    let server = Server::start(&["--busy-reply-threshold", "1"]);
    let [mut client, mut scripter, mut observer] = [(); 3].map(|()| server.client());
    let before = observer.info("disk_bytes");
    client.send(&[&b"SET"[..], b"a", &long(1).repeat(5)]);
    eventually("the upload to begin", || observer.info("disk_bytes") > before);
    scripter.send(&["EVAL", "while true do end", "0"]);
    // The upload may have ended before the script began.
    let reply = client.receive();
    assert!(reply.starts_with("-BUSY") || reply == "OK", "{reply}");
    eventually("the script to be killed", || observer.run("SCRIPT KILL") == "OK");
    assert!(scripter.receive().contains("killed"));
    let second = &long(2)[..LEN / 2];
    assert_eq!(client.call(&[&b"SET"[..], b"a", second]), "OK");
    assert!(get(&mut client, "a") == second);
}
