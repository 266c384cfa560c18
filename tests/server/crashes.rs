//! SIGKILL under load.
//!
//! Each writer has keys of its own, and sends transactions that also store their own number. After a kill that number
//! says which transactions are in: every acknowledged one must be, and the keys must be just what those have made.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;

use crate::harness::{Client, Server, eventually};

const WRITERS: u64 = 3;
const KEYS: u32 = 150;
const PIPELINE: u64 = 8;

type Model = BTreeMap<String, Vec<u8>>;

/// Adds a writer's `number`th transaction to `pipe`, and applies it to `model`.
fn transaction(writer: u64, number: u64, pipe: &mut redis::Pipeline, model: &mut Model) {
    let mut random = Rng::with_seed(writer << 32 | number);
    pipe.cmd("MULTI").set(format!("{writer}:number"), number);
    for _ in 0..random.usize(1..5) {
        let [key, other] = [(); 2].map(|()| format!("{writer}:{}", random.u32(..KEYS)));
        let value = vec![random.u8(..); if random.u32(..200) == 0 { 70_000 } else { random.usize(1..400) }];
        match random.u32(..10) {
            0..=2 => (pipe.del(&key), model.remove(&key)),
            3 => (
                pipe.append(&key, &value),
                model.insert(key.clone(), [model.get(&key).cloned().unwrap_or_default(), value].concat()),
            ),
            4 if model.contains_key(&key) => {
                (pipe.rename(&key, &other), model.remove(&key).and_then(|moved| model.insert(other, moved)))
            }
            _ => (pipe.set(&key, &value), model.insert(key, value)),
        };
    }
    pipe.cmd("EXEC");
}

#[derive(Default)]
struct Writer {
    id: u64,
    /// After `done` transactions.
    model: Model,
    done: u64,
    acknowledged: u64,
}

impl Writer {
    fn write_until_killed(&mut self, mut client: Client, total: &AtomicU64) {
        let mut model = self.model.clone();
        loop {
            let mut pipe = redis::pipe();
            (1..=PIPELINE).for_each(|ahead| transaction(self.id, self.acknowledged + ahead, &mut pipe, &mut model));
            match pipe.exec(&mut client.0) {
                Ok(()) => self.acknowledged += PIPELINE,
                Err(error) => return assert!(error.is_io_error(), "{error}"),
            }
            total.fetch_add(PIPELINE, Relaxed);
        }
    }

    /// Returns the number of its keys.
    fn verify(&mut self, client: &mut Client) -> usize {
        let stored: Option<u64> = redis::cmd("GET").arg(format!("{}:number", self.id)).query(&mut client.0).unwrap();
        let last = stored.unwrap_or(0);
        assert!((self.acknowledged..=self.acknowledged + PIPELINE).contains(&last), "{last} of {}", self.acknowledged);
        (self.done + 1..=last).for_each(|number| transaction(self.id, number, &mut redis::pipe(), &mut self.model));
        (self.done, self.acknowledged) = (last, last);
        let keys: Vec<_> = (0..KEYS).map(|n| format!("{}:{n}", self.id)).collect();
        let values: Vec<Option<Vec<u8>>> = redis::cmd("MGET").arg(&keys).query(&mut client.0).unwrap();
        keys.iter().zip(values).for_each(|(key, value)| assert!(value.as_ref() == self.model.get(key), "{key}"));
        self.model.len() + stored.iter().len()
    }
}

#[test]
fn every_acknowledged_write_survives_and_no_deleted_key_returns() {
    let mut server = Server::start(&["--segment-size", "64kb", "--maxmemory", "4mb", "--appendfsync", "everysec"]);
    let mut writers: Vec<_> = (0..WRITERS).map(|id| Writer { id, ..Writer::default() }).collect();
    let (mut random, mut compacted) = (Rng::with_seed(1), 0);
    for round in 0..18 {
        let (total, goal) = (AtomicU64::new(0), random.u64(..6000));
        std::thread::scope(|scope| {
            for writer in &mut writers {
                let (client, total) = (server.client(), &total);
                scope.spawn(move || writer.write_until_killed(client, total));
            }
            eventually("enough writes", || total.load(Relaxed) >= goal);
            compacted += server.client().info("compacted_segments");
            server.kill();
        });
        if round % 4 == 3 {
            server.delete_index();
        }
        let policy = server.flags.iter().position(|flag| flag == "--appendfsync").unwrap() + 1;
        server.flags[policy] = ["always", "no", "everysec"][round % 3].into();
        server.launch();
        let mut client = server.client();
        let count: usize = writers.iter_mut().map(|writer| writer.verify(&mut client)).sum();
        assert_eq!(client.run("DBSIZE"), count.to_string());
    }
    assert!(compacted > 0, "the kills never met the compactor");
}

