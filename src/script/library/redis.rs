//! The `redis` table.

use mlua::Value;
use smallvec::SmallVec;

use crate::number::{format_double, parse_int, whole_number};
use crate::resp::Protocol;
use crate::script::native::{self, Call, Fault, Module, Outcome, as_number, truncate};
use crate::script::state::{HOST, State};
use crate::script::{REDIS_VERSION_NUMBER, replies, sha1_hex};
use crate::sys::lua::{Answer, Argument, MAX_TEXT, quick_function};

/// A reply buffer that has grown past this is freed.
const MAX_IDLE: usize = 256 << 10;
/// The units of work charged for one command. It may take far longer, so the clock is checked after every few commands.
const COMMAND_WORK: usize = 2000;
const LOG_LEVELS: [(&str, log::Level); 4] = [
    ("LOG_DEBUG", log::Level::Debug),
    ("LOG_VERBOSE", log::Level::Debug),
    ("LOG_NOTICE", log::Level::Info),
    ("LOG_WARNING", log::Level::Warn),
];

pub fn define(redis: &Module) -> mlua::Result<()> {
    define_command(redis, "call", |_, text| Err(Fault::reply(text)))?;
    define_command(redis, "pcall", error_table)?;
    redis.define("acl_check_cmd", acl_check_cmd)?;
    redis.define("error_reply", error_reply)?;
    redis.define("status_reply", status_reply)?;
    redis.define("sha1hex", sha1hex)?;
    redis.define("setresp", setresp)?;
    redis.define("set_repl", set_repl)?;
    redis.define("replicate_commands", |_| Ok(true))?;
    // These answer as Redis does when no debugger is attached.
    redis.define("breakpoint", |_| Ok(false))?;
    redis.define("debug", |_| Ok(()))?;
    for (name, value) in [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)] {
        redis.set(name, value)?;
    }
    define_logging_and_version(redis)
}

/// The part of the `redis` table that a library's own code can use too.
pub fn define_logging_and_version(redis: &Module) -> mlua::Result<()> {
    redis.define("log", log)?;
    LOG_LEVELS.iter().enumerate().try_for_each(|(number, (name, _))| redis.set(name, number))?;
    let [_, major, minor, patch] = REDIS_VERSION_NUMBER.to_be_bytes();
    redis.set("REDIS_VERSION", format!("{major}.{minor}.{patch}"))?;
    redis.set("REDIS_VERSION_NUM", REDIS_VERSION_NUMBER)
}

/// Lends the arguments to `work` as a request, or returns the text of an error.
fn with_request<T>(state: &State, args: &[Argument], work: impl FnOnce(&[&[u8]]) -> T) -> Result<T, &'static str> {
    if args.is_empty() {
        return Err("ERR Please specify at least one argument for this redis lib call");
    }
    let mut numbers = SmallVec::<[SmallVec<[u8; 24]>; 4]>::new();
    for arg in args {
        match *arg {
            Argument::Text(_) => {}
            Argument::Number(0.0) => numbers.push(b"0"[..].into()),
            Argument::Number(number) => numbers.push(match whole_number(number) {
                Some(whole) => itoa::Buffer::new().format(whole).as_bytes().into(),
                None => format_double(number).as_bytes().into(),
            }),
            Argument::Other => return Err("ERR Lua redis lib command arguments must be strings or integers"),
        }
    }
    let mut numbers = numbers.iter();
    let mut request = SmallVec::<[&[u8]; 8]>::new();
    for arg in args {
        request.push(if let Argument::Text(text) = arg { text } else { numbers.next().map_or(&[], |digits| digits) });
    }
    // One string can be passed thousands of times.
    let size = request.iter().map(|word| word.len()).sum();
    state.check_size(size).map_err(|_| "ERR the command's arguments are larger than Lua's memory limit")?;
    Ok(work(&request))
}

/// Defines a function that runs a command. The usual replies are returned at once, and any other is converted afterwards.
fn define_command(
    redis: &Module,
    name: &'static str,
    on_error: fn(&Call, &[u8]) -> Outcome<Value>,
) -> mlua::Result<()> {
    let finish = native::function(redis.lua, redis.state, name, move |call| {
        call.state.check_not_aborted()?;
        let mut reply = call.state.reply.borrow_mut();
        let value = match &reply.bytes[..] {
            [b'-', text @ .., b'\r', b'\n'] => on_error(call, text),
            bytes => replies::read(call.lua, call.state, bytes),
        };
        if reply.bytes.capacity() > MAX_IDLE {
            reply.bytes = Vec::new();
        }
        value
    })?;
    let state = redis.state.clone();
    let run = move |args: &[Argument], buffer: &mut _| run_command(&state, args, buffer).unwrap_or(Answer::Finish);
    redis.set(name, quick_function(redis.lua, run, finish)?)
}

