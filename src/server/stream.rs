//! The bytes to and from a peer, over TCP or a Unix socket, with or without TLS. Nothing here waits.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use mio::event::Event;
use mio::net::{TcpStream, UnixStream};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
}

/// Evaluates `$body` with `$inner` as whichever socket it is.
macro_rules! either {
    ($socket:expr, $inner:ident => $body:expr) => {
        match $socket {
            Socket::Tcp($inner) => $body,
            Socket::Unix($inner) => $body,
        }
    };
}

/// What a socket's events have said.
#[derive(Clone, Copy, Default)]
pub struct Readiness {
    pub is_readable: bool,
    pub is_writable: bool,
    pub is_hung_up: bool,
}

impl Readiness {
    #[inline]
    pub fn of(event: &Event) -> Readiness {
        Readiness {
            is_readable: event.is_readable(),
            is_writable: event.is_writable() || event.is_write_closed(),
            is_hung_up: event.is_read_closed() || event.is_error(),
        }
    }

    pub fn is_empty(self) -> bool {
        !(self.is_readable || self.is_writable || self.is_hung_up)
    }

    pub fn add(&mut self, other: Readiness) {
        self.is_readable |= other.is_readable;
        self.is_writable |= other.is_writable;
        self.is_hung_up |= other.is_hung_up;
    }
}

impl Socket {
    #[inline]
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        either!(self, socket => socket.as_fd())
    }

    pub fn register(&self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        registry.register(&mut SourceFd(&self.descriptor().as_raw_fd()), token, interest)
    }

    /// Repeats the events that still hold.
    pub fn reregister(&self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        registry.reregister(&mut SourceFd(&self.descriptor().as_raw_fd()), token, interest)
    }

    pub fn deregister(&self, registry: &Registry) -> io::Result<()> {
        registry.deregister(&mut SourceFd(&self.descriptor().as_raw_fd()))
    }
}

impl Read for &Socket {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        either!(*self, socket => (&mut &*socket).read(buffer))
    }
}

impl Write for &Socket {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        either!(*self, socket => (&mut &*socket).write(bytes))
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        either!(*self, socket => (&mut &*socket).write_vectored(parts))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// As with a bare socket, a read that does not fill its buffer has taken all that there is.
pub struct Stream {
    socket: Arc<Socket>,
    tls: Option<Box<Tls>>,
}

struct Tls {
    /// The server's end or the client's.
    session: rustls::Connection,
    has_ended: bool,
}

impl Stream {
    pub fn new(socket: Socket, tls: Option<rustls::Connection>) -> Stream {
        Stream { socket: Arc::new(socket), tls: tls.map(|session| Box::new(Tls { session, has_ended: false })) }
    }

    #[inline]
    pub fn socket(&self) -> &Arc<Socket> {
        &self.socket
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.session.is_handshaking())
    }

    /// Whether the peer has ended its side within TLS, which brings no event from the socket.
    #[inline]
    pub fn has_ended(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.has_ended)
    }

    /// Whether some of what was written has not reached the socket.
    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.session.wants_write() || tls.session.is_handshaking())
    }
}

impl Tls {
    fn read(&mut self, mut socket: &Socket, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.session.reader().read(&mut buffer[filled..]) {
                Ok(count @ 1..) => filled += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => match self.session.read_tls(&mut socket) {
                    Ok(_) => _ = self.session.process_new_packets().map_err(io::Error::other)?,
                    Err(error) if error.kind() == ErrorKind::Interrupted => {}
                    Err(error) if error.kind() == ErrorKind::WouldBlock && filled > 0 => break,
                    // What has been decrypted must not be lost with the connection. The next read finds its end.
                    Err(_) if filled > 0 => {
                        self.has_ended = true;
                        break;
                    }
                    Err(error) => return Err(error),
                },
                _ if self.session.is_handshaking() => return Err(io::Error::other("it left during the TLS handshake")),
                // Many clients close without notice. A request that is cut short is never run, so that is harmless.
                _ => {
                    self.has_ended = true;
                    break;
                }
            }
        }
        Ok(filled)
    }

    /// Takes nothing while earlier records are waiting, so the backlog stays where the output limits see it.
    fn write(&mut self, socket: &Socket, bytes: &[u8]) -> io::Result<usize> {
        self.flush(socket)?;
        Some(self.session.writer().write(bytes)?).filter(|&count| count > 0).ok_or(ErrorKind::WouldBlock.into())
    }

    fn flush(&mut self, mut socket: &Socket) -> io::Result<()> {
        while self.session.wants_write() {
            match self.session.write_tls(&mut socket) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

impl Read for Stream {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.as_ref().read(buffer),
            Some(tls) => tls.read(&self.socket, buffer),
        }
    }
}

impl Write for Stream {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.as_ref().write(bytes),
            Some(tls) => tls.write(&self.socket, bytes),
        }
    }

    /// Must follow reads too, since a handshake answers what it reads.
    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&self.socket))
    }
}

impl Drop for Stream {
    /// Sends the alert that says why, or else notice of an orderly end.
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.session.send_close_notify();
            let _ = tls.flush(&self.socket);
        }
    }
}