/// Changes to every type, which do the same wherever they run. `#` stands for a number and `*` for many members.
const CHANGES: [&str; 22] = [
    "HSET hash# *#",
    "HDEL hash# *",
    "HPEXPIREAT hash# 9999999999999 FIELDS 1 m#",
    "SADD set# *",
    "SREM set# *",
    "SUNIONSTORE set# set# set#",
    "RPUSH list# *",
    "LPOP list# 40",
    "LMOVE list# list# LEFT RIGHT",
    "LREM list# 0 m#",
    "ZADD zset# #*",
    "ZPOPMIN zset# 30",
    "XADD stream# MAXLEN 200 0-* f #",
    "XGROUP CREATE stream# group 0 MKSTREAM",
    "XREADGROUP GROUP group reader COUNT 2 STREAMS stream# >",
    "SETBIT bits# #00000 1",
    "PFADD sketch# *",
    "GEOADD places# 1# 4# m#",
    "COPY list# list# REPLACE",
    "RENAME zset# zset#",
    "DEL hash# list#",
    "EVAL redis.call('RPUSH','list#',redis.call('INCR','count'));redis.call('SADD','set#','scripted') 0",
];

fn mixed_transaction(number: u64, pipe: &mut redis::Pipeline) {
    let mut random = Rng::with_seed(number);
    pipe.cmd("MULTI").set("number", number);
    for _ in 0..3 {
        let mut words = Vec::new();
        for word in CHANGES[random.usize(..CHANGES.len())].split(' ') {
            let count = if word.trim_matches('#') == "*" { 1 << random.u32(..7) } else { 0 };
            for member in (0..count).map(|_| format!("m{}", random.u32(..600))).collect::<Vec<_>>() {
                words.extend(
                    word.chars().map(|part| if part == '*' { member.clone() } else { random.u32(..99).to_string() }),
                );
            }
            words.extend(
                (count == 0).then(|| word.chars().map(|c| if c == '#' { random.digit(3) } else { c }).collect()),
            );
        }
        pipe.add_command(redis::Cmd::new().arg(words).clone());
    }
    pipe.cmd("EXEC");
}

/// Sends the transactions, and says whether all were answered. Some of their commands fail, as they do in any run.
fn send_mixed(client: &mut Client, numbers: std::ops::RangeInclusive<u64>) -> bool {
    let mut pipe = redis::pipe();
    numbers.for_each(|number| mixed_transaction(number, &mut pipe));
    client.0.send_packed_command(&pipe.get_packed_pipeline()).is_ok()
        && (0..pipe.len()).all(|_| client.0.recv_response().is_ok())
}

#[test]
fn every_type_is_left_as_on_a_server_that_was_never_killed() {
    let (mut server, reference) =
        (Server::start(&["--segment-size", "256kb", "--maxmemory", "4mb"]), Server::start(&[]));
    let (mut random, mut done) = (Rng::with_seed(2), 0);
    for round in 0..10 {
        let (acknowledged, goal, mut client) = (AtomicU64::new(done), done + random.u64(..600), server.client());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while send_mixed(&mut client, acknowledged.load(Relaxed) + 1..=acknowledged.load(Relaxed) + PIPELINE) {
                    acknowledged.fetch_add(PIPELINE, Relaxed);
                }
            });
            eventually("enough writes", || acknowledged.load(Relaxed) > goal);
            server.kill();
        });
        if round % 3 == 2 {
            server.delete_index();
        }
        server.launch();
        let last: u64 = redis::cmd("GET").arg("number").query(&mut server.client().0).unwrap();
        assert!(last >= acknowledged.into_inner() && send_mixed(&mut reference.client(), done + 1..=last));
        assert!(server.client().dump() == reference.client().dump(), "after {last} transactions");
        done = last;
    }
}
