//! What a client has sent and the server has not yet run.

use std::collections::VecDeque;
use std::ops::Range;

use smallvec::SmallVec;

use crate::command::{self, Command};
use crate::resp::{Limits, ProtocolError, Scanner};

/// How many requests are parsed ahead, so that their keys can be prefetched together.
pub const WINDOW: usize = 16;
const MAX_PARSED_AHEAD: usize = 128 << 10;
/// A buffer that has grown past this is given back when it is empty.
const MAX_IDLE: usize = 256 << 10;
/// Once this much of an argument has arrived, room is reserved for all of it, and for as much again of what follows.
const LONG_ARGUMENT: usize = 4 << 20;

pub type Arguments<'a> = SmallVec<[&'a [u8]; 8]>;

pub struct Parsed {
    pub command: Option<&'static Command>,
    /// The request's part of [`Input::places`].
    places: Range<usize>,
    /// Where it ends in the buffer.
    pub end: usize,
    /// The request's keys have been brought into the CPU's cache, and have been looked at for a fetch.
    pub is_prefetched: bool,
    pub is_wanted: bool,
}

impl Parsed {
    /// The number of arguments, the command's name included.
    pub fn len(&self) -> usize {
        self.places.len()
    }
}

#[derive(Default)]
pub struct Input {
    buffer: Vec<u8>,
    scanner: Scanner,
    /// Where the arguments are: first those of the window, then those of a request that is not complete.
    places: Vec<Range<usize>>,
    /// How many of `places` belong to complete requests.
    complete: usize,
    window: VecDeque<Parsed>,
    /// Bytes from here on are kept as they came, until they are taken.
    kept_from: Option<usize>,
    /// The last look found no complete request.
    pub is_starved: bool,
    /// What is wrong with the bytes that follow the window.
    pub error: Option<ProtocolError>,
}

impl Input {
    pub fn append(&mut self, bytes: &[u8]) {
        if self.is_mid_long_argument() && self.buffer.capacity() < self.scanner.announced_end() {
            // Growing by doubling would copy hundreds of megabytes in one turn. Pages take memory only once they are
            // written, and if the addresses cannot be had, the buffer grows as usual.
            let missing = self.scanner.announced_end() - self.buffer.len();
            let _ = self.buffer.try_reserve_exact(missing.saturating_add(LONG_ARGUMENT));
        }
        self.buffer.extend_from_slice(bytes);
    }

    /// Returns true if much of an argument has arrived, but not all.
    #[inline]
    fn is_mid_long_argument(&self) -> bool {
        self.unread() >= LONG_ARGUMENT && self.scanner.announced_end() > self.buffer.len()
    }

    /// Keeps the raw bytes of requests, since a primary's stream is passed on byte for byte.
    pub fn keep_bytes(&mut self) {
        self.kept_from = Some(0);
    }

    /// The bytes since the last call, up to the end of a request that has been run since the last refill.
    pub fn take_bytes(&mut self, end: usize) -> &[u8] {
        &self.buffer[self.kept_from.replace(end).unwrap_or(end)..end]
    }

    /// The bytes that have not been scanned.
    pub fn unread(&self) -> usize {
        self.buffer.len() - self.scanner.position()
    }

    /// The memory that is needed for what has not been run.
    pub fn pending(&self) -> usize {
        self.buffer.len() - self.first_needed() + size_of_val(&self.places[..])
    }

    pub fn memory(&self) -> usize {
        self.buffer.capacity() + self.places.capacity() * size_of::<Range<usize>>()
    }

    fn first_needed(&self) -> usize {
        self.kept_from.or(self.places.first().map(|place| place.start)).unwrap_or(self.scanner.position())
    }

    /// The parsed requests whose numbers are in `range`.
    #[inline]
    pub fn window(&self, range: Range<usize>) -> impl ExactSizeIterator<Item = &Parsed> {
        self.window.range(self.clamp(range))
    }

    #[inline]
    pub fn window_mut(&mut self, range: Range<usize>) -> impl Iterator<Item = &mut Parsed> {
        self.window.range_mut(self.clamp(range))
    }

    #[inline]
    fn clamp(&self, range: Range<usize>) -> Range<usize> {
        range.start.min(self.window.len())..range.end.min(self.window.len())
    }

    #[inline]
    pub fn front(&self) -> Option<&Parsed> {
        self.window.front()
    }

    /// The bytes of the next request's arguments, and of the least framing that they can have.
    pub fn front_size(&self) -> usize {
        let places = self.front().map_or(&[][..], |request| &self.places[request.places.clone()]);
        places.iter().map(|place| place.len() + 6).sum()
    }

    #[inline]
    pub fn pop(&mut self) {
        self.window.pop_front();
    }

