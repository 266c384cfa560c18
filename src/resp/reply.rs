//! Writes replies straight into a connection's output, in RESP2 or RESP3.

use crate::number::{format_double, whole_number};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

pub struct Reply {
    pub bytes: Vec<u8>,
    pub protocol: Protocol,
    /// Once `bytes` is longer than this, further output is dropped. Whoever set the limit must then discard the reply.
    pub ceiling: usize,
}

impl Default for Reply {
    fn default() -> Reply {
        Reply::new(Protocol::default())
    }
}

/// A placeholder for the header of an aggregate whose length is not known yet.
#[must_use]
pub struct Deferred(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { bytes: Vec::new(), protocol, ceiling: usize::MAX }
    }

    #[inline]
    pub fn is_over_ceiling(&self) -> bool {
        self.bytes.len() > self.ceiling
    }

    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    fn line(&mut self, kind: u8, text: &[u8]) {
        if self.is_over_ceiling() {
            return;
        }
        self.bytes.reserve(text.len() + 3);
        self.bytes.push(kind);
        self.bytes.extend_from_slice(text);
        self.bytes.extend_from_slice(b"\r\n");
    }

    #[inline]
    fn header(&mut self, kind: u8, number: impl itoa::Integer) {
        self.line(kind, itoa::Buffer::new().format(number).as_bytes());
    }

    /// A line break would end the line early and let what follows be parsed as another reply.
    fn safe_line(&mut self, kind: u8, text: &[u8]) {
        if self.is_over_ceiling() {
            return;
        }
        let start = self.bytes.len() + 1;
        self.line(kind, text);
        for byte in self.bytes[start..start + text.len()].iter_mut().filter(|byte| matches!(byte, b'\r' | b'\n')) {
            *byte = b' ';
        }
    }

    #[inline]
    pub fn ok(&mut self) {
        self.bytes.extend_from_slice(b"+OK\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.safe_line(b'+', text.as_ref());
    }

    /// `text` starts with the error's code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.safe_line(b'-', text.as_ref());
    }

    #[inline]
    pub fn int(&mut self, value: impl itoa::Integer) {
        self.header(b':', value);
    }

    /// 1 or 0, in either protocol.
    pub fn flag(&mut self, value: bool) {
        self.int(u8::from(value));
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        if self.is_over_ceiling() {
            return;
        }
        let value = value.as_ref();
        self.bytes.reserve(value.len() + 24);
        self.length(b'$', value.len());
        self.bytes.extend_from_slice(value);
        self.bytes.extend_from_slice(b"\r\n");
    }

    /// A header. Most lengths are short, and pieces of a fixed size are copied without a call.
    #[inline(always)]
    fn length(&mut self, kind: u8, len: usize) {
        let digit = |place: usize| b'0' + (len / place % 10) as u8;
        match len {
            0..10 => self.bytes.extend_from_slice(&[kind, digit(1), b'\r', b'\n']),
            10..100 => self.bytes.extend_from_slice(&[kind, digit(10), digit(1), b'\r', b'\n']),
            100..1000 => self.bytes.extend_from_slice(&[kind, digit(100), digit(10), digit(1), b'\r', b'\n']),
            _ => self.header(kind, len),
        }
    }

    /// A bulk string that is in `buffer` from `start` on. If the output is empty and the header is `start` bytes long,
    /// the buffer becomes the output and nothing is copied.
    pub fn bulk_in(&mut self, mut buffer: Vec<u8>, start: usize) {
        let len = buffer.len() - start;
        if !self.bytes.is_empty() || start != Reply::bulk_header_len(len) {
            return self.bulk(&buffer[start..]);
        }
        self.header(b'$', len);
        buffer[..start].copy_from_slice(&self.bytes);
        buffer.extend_from_slice(b"\r\n");
        self.bytes = buffer;
    }

    pub fn bulk_header_len(len: usize) -> usize {
        itoa::Buffer::new().format(len).len() + 3
    }

    /// A bulk string of `len` bytes, which `write` appends to the output.
    pub fn bulk_from<E>(&mut self, len: usize, write: impl FnOnce(&mut Vec<u8>) -> Result<(), E>) -> Result<(), E> {
        if !self.is_over_ceiling() {
            self.bytes.reserve(len + 24);
            self.header(b'$', len);
            write(&mut self.bytes)?;
            self.bytes.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    #[inline]
    pub fn optional_bulk(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, values: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let values = values.into_iter();
        self.array(values.len());
        for value in values {
            self.bulk(value);
        }
    }

    pub fn null(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.bytes.extend_from_slice(if self.is_resp3() { b"_\r\n" } else { b"*-1\r\n" });
    }

    pub fn double(&mut self, value: f64) {
        match whole_number(value) {
            Some(whole) => self.decimal(itoa::Buffer::new().format(whole)),
            None => self.decimal(&format_double(value)),
        }
    }

    /// A double that has been written out already.
    pub fn decimal(&mut self, text: &str) {
        if self.is_resp3() { self.line(b',', text.as_bytes()) } else { self.bulk(text) }
    }

    /// Text for people to read: a verbatim string in RESP3.
    pub fn text(&mut self, text: &str) {
        self.verbatim(*b"txt", text.as_bytes());
    }

    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if self.is_over_ceiling() {
            return;
        } else if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        self.bytes.extend_from_slice(&format);
        self.line(b':', text);
    }

    /// A boolean in RESP3, and 1 or 0 in RESP2.
    pub fn boolean(&mut self, value: bool) {
        if self.is_resp3() { self.line(b'#', if value { b"t" } else { b"f" }) } else { self.flag(value) }
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        let digits: Vec<u8> = digits.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte }).collect();
        if self.is_resp3() { self.line(b'(', &digits) } else { self.bulk(digits) }
    }

    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(2 * pairs) }
    }

    pub fn set(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    /// The header of a push message, which answers no request.
    pub fn push(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    pub fn defer(&self) -> Deferred {
        Deferred(self.bytes.len())
    }

    /// Puts what `write` writes, such as `|reply| reply.array(count)`, in front of all written since [`Reply::defer`].
    pub fn resolve(&mut self, place: Deferred, write: impl FnOnce(&mut Reply)) {
        let end = self.bytes.len();
        write(self);
        let added = self.bytes.len() - end;
        self.bytes[place.0..].rotate_right(added);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_each_protocol_and_keeps_lines_whole() {
        let write = |protocol| {
            let mut reply = Reply::new(protocol);
            let place = reply.defer();
            reply.bulk("k");
            reply.double(1.5);
            reply.resolve(place, |reply| reply.map(1));
            reply.null();
            reply.text("hi");
            reply.error("ERR a\r\n+OK");
            String::from_utf8(reply.bytes).unwrap()
        };
        assert_eq!(write(Protocol::Resp2), "*2\r\n$1\r\nk\r\n$3\r\n1.5\r\n$-1\r\n$2\r\nhi\r\n-ERR a  +OK\r\n");
        assert_eq!(write(Protocol::Resp3), "%1\r\n$1\r\nk\r\n,1.5\r\n_\r\n=6\r\ntxt:hi\r\n-ERR a  +OK\r\n");
    }
}
