//! Primaries and replicas. `redis-compat/` has the checks that need a real Redis.

mod damage;
mod effects;
mod following;
mod leading;
mod peer;
mod roles;
mod syncing;

use crate::harness::{Server, eventually};

pub fn replica_of(primary: &Server, flags: &[&str]) -> Server {
    let replica = Server::start(&[&["--replicaof", "127.0.0.1", &primary.port.to_string()], flags].concat());
    settle(primary, &replica);
    replica
}

pub fn follow(replica: &Server, port: u16) {
    replica.client().check(&format!("REPLICAOF 127.0.0.1 {port} => OK"));
}

/// Waits until the replica has the primary's whole stream.
pub fn settle(primary: &Server, replica: &Server) {
    let (mut ahead, mut behind) = (primary.client(), replica.client());
    eventually("the replica catches up", || {
        let is_same =
            ["master_replid", "master_repl_offset"].iter().all(|name| ahead.field(name) == behind.field(name));
        is_same && behind.field("master_link_status") == "up"
    });
}

#[track_caller]
pub fn assert_same(primary: &Server, replica: &Server) {
    settle(primary, replica);
    assert_eq!(primary.client().dump(), replica.client().dump());
    assert_eq!(replica.client().info("unexpected_error_replies"), 0);
}

/// Full syncs, and partial ones.
pub fn syncs(primary: &Server) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| primary.client().info(name))
}

/// Sets `count` keys to `size` bytes that do not compress.
pub fn write_noise(server: &Server, prefix: &str, count: usize, size: usize) {
    let (mut client, mut random, mut value) = (server.client(), fastrand::Rng::with_seed(1), vec![0; size]);
    for number in 0..count {
        random.fill(&mut value);
        assert_eq!(client.call(&[b"SET", format!("{prefix}{number}").as_bytes(), &value]), "OK");
    }
}
