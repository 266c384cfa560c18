//! Replies as Lua values, and Lua values as replies.

use mlua::{IntoLua, Lua, LuaString, Table, Value};

use super::native::{Fault, Outcome, as_number, truncate};
use super::state::{MAX_DEPTH, State};
use crate::number::parse_int;
use crate::resp::Reply;

/// The keys that mark a table as something other than an array. They are created once, since every table is checked for
/// them.
pub struct Fields {
    pub err: LuaString,
    pub ok: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim_string: LuaString,
    map: LuaString,
    set: LuaString,
}

impl Fields {
    pub fn new(lua: &Lua) -> mlua::Result<Fields> {
        Ok(Fields {
            err: lua.create_string("err")?,
            ok: lua.create_string("ok")?,
            double: lua.create_string("double")?,
            big_number: lua.create_string("big_number")?,
            verbatim_string: lua.create_string("verbatim_string")?,
            map: lua.create_string("map")?,
            set: lua.create_string("set")?,
        })
    }
}

/// The table `{[field] = value}`.
pub fn wrap(lua: &Lua, field: &LuaString, value: impl IntoLua) -> Outcome<Value> {
    let table = lua.create_table_with_capacity(0, 1)?;
    table.raw_set(field, value)?;
    Ok(Value::Table(table))
}

/// Converts a reply that one of this server's commands has written.
pub fn read(lua: &Lua, state: &State, reply: &[u8]) -> Outcome<Value> {
    state.decoding(lua, reply.len(), || Reader { lua, fields: &state.fields, rest: reply }.value())
}

struct Reader<'a> {
    lua: &'a Lua,
    fields: &'a Fields,
    rest: &'a [u8],
}

fn malformed() -> Fault {
    Fault::reply("ERR the command's reply cannot be given to a script")
}

impl<'a> Reader<'a> {
    /// Takes `len` bytes and the line break after them.
    fn take(&mut self, len: usize) -> Outcome<&'a [u8]> {
        let (taken, rest) = self.rest.split_at_checked(len + 2).ok_or_else(malformed)?;
        self.rest = rest;
        Ok(&taken[..len])
    }

    fn value(&mut self) -> Outcome<Value> {
        let lua = self.lua;
        let fields = self.fields;
        let end = self.rest.iter().position(|&byte| byte == b'\r').ok_or_else(malformed)?;
        let (&kind, line) = self.take(end)?.split_first().ok_or_else(malformed)?;
        let len = || parse_int(line).and_then(|len| usize::try_from(len).ok()).ok_or_else(malformed);
        let number = || str::from_utf8(line).ok().and_then(|text| text.parse::<f64>().ok()).ok_or_else(malformed);
        match kind {
            b'$' | b'*' if line == b"-1" => Ok(Value::Boolean(false)),
            b'$' => Ok(Value::String(lua.create_string(self.take(len()?)?)?)),
            b':' => parse_int(line).map_or_else(number, |whole| Ok(whole as f64)).map(Value::Number),
            b'_' => Ok(Value::Nil),
            b'#' => Ok(Value::Boolean(line == b"t")),
            b'+' => wrap(lua, &fields.ok, lua.create_string(line)?),
            b'-' => wrap(lua, &fields.err, lua.create_string(line)?),
            b',' => wrap(lua, &fields.double, number()?),
            b'(' => wrap(lua, &fields.big_number, lua.create_string(line)?),
            b'=' => {
                let (format, text) = self.take(len()?)?.split_at_checked(4).ok_or_else(malformed)?;
                let parts = [("format", lua.create_string(&format[..3])?), ("string", lua.create_string(text)?)];
                wrap(lua, &fields.verbatim_string, lua.create_table_from(parts)?)
            }
            b'*' => {
                let len = len()?;
                let table = lua.create_table_with_capacity(len, 0)?;
                for index in 1..=len {
                    table.raw_seti(index, self.value()?)?;
                }
                Ok(Value::Table(table))
            }
            b'%' | b'~' => {
                let table = lua.create_table()?;
                for _ in 0..len()? {
                    table.raw_set(self.value()?, if kind == b'%' { self.value()? } else { Value::Boolean(true) })?;
                }
                wrap(lua, if kind == b'%' { &fields.map } else { &fields.set }, table)
            }
            _ => Err(malformed()),
        }
    }
}

