//! A connection's stream, whether the event loop or an I/O thread makes its system calls.

use std::io::{self, Read, Write};
use std::os::fd::BorrowedFd;

use super::channel::Remote;
use crate::server::stream::{Socket, Stream};

pub enum Transport {
    Direct(Stream),
    Threaded(Remote),
}

/// Evaluates `$body` with `$inner` as whichever end the loop has.
macro_rules! either {
    ($transport:expr, $inner:ident => $body:expr) => {
        match $transport {
            Transport::Direct($inner) => $body,
            Transport::Threaded($inner) => $body,
        }
    };
}

impl Transport {
    #[inline]
    pub fn socket(&self) -> &Socket {
        either!(self, end => end.socket())
    }

    #[inline]
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.socket().descriptor()
    }

    pub fn is_tls(&self) -> bool {
        either!(self, end => end.is_tls())
    }

    pub fn is_handshaking(&self) -> bool {
        either!(self, end => end.is_handshaking())
    }

    /// Whether the next read finds the end of the input, with no event to announce it.
    #[inline]
    pub fn has_ended(&self) -> bool {
        either!(self, end => end.has_ended())
    }

    /// Whether some of what was written has not reached the socket.
    pub fn has_unsent(&self) -> bool {
        either!(self, end => end.has_unsent())
    }
}

impl Read for Transport {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        either!(self, end => end.read(buffer))
    }
}

impl Write for Transport {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        either!(self, end => end.write(bytes))
    }

    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        either!(self, end => end.flush())
    }
}
