//! `cmsgpack`: MessagePack, with the interface of lua-cmsgpack. As there, the `bin` and `ext` types are unknown.

use mlua::{Lua, MultiValue, Table, Value};

use crate::script::native::{Call, Fault, MAX_RESULTS, Module, Outcome, as_number};
use crate::script::state::{MAX_DEPTH, State};

/// Tables deeper than this are packed as nil, which is also what ends a cycle.
const MAX_PACKED_DEPTH: usize = 16;
const NIL: u8 = 0xc0;

pub fn define(cmsgpack: &Module) -> mlua::Result<()> {
    cmsgpack.define("pack", pack)?;
    cmsgpack.define("unpack", |call| unpack(call, 0, 0))?;
    cmsgpack.define("unpack_one", |call| unpack(call, 1, call.integer_or(2, 0)?))?;
    cmsgpack.define("unpack_limit", |call| unpack(call, call.integer(2)?, call.integer_or(3, 0)?))?;
    cmsgpack.set("_NAME", "cmsgpack")?;
    cmsgpack.set("_VERSION", "lua-cmsgpack 0.4.0")
}

fn pack(call: &Call) -> Outcome<Value> {
    if call.args.is_empty() {
        return Err(call.bad_argument(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { state: call.state, bytes: Vec::new() };
    call.args.iter().try_for_each(|value| packer.value(value, 0))?;
    call.text(packer.bytes)
}

struct Packer<'a> {
    state: &'a State,
    bytes: Vec<u8>,
}

impl Packer<'_> {
    /// Writes a marker, and the last `width` bytes of `value`.
    fn put(&mut self, marker: u8, value: u64, width: usize) {
        self.bytes.push(marker);
        self.bytes.extend_from_slice(&value.to_be_bytes()[8 - width..]);
    }

    /// `long` is the marker for a length of 16 bits, and the next marker is for 32.
    fn long_header(&mut self, long: u8, len: usize) {
        if len <= 0xffff { self.put(long, len as u64, 2) } else { self.put(long + 1, len as u64, 4) }
    }

    fn value(&mut self, value: &Value, depth: usize) -> Outcome<()> {
        match (value, as_number(value)) {
            (_, Some(number)) => self.number(number),
            (Value::Boolean(value), _) => self.bytes.push(0xc2 + u8::from(*value)),
            (Value::String(text), _) => {
                let text = text.as_bytes();
                match text.len() {
                    len @ ..32 => self.bytes.push(0xa0 | len as u8),
                    len @ ..256 => self.put(0xd9, len as u64, 1),
                    len => self.long_header(0xda, len),
                }
                self.bytes.extend_from_slice(&text);
            }
            (Value::Table(table), _) if depth < MAX_PACKED_DEPTH => self.table(table, depth + 1)?,
            _ => self.bytes.push(NIL),
        }
        self.state.spend(16)?;
        self.state.check_size(self.bytes.len())
    }

    fn number(&mut self, number: f64) {
        if number.fract() != 0.0 || !(i64::MIN as f64..-(i64::MIN as f64)).contains(&number) {
            return match number as f32 {
                single if f64::from(single) == number => self.put(0xca, single.to_bits().into(), 4),
                _ => self.put(0xcb, number.to_bits(), 8),
            };
        }
        let (marker, width) = match number as i64 {
            small @ -32..=0x7f => return self.bytes.push(small as u8),
            0x80..=0xff => (0xcc, 1),
            0x100..=0xffff => (0xcd, 2),
            0x1_0000..=0xffff_ffff => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80.. => (0xd0, 1),
            -0x8000.. => (0xd1, 2),
            -0x8000_0000.. => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.put(marker, number as i64 as u64, width);
    }

    /// A table is an array if its keys are just 1 to n, so an empty one is too.
    fn table(&mut self, table: &Table, depth: usize) -> Outcome<()> {
        let mut count = 0;
        let mut highest = Some(0.0);
        table.for_each(|key: Value, _: Value| {
            let index = as_number(&key).filter(|index| index.fract() == 0.0 && *index >= 1.0);
            count += 1;
            highest = highest.zip(index).map(|(highest, index)| index.max(highest));
            Ok(())
        })?;
        let is_array = highest == Some(count as f64);
        let (short, long) = if is_array { (0x90, 0xdc) } else { (0x80, 0xde) };
        if count < 16 {
            self.bytes.push(short | count as u8)
        } else {
            self.long_header(long, count)
        }
        if is_array {
            return (1..=count).try_for_each(|index| self.value(&table.raw_get(index)?, depth));
        }
        table.pairs().try_for_each(|pair| {
            let (key, value) = pair?;
            self.value(&key, depth)?;
            self.value(&value, depth)
        })
    }
}

/// Unless both `limit` and `offset` are 0, the results start with the offset of the next value, or -1 at the end.
fn unpack(call: &Call, limit: i64, offset: i64) -> Outcome<MultiValue> {
    let input = call.string(1)?.as_bytes();
    let len = input.len();
    let is_whole = limit == 0 && offset == 0;
    let (Ok(limit), Ok(start)) = (usize::try_from(limit), usize::try_from(offset)) else {
        return Err(Fault::new(format!("Invalid request to unpack with offset of {offset} and limit of {len}.")));
    };
    let past_the_end = || Fault::new(format!("Start offset {offset} greater than input length {len}."));
    let mut unpacker = Unpacker { lua: call.lua, rest: input.get(start..).ok_or_else(past_the_end)? };
    let mut values = MultiValue::new();
    call.state.decoding(call.lua, len - start, || {
        while !unpacker.rest.is_empty() && (is_whole || values.len() < limit) {
            if values.len() >= MAX_RESULTS {
                return Err(Fault::new("stack overflow (too many values at once; use unpack_one or unpack_limit)"));
            }
            values.push_back(unpacker.value(0)?);
        }
        Ok(())
    })?;
    let left = unpacker.rest.len();
    if !is_whole {
        values.push_front(Value::Number(if left == 0 { -1.0 } else { (len - left) as f64 }));
    }
    call.state.spend(len - start - left).map(|()| values)
}

struct Unpacker<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn take(&mut self, len: usize) -> Outcome<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| Fault::new("Missing bytes in input."))
    }

    fn unsigned(&mut self, width: usize) -> Outcome<u64> {
        Ok(self.take(width)?.iter().fold(0, |value, &byte| value << 8 | u64::from(byte)))
    }

    fn value(&mut self, depth: usize) -> Outcome<Value> {
        let marker = self.take(1)?[0];
        let len = match marker {
            0x80..=0x9f => usize::from(marker & 0xf),
            0xa0..=0xbf => usize::from(marker & 0x1f),
            0xd9..=0xdb => self.unsigned(1 << (marker - 0xd9))? as usize,
            0xdc..=0xdf => self.unsigned(2 << (marker & 1))? as usize,
            _ => 0,
        };
        Ok(match marker {
            ..=0x7f | 0xe0.. => Value::Number((marker as i8).into()),
            0x80..=0x8f | 0xde | 0xdf => self.table(len, true, depth + 1)?,
            0x90..=0x9f | 0xdc | 0xdd => self.table(len, false, depth + 1)?,
            0xa0..=0xbf | 0xd9..=0xdb => Value::String(self.lua.create_string(self.take(len)?)?),
            NIL => Value::Nil,
            0xc2 | 0xc3 => Value::Boolean(marker == 0xc3),
            0xca => Value::Number(f32::from_bits(self.unsigned(4)? as u32).into()),
            0xcb => Value::Number(f64::from_bits(self.unsigned(8)?)),
            // As in Redis, 64 bits are read as signed.
            0xcc..=0xcf => Value::Number(self.unsigned(1 << (marker - 0xcc))? as i64 as f64),
            0xd0..=0xd3 => {
                let width = 1 << (marker - 0xd0);
                let unused = 64 - 8 * width;
                Value::Number(((self.unsigned(width)? << unused) as i64 >> unused) as f64)
            }
            _ => return Err(Fault::new("Bad data format in input.")),
        })
    }

    /// The table grows as it does in Redis, because what `#` makes of an array with nils in it depends on that.
    fn table(&mut self, len: usize, is_map: bool, depth: usize) -> Outcome<Value> {
        if depth > MAX_DEPTH {
            return Err(Fault::new(format!("Found too many nested data structures ({depth})")));
        }
        let table = self.lua.create_table()?;
        for index in 1..=len {
            let key = if is_map { self.value(depth)? } else { Value::Number(index as f64) };
            table.raw_set(key, self.value(depth)?)?;
        }
        Ok(Value::Table(table))
    }
}