/// Converts a script's result. No metamethod is called, so no more of the script runs.
pub fn write(state: &State, value: &Value, reply: &mut Reply) -> Outcome<()> {
    let has_booleans = state.reply.borrow().is_resp3();
    Writer { state, start: reply.bytes.len(), reply, has_booleans }.value(value, 0)
}

struct Writer<'a> {
    state: &'a State,
    reply: &'a mut Reply,
    start: usize,
    /// The script has chosen RESP3.
    has_booleans: bool,
}

/// Redis takes status and error texts as C strings.
fn until_nul(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or_default()
}

impl Writer<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Outcome<()> {
        match *value {
            Value::String(ref text) => self.reply.bulk(text.as_bytes()),
            Value::Integer(number) => self.reply.int(truncate(number as f64)),
            Value::Number(number) => self.reply.int(truncate(number)),
            Value::Boolean(value) if self.has_booleans => self.reply.boolean(value),
            Value::Boolean(true) => self.reply.int(1),
            Value::Table(_) if depth >= MAX_DEPTH => self.reply.error("ERR reached lua stack limit"),
            Value::Table(ref table) => self.table(table, depth + 1)?,
            _ => self.reply.null(),
        }
        // A few tables that refer to one another can stand for a reply of any size.
        self.state.spend(8)?;
        self.state.check_size(self.reply.bytes.len() - self.start)
    }

    fn table(&mut self, table: &Table, depth: usize) -> Outcome<()> {
        if self.scalar(table)? {
            return Ok(());
        }
        let fields = &self.state.fields;
        let place = self.reply.defer();
        let mut count = 0;
        let header = if let Value::Table(map) = table.raw_get(&fields.map)? {
            for pair in map.pairs() {
                let (key, value) = pair?;
                self.value(&key, depth)?;
                self.value(&value, depth)?;
                count += 1;
            }
            Reply::map
        } else if let Value::Table(set) = table.raw_get(&fields.set)? {
            for pair in set.pairs::<Value, Value>() {
                self.value(&pair?.0, depth)?;
                count += 1;
            }
            Reply::set
        } else {
            while let Some(element) = table.raw_get::<Option<Value>>(count + 1)? {
                self.value(&element, depth)?;
                count += 1;
            }
            Reply::array
        };
        self.reply.resolve(place, |reply| header(reply, count));
        Ok(())
    }

    /// Writes the table if it stands for a single value, and returns true if it was written.
    fn scalar(&mut self, table: &Table) -> Outcome<bool> {
        let fields = &self.state.fields;
        if let Value::String(text) = table.raw_get(&fields.err)? {
            let text = text.as_bytes();
            let text = until_nul(&text);
            self.reply.error(&text[..text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |at| at + 1)]);
        } else if let Value::String(text) = table.raw_get(&fields.ok)? {
            self.reply.status(until_nul(&text.as_bytes()));
        } else if let Some(number) = as_number(&table.raw_get(&fields.double)?) {
            self.reply.double(number);
        } else if let Value::String(digits) = table.raw_get(&fields.big_number)? {
            self.reply.big_number(&digits.as_bytes());
        } else if let Value::Table(parts) = table.raw_get(&fields.verbatim_string)?
            && let (Value::String(format), Value::String(text)) = (parts.raw_get("format")?, parts.raw_get("string")?)
        {
            let format = format.as_bytes();
            let format = std::array::from_fn(|at| until_nul(&format).get(at).copied().unwrap_or(b' '));
            self.reply.verbatim(format, &text.as_bytes());
        } else {
            return Ok(false);
        }
        Ok(true)
    }
}
