//! Builds a listpack, which is the only form that Redis has for a stream's entries.

use crate::rdb::read::compact::back_len;

#[derive(Default)]
pub struct Listpack {
    elements: Vec<u8>,
    len: usize,
}

impl Listpack {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn number(&mut self, number: i64) {
        let bytes = number.to_le_bytes();
        match number {
            0..0x80 => self.push(&bytes[..1], &[]),
            -0x1000..0x1000 => self.push(&[0xc0 | bytes[1] & 0x1f, bytes[0]], &[]),
            -0x8000..0x8000 => self.push(&[0xf1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.push(&[0xf2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.push(&[0xf3], &bytes[..4]),
            _ => self.push(&[0xf4], &bytes),
        }
    }

    pub fn text(&mut self, text: &[u8]) {
        let [a, b, c, d] = (text.len() as u32).to_le_bytes();
        match text.len() {
            ..0x40 => self.push(&[0x80 | a], text),
            0x40..0x1000 => self.push(&[0xe0 | b, a], text),
            _ => self.push(&[0xf0, a, b, c, d], text),
        }
    }

    fn push(&mut self, head: &[u8], rest: &[u8]) {
        let size = head.len() + rest.len();
        let groups = back_len(size);
        self.elements.extend_from_slice(head);
        self.elements.extend_from_slice(rest);
        let group = |at: usize| (size >> (7 * (groups - 1 - at))) as u8 & 0x7f | u8::from(at > 0) << 7;
        self.elements.extend((0..groups).map(group));
        self.len += 1;
    }

    /// The whole listpack, of these elements and then those of `more`.
    pub fn finish_with(self, more: Listpack) -> Vec<u8> {
        let size = (self.elements.len() + more.elements.len() + 7) as u32;
        let count = u16::try_from(self.len + more.len).unwrap_or(u16::MAX);
        [&size.to_le_bytes()[..], &count.to_le_bytes(), &self.elements, &more.elements, &[0xff]].concat()
    }
}
