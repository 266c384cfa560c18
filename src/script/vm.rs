//! One sandboxed interpreter, and the code that has been compiled in it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use mlua::chunk::ChunkMode;
use mlua::{Function, HookTriggers, Lua, LuaOptions, RegistryKey, StdLib, Table, VmState};

use super::errors::{caught, error_text, locate, message, result_of};
use super::functions::{self, Registration};
use super::header::ScriptFlags;
use super::native::{self, Call, Fault, Module, Outcome};
use super::state::{HOST, State, WORK_PER_CHECK};
use super::{Host, Result, library, replies};
use crate::resp::Reply;

/// How much garbage a run may leave to the incremental collector, which works only while scripts run.
const MAX_GARBAGE: usize = 4 << 20;

pub struct Vm {
    lua: Lua,
    state: Rc<State>,
    run_script: Function,
    run_function: Function,
    set_loading: Function,
}

/// A script or a function, ready to run.
pub struct Script {
    pub vm: Rc<Vm>,
    pub body: RegistryKey,
    /// A function's name, or a script's digest.
    pub name: String,
    /// `None` for a script that has no `#!` line.
    pub flags: Option<ScriptFlags>,
    pub is_function: bool,
}

impl Vm {
    pub fn new() -> Result<Rc<Vm>> {
        Vm::build().map(Rc::new).map_err(|error| format!("Cannot start Lua: {error}"))
    }

    fn build() -> mlua::Result<Vm> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH | StdLib::OS, LuaOptions::new())?;
        let state = Rc::new(State::new(&lua)?);
        library::install(&lua, &state)?;

        let loading_redis = Module::new(&lua, &state)?;
        library::define_logging_and_version(&loading_redis)?;
        loading_redis.define("register_function", functions::register)?;
        let native = Module::new(&lua, &state)?;
        native.define("caught", caught)?;
        native.define("locate", locate)?;
        native.set("next_match", native::function(&lua, &state, "gmatch", library::next_match)?)?;
        native.define("spend", |call| call.state.spend(WORK_PER_CHECK))?;
        native.set("compile", native::function(&lua, &state, "loadstring", loadstring)?)?;
        let sandbox = lua.load(include_str!("sandbox.lua")).set_name("=sandbox");
        let (environment, run_script, run_function, set_loading) = sandbox.call((native.table, loading_redis.table))?;
        lua.set_globals(environment)?;

        let hooked = state.clone();
        lua.set_global_hook(HookTriggers::new().every_nth_instruction(WORK_PER_CHECK as u32), move |lua, _| {
            // Between runs, the only code is the sandbox's own.
            let spent = if HOST.is_set() { hooked.spend(WORK_PER_CHECK) } else { Ok(()) };
            spent.map(|()| VmState::Continue).map_err(|fault| fault.into_error(lua))
        })?;
        lua.gc_collect()?;
        Ok(Vm { lua, state, run_script, run_function, set_loading })
    }

    pub fn used_memory(&self) -> usize {
        self.lua.used_memory()
    }

    /// Runs `work` with the heap held to `limit`. Outside of this there is no limit, so that cleanup cannot fail.
    fn limited<T>(&self, limit: usize, work: impl FnOnce() -> Outcome<T>) -> std::result::Result<T, Vec<u8>> {
        let before = self.used_memory();
        self.state.reset();
        self.state.memory_limit.set(limit);
        let limited = || self.lua.set_memory_limit(limit).map_err(Fault::from).and_then(|_| work());
        let result = catch_unwind(AssertUnwindSafe(limited))
            .unwrap_or_else(|_| Err(Fault::reply("ERR internal error in a script; the server's log has the details")));
        let _ = self.lua.set_memory_limit(0);
        let result = result.map_err(|fault| error_text(&fault.into_error(&self.lua), limit));
        // Lua 5.1 does not collect when it runs short, so one script's garbage must not count against the next.
        let used = self.used_memory();
        // A collection takes time in proportion to the heap, so a large heap is allowed more.
        let allowed = (before / 4).max(MAX_GARBAGE).min(limit / 8);
        if used.saturating_sub(before) > allowed || result.is_err() && used > limit / 2 {
            self.collect_garbage();
        }
        result
    }

    /// One cycle only halves Lua's concatenation buffer and string table, so cycles are repeated while they free much.
    fn collect_garbage(&self) {
        loop {
            let before = self.used_memory();
            let _ = self.lua.gc_collect();
            if before.saturating_sub(self.used_memory()) < MAX_GARBAGE / 4 {
                return;
            }
        }
    }

    /// `name` is what errors call the source.
    pub fn compile(&self, source: &[u8], name: &str, memory_limit: usize) -> Result<RegistryKey> {
        self.lua.expire_registry_values();
        // Left to its own pace, the collector lets the heap double while many scripts are loaded.
        let _ = self.lua.gc_step();
        let compiled = self.limited(memory_limit, || {
            Ok(self.lua.create_registry_value(compile(&self.lua, source, &format!("@{name}"))?)?)
        });
        compiled.map_err(|text| String::from_utf8_lossy(text.strip_prefix(b"ERR ").unwrap_or(&text)).into_owned())
    }

    /// Runs a library's code, and returns the functions that it has registered.
    pub fn register(&self, code: &RegistryKey, host: &mut dyn Host, memory_limit: usize) -> Result<Vec<Registration>> {
        self.state.registrations.replace(Some(Vec::new()));
        let ran = HOST.set(host, || {
            self.limited(memory_limit, || {
                self.set_loading.call::<()>(true)?;
                result_of(&self.lua, self.run_function.call(code)?)
            })
        });
        let registrations = self.state.registrations.take().unwrap_or_default();
        self.set_loading.call::<()>(false).map_err(|error| error.to_string())?;
        ran.map(|_| registrations).map_err(|text| String::from_utf8_lossy(&text).into_owned())
    }

    fn list(&self, words: &[&[u8]]) -> Outcome<Table> {
        self.state.decoding(&self.lua, words.iter().map(|word| word.len() / 64 + 1).sum(), || {
            let table = self.lua.create_table_with_capacity(words.len(), 0)?;
            for (at, word) in words.iter().enumerate() {
                table.raw_seti(at + 1, self.lua.create_string(word)?)?;
            }
            Ok(table)
        })
    }
}