/// Leaves the reply in the state. `None` if that is not one of the usual ones, or the script has been aborted.
fn run_command(state: &State, args: &[Argument], buffer: &mut [u8; MAX_TEXT]) -> Option<Answer> {
    state.check_not_aborted().and_then(|()| state.spend(COMMAND_WORK)).ok()?;
    let mut reply = state.reply.borrow_mut();
    reply.bytes.clear();
    match with_request(state, args, |request| HOST.with(|host| host.call(request, &mut reply))) {
        Err(text) => reply.error(text),
        Ok(called) => called.map_err(|reason| state.abort(reason)).ok()?,
    }
    let mut keep =
        |text: &[u8]| buffer.get_mut(..text.len()).map(|start| start.copy_from_slice(text)).map(|()| text.len());
    match reply.bytes.strip_suffix(b"\r\n")? {
        [b':', digits @ ..] => parse_int(digits).map(|number| Answer::Number(number as f64)),
        [b'+', text @ ..] => keep(text).map(Answer::Status),
        b"$-1" | b"*-1" => Some(Answer::False),
        [b'$', rest @ ..] => keep(&rest[rest.iter().position(|&byte| byte == b'\n')? + 1..]).map(Answer::Text),
        _ => None,
    }
}

fn acl_check_cmd(call: &Call) -> Outcome<bool> {
    let texts: Vec<_> = call.args.iter().map(|arg| arg.as_string().map(|text| text.as_bytes())).collect();
    let args = call.args.iter().zip(&texts).map(|(arg, text)| match text {
        Some(text) => Argument::Text(text),
        None => as_number(arg).map_or(Argument::Other, Argument::Number),
    });
    let args: Vec<_> = args.collect();
    let verdict = with_request(call.state, &args, |request| HOST.with(|host| host.permits(request)));
    verdict.map_err(Fault::reply)?.ok_or_else(|| Fault::reply("ERR Invalid command passed to redis.acl_check_cmd()"))
}

fn error_table(call: &Call, text: &[u8]) -> Outcome<Value> {
    replies::wrap(call.lua, &call.state.fields.err, call.text(text)?)
}

const NOT_ONE_STRING: &[u8] = b"ERR wrong number or type of arguments";

fn error_reply(call: &Call) -> Outcome<Value> {
    let (1, Value::String(text)) = (call.args.len(), call.arg(1)) else { return error_table(call, NOT_ONE_STRING) };
    let text = text.as_bytes();
    let text = text.strip_prefix(b"-").unwrap_or(&text);
    // The first word is the error's code, unless it is the only one.
    let (code, mut message) =
        memchr::memchr(b' ', text).map_or((&b"ERR"[..], text), |at| (&text[..at], &text[at + 1..]));
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = message {
        message = rest;
    }
    error_table(call, &[code, b" ", message].concat())
}

fn status_reply(call: &Call) -> Outcome<Value> {
    let (1, Value::String(text)) = (call.args.len(), call.arg(1)) else { return error_table(call, NOT_ONE_STRING) };
    replies::wrap(call.lua, &call.state.fields.ok, text)
}

fn sha1hex(call: &Call) -> Outcome<Value> {
    if call.args.len() != 1 {
        return Err(Fault::reply("ERR wrong number of arguments"));
    }
    let text = call.string(1).ok().map(|text| text.as_bytes());
    let text = text.as_deref().unwrap_or_default();
    call.state.spend(text.len())?;
    call.text(sha1_hex(text))
}

/// The only argument, as an integer. What is not a number counts as 0.
fn sole_integer(call: &Call, function: &str) -> Outcome<i64> {
    if call.args.len() != 1 {
        return Err(Fault::reply(format!("ERR redis.{function}() requires one argument.")));
    }
    Ok(call.integer(1).unwrap_or(0))
}

fn setresp(call: &Call) -> Outcome<()> {
    call.state.reply.borrow_mut().protocol = match sole_integer(call, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(Fault::reply("ERR RESP version must be 2 or 3.")),
    };
    Ok(())
}

/// Only the flag for replicas counts. Every write is logged, since the log is the data.
fn set_repl(call: &Call) -> Outcome<()> {
    match sole_integer(call, "set_repl")? {
        flags @ 0..=3 => HOST.with(|host| host.set_replicating(flags & 2 != 0)),
        _ => {
            return Err(Fault::reply(
                "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
            ));
        }
    }
    Ok(())
}

fn log(call: &Call) -> Outcome<()> {
    if call.args.len() < 2 {
        return Err(Fault::reply("ERR redis.log() requires two arguments or more."));
    }
    let level = call.number(1).map_err(|_| Fault::reply("ERR First argument must be a number (log level)."))?;
    let level = usize::try_from(truncate(level)).ok().and_then(|level| LOG_LEVELS.get(level));
    let &(_, level) = level.ok_or_else(|| Fault::reply("ERR Invalid log level."))?;
    if log::log_enabled!(level) {
        const MAX_LEN: usize = 1024;
        let words: Vec<_> = (2..=call.args.len()).filter_map(|at| Some(call.string(at).ok()?.as_bytes())).collect();
        let line: Vec<u8> =
            words.iter().flat_map(|word| b" ".iter().chain(word.iter())).skip(1).take(MAX_LEN).copied().collect();
        // A script must not be able to forge lines of the log.
        let line = String::from_utf8_lossy(&line).replace(char::is_control, " ");
        HOST.with(|host| host.log(level, line));
    }
    Ok(())
}
