//! What each policy evicts, and the record of use that it goes by.

use crate::harness::{Client, Server, eventually};

/// It holds about 6,000 keys of 1,000 bytes.
fn cache(policy: &str) -> (Server, Client) {
    let server = Server::start(&["--maxdisk", "8mb", "--maxmemory-policy", policy]);
    let client = server.client();
    (server, client)
}

fn fill_with_deadline(client: &mut Client, numbers: std::ops::Range<u32>, seconds: impl Fn(u32) -> u32) {
    client
        .for_each(numbers, |pipe, number| _ = pipe.set_ex(format!("key:{number}"), &[7; 1000], seconds(number).into()));
}

fn read(client: &mut Client, numbers: std::ops::Range<u32>) {
    client.for_each(numbers, |pipe, number| _ = pipe.get(format!("key:{number}")));
}

fn survivors(client: &mut Client, numbers: impl Iterator<Item = u32>) -> u32 {
    let names = numbers.map(|number| format!("key:{number}"));
    client.call(&std::iter::once("EXISTS".into()).chain(names).collect::<Vec<_>>()).parse().unwrap()
}

#[test]
fn keys_in_use_stay_whatever_their_type() {
    for policy in ["allkeys-lru", "allkeys-lfu", "volatile-lru", "volatile-lfu"] {
        let (_server, mut client) = cache(policy);
        fill_with_deadline(&mut client, 0..400, |_| 10_000);
        client.for_each(0..1000, |pipe, number| _ = pipe.hset("hash", number, number));
        client.check("SETBIT bitmap 1000000 1 => 0\nEXPIRE hash 10000 => 1\nEXPIRE bitmap 10000 => 1");
        for start in (1000..25_000).step_by(500) {
            fill_with_deadline(&mut client, start..start + 500, |_| 10_000);
            read(&mut client, 0..200);
            client.check(&format!("HSET hash 5 {start} => 0\nSETBIT bitmap {start} 1 => 0"));
        }
        assert_eq!([survivors(&mut client, 0..200), survivors(&mut client, 200..400)], [200, 0], "{policy}");
        client.check("HLEN hash => 1000\nBITCOUNT bitmap => 49");
    }
}

#[test]
fn lfu_keeps_what_was_used_often_and_lru_what_was_used_last() {
    for (policy, expected) in [("allkeys-lfu", 200), ("allkeys-lru", 0)] {
        let (_server, mut client) = cache(policy);
        client.fill(0..200);
        (0..20).for_each(|_| read(&mut client, 0..200));
        client.fill(1000..25_000);
        assert_eq!(survivors(&mut client, 0..200), expected, "{policy}");
        assert_eq!(survivors(&mut client, 23_000..25_000), 2000, "{policy}");
    }
}

#[test]
fn random_takes_old_and_new_alike() {
    let (_server, mut client) = cache("allkeys-random");
    client.fill(0..12_000);
    let [old, new] = [0..2000, 8000..10_000].map(|numbers| survivors(&mut client, numbers));
    assert!((400..1200).contains(&old) && (900..1700).contains(&new), "{old} {new}");
}

#[test]
fn ttl_takes_the_nearest_deadlines_and_then_refuses() {
    let (_server, mut client) = cache("volatile-ttl");
    fill_with_deadline(&mut client, 0..12_000, |number| if number % 4 == 0 { 100_000 } else { 50_000 - number });
    assert_eq!(survivors(&mut client, (0..12_000).step_by(4)), 3000);
    assert_eq!(survivors(&mut client, 0..2000), 2000);

    let value = "x".repeat(1000);
    let stored =
        (0..10_000).take_while(|number| client.call(&["SET", &format!("kept:{number}"), &value]) == "OK").count();
    assert!((6000..8000).contains(&stored), "{stored}");
    assert_eq!(client.field("db0"), format!("keys={stored},expires=0,avg_ttl=0"));
    client.check("CONFIG SET maxmemory-policy allkeys-lru => OK\nSET new 1 => OK");
}

#[test]
fn idle_time_counts_from_the_last_use() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.check("MSET peeked 1 quiet 1 touched 1 read 1 renamed 1 => OK\nOBJECT FREQ read => -ERR An LFU maxmemory policy is not...");
    let idle = |client: &mut Client, name: &str| client.run(&format!("OBJECT IDLETIME {name}")).parse::<u64>().unwrap();
    eventually("time to pass", || idle(&mut client, "read") >= 2);
    client.check(
        "EXISTS peeked => 1
         TYPE peeked => string
         TTL peeked => -1
         GET read => \"1\"
         CLIENT NO-TOUCH ON => OK
         GET quiet => \"1\"
         TOUCH touched => 1
         RENAME renamed moved => OK
         OBJECT IDLETIME missing => nil",
    );
    let is_idle = ["peeked", "quiet", "moved", "touched", "read"].map(|name| idle(&mut client, name) >= 2);
    assert_eq!(is_idle, [true, true, true, false, false]);
}

#[test]
fn frequency_grows_with_use_and_restore_sets_either() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0"]);
    let mut client = server.client();
    client.check(
        "SET key 1 => OK\nOBJECT FREQ key => 5\nOBJECT IDLETIME key => -ERR An LFU maxmemory policy is selected...",
    );
    client.for_each(0..30, |pipe, _| _ = pipe.get("key"));
    client.check("OBJECT FREQ key => 35\nDEL key => 1\nSET key 1 => OK\nOBJECT FREQ key => 5");
    let payload: Vec<u8> = redis::cmd("DUMP").arg("key").query(&mut client.0).unwrap();
    assert_eq!(client.call(&[&b"RESTORE"[..], b"often", b"0", &payload, b"FREQ", b"100"]), "OK");
    client.check("OBJECT FREQ often => 100\nCONFIG SET maxmemory-policy allkeys-lru => OK");
    assert_eq!(client.call(&[&b"RESTORE"[..], b"idle", b"0", &payload, b"IDLETIME", b"1000"]), "OK");
    client.check("OBJECT IDLETIME idle => 100...");
}

#[test]
fn a_policy_with_no_bound_on_the_disk_gets_a_warning() {
    let is_warned = |flags: &[&str]| Server::start(flags).log().contains("set maxdisk");
    assert!(is_warned(&["--maxmemory", "64mb", "--maxmemory-policy", "allkeys-lru"]));
    assert!(!is_warned(&["--maxmemory", "64mb", "--maxmemory-policy", "allkeys-lru", "--maxdisk", "64mb"]));
    assert!(!is_warned(&["--maxmemory", "64mb"]));
}
