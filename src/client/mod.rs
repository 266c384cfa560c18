//! A read-through cache that stays coherent by polling the server's segment tree.
//!
//! Once a refresh that began after a write has ended, the cache never serves the value from before that write.
//! The server keeps nothing for the cache, and after a lost connection only what has changed is loaded again.
//!
//! ```no_run
//! use varvekv::client::{Cache, Options};
//!
//! # fn main() -> Result<(), varvekv::client::Error> {
//! let cache = Cache::new("redis://127.0.0.1:6379/0", Options::default())?;
//! let from_the_server = cache.get("greeting")?;
//! let from_memory = cache.get("greeting")?;
//! # Ok(())
//! # }
//! ```

mod descent;
mod link;
#[cfg(test)]
mod simulation;
mod state;

use std::collections::HashMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use self::descent::Descent;
use self::link::Link;
use self::state::{Epoch, State, Value};

/// How many keys refresh-ahead loads with one request.
const RELOAD_BATCH: usize = 256;

/// Settings for [`Cache::new`]. Start from [`Options::default`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The most bytes to hold. Each key counts with its value and about 400 bytes more. The default is 64 MiB.
    pub capacity: usize,
    /// The pause between background refreshes. `None` leaves refreshing to [`Cache::refresh`]. The default is 100 ms.
    pub refresh_interval: Option<Duration>,
    /// If the last refresh that succeeded began longer ago than this, every read goes to the server. The default is 5
    /// s.
    pub max_staleness: Duration,
    /// Whether a background refresh loads again the keys that have changed and were in use. The default is `true`.
    pub refresh_ahead: bool,
    /// How many levels of the tree one request asks for. More save round trips and cost bytes. The default is 2.
    pub levels_per_request: u32,
    /// A changed segment that holds no more than this many keys has them dropped without a closer look. That saves a
    /// round trip, and drops some keys needlessly. The default is 0.
    pub cutoff_keys: usize,
    /// The longest wait for a connection or a reply. The default is 5 s.
    pub timeout: Duration,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            capacity: 64 << 20,
            refresh_interval: Some(Duration::from_millis(100)),
            max_staleness: Duration::from_secs(5),
            refresh_ahead: true,
            levels_per_request: 2,
            cutoff_keys: 0,
            timeout: Duration::from_secs(5),
        }
    }
}

/// The server could not be reached, or did not answer as varvekv does.
#[derive(Clone, Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Arc<dyn std::error::Error + Send + Sync>);

/// What a cache has done since it was made.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// The keys that are held now, absent ones included.
    pub keys: usize,
    /// Reads that were served from memory.
    pub hits: u64,
    /// Keys that were asked of the server, by a read or by refresh-ahead.
    pub loads: u64,
    /// Keys that a refresh has dropped.
    pub invalidations: u64,
    /// Requests that refreshes have sent.
    pub refresh_requests: u64,
}

/// The cache. Clones share it, and its background thread ends when the last of them is dropped.
#[derive(Clone)]
pub struct Cache {
    inner: Arc<Inner>,
    _keeps_refreshing: mpsc::Sender<()>,
}

/// One load, and the readers who wait for it.
type Flight = (Epoch, Arc<OnceLock<Result<Value, Error>>>);

struct Inner {
    options: Options,
    link: Link,
    state: RwLock<State>,
    flights: Mutex<HashMap<Vec<u8>, Flight>>,
    /// Held across a refresh.
    refreshing: Mutex<()>,
    hits: AtomicU64,
    loads: AtomicU64,
    refresh_requests: AtomicU64,
}

