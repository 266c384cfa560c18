//! The buffers between the event loop and the I/O thread that has a connection's socket.
//!
//! To the loop they behave as a socket that never waits: what it writes counts as sent, and after a read or a write that
//! would block there is an event. So they are bounded as a socket's buffers are.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use parking_lot::Mutex;

use super::mailbox::Mailbox;
use super::worker::Endpoint;
use crate::server::connections::Handle;
use crate::server::stream::{Readiness, Socket, Stream};

/// The thread reads no more while this much waits for the loop.
pub const MAX_INPUT: usize = 128 << 10;
const MAX_OUTPUT: usize = 256 << 10;

pub struct Channel {
    pub handle: Handle,
    pub socket: Arc<Socket>,
    /// Locked during system calls, so the loop never waits for it.
    pub endpoint: Mutex<Endpoint>,
    pub buffers: Mutex<Buffers>,
}

#[derive(Default)]
pub struct Buffers {
    pub input: Vec<u8>,
    /// How the input has ended, after what is in the buffer.
    pub end: Option<io::Result<()>>,
    /// The thread has stopped reading until the loop has taken the input.
    pub is_paused: bool,
    pub output: Vec<u8>,
    /// The bytes of `output`, and those that the thread has taken from it and not written.
    pub unsent: usize,
    /// What [`Stream::has_unsent`] and [`Stream::is_handshaking`] last said.
    pub is_flushing: bool,
    pub is_handshaking: bool,
    pub write_error: Option<ErrorKind>,
    /// The loop waits for an event when the output has made progress.
    pub is_progress_awaited: bool,
    /// The events that the loop has yet to collect.
    pub news: Readiness,
    /// The channel is in its thread's mailbox.
    pub is_listed: bool,
    pub is_closed: bool,
}

/// The loop's end of a channel. Dropping it has the thread write what the socket still takes, and close it.
pub struct Remote {
    channel: Arc<Channel>,
    thread: Arc<Mailbox<Arc<Channel>>>,
    is_tls: bool,
    /// A read has taken the last of the input.
    has_ended: bool,
    max_output: usize,
}

impl Remote {
    /// The thread does nothing until it is given the stream.
    pub fn new(handle: Handle, stream: &Stream, thread: Arc<Mailbox<Arc<Channel>>>) -> Remote {
        let buffers =
            Buffers { is_flushing: stream.has_unsent(), is_handshaking: stream.is_handshaking(), ..Buffers::default() };
        let socket = stream.socket().clone();
        let channel = Arc::new(Channel { handle, socket, endpoint: Mutex::default(), buffers: Mutex::new(buffers) });
        Remote { channel, thread, is_tls: stream.is_tls(), has_ended: false, max_output: MAX_OUTPUT }
    }

    pub fn give(&self, stream: Stream) {
        self.channel.endpoint.lock().begin(stream);
        let mut buffers = self.channel.buffers.lock();
        // The loop may be waiting for an event of the socket's, which it will no longer get.
        buffers.is_progress_awaited = true;
        self.list(&mut buffers);
    }

    /// Returns the stream, unless something is on its way in or out.
    pub fn take_back(&self) -> Option<Stream> {
        let mut endpoint = self.channel.endpoint.try_lock()?;
        let buffers = self.channel.buffers.lock();
        let is_sound = buffers.end.is_none() && buffers.write_error.is_none();
        endpoint.stream.take_if(|_| is_sound && buffers.input.is_empty() && buffers.unsent == 0)
    }

    pub fn lift_limit(&mut self) {
        self.max_output = usize::MAX;
    }

    fn list(&self, buffers: &mut Buffers) {
        if !std::mem::replace(&mut buffers.is_listed, true) {
            self.thread.push(self.channel.clone());
        }
    }

    pub fn socket(&self) -> &Socket {
        &self.channel.socket
    }

    pub fn take_news(&self) -> Readiness {
        std::mem::take(&mut self.channel.buffers.lock().news)
    }

    pub fn is_tls(&self) -> bool {
        self.is_tls
    }

    pub fn is_handshaking(&self) -> bool {
        self.is_tls && self.channel.buffers.lock().is_handshaking
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    /// If it returns true, an event follows when that may have changed.
    pub fn has_unsent(&self) -> bool {
        let mut buffers = self.channel.buffers.lock();
        let has_unsent = buffers.write_error.is_none() && (buffers.unsent > 0 || buffers.is_flushing);
        buffers.is_progress_awaited |= has_unsent;
        has_unsent
    }
}

impl Read for Remote {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let mut buffers = self.channel.buffers.lock();
        let count = target.len().min(buffers.input.len());
        target[..count].copy_from_slice(&buffers.input[..count]);
        buffers.input.drain(..count);
        if std::mem::take(&mut buffers.is_paused) {
            self.list(&mut buffers);
        }
        self.has_ended = buffers.input.is_empty() && buffers.end.is_some();
        match &mut buffers.end {
            _ if count > 0 => Ok(count),
            Some(end) => std::mem::replace(end, Ok(())).map(|()| 0),
            None => Err(ErrorKind::WouldBlock.into()),
        }
    }
}

impl Write for Remote {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut buffers = self.channel.buffers.lock();
        let count = bytes.len().min(self.max_output - buffers.unsent);
        if let Some(error) = buffers.write_error {
            return Err(error.into());
        } else if count == 0 {
            buffers.is_progress_awaited = true;
            return Err(ErrorKind::WouldBlock.into());
        }
        buffers.output.extend_from_slice(&bytes[..count]);
        buffers.unsent += count;
        self.list(&mut buffers);
        Ok(count)
    }

    /// The thread flushes by itself. Its failure is met by the next write, or by a read.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        let mut buffers = self.channel.buffers.lock();
        buffers.is_closed = true;
        self.list(&mut buffers);
    }
}
