//! The listening sockets.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use mio::net::{TcpListener, UnixListener, UnixStream};
use mio::{Interest, Registry, Token};
use socket2::{Domain, SockAddr, Type};

use super::stream::Socket;
use crate::config::{Config, NetworkConfig};
use crate::state::Endpoint;

/// One would do, were it not that another thread may take a descriptor in the moment that it is free.
const SPARE_DESCRIPTORS: usize = 4;

#[derive(Default)]
pub struct Listeners {
    tcp: Vec<Tcp>,
    unix: Option<Unix>,
    /// What new connections to the TLS port start from.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// Given up for a moment when there is no other descriptor, so that a client can be told.
    pub spares: Vec<File>,
}

struct Tcp {
    listener: TcpListener,
    address: SocketAddr,
    is_tls: bool,
}

struct Unix {
    listener: UnixListener,
    path: Arc<Path>,
}

pub struct Accepted {
    pub socket: Socket,
    pub peer: Endpoint,
    pub is_tls: bool,
}

fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    match host {
        "*" => Ok(SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), port)),
        "::*" => Ok(SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), port)),
        _ => (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable.into()),
    }
}

fn listen(address: SocketAddr, backlog: i32) -> io::Result<TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(TcpListener::from_std(socket.into()))
}

impl Unix {
    fn listen(config: &NetworkConfig) -> io::Result<Unix> {
        let path = Path::new(&config.unixsocket);
        // Only a socket that a dead server has left behind is replaced.
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => return Err(io::Error::other("another file has that name")),
            Ok(_) if UnixStream::connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused) => {
                fs::remove_file(path)?;
            }
            _ => {}
        }
        let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.bind(&SockAddr::unix(path)?)?;
        // Nobody can connect before `listen`, so the mode holds from the first client on.
        if config.unixsocketperm != 0 {
            fs::set_permissions(path, Permissions::from_mode(config.unixsocketperm))?;
        }
        socket.listen(config.backlog)?;
        Ok(Unix { listener: UnixListener::from_std(std::os::fd::OwnedFd::from(socket).into()), path: path.into() })
    }
}

impl Drop for Unix {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Listeners {
    pub fn open(config: &Config, tls: Option<Arc<rustls::ServerConfig>>) -> Result<Listeners, String> {
        let mut listeners = Listeners { tls, ..Listeners::default() };
        listeners.keep_spares();
        listeners.bind_tcp(config)?;
        if !config.network.unixsocket.is_empty() {
            let failed = |error| format!("cannot listen on {}: {error}", config.network.unixsocket);
            listeners.unix = Some(Unix::listen(&config.network).map_err(failed)?);
        } else if listeners.tcp.is_empty() {
            return Err(
                "there is nowhere to listen. Set port or tls-port, with an address in bind, or unixsocket".into()
            );
        }
        Ok(listeners)
    }

    pub fn keep_spares(&mut self) {
        let missing = SPARE_DESCRIPTORS - self.spares.len();
        self.spares.extend((0..missing).map_while(|_| File::open("/dev/null").ok()));
    }

    /// Makes the TCP listeners those that `config` asks for. One that is still wanted stays open throughout.
    pub fn bind_tcp(&mut self, config: &Config) -> Result<(), String> {
        let mut wanted = Vec::new();
        for (port, is_tls) in [(config.port, false), (config.tls.port, true)].into_iter().filter(|port| port.0 != 0) {
            for word in &config.network.bind {
                let (host, is_optional) = word.strip_prefix('-').map_or((&word[..], false), |host| (host, true));
                match resolve(host, port) {
                    Ok(address) => wanted.push((address, is_tls, is_optional)),
                    Err(error) if is_optional => log::info!("Not listening on {host}: {error}"),
                    Err(error) => return Err(format!("cannot listen on {host}: {error}")),
                }
            }
        }
        self.tcp.retain(|open| wanted.iter().any(|&(address, is_tls, _)| open.is(address, is_tls)));
        for (address, is_tls, is_optional) in wanted {
            if self.tcp.iter().any(|open| open.is(address, is_tls)) {
                continue;
            }
            match listen(address, config.network.backlog) {
                Ok(listener) => self.tcp.push(Tcp { listener, address, is_tls }),
                Err(error)
                    if is_optional && !matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied) =>
                {
                    log::info!("Not listening on {address}: {error}");
                }
                Err(error) => return Err(format!("cannot listen on {address}: {error}")),
            }
        }
        Ok(())
    }

    /// Each address, and whether it speaks TLS.
    pub fn addresses(&self) -> impl Iterator<Item = (SocketAddr, bool)> {
        self.tcp.iter().map(|open| (open.address, open.is_tls))
    }

    /// Registering again repeats the event of a listener that still has connections waiting.
    pub fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        let register = |source: &mut dyn mio::event::Source| {
            let _ = registry.deregister(source);
            registry.register(source, token, Interest::READABLE)
        };
        self.tcp.iter_mut().try_for_each(|open| register(&mut open.listener))?;
        self.unix.iter_mut().try_for_each(|open| register(&mut open.listener))
    }

    /// The next waiting connection, if there is one.
    pub fn accept(&mut self) -> io::Result<Option<Accepted>> {
        if let Some(open) = &self.unix
            && let Some((socket, _)) = next(|| open.listener.accept())?
        {
            let peer = Endpoint::Unix(open.path.clone());
            return Ok(Some(Accepted { socket: Socket::Unix(socket), peer, is_tls: false }));
        }
        for open in &self.tcp {
            if let Some((socket, peer)) = next(|| open.listener.accept())? {
                return Ok(Some(Accepted {
                    socket: Socket::Tcp(socket),
                    peer: Endpoint::Tcp(peer),
                    is_tls: open.is_tls,
                }));
            }
        }
        Ok(None)
    }
}

impl Tcp {
    fn is(&self, address: SocketAddr, is_tls: bool) -> bool {
        (self.address, self.is_tls) == (address, is_tls)
    }
}

fn next<T>(accept: impl Fn() -> io::Result<T>) -> io::Result<Option<T>> {
    loop {
        match accept() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
            accepted => return accepted.map(Some),
        }
    }
}
