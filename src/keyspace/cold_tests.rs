//! Random picks on the simulated disk, which has no page cache to answer a read that may not wait.

use std::ops::ControlFlow;
use std::time::Duration;

use super::testing::key;
use super::{Db, Draw, Fetched, Intent, Keyspace, Progress, Result};
use crate::store::tests::{SimDisk, open_engine, sim};
use crate::store::{Options, SyncPolicy};

type Picked = Vec<Vec<u8>>;
type Pick<'a> = &'a dyn Fn(&mut Keyspace) -> Result<Picked>;

fn open(disk: &SimDisk) -> Keyspace {
    let options =
        Options { sync: SyncPolicy::Never, memory_budget: Some(8 << 20), node_size: 1024, ..Options::default() };
    Keyspace::on(open_engine(disk, &options).unwrap(), 1).unwrap()
}

/// Runs a statement as the server does, but keeps none of its writes. Returns what it picked, and its fetches.
fn run(keys: &mut Keyspace, pick: Pick) -> (Picked, usize) {
    let mut fetches = 0;
    loop {
        keys.random.seed(7);
        keys.begin(Intent::Shrink);
        let picked = pick(keys);
        keys.roll_back();
        if !picked.as_ref().is_err_and(|error| error.is_cold()) {
            keys.use_fetched(Fetched::default());
            return (picked.unwrap(), fetches);
        }
        keys.fetch(1, true);
        fetches += 1;
        assert!(fetches < 48, "a connection would wait for the disk now");
        let fetched = loop {
            match keys.take_fetched().pop() {
                Some((_, fetched)) => break fetched,
                None => _ = sim::pass(Duration::from_millis(1)),
            }
        };
        keys.use_fetched(fetched);
    }
}

fn pop(keys: &mut Keyspace, count: usize) -> Result<Picked> {
    let mut picked = Picked::new();
    keys.set_or_empty(key("set"))?.pop(keys, count, |member| picked.push(member.to_vec()))?;
    Ok(picked)
}

fn draw_ranked(keys: &mut Keyspace) -> Result<Picked> {
    let mut picked = Picked::new();
    keys.sorted_set_or_empty(key("ranks"))?.sample(keys, Draw::Distinct(100), |member, _| {
        picked.push(member.to_vec());
        ControlFlow::Continue(())
    })?;
    Ok(picked)
}

#[test]
fn cold_picks_are_those_that_data_in_memory_would_give() {
    sim::run(1, || {
        let disk = SimDisk::default();
        let mut keys = open(&disk);
        let members: Picked = (0..8000).map(|number: u32| number.to_string().into_bytes()).collect();
        let scored: Vec<_> = members.iter().map(|member| (member.clone(), 0.0)).collect();
        keys.begin(Intent::Grow);
        keys.store_set(key("set"), &members).unwrap();
        keys.store_sorted_set(key("ranks"), &scored, "test").unwrap();
        keys.finish();
        assert_eq!(keys.flush(), Progress::Fine);
        let draws: [Pick; 5] =
            [&|keys| pop(keys, 1), &|keys| pop(keys, 100), &|keys| pop(keys, 5000), &draw_ranked, &|keys| {
                Ok(keys.random_key(Db(0))?.into_iter().collect())
            }];
        for draw in draws {
            keys.close().unwrap();
            drop(keys);
            keys = open(&disk);
            keys.set_may_wait(false);
            let (picked, fetches) = run(&mut keys, draw);
            println!("{fetches} fetches for {} picks", picked.len());
            // One pick may well find what the start has read.
            assert!(fetches < 30 && (fetches > 0 || picked.len() == 1));
            keys.set_may_wait(true);
            assert_eq!(run(&mut keys, draw), (picked, 0));
        }
    });
}