impl Script {
    /// Runs the script and writes one reply, which may be an error. `seed` is that of `math.random`.
    pub fn run(
        &self,
        keys: &[&[u8]],
        args: &[&[u8]],
        host: &mut dyn Host,
        memory_limit: usize,
        seed: i32,
        reply: &mut Reply,
    ) {
        let vm = &*self.vm;
        let start = reply.bytes.len();
        let enter = if self.is_function { &vm.run_function } else { &vm.run_script };
        let ran = HOST.set(host, || {
            vm.limited(memory_limit, || {
                vm.state.random.seed(seed);
                let result = result_of(&vm.lua, enter.call((&self.body, vm.list(keys)?, vm.list(args)?))?)?;
                replies::write(&vm.state, &result, reply)
            })
        });
        if let Err(mut text) = ran {
            if let Some(place) = vm.state.place.take() {
                text.extend_from_slice(format!(" script: {}, on @{place}.", self.name).as_bytes());
            }
            reply.bytes.truncate(start);
            reply.error(text);
        }
    }
}

/// Source text only: bytecode is not verified, so it could reach any of the process's memory.
fn compile(lua: &Lua, source: &[u8], name: &str) -> mlua::Result<Function> {
    lua.load(source).set_name(name).set_mode(ChunkMode::Text).into_function()
}

fn loadstring(call: &Call) -> Outcome<(Option<Function>, Option<String>)> {
    let source = call.string(1)?.as_bytes();
    let name = call.string(if call.arg(2).is_nil() { 1 } else { 2 })?.as_bytes();
    let name = name[..name.len().min(256)].split(|&byte| byte == 0).next().unwrap_or_default();
    call.state.spend(source.len())?;
    match compile(call.lua, &source, &String::from_utf8_lossy(name)) {
        Ok(function) => Ok((Some(function), None)),
        Err(error) => Ok((None, Some(message(&error)))),
    }
}
