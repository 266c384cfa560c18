//! Changing between primary and replica.

use std::time::Instant;

use super::Links;
use crate::command::Network;
use crate::config::{Address, Config};
use crate::keyspace::Keyspace;
use crate::replication::{ReplId, Upstream};
use crate::server::sockets::Sockets;
use crate::state::{ClientId, State};

const UNBLOCKED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

/// Makes the server a replica of `primary`, or with `None` a primary.
pub fn change_role(keys: &mut Keyspace, state: &mut State, sockets: &mut Sockets, primary: Option<Address>) {
    // A transaction may have written before it asked for this.
    state.replication.stream.end_unit();
    close_link(state, sockets);
    sockets.links.dial = None;
    state.replication.upstream = primary.clone().map(Upstream::new);
    match &primary {
        Some(address) => {
            log::info!("This server is now a replica of {address}");
            dismiss_blocked(state, sockets);
        }
        None => {
            log::info!("This server is now a primary");
            state.replication.stream.rename(ReplId::random());
            state.replication.drop_replicas("the stream has a new id");
            state.replication.last_in_company = Instant::now();
        }
    }
    state.config.set_primary(primary);
    share_budget(keys, &state.config, &mut sockets.links, false);
    state.follow_role(keys, sockets);
}

/// Closes the blocked clients. They would take what belongs to the primary's clients, or wait for replicas that this
/// server no longer leads.
fn dismiss_blocked(state: &mut State, sockets: &mut Sockets) {
    for (client, handle) in sockets.connections.clients() {
        if sockets.unblock(state, client, Some(UNBLOCKED))
            && let Some(connection) = sockets.connections.get(handle)
        {
            connection.session.is_quitting = true;
        }
    }
}

/// Closes the connection to the primary, if there is one.
pub fn close_link(state: &mut State, sockets: &mut Sockets) {
    if let Some(link) = state.replication.upstream.as_ref().and_then(|upstream| upstream.link) {
        sockets.kill(state, ClientId(link));
    }
}

/// Gives the store half of the memory budget while a full sync loads another, and all of it otherwise.
pub fn share_budget(keys: &mut Keyspace, config: &Config, links: &mut Links, is_shared: bool) {
    links.is_budget_shared = is_shared;
    keys.reconfigure(if is_shared { config.shared_store_options() } else { config.store_options() });
}

/// Steps down once the replica that a failover has chosen has caught up.
pub fn advance_failover(keys: &mut Keyspace, state: &mut State, sockets: &mut Sockets) {
    match state.replication.successor() {
        _ if state.replication.upstream.is_some() => {}
        Ok(None) => {}
        Ok(successor) => change_role(keys, state, sockets, successor),
        Err(reason) => sockets.abort_failover(keys, state, reason),
    }
}
