//! The caching client, through a proxy that counts, delays and cuts its traffic.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU32, AtomicUsize};
use std::sync::{Arc, Barrier, Mutex};
use std::time::Duration;

use varvekv::client::{Cache, Options};

use crate::harness::{Server, eventually};

#[derive(Default)]
struct Proxy {
    port: u16,
    target: AtomicU16,
    bytes: AtomicUsize,
    /// One piece of traffic in this many is delayed, and one is lost with its connection. 0 leaves it alone.
    mischief: AtomicU32,
    is_paused: AtomicBool,
}

impl Proxy {
    fn start(server: &Server) -> Arc<Proxy> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Arc::new(Proxy {
            port: listener.local_addr().unwrap().port(),
            target: server.port.into(),
            ..Proxy::default()
        });
        let weak = Arc::downgrade(&proxy);
        std::thread::spawn(move || {
            for (seed, near) in (0..).zip(listener.incoming().flatten()) {
                let Some(proxy) = weak.upgrade() else { return };
                let Ok(far) = TcpStream::connect(("127.0.0.1", proxy.target.load(SeqCst))) else { continue };
                for (side, (from, to)) in
                    [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)].into_iter().enumerate()
                {
                    let proxy = proxy.clone();
                    std::thread::spawn(move || proxy.relay(from, to, 2 * seed + side as u64));
                }
            }
        });
        proxy
    }

    fn relay(&self, mut from: TcpStream, mut to: TcpStream, seed: u64) {
        let (mut random, mut buffer) = (fastrand::Rng::with_seed(seed), vec![0; 64 << 10]);
        to.set_nodelay(true).unwrap();
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            eventually("the proxy to go on", || !self.is_paused.load(SeqCst));
            self.bytes.fetch_add(count, SeqCst);
            match random.u32(..).checked_rem(self.mischief.load(SeqCst)) {
                Some(0) => break,
                Some(1..=3) => std::thread::sleep(Duration::from_micros(random.u64(..3000))),
                _ => {}
            }
            if to.write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }

    fn cache(&self, change: impl FnOnce(&mut Options)) -> Cache {
        let mut options = Options::default();
        (options.refresh_interval, options.max_staleness, options.timeout) =
            (None, Duration::MAX, Duration::from_secs(60));
        change(&mut options);
        Cache::new(&format!("redis://127.0.0.1:{}", self.port), options).unwrap()
    }
}

fn text(cache: &Cache, key: &str) -> Option<String> {
    cache.get(key).unwrap().map(|value| String::from_utf8(value.to_vec()).unwrap())
}

#[test]
fn no_old_value_is_served_after_a_later_refresh_whatever_races() {
    const KEYS: usize = 40;
    let mut server = Server::start(&[]);
    let proxy = Proxy::start(&server);
    let cache = proxy.cache(|options| options.refresh_interval = Some(Duration::from_millis(3)));
    proxy.mischief.store(60, SeqCst);
    // Each key's values in order. The last may not have been written yet; those up to `written` have.
    let history = Mutex::new(vec![vec![None::<String>]; KEYS]);
    let (written, oldest_allowed) = (Mutex::new([0; KEYS]), Mutex::new([0; KEYS]));
    let (is_over, refreshes) = (AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        for seed in 0..3 {
            let (cache, history, written, oldest_allowed, is_over, refreshes) =
                (&cache, &history, &written, &oldest_allowed, &is_over, &refreshes);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                while !is_over.load(SeqCst) {
                    let before = *written.lock().unwrap();
                    if random.u32(..30) == 0 && cache.refresh().is_ok() {
                        oldest_allowed
                            .lock()
                            .unwrap()
                            .iter_mut()
                            .zip(before)
                            .for_each(|(oldest, new)| *oldest = new.max(*oldest));
                        refreshes.fetch_add(1, SeqCst);
                    }
                    let key = random.usize(..KEYS);
                    let oldest = oldest_allowed.lock().unwrap()[key];
                    if let Ok(value) = cache.get(key.to_string()) {
                        let value = value.map(|value| String::from_utf8(value.to_vec()).unwrap());
                        let is_allowed = history.lock().unwrap()[key][oldest..].contains(&value);
                        assert!(is_allowed, "key {key} gave {value:?}");
                    }
                }
            });
        }
        let (mut random, mut client) = (fastrand::Rng::with_seed(9), server.client());
        for step in 1..=3000 {
            let key = random.usize(..KEYS);
            let (command, keys, value) = match random.u32(..100) {
                0 => ("FLUSHDB".to_owned(), 0..KEYS, None),
                1..=15 => (format!("DEL {key}"), key..key + 1, None),
                _ => (format!("SET {key} {step}"), key..key + 1, Some(step.to_string())),
            };
            keys.clone().for_each(|key| history.lock().unwrap()[key].push(value.clone()));
            client.run(&command);
            keys.for_each(|key| written.lock().unwrap()[key] += 1);
            if step % 500 == 0 {
                if step % 1000 == 0 {
                    server.kill()
                } else {
                    server.stop()
                }
                server.launch();
                proxy.target.store(server.port, SeqCst);
                client = server.client();
            }
        }
        is_over.store(true, SeqCst);
    });
    let stats = cache.stats();
    assert!(stats.hits > 0 && stats.invalidations > 0 && refreshes.into_inner() > 0, "{stats:?}");
}

