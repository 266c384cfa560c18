//! Errors on their way from Rust to a script that catches them, and from a script to the client.

use mlua::{Lua, Value};

use super::native::{self, Call, ErrorReply, Fault, Outcome};
use super::replies;

/// What errors in `sandbox.lua` start with.
const SANDBOX: &str = "sandbox:";
/// What Lua raises when an allocation fails.
const OUT_OF_MEMORY: &str = "not enough memory";
const LARGE_ERROR: usize = 1024;
/// How far up the stack the script's own line is looked for.
const MAX_LEVELS: usize = 16;

/// Converts the results of a protected call into an [`Outcome`].
pub fn result_of(lua: &Lua, (is_ok, value): (bool, Value)) -> Outcome<Value> {
    let text = |value| Ok::<_, Fault>(lua.coerce_string(value)?.map(|text| text.as_bytes().to_vec()));
    let error = match value {
        value if is_ok => return Ok(value),
        Value::Error(error) => *error,
        Value::Table(table) => {
            return Err(Fault::reply(text(table.raw_get("err")?)?.unwrap_or_else(|| b"ERR unknown error".to_vec())));
        }
        other => match text(other.clone())? {
            Some(text) if text == OUT_OF_MEMORY.as_bytes() => mlua::Error::MemoryError(String::new()),
            Some(text) => mlua::Error::runtime(String::from_utf8_lossy(&text)),
            None => mlua::Error::runtime(other.to_string()?),
        },
    };
    Err(error.into())
}

/// Makes an error that a script has caught look like one of Lua's own, unless the script has to stop.
pub fn caught(call: &Call) -> Outcome<Value> {
    call.state.check_not_aborted()?;
    match call.arg(1) {
        Value::Error(error) => {
            let reply = root_cause(error).downcast_ref::<ErrorReply>();
            let text = reply.map_or_else(|| message(error).into_bytes(), |reply| reply.0.clone());
            // The collector does not know what such an error holds, so it would let large ones pile up.
            if text.len() > LARGE_ERROR {
                call.lua.gc_collect()?;
            }
            let text = call.text(text)?;
            if reply.is_some() { replies::wrap(call.lua, &call.state.fields.err, text) } else { Ok(text) }
        }
        Value::String(text) if text.as_bytes().starts_with(SANDBOX.as_bytes()) => {
            call.text(without_sandbox(&text.as_bytes()))
        }
        other => Ok(other.clone()),
    }
}

/// Notes where in the script an uncaught error has arisen, while the stack still shows it.
pub fn locate(call: &Call) -> Outcome<Value> {
    let mut places = (1..MAX_LEVELS).filter_map(|level| native::place(call.lua, level));
    let place = places.find(|place| !place.starts_with(SANDBOX));
    call.state.place.set(place.clone());
    match (call.arg(1), place) {
        (Value::String(text), Some(place)) if text.as_bytes().starts_with(SANDBOX.as_bytes()) => {
            call.text([place.as_bytes(), b": ", without_sandbox(&text.as_bytes())].concat())
        }
        (other, _) => Ok(other.clone()),
    }
}

/// A line number in the sandbox would mean nothing to a script's author.
fn without_sandbox(text: &[u8]) -> &[u8] {
    let rest = text.strip_prefix(SANDBOX.as_bytes());
    rest.and_then(|rest| rest.splitn(2, |&byte| byte == b' ').nth(1)).unwrap_or(text)
}

fn root_cause(mut error: &mlua::Error) -> &mlua::Error {
    while let mlua::Error::CallbackError { cause, .. } = error {
        error = cause;
    }
    error
}

pub fn message(error: &mlua::Error) -> String {
    match root_cause(error) {
        mlua::Error::RuntimeError(text) | mlua::Error::SyntaxError { message: text, .. } => {
            let text = text.split("\nstack traceback:").next().unwrap_or_default();
            String::from_utf8_lossy(without_sandbox(text.as_bytes())).into_owned()
        }
        mlua::Error::MemoryError(_) => OUT_OF_MEMORY.to_owned(),
        mlua::Error::StackError => "stack overflow".to_owned(),
        other => other.to_string(),
    }
}

/// How the reply to a script that has reached the memory limit starts.
pub const OUT_OF_HEAP: &str = "ERR not enough memory: Lua may use at most";

/// The whole text of the reply, code included.
pub fn error_text(error: &mlua::Error, memory_limit: usize) -> Vec<u8> {
    match (root_cause(error), root_cause(error).downcast_ref()) {
        (_, Some(ErrorReply(text))) => text.clone(),
        (mlua::Error::MemoryError(_), _) => format!("{OUT_OF_HEAP} {} MiB", memory_limit >> 20).into_bytes(),
        _ => format!("ERR {}", message(error)).into_bytes(),
    }
}
