//! The two requests that the cache makes, over connections that are opened as they are needed.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::{Connection, ErrorKind, FromRedisValue, RedisError, RedisResult};

use super::Error;
use super::state::Loaded;
use crate::segtree::HashRange;

const MAX_IDLE: usize = 16;

pub struct Link {
    client: redis::Client,
    timeout: Duration,
    idle: Mutex<Vec<Connection>>,
}

fn wrap(error: RedisError) -> Error {
    Error(Arc::new(error))
}

fn unexpected() -> Error {
    wrap((ErrorKind::UnexpectedReturnType, "the reply to SEGTREE has the wrong length").into())
}

impl Link {
    pub fn new(url: &str, timeout: Duration) -> Result<Link, Error> {
        Ok(Link { client: redis::Client::open(url).map_err(wrap)?, timeout, idle: Mutex::default() })
    }

    fn connect(&self) -> RedisResult<Connection> {
        let connection = self.client.get_connection_with_timeout(self.timeout)?;
        connection.set_read_timeout(Some(self.timeout))?;
        connection.set_write_timeout(Some(self.timeout))?;
        Ok(connection)
    }

    /// Sends a request on `held`. If that is `None`, it uses any connection and stores it in `held`. The reply must
    /// have `count` items. A connection that has failed is never used again, since a late reply would be mistaken for
    /// the next one.
    fn ask<T: FromRedisValue>(
        &self,
        held: &mut Option<Connection>,
        request: &redis::Cmd,
        count: usize,
    ) -> Result<Vec<T>, Error> {
        let on = |mut connection: Connection| request.query::<Vec<T>>(&mut connection).map(|reply| (reply, connection));
        let on_any = || {
            let kept = self.idle.lock().pop();
            // A pooled connection may have been closed long ago, which says nothing about the server now.
            let is_news = |error: &RedisError| !error.is_io_error() || error.is_timeout();
            let first = kept.map(on).filter(|answer| answer.as_ref().err().is_none_or(is_news));
            first.unwrap_or_else(|| self.connect().and_then(on))
        };
        let (reply, connection) = held.take().map_or_else(on_any, on).map_err(wrap)?;
        *held = Some(connection);
        if reply.len() == count { Ok(reply) } else { Err(unexpected()) }
    }

    pub fn release(&self, held: Option<Connection>) {
        let mut idle = self.idle.lock();
        let has_room = idle.len() < MAX_IDLE;
        idle.extend(held.filter(|_| has_room));
    }

    /// All requests of one refresh must pass the same `held`. Another connection may lead to another server, and if one
    /// server's word that nothing below has changed vouched for another's parent, a key could stay stale for good.
    pub fn values(&self, held: &mut Option<Connection>, ranges: &[HashRange]) -> Result<Vec<u64>, Error> {
        let mut request = redis::cmd("SEGTREE");
        request.arg("VALUES");
        for range in ranges {
            request.arg(range.number());
        }
        self.ask(held, &request, ranges.len())
    }

    pub fn get(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Loaded>, Error> {
        let mut request = redis::cmd("SEGTREE");
        request.arg("GET");
        for key in keys {
            request.arg(key.as_ref());
        }
        let decode = |item: redis::Value| {
            let (value, pttl, path): (Option<Vec<u8>>, i64, Vec<u64>) =
                redis::from_redis_value(item).map_err(|error| wrap(error.into()))?;
            let lifetime = u64::try_from(pttl).ok().map(Duration::from_millis);
            Ok(Loaded { value: value.map(Arc::from), lifetime, path: path.try_into().map_err(|_| unexpected())? })
        };
        let mut held = None;
        let items = self.ask(&mut held, &request, keys.len())?;
        self.release(held);
        items.into_iter().map(decode).collect()
    }
}