impl Cache {
    /// Makes an empty cache of one database, such as `redis://127.0.0.1:6379/0`. It connects when it first has to, and
    /// again after any failure.
    pub fn new(url: &str, options: Options) -> Result<Cache, Error> {
        let inner = Arc::new(Inner {
            link: Link::new(url, options.timeout)?,
            state: RwLock::new(State::new(&options, Instant::now())),
            options,
            flights: Mutex::default(),
            refreshing: Mutex::default(),
            hits: AtomicU64::new(0),
            loads: AtomicU64::new(0),
            refresh_requests: AtomicU64::new(0),
        });
        let (alive, dropped) = mpsc::channel();
        if let Some(interval) = inner.options.refresh_interval {
            let inner = inner.clone();
            let refresher = move || {
                while dropped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                    inner
                        .refresh()
                        .and_then(|in_use| inner.reload(&in_use))
                        .unwrap_or_else(|error| log::debug!("{error}"));
                }
            };
            std::thread::Builder::new()
                .name("cache-refresh".into())
                .spawn(refresher)
                .map_err(|error| Error(Arc::new(error)))?;
        }
        Ok(Cache { inner, _keeps_refreshing: alive })
    }

    /// The string that `key` holds, or `None` if it holds none. Either answer is cached. Readers who miss the same key
    /// together share one request.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Arc<[u8]>>, Error> {
        let inner = &*self.inner;
        let key = key.as_ref();
        let flight = {
            let state = inner.state.read();
            if let Some(value) = state.get(key, Instant::now()) {
                inner.hits.fetch_add(1, Relaxed);
                return Ok(value);
            }
            // A load from before the latest refresh began may bring a value that this reader must not see.
            let mut flights = inner.flights.lock();
            let joined = flights.get(key).filter(|flight| flight.0 == state.epoch()).cloned();
            joined.unwrap_or_else(|| {
                flights.entry(key.to_vec()).insert_entry((state.epoch(), Arc::default())).get().clone()
            })
        };
        let load = || {
            let value = inner.load(&[key], flight.0).map(|mut values| values.pop().flatten());
            let mut flights = inner.flights.lock();
            if flights.get(key).is_some_and(|listed| Arc::ptr_eq(&listed.1, &flight.1)) {
                flights.remove(key);
            }
            value
        };
        flight.1.get_or_init(load).clone()
    }

    /// Drops every key that has changed. After it returns, no read gives a value that was replaced before it was
    /// called.
    pub fn refresh(&self) -> Result<(), Error> {
        self.inner.refresh().map(drop)
    }

    /// The cache's counters.
    pub fn stats(&self) -> Stats {
        let inner = &*self.inner;
        let state = self.inner.state.read();
        let [hits, loads, refresh_requests] =
            [&inner.hits, &inner.loads, &inner.refresh_requests].map(|n| n.load(Relaxed));
        Stats { keys: state.keys(), hits, loads, invalidations: state.invalidations, refresh_requests }
    }
}

impl Inner {
    /// `epoch` must have been read before the call.
    fn load(&self, keys: &[impl AsRef<[u8]>], epoch: Epoch) -> Result<Vec<Value>, Error> {
        self.loads.fetch_add(keys.len() as u64, Relaxed);
        let asked = Instant::now();
        let loaded = self.link.get(keys)?;
        let mut state = self.state.write();
        for (key, loaded) in keys.iter().zip(&loaded) {
            state.install(key.as_ref(), loaded, epoch, asked);
        }
        Ok(loaded.into_iter().map(|loaded| loaded.value).collect())
    }

    /// Returns the dropped keys that were in use.
    fn refresh(&self) -> Result<Vec<Box<[u8]>>, Error> {
        let _one_at_a_time = self.refreshing.lock();
        let mut descent = Descent::begin(&mut self.state.write(), &self.options, Instant::now());
        let mut connection = None;
        while !descent.question().is_empty() {
            self.refresh_requests.fetch_add(1, Relaxed);
            match self.link.values(&mut connection, descent.question()) {
                Ok(values) => descent.answer(&mut self.state.write(), &values),
                Err(error) => {
                    descent.abandon(&mut self.state.write());
                    return Err(error);
                }
            }
        }
        self.link.release(connection);
        Ok(descent.finish(&mut self.state.write()))
    }

    fn reload(&self, keys: &[Box<[u8]>]) -> Result<(), Error> {
        let began = Instant::now();
        // The next refresh matters more than the rest of a long list.
        let has_time = |_: &_| self.options.refresh_ahead && began.elapsed() < self.options.max_staleness / 4;
        for keys in keys.chunks(RELOAD_BATCH).take_while(has_time) {
            let epoch = self.state.read().epoch();
            self.load(keys, epoch)?;
        }
        Ok(())
    }
}
