//! SCAN ends, and gives every key that was there throughout, whoever answers it and whatever is written meanwhile.

use std::collections::BTreeSet;

use crate::harness::{Client, Server};
use crate::replication::{replica_of, settle};

fn scan(client: &mut Client, cursor: u64, count: u32) -> (u64, Vec<String>) {
    redis::cmd("SCAN").arg(cursor).arg("COUNT").arg(count).query(&mut client.0).unwrap()
}

/// Scans with `step` until the cursor is 0, in at most `max_calls`.
#[track_caller]
fn scan_all(max_calls: u32, mut step: impl FnMut(u32, u64) -> (u64, Vec<String>)) -> BTreeSet<String> {
    let mut cursor = 0;
    let mut seen = BTreeSet::new();
    for call in 0..max_calls {
        let page;
        (cursor, page) = step(call, cursor);
        seen.extend(page);
        if cursor == 0 {
            return seen;
        }
    }
    panic!("the scan has not ended after {max_calls} calls");
}

fn with_jobs(count: u32) -> (Server, Client) {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.for_each(0..count, |pipe, number| _ = pipe.set(format!("job:{number:08}"), 1));
    (server, client)
}

#[test]
fn a_scan_may_alternate_between_a_primary_and_its_replica() {
    for (keys, count) in [(11, 10), (20_000, 100), (20_000, 6000)] {
        let (primary, client) = with_jobs(keys);
        let replica = replica_of(&primary, &[]);
        let mut clients = [client, replica.client()];
        let seen = scan_all(3 * keys / count + 3, |call, cursor| scan(&mut clients[call as usize % 2], cursor, count));
        assert_eq!(seen.len(), keys as usize);
    }
}

#[test]
fn a_scan_ends_though_one_of_its_servers_lacks_keys() {
    let (_full, client) = with_jobs(500);
    let (_other, other) = with_jobs(100);
    let mut clients = [client, other];
    let seen = scan_all(200, |call, cursor| scan(&mut clients[call as usize % 2], cursor, 7));
    assert!(seen.len() >= 100);
}

#[test]
fn a_scan_goes_on_after_a_restart_and_starts_over_if_its_key_is_gone() {
    let (mut server, mut client) = with_jobs(10_000);
    let cursors = [9000, 9500].map(|count| scan(&mut client, 0, count).0);
    client.check("DEL job:00009500 => 1");
    server.stop();
    server.launch();
    let mut client = server.client();
    for (first, expected) in cursors.into_iter().zip([999, 9999]) {
        let seen = scan_all(30, |call, cursor| scan(&mut client, if call == 0 { first } else { cursor }, 1000));
        assert_eq!(seen.len(), expected);
    }
}

#[test]
fn a_scan_overtakes_keys_that_are_replaced_as_fast_as_it_goes() {
    let (_server, mut client) = with_jobs(1000);
    client.check("SET zebra 1 => OK");
    let mut next = 1000;
    let seen = scan_all(400, |_, cursor| {
        let (cursor, page) = scan(&mut client, cursor, 10);
        let replace = |pipe: &mut redis::Pipeline, at: u32| {
            pipe.del(&page[at as usize]).set(format!("job:{:08}", next + at), 1);
        };
        client.for_each(0..page.len() as u32, replace);
        next += page.len() as u32;
        (cursor, page)
    });
    assert!(seen.contains("zebra") && (0..1000).all(|number| seen.contains(&format!("job:{number:08}"))));
}

#[test]
fn a_replica_full_of_expired_keys_picks_one_without_looking_at_all() {
    let primary = Server::start(&["--enable-debug-command", "yes"]);
    let replica = replica_of(&primary, &[]);
    let mut client = primary.client();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0 => OK");
    client.for_each(0..5000, |pipe, number| _ = pipe.pset_ex(format!("old:{number}"), 1, 1));
    std::thread::sleep(std::time::Duration::from_millis(5));
    settle(&primary, &replica);
    replica.client().check("KEYS * => []\nRANDOMKEY => \"old:...");
    client.check("RANDOMKEY => nil\nSET young 1 => OK");
    settle(&primary, &replica);
    replica.client().check("RANDOMKEY => \"young\"\nRANDOMKEY => \"young\"");
}
