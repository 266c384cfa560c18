//! What a client has sent and the server has not yet run.

use std::collections::VecDeque;
use std::ops::Range;

use smallvec::SmallVec;

use crate::command::{self, Command};
use crate::resp::{Limits, ProtocolError, Scanner};

/// How many requests are parsed ahead, so that their keys can be prefetched together.
const WINDOW: usize = 16;
/// A buffer that has grown past this is given back when it is empty.
const MAX_IDLE: usize = 256 << 10;

pub type Arguments<'a> = SmallVec<[&'a [u8]; 8]>;

pub struct Parsed {
    pub command: Option<&'static Command>,
    /// Its part of [`Input::places`].
    places: Range<usize>,
    /// Where it ends in the buffer.
    pub end: usize,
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
        self.buffer.extend_from_slice(bytes);
    }

    /// For a primary's stream, which is passed on byte for byte.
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

    pub fn window(&self) -> impl Iterator<Item = &Parsed> {
        self.window.iter()
    }

    #[inline]
    pub fn front(&self) -> Option<&Parsed> {
        self.window.front()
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

    /// Parses the next few requests once the last are done, and says whether it found any.
    pub fn refill(&mut self, limits: Limits) -> bool {
        debug_assert!(self.window.is_empty());
        self.discard_done();
        // The next request may be AUTH, which lifts the limits for those after it.
        let ahead = if limits.is_authenticated { WINDOW } else { 1 };
        while self.window.len() < ahead && self.error.is_none() {
            match self.scanner.next(&mut self.buffer, &mut self.places, limits) {
                Ok(true) => {
                    let (places, end) = (self.complete..self.places.len(), self.scanner.position());
                    let mut request = Parsed { command: None, places, end };
                    request.command = match [0, 1].map(|index| self.argument(&request, index)) {
                        [Some(name), Some(next)] => command::lookup(&[name, next]),
                        [name, _] => command::lookup(name.as_slice()),
                    };
                    self.complete = self.places.len();
                    self.window.push_back(request);
                }
                Ok(false) => break,
                Err(error) => self.error = Some(error),
            }
        }
        self.is_starved = self.window.is_empty();
        !self.is_starved
    }

    fn discard_done(&mut self) {
        self.places.drain(..std::mem::take(&mut self.complete));
        let done = self.first_needed();
        // Moving the rest down only when it is the smaller part keeps the cost of a byte constant.
        if done > 0 && done >= self.buffer.len() / 2 {
            self.buffer.drain(..done);
            self.scanner.shift(done);
            self.kept_from = self.kept_from.map(|from| from - done);
            self.places.iter_mut().for_each(|place| *place = place.start - done..place.end - done);
        }
        if self.memory() > MAX_IDLE {
            self.release_if_empty();
        }
    }

    pub fn release_if_empty(&mut self) {
        if self.buffer.is_empty() && self.places.is_empty() {
            (self.buffer, self.places, self.window) = Default::default();
        }
    }
}
