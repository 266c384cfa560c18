//! Finds requests in a stream of bytes.
//!
//! The scanner copies nothing, resumes where it stopped however the stream is fragmented, and allocates nothing for a
//! length that has only been announced.

use std::ops::Range;

use super::inline;
use crate::number::parse_int;

/// The longest inline request, and the longest line that announces a length.
const MAX_LINE: usize = 64 << 10;
const MAX_ARGUMENTS: i64 = i32::MAX as i64;
/// The most arguments that an unauthenticated client may send: enough for AUTH and HELLO.
const UNAUTHENTICATED_ARGUMENTS: i64 = 10;
const UNAUTHENTICATED_LEN: i64 = 16 << 10;

#[derive(Clone, Copy)]
pub struct Limits {
    /// The longest argument.
    pub max_len: u64,
    /// Whether the client has authenticated. If not, only small requests are accepted.
    pub is_authenticated: bool,
    /// Whether inline requests are accepted. If not, the buffer is never changed. Empty lines are skipped either way.
    pub takes_inline: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArgumentCount,
    #[error("invalid bulk length")]
    ArgumentLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("too big inline request")]
    LongInline,
    #[error("too big mbulk count string")]
    LongCount,
    #[error("too big bulk count string")]
    LongLength,
    #[error("unbalanced quotes in request")]
    Quotes,
    #[error("expected '*', got '{}'", .0.escape_ascii())]
    NotArray(u8),
}

#[derive(Default)]
pub struct Scanner {
    /// Everything before this has been scanned.
    position: usize,
    /// How far past `position` it is known that the line does not end.
    searched: usize,
    /// How many arguments of the current request are still to be scanned.
    missing: usize,
    /// How far past `position` the argument that has begun to arrive reaches.
    announced: usize,
}

type Scanned<T> = Result<Option<T>, ProtocolError>;

impl Scanner {
    pub fn position(&self) -> usize {
        self.position
    }

    /// Where the argument that has begun to arrive is going to end.
    pub fn announced_end(&self) -> usize {
        self.position.saturating_add(self.announced)
    }

    /// Records that `count` bytes have been taken off the front of the buffer.
    pub fn shift(&mut self, count: usize) {
        self.position -= count;
    }

    /// Adds the byte ranges of arguments to `arguments`, and returns true if a request is now complete. An inline
    /// request is unquoted in place.
    pub fn next(
        &mut self,
        buffer: &mut [u8],
        arguments: &mut Vec<Range<usize>>,
        Limits { max_len, is_authenticated, takes_inline }: Limits,
    ) -> Result<bool, ProtocolError> {
        while self.missing == 0 {
            match buffer.get(self.position) {
                None => return Ok(false),
                Some(b'*') => {
                    let Some((count, end)) = self.number(buffer, ProtocolError::LongCount)? else { return Ok(false) };
                    let count = count.filter(|&count| count <= MAX_ARGUMENTS).ok_or(ProtocolError::ArgumentCount)?;
                    if !is_authenticated && count > UNAUTHENTICATED_ARGUMENTS {
                        return Err(ProtocolError::UnauthenticatedCount);
                    }
                    self.missing = count.max(0) as usize;
                    self.position = end;
                }
                Some(b'\r' | b'\n') if !takes_inline => self.position += 1,
                Some(&other) if !takes_inline => return Err(ProtocolError::NotArray(other)),
                Some(_) => match self.inline(buffer, arguments)? {
                    Some(0) => {}
                    words => return Ok(words.is_some()),
                },
            }
        }
        while self.missing > 0 {
            let Some((len, start)) = self.number(buffer, ProtocolError::LongLength)? else { return Ok(false) };
            if buffer[self.position] != b'$' {
                return Err(ProtocolError::NotBulk(buffer[self.position]));
            }
            let len = len.filter(|&len| len >= 0 && len as u64 <= max_len).ok_or(ProtocolError::ArgumentLength)?;
            if !is_authenticated && len > UNAUTHENTICATED_LEN {
                return Err(ProtocolError::UnauthenticatedLength);
            }
            let end = start.saturating_add(len as usize);
            if buffer.len() < end.saturating_add(2) {
                self.announced = end.saturating_add(2) - self.position;
                return Ok(false);
            }
            arguments.push(start..end);
            self.announced = 0;
            self.missing -= 1;
            self.position = end + 2;
        }
        Ok(true)
    }

