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

    /// The reply must have `count` items. A connection that has failed is never used again, since a late reply would
    /// pass for the next.
    fn ask<T: FromRedisValue>(&self, request: &redis::Cmd, count: usize) -> Result<Vec<T>, Error> {
        let on = |mut connection: Connection| request.query::<Vec<T>>(&mut connection).map(|reply| (reply, connection));
        let kept = self.idle.lock().pop();
        // A kept connection may have been closed long ago, which says nothing about the server now.
        let first = kept
            .map(on)
            .filter(|answer| !answer.as_ref().is_err_and(|error| error.is_io_error() && !error.is_timeout()));
        let (reply, connection) = first.unwrap_or_else(|| self.connect().and_then(on)).map_err(wrap)?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.push(connection);
        }
        if reply.len() == count { Ok(reply) } else { Err(unexpected()) }
    }

    pub fn values(&self, ranges: &[HashRange]) -> Result<Vec<u64>, Error> {
        let mut request = redis::cmd("SEGTREE");
        request.arg("VALUES");
        ranges.iter().for_each(|range| _ = request.arg(range.number()));
        self.ask(&request, ranges.len())
    }

    pub fn get(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Loaded>, Error> {
        let mut request = redis::cmd("SEGTREE");
        request.arg("GET");
        keys.iter().for_each(|key| _ = request.arg(key.as_ref()));
        let decode = |item: redis::Value| {
            let (value, pttl, path): (Option<Vec<u8>>, i64, Vec<u64>) =
                redis::from_redis_value(item).map_err(|error| wrap(error.into()))?;
            let lifetime = u64::try_from(pttl).ok().map(Duration::from_millis);
            Ok(Loaded { value: value.map(Arc::from), lifetime, path: path.try_into().map_err(|_| unexpected())? })
        };
        self.ask(&request, keys.len())?.into_iter().map(decode).collect()
    }
}
