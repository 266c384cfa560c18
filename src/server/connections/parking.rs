//! Parks the connections whose next request has to wait for cold data, backpressure or a pause, and resumes them.

use super::{Connections, Handle};
use crate::keyspace::Fetched;
use crate::server::connection::{Connection, Wait};
use crate::state::ClientId;

impl Connections {
    /// Gives a client that waits for cold data what has been fetched for it.
    pub fn resume_fetching(&mut self, client: ClientId, fetched: Fetched) {
        let Some(handle) = self.handle_of(client) else { return };
        if let Some(connection) = self.get(handle).filter(|connection| matches!(connection.wait, Wait::Fetch)) {
            connection.wait = Wait::Nothing;
            connection.fetched = Some(fetched);
            self.mark_ready(handle);
        }
    }

    /// Called when the store has been reopened, and its fetches are lost.
    pub fn abandon_fetches(&mut self) {
        for (client, handle) in self.clients() {
            if let Some(connection) = self.get(handle) {
                connection.fetched = None;
            }
            self.resume_fetching(client, Fetched::default());
        }
    }

    /// Parks a connection, which is taken out, until backpressure or a pause lets its request run.
    pub fn stall(&mut self, handle: Handle, connection: &mut Connection) {
        connection.wait = Wait::Stall;
        self.stalled.push(handle);
    }

    pub fn has_stalled(&self) -> bool {
        !self.stalled.is_empty()
    }

    /// Has stalled requests tried again. Trying paused ones in every turn would slow down those that the pause lets
    /// through.
    pub fn resume_stalled(&mut self, also_paused: bool) {
        for handle in std::mem::take(&mut self.stalled) {
            match self.get(handle).filter(|connection| matches!(connection.wait, Wait::Stall)) {
                Some(connection) if connection.session.is_paused && !also_paused => self.stalled.push(handle),
                Some(connection) => {
                    connection.wait = Wait::Nothing;
                    self.mark_ready(handle);
                }
                None => {}
            }
        }
    }
}
