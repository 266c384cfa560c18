//! MIGRATE's connections to other servers, which are kept for a while in case more keys follow.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

const MAX_LINKS: usize = 64;
const IDLE_TIME: Duration = Duration::from_secs(10);
/// The replies that are expected are one short line each.
const MAX_REPLY: u64 = 4096;

#[derive(Clone, PartialEq, Eq)]
pub struct Peer {
    pub host: String,
    pub port: u16,
    /// AUTH's arguments. A connection that has been logged in serves only those who give the same.
    pub credentials: Vec<Vec<u8>>,
}

pub struct MigrateLink {
    peer: Peer,
    socket: BufReader<TcpStream>,
    last_used: Instant,
}

#[derive(Default)]
pub struct MigrateLinks(Vec<MigrateLink>);

impl MigrateLinks {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn close_idle(&mut self) {
        self.0.retain(|link| link.last_used.elapsed() < IDLE_TIME);
    }

    /// `timeout` bounds each wait.
    pub fn take(&mut self, peer: &Peer, timeout: Duration) -> io::Result<MigrateLink> {
        let kept = self.0.iter().position(|link| link.peer == *peer).map(|at| self.0.remove(at));
        let link = kept.filter(MigrateLink::is_sound).map_or_else(|| MigrateLink::connect(peer, timeout), Ok)?;
        link.socket.get_ref().set_read_timeout(Some(timeout))?;
        link.socket.get_ref().set_write_timeout(Some(timeout))?;
        Ok(link)
    }

    /// Every request must have had its reply.
    pub fn keep(&mut self, link: MigrateLink) {
        if self.0.len() == MAX_LINKS {
            self.0.remove(0);
        }
        self.0.push(MigrateLink { last_used: Instant::now(), ..link });
    }
}

impl MigrateLink {
    fn connect(peer: &Peer, timeout: Duration) -> io::Result<MigrateLink> {
        let mut addresses = (peer.host.as_str(), peer.port).to_socket_addrs()?;
        let socket = addresses.find_map(|address| TcpStream::connect_timeout(&address, timeout).ok());
        let socket = socket.ok_or(ErrorKind::NotConnected)?;
        socket.set_nodelay(true)?;
        Ok(MigrateLink { peer: peer.clone(), socket: BufReader::new(socket), last_used: Instant::now() })
    }

    /// Returns true if the peer has neither closed the connection nor sent anything unasked.
    fn is_sound(&self) -> bool {
        let socket = self.socket.get_ref();
        let peeked = socket.set_nonblocking(true).and_then(|()| socket.peek(&mut [0]));
        let is_silent = peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        is_silent && self.socket.buffer().is_empty() && socket.set_nonblocking(false).is_ok()
    }

    pub fn send(&mut self, requests: &[u8]) -> io::Result<()> {
        self.socket.get_mut().write_all(requests)
    }

    /// Reads `+OK` or the text of an error. Anything else is no answer, so no key is deleted on its word.
    pub fn receive(&mut self) -> io::Result<Result<(), String>> {
        let mut line = Vec::new();
        self.socket.by_ref().take(MAX_REPLY).read_until(b'\n', &mut line)?;
        match line.strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(Ok(())),
            Some([b'-', text @ ..]) => Ok(Err(String::from_utf8_lossy(text).into_owned())),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }
}
