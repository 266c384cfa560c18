//! The libraries that scripts get on top of Lua's own, and the parts of Lua's own that are replaced.

mod bit;
mod json;
mod msgpack;
mod pattern;
mod random;
mod redis;
mod strings;
mod structs;

use std::rc::Rc;

use mlua::Lua;

pub use self::json::JsonSettings;
pub use self::random::Random;
pub use self::redis::define_logging_and_version;
pub use self::strings::next_match;
use super::native::Module;
use super::state::State;

pub fn install(lua: &Lua, state: &Rc<State>) -> mlua::Result<()> {
    let global = |name| Module::global(lua, state, name);
    redis::define(&global("redis")?)?;
    json::define(&global("cjson")?, None)?;
    msgpack::define(&global("cmsgpack")?)?;
    structs::define(&global("struct")?)?;
    bit::define(&global("bit")?)?;
    random::define(&global("math")?)?;
    strings::define(&global("string")?)
}
