//! The listening sockets.

use std::io;
use std::net::SocketAddr;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry, Token};
use socket2::{Domain, Socket, Type};

use super::Error;
use crate::config::Config;

const BACKLOG: i32 = 4096;

pub struct Listeners(Vec<(TcpListener, SocketAddr)>);

fn listen(address: SocketAddr) -> io::Result<(TcpListener, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let listener = TcpListener::from_std(socket.into());
    listener.local_addr().map(|address| (listener, address))
}

impl Listeners {
    /// If the port is 0, `config` is given the one that the system has chosen.
    pub fn bind(config: &mut Config) -> Result<Listeners, Error> {
        let mut listeners = Vec::new();
        for (index, &(ip, is_optional)) in config.bind.iter().enumerate() {
            let (address, is_last_chance) =
                (SocketAddr::new(ip, config.port), listeners.is_empty() && index + 1 == config.bind.len());
            match listen(address) {
                Ok(listener) => {
                    config.port = listener.1.port();
                    listeners.push(listener);
                }
                Err(error) if is_optional && !is_last_chance && error.kind() != io::ErrorKind::AddrInUse => {
                    log::info!("Not listening on {address}: {error}");
                }
                Err(error) => return Err(Error::Listen(address, error)),
            }
        }
        Ok(Listeners(listeners))
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.0.iter().map(|listener| listener.1).collect()
    }

    pub fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        self.0.iter_mut().try_for_each(|listener| registry.register(&mut listener.0, token, Interest::READABLE))
    }

    /// The next waiting connection and its peer, if there is one.
    pub fn accept(&self) -> io::Result<Option<(TcpStream, SocketAddr)>> {
        for (listener, _) in &self.0 {
            loop {
                match listener.accept() {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Err(error)
                        if matches!(error.kind(), io::ErrorKind::ConnectionAborted | io::ErrorKind::Interrupted) => {}
                    accepted => return accepted.map(Some),
                }
            }
        }
        Ok(None)
    }
}
