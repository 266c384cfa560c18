//! The bytes to and from a peer, over TCP or a Unix socket, with or without TLS. Nothing here waits.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use mio::net::{TcpStream, UnixStream};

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

impl Read for Socket {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        either!(self, socket => socket.read(buffer))
    }
}

impl Write for Socket {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        either!(self, socket => socket.write(bytes))
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        either!(self, socket => socket.write_vectored(parts))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// As with a bare socket, a read that does not fill its buffer has taken all that there is.
pub struct Stream {
    socket: Socket,
    tls: Option<Box<Tls>>,
}

struct Tls {
    /// The server's end or the client's.
    session: rustls::Connection,
    has_ended: bool,
}

impl Stream {
    pub fn new(socket: Socket, tls: Option<rustls::Connection>) -> Stream {
        Stream { socket, tls: tls.map(|session| Box::new(Tls { session, has_ended: false })) }
    }

    pub fn source(&mut self) -> &mut dyn mio::event::Source {
        either!(&mut self.socket, socket => socket)
    }

    #[inline]
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        either!(&self.socket, socket => socket.as_fd())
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
    fn read(&mut self, socket: &mut Socket, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.session.reader().read(&mut buffer[filled..]) {
                Ok(count @ 1..) => filled += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => match self.session.read_tls(socket) {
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
    fn write(&mut self, socket: &mut Socket, bytes: &[u8]) -> io::Result<usize> {
        self.flush(socket)?;
        Some(self.session.writer().write(bytes)?).filter(|&count| count > 0).ok_or(ErrorKind::WouldBlock.into())
    }

    fn flush(&mut self, socket: &mut Socket) -> io::Result<()> {
        while self.session.wants_write() {
            match self.session.write_tls(socket) {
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
            None => self.socket.read(buffer),
            Some(tls) => tls.read(&mut self.socket, buffer),
        }
    }
}

impl Write for Stream {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.tls {
            None => self.socket.write(bytes),
            Some(tls) => tls.write(&mut self.socket, bytes),
        }
    }

    /// Must follow reads too, since a handshake answers what it reads.
    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&mut self.socket))
    }
}

impl Drop for Stream {
    /// Sends the alert that says why, or else notice of an orderly end.
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.session.send_close_notify();
            let _ = tls.flush(&mut self.socket);
        }
    }
}
