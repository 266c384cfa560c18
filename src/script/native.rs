//! How a function that is written in Rust takes its arguments and raises its errors, in the manner of Lua's own.

use std::rc::Rc;

use mlua::{Function, IntoLua, IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value};

use super::errors::result_of;
use super::state::State;

/// The limit on the results of a native function, as in Redis.
pub const MAX_RESULTS: usize = 8000;

pub type Outcome<T> = Result<T, Fault>;

pub enum Fault {
    /// An error that is raised as a string, prefixed with the location of the call.
    Message(String),
    Lua(Box<mlua::Error>),
}

/// An error that a script sees as the table `{err = text}`.
#[derive(Debug, thiserror::Error)]
#[error("{}", String::from_utf8_lossy(.0))]
pub struct ErrorReply(pub Vec<u8>);

impl Fault {
    pub fn new(message: impl Into<String>) -> Fault {
        Fault::Message(message.into())
    }

    /// `text` starts with the error's code.
    pub fn reply(text: impl Into<Vec<u8>>) -> Fault {
        mlua::Error::external(ErrorReply(text.into())).into()
    }

    pub fn into_error(self, lua: &Lua) -> mlua::Error {
        match self {
            Fault::Message(message) => {
                mlua::Error::RuntimeError(place(lua, 1).map_or(String::new(), |place| place + ": ") + &message)
            }
            Fault::Lua(error) => *error,
        }
    }
}

impl From<mlua::Error> for Fault {
    #[cold]
    fn from(error: mlua::Error) -> Fault {
        Fault::Lua(Box::new(error))
    }
}

/// The source location, such as `user_script:3`, if the function at that level of the stack is written in Lua.
pub fn place(lua: &Lua, level: usize) -> Option<String> {
    lua.inspect_stack(level, |frame| Some(format!("{}:{}", frame.source().short_src?, frame.current_line()?)))?
}

/// The name that Lua's `type` gives.
pub fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Integer(_) => "number",
        Value::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}

/// The value of a number. Strings are not converted.
pub fn as_number(value: &Value) -> Option<f64> {
    match *value {
        Value::Integer(number) => Some(number as f64),
        Value::Number(number) => Some(number),
        _ => None,
    }
}

/// Drops the fraction. What does not fit becomes the least integer, as it does in Redis on x86-64.
pub fn truncate(number: f64) -> i64 {
    if number < -(i64::MIN as f64) { number as i64 } else { i64::MIN }
}

/// One call of a native function. Arguments are numbered from 1.
pub struct Call<'a> {
    pub lua: &'a Lua,
    pub state: &'a Rc<State>,
    pub args: MultiValue,
    name: &'static str,
}

impl Call<'_> {
    /// The argument with this number, or nil if there is no such argument.
    pub fn arg(&self, number: usize) -> &Value {
        self.args.get(number - 1).unwrap_or(&Value::Nil)
    }

    pub fn bad_argument(&self, number: usize, why: impl std::fmt::Display) -> Fault {
        let is_method = self.lua.inspect_stack(0, |frame| frame.names().name_what == Some("method")) == Some(true);
        let number = number.saturating_sub(is_method.into());
        Fault::new(format!("bad argument #{number} to '{}' ({why})", self.name))
    }

    fn wrong_type(&self, number: usize, expected: &str) -> Fault {
        let found = self.args.get(number - 1).map_or("no value", type_name);
        self.bad_argument(number, format_args!("{expected} expected, got {found}"))
    }

    pub fn string(&self, number: usize) -> Outcome<LuaString> {
        self.lua.coerce_string(self.arg(number).clone())?.ok_or_else(|| self.wrong_type(number, "string"))
    }

    pub fn number(&self, number: usize) -> Outcome<f64> {
        match as_number(self.arg(number)) {
            Some(value) => Ok(value),
            None => self.lua.coerce_number(self.arg(number).clone())?.ok_or_else(|| self.wrong_type(number, "number")),
        }
    }

    pub fn integer(&self, number: usize) -> Outcome<i64> {
        self.number(number).map(truncate)
    }

    pub fn integer_or(&self, number: usize, default: i64) -> Outcome<i64> {
        if self.arg(number).is_nil() { Ok(default) } else { self.integer(number) }
    }

    /// Calls a function of the script's. Its error is passed on as a string, or as an error reply if it is a table.
    pub fn invoke(&self, function: &Value, args: MultiValue) -> Outcome<Value> {
        result_of(self.lua, self.state.pcall.call((function, args))?)
    }

    pub fn text(&self, bytes: impl AsRef<[u8]>) -> Outcome<Value> {
        Ok(Value::String(self.lua.create_string(bytes)?))
    }
}

pub fn function<R: IntoLuaMulti>(
    lua: &Lua,
    state: &Rc<State>,
    name: &'static str,
    body: impl Fn(&Call) -> Outcome<R> + 'static,
) -> mlua::Result<Function> {
    let state = state.clone();
    lua.create_function(move |lua, args| {
        body(&Call { lua, state: &state, args, name }).map_err(|fault| fault.into_error(lua))
    })
}

/// A table that is being filled with native functions.
pub struct Module<'a> {
    pub lua: &'a Lua,
    pub state: &'a Rc<State>,
    pub table: Table,
}

impl<'a> Module<'a> {
    pub fn new(lua: &'a Lua, state: &'a Rc<State>) -> mlua::Result<Module<'a>> {
        Ok(Module { lua, state, table: lua.create_table()? })
    }

    /// Opens the global table `name`, and creates it if there is none.
    pub fn global(lua: &'a Lua, state: &'a Rc<State>, name: &str) -> mlua::Result<Module<'a>> {
        let table = lua.globals().raw_get::<Option<Table>>(name)?.map_or_else(|| lua.create_table(), Ok)?;
        lua.globals().raw_set(name, &table)?;
        Ok(Module { lua, state, table })
    }

    pub fn define<R: IntoLuaMulti>(
        &self,
        name: &'static str,
        body: impl Fn(&Call) -> Outcome<R> + 'static,
    ) -> mlua::Result<()> {
        self.set(name, function(self.lua, self.state, name, body)?)
    }

    pub fn set(&self, name: &str, value: impl IntoLua) -> mlua::Result<()> {
        self.table.raw_set(name, value)
    }
}
