//! What a client is going to be sent.
//!
//! No reply leaves before every write that it could have seen is acknowledged, so the end of the output may be held.

use std::collections::VecDeque;
use std::io::{self, Write};

use crate::resp::Reply;
use crate::store::Seq;

/// A buffer that has grown past this is given back when it is empty.
const MAX_IDLE: usize = 256 << 10;

/// The output from `start` on waits for the acknowledgement of `until`.
struct Hold {
    start: usize,
    until: Seq,
    /// How many replies lie between `start` and the next hold.
    replies: usize,
}

/// The store's progress at the moment when some output was made.
#[derive(Clone, Copy, Default)]
pub struct Dependency {
    pub needs: Seq,
    pub acknowledged: Seq,
    /// Everything after this is in one batch.
    pub submitted: Seq,
}

#[derive(Default)]
pub struct Output {
    pub reply: Reply,
    sent: usize,
    holds: VecDeque<Hold>,
}

impl Output {
    #[inline]
    pub fn end(&self) -> usize {
        self.reply.bytes.len()
    }

    #[inline]
    pub fn unsent(&self) -> usize {
        self.end() - self.sent
    }

    pub fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Notes what the output from `start` on depends on. It is one reply, or else pushed messages.
    #[inline]
    pub fn seal(&mut self, start: usize, is_reply: bool, on: Dependency) {
        let replies = usize::from(is_reply && self.end() > start);
        match self.holds.back_mut() {
            Some(last) if on.needs <= last.until || last.until > on.submitted => {
                last.until = last.until.max(on.needs);
                last.replies += replies;
            }
            _ if on.needs > on.acknowledged => self.holds.push_back(Hold { start, until: on.needs, replies }),
            _ => {}
        }
    }

    pub fn release(&mut self, acknowledged: Seq) {
        while self.holds.pop_front_if(|hold| hold.until <= acknowledged).is_some() {}
    }

    /// Removes and returns the last `len` bytes, which must be messages. `None` if some of them have been sent.
    pub fn take_back(&mut self, len: usize) -> Option<Vec<u8>> {
        let start = self.end().checked_sub(len).filter(|&start| start >= self.sent)?;
        while self.holds.pop_back_if(|hold| hold.start >= start && hold.replies == 0).is_some() {}
        Some(self.reply.bytes.split_off(start))
    }

    /// Replaces each held reply with an error, since what it depends on has been taken back.
    pub fn fail_held(&mut self, error: &str) {
        self.reply.bytes.truncate(self.holds.front().map_or(self.end(), |hold| hold.start));
        for _ in self.holds.drain(..).flat_map(|hold| 0..hold.replies) {
            self.reply.error(error);
        }
    }

    /// Writes as much as is not held and the socket takes. Returns the bytes written.
    pub fn send(&mut self, socket: &mut impl Write) -> io::Result<usize> {
        let sendable = &self.reply.bytes[self.sent..self.holds.front().map_or(self.end(), |hold| hold.start)];
        let mut written = 0;
        let mut is_full = false;
        while written < sendable.len() && !is_full {
            match socket.write(&sendable[written..]) {
                Ok(count) => written += count,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => is_full = true,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        socket.flush().or_else(|error| if error.kind() == io::ErrorKind::WouldBlock { Ok(()) } else { Err(error) })?;
        self.sent += written;
        if self.sent >= self.end() / 2 {
            self.discard_sent();
        }
        if self.reply.bytes.capacity() > MAX_IDLE {
            self.release_if_empty();
        }
        Ok(written)
    }

    fn discard_sent(&mut self) {
        self.reply.bytes.drain(..self.sent);
        for hold in &mut self.holds {
            hold.start -= self.sent;
        }
        self.sent = 0;
    }

    /// Frees most of a large buffer that is nearly unused. The buffer of a client that is always a little behind is
    /// never empty.
    pub fn shrink(&mut self) {
        let capacity = self.reply.bytes.capacity();
        if capacity > MAX_IDLE && self.unsent() < capacity / 4 {
            self.discard_sent();
            self.reply.bytes.shrink_to_fit();
        }
    }

    pub fn release_if_empty(&mut self) {
        if self.end() == 0 {
            self.reply.bytes = Vec::new();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_leave_in_order_as_their_writes_are_acknowledged() {
        let mut output = Output::default();
        let mut socket = Vec::new();
        for (text, needs, submitted) in [("a", 0, 0), ("b", 1, 0), ("c", 0, 0), ("d", 3, 2), ("e", 4, 2)] {
            let start = output.end();
            output.reply.status(text);
            output.seal(start, true, Dependency { needs: Seq(needs), acknowledged: Seq(0), submitted: Seq(submitted) });
        }
        output.send(&mut socket).unwrap();
        assert_eq!(socket, b"+a\r\n");
        output.release(Seq(2));
        output.fail_held("lost");
        output.send(&mut socket).unwrap();
        assert_eq!(socket, b"+a\r\n+b\r\n+c\r\n-lost\r\n-lost\r\n");
    }

    #[test]
    fn shrinking_keeps_a_held_reply() {
        let mut output = Output::default();
        output.reply.bulk(vec![0; MAX_IDLE]);
        let start = output.end();
        output.reply.ok();
        output.seal(start, true, Dependency { needs: Seq(1), ..Dependency::default() });
        output.send(&mut io::sink()).unwrap();
        output.shrink();
        assert!(output.reply.bytes.capacity() < 1000);
        let mut socket = Vec::new();
        output.release(Seq(1));
        output.send(&mut socket).unwrap();
        assert_eq!(socket, b"+OK\r\n");
    }
}
