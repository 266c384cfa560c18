//! The server's sockets, as commands and the state see them.

use std::io;
use std::time::Duration;

use super::accept::Acceptor;
use super::connections::Connections;
use super::listener::Listeners;
use super::outbox::Outbox;
use super::replication::{self, Links};
use super::requests::Reader;
use super::{blocked, busy};
use crate::command::{self, ClientView, Context, Network, Session, SettingError};
use crate::config::{Address, Config};
use crate::keyspace::Keyspace;
use crate::resp::Reply;
use crate::state::{ClientId, Delivery, Recipients, State};

pub struct Sockets {
    pub acceptor: Acceptor,
    pub connections: Connections,
    pub reader: Reader,
    pub outbox: Outbox,
    pub links: Links,
}

impl Sockets {
    pub fn new(listeners: Listeners, config: &Config) -> io::Result<Sockets> {
        let connections = Connections::new(config)?;
        Ok(Sockets {
            acceptor: Acceptor::new(listeners, connections.registry())?,
            connections,
            reader: Reader::default(),
            outbox: Outbox::default(),
            links: Links::default(),
        })
    }

    /// Waits for events, and accepts new clients.
    pub fn poll(&mut self, state: &mut State, timeout: Duration) -> io::Result<()> {
        self.connections.forget_overfull(state);
        if self.connections.poll(timeout)? {
            self.acceptor.accept(&mut self.connections, state);
        }
        Ok(())
    }

    #[inline]
    pub fn context<'a>(
        &'a mut self,
        keys: &'a mut Keyspace,
        state: &'a mut State,
        session: &'a mut Session,
        reply: &'a mut Reply,
    ) -> Context<'a> {
        Context { keys, session, reply, commands: command::registry(), state, network: self }
    }
}

impl Recipients for Sockets {
    fn is_connected(&self, client: ClientId) -> bool {
        self.connections.handle_of(client).is_some()
    }

    fn deliver(&mut self, client: ClientId, delivery: Delivery, write: &dyn Fn(&mut Reply)) {
        self.outbox.deliver(&mut self.connections, client, delivery, write);
    }
}

impl Network for Sockets {
    fn other_clients(&self) -> Vec<ClientView<'_>> {
        self.connections.iter().map(|(_, connection)| connection.view()).collect()
    }

    fn own_descriptor(&self) -> i32 {
        self.connections.running_descriptor()
    }

    fn kill(&mut self, state: &mut State, client: ClientId) {
        if let Some(handle) = self.connections.handle_of(client) {
            self.connections.close(state, handle);
        }
    }

    fn unblock(&mut self, state: &mut State, client: ClientId, error: Option<&str>) -> bool {
        blocked::unblock(&mut self.connections, state, client, error)
    }

    fn begin_transaction(&mut self) {
        self.outbox.begin_transaction();
    }

    fn can_retract_messages(&self) -> bool {
        self.outbox.can_retract()
    }

    fn end_transaction(&mut self, stands: bool) {
        if stands { self.outbox.keep_transaction() } else { self.outbox.retract_transaction(&mut self.connections) }
    }

    fn serve_while_busy(&mut self, keys: &mut Keyspace, state: &mut State) {
        busy::take_turn(keys, state, self);
    }

    fn reconfigure(&mut self, state: &State, config: &Config) -> Result<(), SettingError> {
        self.acceptor.relisten(self.connections.registry(), state, config)?;
        self.connections.set_output_limits(config.output_limits);
        // The store is about to be given the whole budget with the new settings.
        self.links.forget_shared_budget();
        Ok(())
    }

    fn set_primary(&mut self, keys: &mut Keyspace, state: &mut State, primary: Option<Address>) {
        replication::change_role(keys, state, self, primary);
    }
}
