//! One try to reach the primary. A thread makes it, since it waits for names, for the network and for a whole snapshot.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, TryRecvError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use socket2::{Domain, Type};

use crate::config::{Address, Config};
use crate::replication::handshake::{self, Plan, PsyncReply};
use crate::replication::{Phase, Progress, Upstream};
use crate::server::connections::INTEREST;
use crate::server::stream::{Socket, Stream};
use crate::server::tls;
use crate::state::Endpoint;
use crate::store::Waker;

const BUFFER: usize = 256 << 10;
/// How soon the thread notices that it has been called off.
const ATTENTION: Duration = Duration::from_millis(50);
const MAX_CONNECT_TIME: Duration = Duration::from_secs(10);

pub struct Arrival {
    pub stream: Stream,
    /// The start of the stream of writes, which has been read already.
    pub rest: Vec<u8>,
    /// The primary's, and this server's.
    pub ends: [Endpoint; 2],
    pub psync_reply: PsyncReply,
}

pub struct Dial {
    outcome: Receiver<Result<Arrival, String>>,
    thread: Option<JoinHandle<()>>,
    progress: Arc<Mutex<Progress>>,
    began: Instant,
}

impl Dial {
    pub fn start(upstream: &Upstream, plan: Plan, waker: Waker) -> Dial {
        let (sender, outcome) = mpsc::channel();
        let address = upstream.address.clone();
        let progress = upstream.progress.clone();
        progress.lock().phase = Phase::Connecting;
        let run = move || {
            if sender.send(reach(&address, &plan, &progress)).is_ok() {
                waker();
            }
        };
        let thread = std::thread::Builder::new().name("dial".into()).spawn(run).ok();
        Dial { outcome, thread, progress: upstream.progress.clone(), began: Instant::now() }
    }

    /// What has come of it and how long that has taken, once it has ended.
    pub fn outcome(&self) -> Option<(Result<Arrival, String>, Duration)> {
        match self.outcome.try_recv() {
            Err(TryRecvError::Empty) => None,
            ended => Some((ended.unwrap_or_else(|_| Err("its thread could not run".into())), self.began.elapsed())),
        }
    }

    /// Calls it off, and waits if it has files to delete.
    pub fn stop(self) {
        self.progress.lock().is_cancelled = true;
        let is_loading = self.progress.lock().phase == Phase::Loading;
        if let Some(thread) = self.thread.filter(|_| is_loading) {
            let _ = thread.join();
        }
    }
}

fn reach(address: &Address, plan: &Plan, progress: &Mutex<Progress>) -> Result<Arrival, String> {
    let timeout = Duration::from_secs(plan.config.replication.timeout);
    let tls = plan.config.tls.is_for_replication.then(|| start_tls(address, &plan.config)).transpose()?;
    let open = || {
        let socket = connect(address, plan.config.replication.source.parse().ok(), timeout.min(MAX_CONNECT_TIME))?;
        let ends = [socket.peer_addr()?, socket.local_addr()?].map(Endpoint::Tcp);
        let stream = Stream::new(Socket::Tcp(socket), tls);
        let poll = Poll::new()?;
        stream.socket().register(poll.registry(), Token(0), INTEREST)?;
        io::Result::Ok((Line { stream, poll, timeout, progress }, ends))
    };
    let (line, ends) = open().map_err(|error| format!("cannot connect: {error}"))?;
    progress.lock().phase = Phase::Greeting;
    let mut line = BufReader::with_capacity(BUFFER, line);
    let psync_reply = handshake::shake(&mut line, plan, progress)?;
    let rest = line.buffer().to_vec();
    let Line { stream, poll, .. } = line.into_inner();
    stream.socket().deregister(poll.registry()).map_err(|error| error.to_string())?;
    Ok(Arrival { stream, rest, ends, psync_reply })
}

fn start_tls(address: &Address, config: &Config) -> Result<rustls::Connection, String> {
    // The name only goes into the greeting, and an address never does.
    let name = ServerName::try_from(address.host.clone()).unwrap_or(IpAddr::from([0; 4]).into());
    let session = rustls::ClientConnection::new(tls::client_config(&config.tls)?, name);
    session.map(Into::into).map_err(|error| format!("cannot start TLS: {error}"))
}

fn connect(address: &Address, source: Option<IpAddr>, timeout: Duration) -> io::Result<mio::net::TcpStream> {
    let connect_to = |target: SocketAddr| {
        let socket = socket2::Socket::new(Domain::for_address(target), Type::STREAM, None)?;
        source.map_or(Ok(()), |source| socket.bind(&SocketAddr::new(source, 0).into()))?;
        socket.connect_timeout(&target.into(), timeout)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_nonblocking(true)?;
        Ok(mio::net::TcpStream::from_std(socket.into()))
    };
    let mut targets: Vec<_> = (address.host.as_str(), address.port).to_socket_addrs()?.collect();
    targets.sort_by_key(SocketAddr::is_ipv6);
    let mut connected = Err(ErrorKind::AddrNotAvailable.into());
    for target in targets {
        connected = connected.or_else(|_| connect_to(target));
    }
    connected
}

/// A stream that waits, until the timeout or until it is called off.
struct Line<'a> {
    stream: Stream,
    poll: Poll,
    timeout: Duration,
    progress: &'a Mutex<Progress>,
}

impl Line<'_> {
    fn wait_for<T>(&mut self, mut step: impl FnMut(&mut Stream) -> io::Result<T>) -> io::Result<T> {
        let began = Instant::now();
        let is_early = |error: &io::Error| error.kind() == ErrorKind::WouldBlock;
        while began.elapsed() < self.timeout {
            if self.progress.lock().is_cancelled {
                return Err(io::Error::other("it has been called off"));
            }
            match step(&mut self.stream) {
                Err(error) if is_early(&error) || error.kind() == ErrorKind::Interrupted => {}
                done => return done.map_err(|error| io::Error::other(tls::explain(&error))),
            }
            // A TLS handshake answers what it reads.
            self.stream.flush().or_else(|error| if is_early(&error) { Ok(()) } else { Err(error) })?;
            let _ = self.poll.poll(&mut Events::with_capacity(1), Some(ATTENTION));
        }
        Err(io::Error::other("it has been silent for longer than repl-timeout"))
    }
}

impl Read for Line<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.wait_for(|stream| stream.read(buffer))?;
        let progress = &mut *self.progress.lock();
        progress.read += count as u64;
        progress.last_read = Some(Instant::now());
        Ok(count)
    }
}

impl Write for Line<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.wait_for(|stream| stream.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.wait_for(Stream::flush)
    }
}