    #[inline]
    pub fn argument(&self, request: &Parsed, index: usize) -> Option<&[u8]> {
        self.places[request.places.clone()].get(index).map(|place| &self.buffer[place.clone()])
    }

    #[inline]
    pub fn arguments(&self, request: &Parsed) -> Arguments<'_> {
        self.places[request.places.clone()].iter().map(|place| &self.buffer[place.clone()]).collect()
    }

    /// Parses the next few requests once the last are done, and returns true if it found any.
    pub fn refill(&mut self, limits: Limits) -> bool {
        debug_assert!(self.window.is_empty());
        self.discard_done();
        self.parse(limits, WINDOW);
        self.is_starved = self.window.is_empty();
        !self.is_starved
    }

    /// Parses more of what has arrived, until `count` requests are waiting. Requests that are done are discarded only
    /// once none is waiting, so this stops when they and the waiting ones take many bytes.
    pub fn parse_ahead(&mut self, limits: Limits, count: usize) {
        while self.window.len() < count && self.scanner.position() < self.first_needed() + MAX_PARSED_AHEAD {
            let before = self.window.len();
            self.parse(limits, before + 1);
            if self.window.len() == before {
                return;
            }
        }
    }

    fn parse(&mut self, limits: Limits, count: usize) {
        // The next request may be AUTH, which lifts the limits for those after it.
        let ahead = if limits.is_authenticated { count } else { 1 };
        while self.window.len() < ahead && self.error.is_none() {
            match self.scanner.next(&mut self.buffer, &mut self.places, limits) {
                Ok(true) => {
                    let places = self.complete..self.places.len();
                    let end = self.scanner.position();
                    let mut request = Parsed { command: None, places, end, is_prefetched: false, is_wanted: false };
                    request.command = match [0, 1].map(|index| self.argument(&request, index)) {
                        [Some(name), Some(next)] => command::registry().lookup(&[name, next]),
                        [name, _] => command::registry().lookup(name.as_slice()),
                    };
                    self.complete = self.places.len();
                    self.window.push_back(request);
                }
                Ok(false) => break,
                Err(error) => self.error = Some(error),
            }
        }
    }

    fn discard_done(&mut self) {
        self.places.drain(..std::mem::take(&mut self.complete));
        let done = self.first_needed();
        // Moving the rest down only when it is the smaller part keeps the cost of a byte constant.
        if done > 0 && done >= self.buffer.len() / 2 {
            self.discard_bytes(done);
        }
        if self.memory() > MAX_IDLE {
            self.release_if_empty();
        }
    }

    fn discard_bytes(&mut self, count: usize) {
        self.buffer.drain(..count);
        self.scanner.shift(count);
        self.kept_from = self.kept_from.map(|from| from - count);
        for place in &mut self.places {
            *place = place.start - count..place.end - count;
        }
        for request in &mut self.window {
            request.end -= count;
        }
    }

    /// Frees most of a large buffer that is nearly unused. A buffer is not empty while its client is blocked, or has
    /// sent the start of another request. No request may be running.
    pub fn shrink(&mut self) {
        if self.memory() <= MAX_IDLE || self.is_mid_long_argument() {
            return;
        }
        let done = self.window.front().map_or(self.complete, |request| request.places.start);
        self.places.drain(..done);
        self.complete -= done;
        for request in &mut self.window {
            request.places = request.places.start - done..request.places.end - done;
        }
        if self.pending() < self.memory() / 4 {
            self.discard_bytes(self.first_needed());
            self.buffer.shrink_to_fit();
            self.places.shrink_to_fit();
        }
    }

    pub fn release_if_empty(&mut self) {
        if self.buffer.is_empty() && self.places.is_empty() {
            (self.buffer, self.places, self.window) = Default::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shrinking_keeps_the_requests_that_have_not_been_run() {
        let limits = Limits { max_len: u64::MAX, is_authenticated: true, takes_inline: true };
        let next = |input: &mut Input| {
            assert!(input.front().is_some() || input.refill(limits));
            let words = input.arguments(input.front().unwrap()).join(&b' ');
            input.pop();
            words
        };
        let mut input = Input::default();
        input.append(format!("*2\r\n$4\r\nECHO\r\n${MAX_IDLE}\r\n{}\r\n", "x".repeat(MAX_IDLE)).as_bytes());
        input.append(b"GET parsed\r\n*2\r\n$3\r\nGET\r\n$7\r\npar");
        next(&mut input);
        input.shrink();
        assert!(input.memory() < 1000);
        input.append(b"tial\r\n");
        assert_eq!(next(&mut input), b"GET parsed");
        assert_eq!(next(&mut input), b"GET partial");
    }
}
