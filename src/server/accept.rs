//! Lets clients in, or tells them why not.

use std::io::{self, Write};
use std::time::Duration;

use mio::Registry;
use socket2::{SockRef, TcpKeepalive};

use super::connection::Connection;
use super::connections::{Connections, LISTENERS};
use super::listener::{Accepted, Listeners};
use super::stream::{Socket, Stream};
use super::tls;
use crate::command::{Session, SettingError};
use crate::config::Config;
use crate::state::{Endpoint, State, Stats};

/// So that a flood of connections does not keep the connected waiting.
const ACCEPTS_PER_TURN: usize = 256;
/// The most seconds that Linux takes.
const MAX_KEEPALIVE: u64 = 32_767;
/// How many unanswered probes end a connection, by Linux's default.
const PROBES: u64 = 9;

pub struct Acceptor {
    listeners: Listeners,
    /// Accepting has failed, and no event will say when to try again.
    must_retry: bool,
}

impl Acceptor {
    pub fn new(mut listeners: Listeners, registry: &Registry) -> io::Result<Acceptor> {
        listeners.register(registry, LISTENERS)?;
        Ok(Acceptor { listeners, must_retry: false })
    }

    pub fn close_listeners(&mut self) {
        self.listeners = Listeners::default();
    }

    /// Called a few times a second.
    pub fn retry_if_failed(&mut self, connections: &mut Connections, state: &mut State) {
        if self.must_retry {
            self.accept(connections, state);
        }
    }

    pub fn accept(&mut self, connections: &mut Connections, state: &mut State) {
        let outcome = self.accept_some(connections, state);
        let was_failing = std::mem::replace(&mut self.must_retry, outcome.is_err());
        if let (Err(error), false) = (outcome, was_failing) {
            log::warn!("Cannot accept connections for now: {error}");
        }
    }

    fn accept_some(&mut self, connections: &mut Connections, state: &mut State) -> io::Result<()> {
        for _ in 0..ACCEPTS_PER_TURN {
            match self.listeners.accept() {
                Ok(None) => return Ok(()),
                Ok(Some(client)) if connections.count() >= state.config.maxclients => {
                    turn_away(client, &mut state.stats)
                }
                Ok(Some(client)) => {
                    let peer = client.peer.clone();
                    self.admit(client, connections, state)
                        .unwrap_or_else(|error| log::debug!("Lost the connection from {peer}: {error}"));
                }
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                    self.listeners.spares.pop();
                    let refused =
                        self.listeners.accept().map(|client| client.map(|client| turn_away(client, &mut state.stats)));
                    self.listeners.keep_spares();
                    if refused?.is_none() {
                        return Err(error);
                    }
                }
                Err(error) => return Err(error),
            }
        }
        self.listeners.register(connections.registry(), LISTENERS)
    }

    fn admit(&self, client: Accepted, connections: &mut Connections, state: &mut State) -> io::Result<()> {
        let Accepted { socket, peer, is_tls } = client;
        let local = match &socket {
            Socket::Tcp(socket) => {
                socket.set_nodelay(true)?;
                if let seconds @ 1.. = state.config.network.keepalive.min(MAX_KEEPALIVE) {
                    // A dead peer is found within about twice the setting.
                    let [idle, interval] = [seconds, seconds.div_ceil(PROBES)].map(Duration::from_secs);
                    let keepalive = TcpKeepalive::new().with_time(idle).with_interval(interval);
                    SockRef::from(socket).set_tcp_keepalive(&keepalive)?;
                }
                Endpoint::Tcp(socket.local_addr()?)
            }
            Socket::Unix(_) => peer.clone(),
        };
        let tls = match is_tls {
            true => {
                let config = self.listeners.tls.clone().ok_or_else(|| io::Error::other("TLS is not set up"))?;
                Some(rustls::ServerConnection::new(config).map_err(io::Error::other)?.into())
            }
            false => None,
        };
        let id = connections.next_client_id();
        let mut connection = Box::new(Connection::new(Stream::new(socket, tls), Session::new(id, peer, local)));
        match connection.session.admit(state) {
            Ok(()) => state.stats.connections += 1,
            Err(refusal) => {
                state.stats.rejected_connections += 1;
                connection.output.reply.error(refusal);
                // Over TLS it has to stay until the handshake is done.
                if !connection.stream.is_tls() {
                    return connection.output.send(&mut connection.stream).map(drop);
                }
                connection.session.is_quitting = true;
            }
        }
        connections.add(connection).map(drop)
    }

    /// Listens as `config` says, and reads the TLS files again if it has been asked to. Connections that exist stay as
    /// they are. The error names a setting and says why; nothing has changed then.
    pub fn relisten(&mut self, registry: &Registry, state: &State, config: &Config) -> Result<(), SettingError> {
        if config.tls.is_for_replication && config.tls != state.config.tls {
            let refused = |why| ("tls-replication", format!("Unable to update TLS configuration: {why}"));
            tls::client_config(&config.tls).map_err(refused)?;
        }
        let tls = match config.tls.port {
            0 => None,
            _ if config.tls == state.config.tls => self.listeners.tls.clone(),
            _ => Some(tls::server_config(&config.tls).map_err(|why| {
                log::warn!("The TLS settings were not changed: {why}");
                ("tls-port", format!("Unable to update TLS configuration: {why}"))
            })?),
        };
        let changed = [
            (config.port != state.config.port, "port", "Unable to listen on this port. Check server logs."),
            (config.tls.port != state.config.tls.port, "tls-port", "Unable to listen on this port. Check server logs."),
            (config.network.bind != state.config.network.bind, "bind", "Failed to bind to specified addresses."),
        ];
        if let Some(&(_, name, failure)) = changed.iter().find(|change| change.0) {
            let bound = self.listeners.bind_tcp(config).map_err(|why| {
                log::warn!("The listeners were not changed: {why}");
                self.listeners.bind_tcp(&state.config).unwrap_or_else(|why| log::error!("{why}"));
                (name, failure.to_owned())
            });
            let registered = self.listeners.register(registry, LISTENERS);
            registered.unwrap_or_else(|error| log::error!("Cannot watch the listeners: {error}"));
            bound?;
            self.report_listeners(state);
        }
        self.listeners.tls = tls;
        Ok(())
    }

    pub fn report_listeners(&self, state: &State) {
        for (address, is_tls) in self.listeners.addresses() {
            let host = if address.ip().is_unspecified() { "localhost".to_owned() } else { address.ip().to_string() };
            let port = address.port();
            let tls = if is_tls { " --tls" } else { "" };
            log::info!("Ready to accept connections on {address}. Try: redis-cli{tls} -h {host} -p {port}");
            let needs_certificate = is_tls && state.config.tls.auth_clients == "yes";
            if address.ip().is_loopback() || !state.users.is_open_to_all() {
                continue;
            } else if state.config.access.is_protected {
                log::warn!("Other machines are refused on {address} until there is a password: see protected-mode");
            } else if !needs_certificate {
                log::warn!("Anyone who can reach {address} can read and change the data: there is no password");
            }
        }
        let path = &state.config.network.unixsocket;
        if !path.is_empty() {
            log::info!("Ready to accept connections on {path}. Try: redis-cli -s {path}");
        }
    }
}

/// A TLS client is only closed: telling it would take the room that is lacking.
fn turn_away(client: Accepted, stats: &mut Stats) {
    if !client.is_tls {
        let _ = (&client.socket).write(b"-ERR max number of clients reached\r\n");
    }
    stats.rejected_connections += 1;
}