#[test]
fn a_refresh_of_100000_keys_costs_little_and_a_clean_restart_nothing() {
    let mut server = Server::start(&[]);
    let proxy = Proxy::start(&server);
    let (cache, mut client) = (proxy.cache(|_| ()), server.client());
    std::thread::scope(|scope| {
        for first in 0..8 {
            let cache = &cache;
            scope.spawn(move || {
                (first..100_000).step_by(8).for_each(|n| assert_eq!(text(cache, &format!("key:{n}")), None))
            });
        }
    });
    cache.refresh().unwrap();
    // Round trips, bytes both ways, and keys dropped.
    let cost = || {
        let (before, bytes) = (cache.stats(), proxy.bytes.load(SeqCst));
        cache.refresh().unwrap();
        let after = cache.stats();
        (
            after.refresh_requests - before.refresh_requests,
            proxy.bytes.load(SeqCst) - bytes,
            after.invalidations - before.invalidations,
        )
    };
    assert!(matches!(dbg!(cost()), (1, ..300, 0)));
    (0..100).for_each(|n| client.check(&format!("SET key:{} new => OK", n * 1000)));
    assert!(matches!(dbg!(cost()), (..=4, _, 100..=103)));
    assert_eq!(text(&cache, "key:5000").as_deref(), Some("new"));

    let mut pipe = redis::pipe();
    (0..10_000).for_each(|n| _ = pipe.set(format!("other:{n}"), 1));
    pipe.exec(&mut client.0).unwrap();
    assert!(matches!(dbg!(cost()), (_, _, ..100)));

    server.stop();
    server.launch();
    proxy.target.store(server.port, SeqCst);
    assert!(matches!(cost(), (1, _, 0)));
}

#[test]
fn readers_who_miss_together_share_one_load() {
    let server = Server::start(&[]);
    let proxy = Proxy::start(&server);
    let (cache, started) = (proxy.cache(|_| ()), Barrier::new(9));
    proxy.is_paused.store(true, SeqCst);
    std::thread::scope(|scope| {
        (0..8).for_each(|_| _ = scope.spawn(|| (started.wait(), assert_eq!(text(&cache, "absent"), None))));
        started.wait();
        eventually("a load", || cache.stats().loads > 0);
        proxy.is_paused.store(false, SeqCst);
    });
    assert_eq!(cache.stats().loads, 1);
}

#[test]
fn keys_in_use_are_loaded_ahead_and_a_stale_cache_stops_serving() {
    let mut server = Server::start(&[]);
    let (mut client, proxy) = (server.client(), Proxy::start(&server));
    let cache = proxy.cache(|options| {
        (options.refresh_interval, options.max_staleness) = (Some(Duration::from_millis(5)), Duration::from_secs(2));
    });
    client.check("SET key old => OK");
    eventually("a hit", || text(&cache, "key").is_some() && cache.stats().hits > 0);
    let before = cache.stats();
    client.check("SET key new => OK");
    eventually("the reload", || cache.stats().loads > before.loads && cache.stats().keys == 1);
    eventually("the new value", || text(&cache, "key").as_deref() == Some("new"));
    server.kill();
    eventually("the bound on staleness", || cache.get("key").is_err());
}
