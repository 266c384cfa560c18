//! Returns to the operating system the memory that large requests and replies have left behind.

use std::time::{Duration, Instant};

use super::Server;
use crate::sys;

/// The allocator's own purge delay, so steady writes reuse freed memory about as often as they would without this.
const RETURN_PERIOD: Duration = Duration::from_secs(1);

impl Server {
    /// Called a few times a second, between requests.
    pub(super) fn return_memory(&mut self) {
        if self.last_memory_return.elapsed() < RETURN_PERIOD {
            return;
        }
        for connection in self.sockets.connections.iter_mut() {
            connection.input.shrink();
            connection.output.shrink();
        }
        sys::purge_freed_memory();
        self.last_memory_return = Instant::now();
    }
}
