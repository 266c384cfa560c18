//! Writes, loads, refreshes, lost replies, flushes and crashes, in every order that a seed can produce.

use std::time::{Duration, Instant};

use fastrand::Rng;

use super::Options;
use super::descent::Descent;
use super::state::{Epoch, Loaded, State};
use crate::segtree::{HashRange, SegmentTree};

struct Load {
    key: usize,
    epoch: Epoch,
    /// `None` until the request has reached the server.
    reply: Option<Loaded>,
}

struct Refresh {
    descent: Descent,
    reply: Option<Vec<u64>>,
    /// Each key's version when the refresh began.
    versions: Vec<u64>,
}

/// Keys that share segments down to every level, with two that share a leaf.
fn crowded_keys() -> Vec<Vec<u8>> {
    let all = (0u32..400_000).map(|n| format!("{}", n.wrapping_mul(2_654_435_761)).into_bytes());
    let mut all: Vec<_> = all.map(|key| (HashRange::leaf_of(&key), key)).collect();
    all.sort();
    let twins = all.windows(2).position(|pair| pair[0].0 == pair[1].0).unwrap();
    let distances = [0, 1, 2, 3, 4, 5, 6, 9, 30, 90, 500, 3000, 20_000, 100_000, 100_001, 100_002];
    let places = distances.into_iter().chain(10..25).map(|distance| (twins + distance) % all.len());
    places.map(|place| all[place].1.clone()).collect()
}

/// Returns how many reads were served from the cache.
fn run(seed: u64, keys: &[Vec<u8>]) -> u64 {
    let mut random = Rng::with_seed(seed);
    let now = Instant::now();
    let options = Options {
        capacity: [3000, 1 << 20][random.usize(..2)],
        levels_per_request: random.u32(1..4),
        cutoff_keys: [0, 0, 1, 3][random.usize(..4)],
        ..Options::default()
    };
    let mut tree = SegmentTree::new();
    let mut state = State::new(&options, now);
    let mut hits = 0;
    let mut versions = vec![0u64; keys.len()];
    let mut oldest_allowed = vec![0; keys.len()];
    let mut loads = Vec::<Load>::new();
    let mut refresh = None::<Refresh>;
    let write_share = random.u32(2..150);
    for _ in 0..20_000 {
        let key = random.usize(..keys.len());
        match random.u32(..1000) {
            0 if random.u32(..8) == 0 => {
                if random.u32(..4) == 0 {
                    tree = SegmentTree::new()
                } else {
                    tree.touch_all()
                }
                for version in &mut versions {
                    *version += 1;
                }
            }
            chance if chance < write_share => {
                tree.touch(&keys[key]);
                versions[key] += 1;
            }
            ..400 => match state.get(&keys[key], now) {
                Some(value) => {
                    assert!(
                        u64::from_le_bytes(value.unwrap()[..].try_into().unwrap()) >= oldest_allowed[key],
                        "seed {seed}"
                    );
                    hits += 1;
                }
                None => loads.push(Load { key, epoch: state.epoch(), reply: None }),
            },
            ..800 if !loads.is_empty() => {
                let mut load = loads.swap_remove(random.usize(..loads.len()));
                if let Some(reply) = &load.reply {
                    state.install(&keys[load.key], reply, load.epoch, now);
                } else {
                    let path: Vec<_> =
                        HashRange::leaf_of(&keys[load.key]).path().map(|range| tree.value(range)).collect();
                    let value = Some(versions[load.key].to_le_bytes().into());
                    load.reply = Some(Loaded { value, lifetime: None, path: path.try_into().unwrap() });
                    loads.push(load);
                }
            }
            _ => {
                let Some(mut going) = refresh.take() else {
                    let descent = Descent::begin(&mut state, &options, now);
                    refresh = Some(Refresh { descent, reply: None, versions: versions.clone() });
                    continue;
                };
                match going.reply.take() {
                    None => {
                        going.reply = Some(going.descent.question().iter().map(|&range| tree.value(range)).collect())
                    }
                    Some(_) if random.u32(..8) == 0 => {
                        going.descent.abandon(&mut state);
                        continue;
                    }
                    Some(reply) => going.descent.answer(&mut state, &reply),
                }
                if going.descent.question().is_empty() {
                    going.descent.finish(&mut state);
                    oldest_allowed = going.versions;
                } else {
                    refresh = Some(going);
                }
            }
        }
    }
    hits
}

#[test]
fn an_old_value_is_never_served_after_a_later_refresh_has_ended() {
    let keys = crowded_keys();
    assert!((0..60).map(|seed| run(seed, &keys)).sum::<u64>() > 60 * 1000);
}

#[test]
fn expiry_staleness_and_size_are_bounded() {
    let start = Instant::now();
    let second = Duration::from_secs(1);
    let mut state = State::new(&Options { capacity: 10_000, max_staleness: 5 * second, ..Options::default() }, start);
    let install = |state: &mut State, key: &[u8], lifetime| {
        state.install(key, &Loaded { value: None, lifetime, path: [0; 8] }, state.epoch(), start);
    };
    install(&mut state, b"brief", Some(second));
    install(&mut state, b"lasting", None);
    let served = |state: &State, after: u32| {
        [&b"brief"[..], b"lasting"].map(|key| state.get(key, start + after * second).is_some())
    };
    assert_eq!([0, 2, 6].map(|after| served(&state, after)), [[true, true], [false, true], [false, false]]);
    state.end_refresh(start + 4 * second);
    for n in 0..1000u32 {
        assert!(served(&state, 6)[1], "a key in use was evicted");
        install(&mut state, &n.to_le_bytes(), None);
        assert!(state.keys() < 25 && state.segments.len() < 200);
    }
}
