//! An I/O thread: it waits for the events of its sockets, and moves bytes between them and their channels.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Acquire;
use std::time::Duration;

use mio::{Events, Poll, Token};
use slab::Slab;

use super::channel::{Buffers, Channel, MAX_INPUT};
use super::mailbox::Mailbox;
use crate::server::connections::{Handle, INTEREST};
use crate::server::stream::{Readiness, Stream};

pub const WAKER: Token = Token(usize::MAX);
/// The loop hears of these many sockets at a time, and runs their requests while the next are read.
const EVENTS_PER_TURN: usize = 128;

/// The thread's end of a channel.
#[derive(Default)]
pub struct Endpoint {
    pub stream: Option<Stream>,
    token: Option<Token>,
    /// The output that has been taken from the channel, and how much of it has been written.
    outgoing: Vec<u8>,
    written: usize,
    is_readable: bool,
    is_hung_up: bool,
}

pub struct Worker {
    pub poll: Poll,
    pub requests: Arc<Mailbox<Arc<Channel>>>,
    pub news: Arc<Mailbox<Handle>>,
    pub must_stop: Arc<AtomicBool>,
}

impl Worker {
    pub fn run(mut self) {
        let mut channels = Slab::new();
        let mut events = Events::with_capacity(EVENTS_PER_TURN);
        let mut requests = Vec::new();
        let mut scratch = vec![0; 64 << 10];
        loop {
            // Whatever was sent before the order to stop is in the mailbox by now.
            let is_last = self.must_stop.load(Acquire);
            let timeout = (is_last || !self.requests.fall_asleep()).then_some(Duration::ZERO);
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != ErrorKind::Interrupted => {
                    log::error!("An I/O thread cannot wait for its sockets: {error}");
                    std::thread::sleep(Duration::from_secs(1));
                }
                _ => {}
            }
            self.requests.take(&mut requests);
            // Tokens are used again, so events come before any channel leaves or joins.
            for event in &events {
                if let Some(channel) = channels.get(event.token().0) {
                    self.serve(Arc::as_ref(channel), Readiness::of(event), &mut scratch);
                }
            }
            self.news.notify();
            for channel in requests.drain(..) {
                self.answer(&mut channels, channel, &mut scratch);
            }
            self.news.notify();
            if is_last {
                return;
            }
        }
    }

    /// Does what the loop has listed a channel for.
    fn answer(&self, channels: &mut Slab<Arc<Channel>>, channel: Arc<Channel>, scratch: &mut [u8]) {
        let is_closed = {
            let mut buffers = channel.buffers.lock();
            buffers.is_listed = false;
            buffers.is_closed
        };
        self.serve(&channel, Readiness::default(), scratch);
        let mut endpoint = channel.endpoint.lock();
        if is_closed {
            endpoint.stream = None;
            if let Some(token) = endpoint.token.take() {
                let _ = channel.socket.deregister(self.poll.registry());
                channels.remove(token.0);
            }
        } else if endpoint.token.is_none() {
            let token = *endpoint.token.insert(Token(channels.insert(channel.clone())));
            if let Err(error) = channel.socket.register(self.poll.registry(), token, INTEREST) {
                let mut buffers = channel.buffers.lock();
                buffers.write_error = Some(error.kind());
                buffers.end = Some(Err(error));
                self.tell(&channel, &mut buffers, Readiness { is_readable: true, is_writable: true, is_hung_up: true });
            }
        }
    }

    fn serve(&self, channel: &Channel, event: Readiness, scratch: &mut [u8]) {
        let mut endpoint = channel.endpoint.lock();
        let Some(mut stream) = endpoint.stream.take() else { return };
        endpoint.is_hung_up |= event.is_hung_up;
        endpoint.is_readable |= event.is_readable || event.is_hung_up;
        let has_read = endpoint.read(&mut stream, channel, scratch);
        let written = endpoint.write(&mut stream, channel);

        let mut buffers = channel.buffers.lock();
        let was_flushing = std::mem::replace(&mut buffers.is_flushing, stream.has_unsent());
        buffers.is_handshaking = stream.is_handshaking();
        let has_progressed = match written {
            Ok(count) => count > 0 || was_flushing != buffers.is_flushing || event.is_writable && buffers.unsent == 0,
            Err(error) => buffers.write_error.replace(error.kind()).is_none(),
        };
        let is_writable = has_progressed && std::mem::take(&mut buffers.is_progress_awaited);
        self.tell(
            channel,
            &mut buffers,
            Readiness { is_readable: has_read, is_writable, is_hung_up: event.is_hung_up },
        );
        endpoint.stream = Some(stream);
    }

    fn tell(&self, channel: &Channel, buffers: &mut Buffers, news: Readiness) {
        if buffers.news.is_empty() && !news.is_empty() {
            self.news.push(channel.handle);
        }
        buffers.news.add(news);
    }
}

impl Endpoint {
    pub fn begin(&mut self, stream: Stream) {
        self.stream = Some(stream);
        // TLS may hold input that has left the socket.
        self.is_readable = true;
    }

    /// Returns true if the channel has got more input, or its end.
    fn read(&mut self, stream: &mut Stream, channel: &Channel, scratch: &mut [u8]) -> bool {
        let mut total = 0;
        let mut has_ended = false;
        while self.is_readable {
            {
                let mut buffers = channel.buffers.lock();
                if buffers.end.is_some() || buffers.is_closed {
                    break;
                } else if buffers.input.len() >= MAX_INPUT || total >= MAX_INPUT {
                    // The loop reads after each event, even if it has taken the input already, and so ends the pause.
                    buffers.is_paused = true;
                    break;
                }
            }
            match stream.read(scratch) {
                Ok(count @ 1..) => {
                    channel.buffers.lock().input.extend_from_slice(&scratch[..count]);
                    total += count;
                    // After a short read the socket is empty, and a new event will come. Its end brings none.
                    self.is_readable = count == scratch.len() || self.is_hung_up || stream.has_ended();
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.is_readable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                end => {
                    channel.buffers.lock().end = Some(end.map(drop));
                    has_ended = true;
                }
            }
        }
        total > 0 || has_ended
    }

    /// Writes as much as the socket takes, and returns how much that was.
    fn write(&mut self, stream: &mut Stream, channel: &Channel) -> io::Result<usize> {
        let mut total = 0;
        let mut count = 0;
        loop {
            let mut buffers = channel.buffers.lock();
            buffers.unsent -= count;
            if self.written == self.outgoing.len() {
                self.written = 0;
                self.outgoing.clear();
                std::mem::swap(&mut self.outgoing, &mut buffers.output);
            }
            if self.outgoing.is_empty() || buffers.write_error.is_some() {
                break;
            }
            drop(buffers);
            count = match stream.write(&self.outgoing[self.written..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => 0,
                written => written?,
            };
            self.written += count;
            total += count;
        }
        match stream.flush() {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(total),
        }
    }
}
