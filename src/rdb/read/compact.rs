//! The forms in which Redis packs a small collection into one string. Numbers are little-endian unless marked.
//!
//! ```text
//! listpack  size u32 | count u16 | (element | its size, in 7-bit groups)* | 0xff
//! ziplist   size u32 | offset of the last u32 | count u16 | (size of the one before | element)* | 0xff
//! zipmap    count u8 | (length | field | length | spare u8 | value | spare bytes)* | 0xff
//! intset    width u32 | count u32 | integers
//! ```

use std::borrow::Cow;

use crate::number::parse_int;
use crate::rdb::error::{Error, Result, ensure};
use crate::store::Fields;

const END: u8 = 0xff;
/// A ziplist's or a zipmap's length that starts with this has four more bytes.
const LONG: u8 = 0xfe;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
}

#[derive(Clone, Copy)]
pub enum Element<'a> {
    Text(&'a [u8]),
    Number(i64),
}

impl<'a> Element<'a> {
    pub fn bytes(self) -> Cow<'a, [u8]> {
        match self {
            Element::Text(text) => text.into(),
            Element::Number(number) => number.to_string().into_bytes().into(),
        }
    }
}

pub struct Elements<'a> {
    form: Form,
    rest: Fields<'a>,
    /// The element count from the header, unless it is too large for the header to hold.
    count: Option<usize>,
    seen: usize,
    /// The width of an intset's integers.
    width: usize,
}

/// How many bytes a listpack takes to give the size of an element after it.
pub fn back_len(size: usize) -> usize {
    1 + [127, 16_382, 2_097_150, 268_435_454].into_iter().filter(|&most| size > most).count()
}

fn signed(fields: &mut Fields, width: usize) -> Option<Element<'static>> {
    let mut bytes = [0; 8];
    bytes[8 - width..].copy_from_slice(fields.bytes(width)?);
    Some(Element::Number(i64::from_le_bytes(bytes) >> (64 - 8 * width)))
}

fn short_or_long(fields: &mut Fields) -> Option<usize> {
    match fields.u8()? {
        END => None,
        LONG => Some(fields.u32()? as usize),
        len => Some(len.into()),
    }
}

impl<'a> Elements<'a> {
    pub fn new(form: Form, bytes: &'a [u8]) -> Result<Elements<'a>> {
        Elements::open(form, bytes).ok_or(Error::Damaged("a packed collection does not agree with its header"))
    }

    fn open(form: Form, bytes: &'a [u8]) -> Option<Elements<'a>> {
        let mut rest = Fields(if form == Form::Intset { bytes } else { bytes.strip_suffix(&[END])? });
        let (count, width) = match form {
            Form::Listpack | Form::Ziplist => {
                rest.u32().filter(|&size| size as usize == bytes.len())?;
                rest.bytes(if form == Form::Ziplist { 4 } else { 0 })?;
                (Some(rest.u16()?).filter(|&count| count < u16::MAX).map(usize::from), 0)
            }
            Form::Zipmap => (Some(rest.u8()?).filter(|&pairs| pairs < LONG).map(|pairs| 2 * usize::from(pairs)), 0),
            Form::Intset => {
                let width = rest.u32().filter(|width| [2, 4, 8].contains(width))?;
                (Some(rest.u32()? as usize), width as usize)
            }
        };
        Some(Elements { form, rest, count, seen: 0, width })
    }

    /// Whether there is another element.
    pub fn has_more(&self) -> Result<bool> {
        let is_at_end = self.rest.0.is_empty();
        ensure(!is_at_end || self.count.is_none_or(|count| count == self.seen), "a packed collection is miscounted")?;
        Ok(!is_at_end)
    }

    pub fn take(&mut self) -> Result<Element<'a>> {
        self.seen += 1;
        let element = match self.form {
            Form::Listpack => self.listpack_element(),
            Form::Ziplist => self.ziplist_element(),
            Form::Zipmap => self.zipmap_element(),
            Form::Intset => signed(&mut self.rest, self.width),
        };
        element.ok_or(Error::Damaged("an element of a packed collection is missing or in no known form"))
    }

    pub fn bytes(&mut self) -> Result<Cow<'a, [u8]>> {
        self.take().map(Element::bytes)
    }

    pub fn number(&mut self) -> Result<i64> {
        match self.take()? {
            Element::Number(number) => Ok(number),
            Element::Text(text) => parse_int(text).ok_or(Error::Damaged("an element should be an integer")),
        }
    }

    fn listpack_element(&mut self) -> Option<Element<'a>> {
        let before = self.rest.0.len();
        let rest = &mut self.rest;
        let element = match rest.u8()? {
            first @ ..0x80 => Element::Number(first.into()),
            first @ 0x80..0xc0 => Element::Text(rest.bytes((first & 0x3f).into())?),
            first @ 0xc0..0xe0 => Element::Number((i16::from_be_bytes([first, rest.u8()?]) << 3 >> 3).into()),
            first @ 0xe0..0xf0 => {
                let len = u16::from_be_bytes([first & 0x0f, rest.u8()?]);
                Element::Text(rest.bytes(len.into())?)
            }
            0xf0 => Element::Text(rest.u32().and_then(|len| rest.bytes(len as usize))?),
            first @ 0xf1..=0xf4 => signed(rest, [2, 3, 4, 8][usize::from(first - 0xf1)])?,
            _ => return None,
        };
        let size = before - rest.0.len();
        let stated = rest.bytes(back_len(size))?.iter().fold(0, |size, byte| size << 7 | usize::from(byte & 0x7f));
        (stated == size).then_some(element)
    }

    fn ziplist_element(&mut self) -> Option<Element<'a>> {
        let rest = &mut self.rest;
        short_or_long(rest)?;
        let len = match rest.u8()? {
            first @ ..0x40 => first.into(),
            first @ 0x40..0x80 => u16::from_be_bytes([first & 0x3f, rest.u8()?]).into(),
            0x80..0xc0 => u32::from_be_bytes(rest.array()?) as usize,
            0xc0 => return signed(rest, 2),
            0xd0 => return signed(rest, 4),
            0xe0 => return signed(rest, 8),
            0xf0 => return signed(rest, 3),
            0xfe => return signed(rest, 1),
            first @ 0xf1..=0xfd => return Some(Element::Number((first - 0xf1).into())),
            _ => return None,
        };
        rest.bytes(len).map(Element::Text)
    }

    fn zipmap_element(&mut self) -> Option<Element<'a>> {
        let len = short_or_long(&mut self.rest)?;
        let spare = if self.seen.is_multiple_of(2) { self.rest.u8()? } else { 0 };
        let text = self.rest.bytes(len)?;
        self.rest.bytes(spare.into()).map(|_| Element::Text(text))
    }
}
