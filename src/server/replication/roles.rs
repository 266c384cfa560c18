//! Changing between primary and replica.

use std::time::Instant;

use crate::command::ClientId;
use crate::config::Address;
use crate::keyspace::Keyspace;
use crate::replication::{ReplId, Upstream};
use crate::server::hub::Hub;

const UNBLOCKED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

impl Hub {
    pub fn change_role(&mut self, keys: &mut Keyspace, primary: Option<Address>) {
        // A transaction may have written before it asked for this.
        self.replication.stream.end_unit();
        self.close_link();
        self.links.dial = None;
        self.replication.upstream = primary.clone().map(Upstream::new);
        match &primary {
            Some(address) => {
                log::info!("This server is now a replica of {address}");
                self.dismiss_blocked();
            }
            None => {
                log::info!("This server is now a primary");
                self.replication.stream.rename(ReplId::random());
                self.replication.drop_replicas("the stream has a new id");
                self.replication.last_in_company = Instant::now();
            }
        }
        self.config.replication.primary = primary;
        self.share_budget(keys, false);
        self.take_role(keys);
    }

    /// They would take what belongs to the primary's clients, or wait for replicas that this server no longer leads.
    fn dismiss_blocked(&mut self) {
        for (id, slot) in self.slots.clone() {
            if self.cancel_block(id, Some(UNBLOCKED))
                && let Some(connection) = self.get(slot)
            {
                connection.session.is_quitting = true;
            }
        }
    }

    pub(super) fn close_link(&mut self) {
        let link = self.replication.upstream.as_ref().and_then(|upstream| upstream.link);
        if let Some(slot) = link.and_then(|id| self.slots.get(&ClientId(id)).copied()) {
            self.close(slot);
        }
    }

    pub(super) fn share_budget(&mut self, keys: &mut Keyspace, is_shared: bool) {
        self.links.is_budget_shared = is_shared;
        keys.reconfigure(if is_shared { self.config.shared_store_options() } else { self.config.store_options() });
    }

    pub(super) fn advance_failover(&mut self, keys: &mut Keyspace) {
        match self.replication.successor() {
            _ if self.replication.upstream.is_some() => {}
            Ok(None) => {}
            Ok(successor) => self.change_role(keys, successor),
            Err(reason) => self.give_up_failover(keys, reason),
        }
    }

    /// Lets the writes that a failover has held go on, if there is one.
    pub(super) fn end_failover(&mut self, keys: &mut Keyspace) {
        if self.replication.failover.take().is_some() {
            self.oversight.hold_writes(keys, false);
            self.refresh_barrier();
        }
    }

    pub fn give_up_failover(&mut self, keys: &mut Keyspace, reason: &str) {
        log::warn!("The failover is given up: {reason}");
        self.end_failover(keys);
        if self.replication.upstream.is_some() {
            self.change_role(keys, None);
        }
    }
}
