//! `struct`: packing values as C would, with the interface of Roberto Ierusalimschy's library.

use mlua::{MultiValue, Value};

use crate::script::native::{Call, Fault, MAX_RESULTS, Module, Outcome, as_number, truncate};

const MAX_INTEGER_SIZE: usize = 32;

pub fn define(module: &Module) -> mlua::Result<()> {
    module.define("pack", pack)?;
    module.define("unpack", unpack)?;
    module.define("size", size)
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// With a size of 0, it is as long as the string to pack, or as the number that was unpacked last.
    Characters,
    Terminated,
}

struct Item {
    kind: Kind,
    size: usize,
    /// The padding bytes before the item.
    padding: usize,
}

struct Format<'a> {
    call: &'a Call<'a>,
    rest: &'a [u8],
    is_big_endian: bool,
    alignment: usize,
}

impl<'a> Format<'a> {
    fn new(call: &'a Call, text: &'a [u8]) -> Outcome<Format<'a>> {
        call.state.spend(text.len())?;
        Ok(Format { call, rest: text, is_big_endian: cfg!(target_endian = "big"), alignment: 1 })
    }

    fn number_or(&mut self, default: usize) -> Outcome<usize> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        let number = digits.iter().try_fold(0i32, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        let number = number.ok_or_else(|| Fault::new("integral size overflow"))?;
        Ok(if digits.is_empty() { default } else { number as usize })
    }

    /// The next item, if it is to follow `offset` bytes.
    fn next(&mut self, offset: usize) -> Outcome<Option<Item>> {
        while let Some(&option) = self.rest.split_off_first().filter(|option| **option != 0) {
            let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
            let (kind, size) = match option {
                b'b' | b'B' => (integer, 1),
                b'h' | b'H' => (integer, 2),
                b'l' | b'L' | b'T' => (integer, 8),
                b'i' | b'I' => match self.number_or(4)? {
                    size @ ..=MAX_INTEGER_SIZE => (integer, size),
                    size => {
                        return Err(Fault::new(format!(
                            "integral size {size} is larger than limit of {MAX_INTEGER_SIZE}"
                        )));
                    }
                },
                b'f' => (Kind::Float, 4),
                b'd' => (Kind::Float, 8),
                b'x' => (Kind::Padding, 1),
                b'c' => (Kind::Characters, self.number_or(1)?),
                b's' => (Kind::Terminated, 0),
                _ => {
                    self.control(option)?;
                    continue;
                }
            };
            let alignment = if kind == Kind::Characters { 1 } else { size.clamp(1, self.alignment) };
            return Ok(Some(Item { kind, size, padding: (alignment - (offset & (alignment - 1))) & (alignment - 1) }));
        }
        Ok(None)
    }

    fn control(&mut self, option: u8) -> Outcome<()> {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.number_or(8)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                other => return Err(Fault::new(format!("alignment {other} is not a power of 2"))),
            },
            _ => return Err(self.call.bad_argument(1, format_args!("invalid format option '{}'", char::from(option)))),
        }
        Ok(())
    }

    fn put(&self, bits: u64, size: usize, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        bytes.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(size));
        if self.is_big_endian {
            bytes[start..].reverse();
        }
    }

    fn get(&self, bytes: &[u8]) -> u64 {
        let push = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rev().fold(0, push) }
    }
}

fn pack(call: &Call) -> Outcome<Value> {
    let text = call.string(1)?.as_bytes();
    let mut format = Format::new(call, &text)?;
    let mut bytes = Vec::new();
    let mut at = 1;
    while let Some(Item { kind, size, padding }) = format.next(bytes.len())? {
        bytes.resize(bytes.len() + padding, 0);
        at += usize::from(kind != Kind::Padding);
        match kind {
            Kind::Padding => bytes.push(0),
            Kind::Signed | Kind::Unsigned => {
                let number = call.number(at)?;
                format.put(if number < 0.0 { truncate(number) as u64 } else { number as u64 }, size, &mut bytes);
            }
            Kind::Float if size == 4 => format.put((call.number(at)? as f32).to_bits().into(), size, &mut bytes),
            Kind::Float => format.put(call.number(at)?.to_bits(), size, &mut bytes),
            Kind::Characters | Kind::Terminated => {
                let string = call.string(at)?.as_bytes();
                let wanted = if size == 0 { Some(&string[..]) } else { string.get(..size) };
                bytes.extend_from_slice(wanted.ok_or_else(|| call.bad_argument(at, "string too short"))?);
                bytes.extend((kind == Kind::Terminated).then_some(0));
            }
        }
        call.state.check_size(bytes.len())?;
    }
    call.text(bytes)
}

/// The values are followed by the position of the first byte that was not read.
fn unpack(call: &Call) -> Outcome<MultiValue> {
    let text = call.string(1)?.as_bytes();
    let data = call.string(2)?.as_bytes();
    let first = usize::try_from(call.integer_or(3, 1)?).ok().and_then(|first| first.checked_sub(1));
    let mut at = first.ok_or_else(|| call.bad_argument(3, "offset must be 1 or greater"))?;
    let mut format = Format::new(call, &text)?;
    let mut values = MultiValue::new();
    let too_short = || call.bad_argument(2, "data string too short");
    while let Some(Item { kind, mut size, padding }) = format.next(at)? {
        at += padding;
        let rest = data.get(at..).ok_or_else(too_short)?;
        if values.len() >= MAX_RESULTS {
            return Err(Fault::new("stack overflow (too many results)"));
        } else if kind == Kind::Terminated {
            size = memchr::memchr(0, rest).ok_or_else(|| Fault::new("unfinished string in data"))?;
        } else if kind == Kind::Characters && size == 0 {
            let previous = values.pop_back().as_ref().and_then(as_number);
            let previous = previous.ok_or_else(|| Fault::new("format 'c0' needs a previous size"))?;
            size = usize::try_from(truncate(previous)).map_err(|_| too_short())?;
        }
        let bytes = rest.get(..size).ok_or_else(too_short)?;
        at += size + usize::from(kind == Kind::Terminated);
        values.push_back(match kind {
            Kind::Padding => continue,
            Kind::Unsigned => Value::Number(format.get(bytes) as f64),
            Kind::Signed => {
                let unused = 64 - 8 * size.clamp(1, 8);
                Value::Number(((format.get(bytes) << unused) as i64 >> unused) as f64)
            }
            Kind::Float if size == 4 => Value::Number(f32::from_bits(format.get(bytes) as u32).into()),
            Kind::Float => Value::Number(f64::from_bits(format.get(bytes))),
            Kind::Characters | Kind::Terminated => call.text(bytes)?,
        });
    }
    values.push_back(Value::Number((at + 1) as f64));
    Ok(values)
}

fn size(call: &Call) -> Outcome<f64> {
    let text = call.string(1)?.as_bytes();
    let mut format = Format::new(call, &text)?;
    let mut total = 0;
    while let Some(Item { kind, size, padding }) = format.next(total)? {
        match (kind, size) {
            (Kind::Terminated, _) => return Err(call.bad_argument(1, "option 's' has no fixed size")),
            (Kind::Characters, 0) => return Err(call.bad_argument(1, "option 'c0' has no fixed size")),
            _ => total += padding + size,
        }
    }
    Ok(total as f64)
}