    /// The number on the line at `position`, after its first byte, and the start of the next line.
    #[inline]
    fn number(&mut self, buffer: &[u8], too_long: ProtocolError) -> Scanned<(Option<i64>, usize)> {
        let digit = |byte: u8| i64::from(byte - b'0');
        let (number, len) = match buffer[self.position..] {
            [b'$' | b'*', a @ b'0'..=b'9', b'\r', _, ..] => (Some(digit(a)), 4),
            [b'$' | b'*', a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', _, ..] => (Some(digit(a) * 10 + digit(b)), 5),
            ref line => match self.find(line, b'\r', too_long)?.filter(|end| end + 1 < line.len()) {
                Some(end) => (line.get(1..end).and_then(parse_int), end + 2),
                None => return Ok(None),
            },
        };
        self.searched = 0;
        Ok(Some((number, self.position + len)))
    }

    fn find(&mut self, line: &[u8], ending: u8, too_long: ProtocolError) -> Scanned<usize> {
        let found = memchr::memchr(ending, &line[self.searched..]).map(|at| self.searched + at);
        self.searched = found.unwrap_or(line.len());
        if self.searched > MAX_LINE { Err(too_long) } else { Ok(found) }
    }

    /// Returns the number of words.
    fn inline(&mut self, buffer: &mut [u8], arguments: &mut Vec<Range<usize>>) -> Scanned<usize> {
        let Some(len) = self.find(&buffer[self.position..], b'\n', ProtocolError::LongInline)? else { return Ok(None) };
        let words = inline::split(&buffer[self.position..][..len]).ok_or(ProtocolError::Quotes)?;
        let mut at = self.position;
        for word in &words {
            buffer[at..at + word.len()].copy_from_slice(word);
            arguments.push(at..at + word.len());
            at += word.len();
        }
        self.position = self.position + len + 1;
        self.searched = 0;
        Ok(Some(words.len()))
    }
}

#[cfg(test)]
mod tests {
    use redis_protocol::resp2::decode::decode;
    use redis_protocol::resp2::encode::encode;
    use redis_protocol::resp2::types::{OwnedFrame, Resp2Frame};

    use super::*;

    /// Feeds `stream` in pieces of up to `piece` bytes.
    fn scan(stream: &[u8], piece: usize, random: &mut fastrand::Rng) -> (Vec<Vec<Vec<u8>>>, Option<ProtocolError>) {
        let mut scanner = Scanner::default();
        let mut buffer = Vec::new();
        let mut arguments = Vec::new();
        let mut requests = Vec::new();
        while buffer.len() < stream.len() {
            buffer.extend(stream[buffer.len()..].iter().take(random.usize(1..=piece)));
            loop {
                match scanner.next(
                    &mut buffer,
                    &mut arguments,
                    Limits { max_len: 1 << 20, is_authenticated: true, takes_inline: true },
                ) {
                    Ok(true) => requests.push(arguments.drain(..).map(|place| buffer[place].to_vec()).collect()),
                    Ok(false) => break,
                    Err(error) => return (requests, Some(error)),
                }
            }
        }
        (requests, None)
    }

    fn random_argument(random: &mut fastrand::Rng) -> OwnedFrame {
        let longest = 1 << random.u32(..9);
        OwnedFrame::BulkString((0..random.usize(..longest)).map(|_| b"\r\n$*1a"[random.usize(..6)]).collect())
    }

    #[test]
    fn agrees_with_the_redis_protocol_crate_however_the_stream_is_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let mut stream = Vec::new();
            for _ in 0..random.usize(1..6) {
                let frame = OwnedFrame::Array((0..random.usize(1..14)).map(|_| random_argument(&mut random)).collect());
                let start = stream.len();
                stream.resize(start + frame.encode_len(false), 0);
                encode(&mut stream[start..], &frame, false).unwrap();
            }
            stream.truncate(stream.len() - random.usize(..8));
            let mut expected = Vec::new();
            let mut rest = &stream[..];
            while let Some((OwnedFrame::Array(arguments), len)) = decode(rest).unwrap() {
                expected
                    .push(arguments.iter().map(|argument| argument.as_bytes().unwrap().to_vec()).collect::<Vec<_>>());
                rest = &rest[len..];
            }
            assert_eq!(scan(&stream, 1 << random.u32(..9), &mut random), (expected, None));
        }
    }

    #[test]
    fn noise_gives_the_same_answer_however_it_is_cut() {
        let mut random = fastrand::Rng::with_seed(2);
        let pieces = ["*", "$", "\r\n", "\r", "\n", "1", "2", "-1", "0", "a", " ", "\"", "\\", "*1\r\n", "$1\r\n"];
        for _ in 0..5000 {
            let stream: String = (0..random.usize(..16)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            assert_eq!(
                scan(stream.as_bytes(), 1, &mut random),
                scan(stream.as_bytes(), 1000, &mut random),
                "{stream:?}"
            );
        }
    }

    #[test]
    fn names_what_is_wrong() {
        let long = "1".repeat(70_000);
        let cases = [
            ("*x\r\n".to_owned(), ProtocolError::ArgumentCount),
            ("*3000000000\r\n".to_owned(), ProtocolError::ArgumentCount),
            ("*1\r\n$-1\r\n".to_owned(), ProtocolError::ArgumentLength),
            ("*1\r\n$2000000\r\n".to_owned(), ProtocolError::ArgumentLength),
            ("*1\r\n".repeat(200_000), ProtocolError::NotBulk(b'*')),
            ("get \"a\r\n".to_owned(), ProtocolError::Quotes),
            (long.clone(), ProtocolError::LongInline),
            (format!("*{long}"), ProtocolError::LongCount),
            (format!("*1\r\n${long}"), ProtocolError::LongLength),
        ];
        for (stream, expected) in cases {
            assert_eq!(scan(stream.as_bytes(), 5000, &mut fastrand::Rng::with_seed(3)), (vec![], Some(expected)));
        }
    }
}
