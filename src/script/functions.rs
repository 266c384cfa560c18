//! Libraries of functions, as they are once compiled. Storing their source is the caller's responsibility.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mlua::{RegistryKey, Table, Value};

use super::header::{self, ScriptFlags};
use super::native::{Call, Fault, Outcome};
use super::vm::{Script, Vm};
use super::{Host, Result};
use crate::resp::Reply;

/// How long a new library's code may take to register its functions.
pub const LOAD_TIME: Duration = Duration::from_millis(500);
/// The time limit for a library that another server has accepted, and that must not fail only because this machine is
/// busy.
pub const RELOAD_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Libraries {
    vm: Option<Rc<Vm>>,
    by_name: BTreeMap<String, Library>,
    /// The functions by their names in lower case, each with the name of its library.
    functions: foldhash::HashMap<Vec<u8>, (Rc<Script>, String)>,
}

pub struct Library {
    pub name: String,
    pub source: Vec<u8>,
    /// The library's functions, each with its description.
    pub functions: Vec<(Rc<Script>, Option<Vec<u8>>)>,
}

/// What happens when a new library has the name of an old one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Conflict {
    Refuse,
    Replace,
}

pub struct Registration {
    name: String,
    body: RegistryKey,
    flags: ScriptFlags,
    description: Option<Vec<u8>>,
}

/// The host of a library's own code, which can run no commands.
struct Loader {
    deadline: Option<Instant>,
}

impl Host for Loader {
    fn call(&mut self, _: &[&[u8]], reply: &mut Reply) -> std::result::Result<(), &'static str> {
        reply.error("ERR commands cannot be run while a library is being loaded");
        Ok(())
    }

    fn permits(&self, _: &[&[u8]]) -> Option<bool> {
        Some(false)
    }

    fn check_in(&mut self) -> std::result::Result<(), &'static str> {
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() > deadline);
        if is_late { Err("ERR FUNCTION LOAD timeout") } else { Ok(()) }
    }
}

fn lookup_key(function: &Script) -> Vec<u8> {
    function.name.to_ascii_lowercase().into_bytes()
}

impl Libraries {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.by_name.values()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn used_memory(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.used_memory())
    }

    pub fn function(&self, name: &[u8]) -> Option<Rc<Script>> {
        let name: smallvec::SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(&name[..]).map(|(function, _)| function.clone())
    }

    /// Compiles libraries that can all be inserted, or fails. The set of callable functions does not change yet.
    pub fn prepare(
        &mut self,
        sources: &[Vec<u8>],
        conflict: Conflict,
        time: Duration,
        memory_limit: usize,
    ) -> Result<Vec<Library>> {
        let mut libraries = Vec::new();
        let mut names = foldhash::HashSet::default();
        for source in sources {
            let (name, _) = header::of_library(source)?;
            if conflict == Conflict::Refuse && self.contains(&name) || !names.insert(name.clone()) {
                return Err(format!("Library '{name}' already exists"));
            }
            libraries.push(self.compile(source, Some(Instant::now() + time), memory_limit)?);
        }
        let mut new = foldhash::HashSet::default();
        for (function, _) in libraries.iter().flat_map(|library| &library.functions) {
            let key = lookup_key(function);
            if self.functions.get(&key).is_some_and(|(_, owner)| !names.contains(owner)) || !new.insert(key) {
                return Err(format!("Function {} already exists", function.name));
            }
        }
        Ok(libraries)
    }

    /// Reloads a library that was accepted before, however slow the machine or small the memory limit is now.
    pub fn recover(&mut self, source: &[u8]) -> Result<()> {
        self.compile(source, None, isize::MAX as usize).map(|library| self.insert(vec![library]))
    }

    fn compile(&mut self, source: &[u8], deadline: Option<Instant>, memory_limit: usize) -> Result<Library> {
        let (name, code) = header::of_library(source)?;
        let vm = self.vm.clone().map_or_else(Vm::new, Ok)?;
        self.vm = Some(vm.clone());
        let code = vm
            .compile(code, "user_function", memory_limit)
            .map_err(|error| format!("Error compiling function: {error}"))?;
        let registrations = vm
            .register(&code, &mut Loader { deadline }, memory_limit)
            .map_err(|error| format!("Error registering functions: {error}"))?;
        if registrations.is_empty() {
            return Err("No functions registered".into());
        }
        let functions = registrations.into_iter().map(|Registration { name, body, flags, description }| {
            (Rc::new(Script { vm: vm.clone(), body, name, flags: Some(flags), is_function: true }), description)
        });
        Ok(Library { name, source: source.to_vec(), functions: functions.collect() })
    }

    /// Installs the libraries that [`Libraries::prepare`] has returned.
    pub fn insert(&mut self, libraries: Vec<Library>) {
        for library in &libraries {
            self.remove(&library.name);
        }
        for library in libraries {
            for (function, _) in &library.functions {
                self.functions.insert(lookup_key(function), (function.clone(), library.name.clone()));
            }
            self.by_name.insert(library.name.clone(), library);
        }
    }

    pub fn remove(&mut self, name: &str) {
        for (function, _) in self.by_name.remove(name).into_iter().flat_map(|library| library.functions) {
            self.functions.remove(&lookup_key(&function));
        }
    }
}

fn refusal(why: &str) -> Fault {
    Fault::reply(format!("ERR {why}"))
}

/// `redis.register_function`.
pub fn register(call: &Call) -> Outcome<()> {
    if call.state.registrations.borrow().is_none() {
        return Err(refusal("redis.register_function can only be called on FUNCTION LOAD command"));
    }
    let new = match (call.args.len(), call.arg(1)) {
        (1, Value::Table(table)) => from_named_arguments(call, table)?,
        (1, _) => {
            return Err(refusal(
                "calling redis.register_function with a single argument is only applicable to Lua table \
                 (representing named arguments).",
            ));
        }
        (2, name) => {
            let name = string(call, name, "first argument to")?;
            registration(call, &name, callback(call.arg(2), "second argument to")?)?
        }
        _ => return Err(refusal("wrong number of arguments to redis.register_function")),
    };
    let mut registrations = call.state.registrations.borrow_mut();
    let registrations = registrations.get_or_insert_default();
    if registrations.iter().any(|old| old.name.eq_ignore_ascii_case(&new.name)) {
        return Err(refusal("Function already exists in the library"));
    }
    registrations.push(new);
    let sizes = registrations.iter().map(|one| one.name.len() + one.description.as_ref().map_or(0, Vec::len));
    call.state.check_size(sizes.sum())?;
    call.state.spend(registrations.len())
}

fn registration(call: &Call, name: &[u8], body: mlua::Function) -> Outcome<Registration> {
    let name = header::checked_name(name).map_err(|why| refusal(&why))?;
    Ok(Registration {
        name,
        body: call.lua.create_registry_value(body)?,
        flags: ScriptFlags::empty(),
        description: None,
    })
}

fn string(call: &Call, value: &Value, which: &str) -> Outcome<Vec<u8>> {
    let text = call.lua.coerce_string(value.clone())?.map(|text| text.as_bytes().to_vec());
    text.ok_or_else(|| refusal(&format!("{which} redis.register_function must be a string")))
}

fn callback(value: &Value, which: &str) -> Outcome<mlua::Function> {
    value.as_function().cloned().ok_or_else(|| refusal(&format!("{which} redis.register_function must be a function")))
}

fn from_named_arguments(call: &Call, arguments: &Table) -> Outcome<Registration> {
    let mut name = None;
    let mut body = None;
    let mut description = None;
    let mut flags = ScriptFlags::empty();
    for pair in arguments.pairs() {
        let (key, value): (Value, Value) = pair?;
        let key = call.lua.coerce_string(key)?;
        let key = key.ok_or_else(|| refusal("named argument key given to redis.register_function is not a string"))?;
        match &key.as_bytes().to_ascii_lowercase()[..] {
            b"function_name" => name = Some(string(call, &value, "function_name argument given to")?),
            b"description" => description = Some(string(call, &value, "description argument given to")?),
            b"callback" => body = Some(callback(&value, "callback argument given to")?),
            b"flags" => flags = read_flags(&value)?,
            _ => return Err(refusal("unknown argument given to redis.register_function")),
        }
    }
    let name = name.ok_or_else(|| refusal("redis.register_function must get a function name argument"))?;
    let body = body.ok_or_else(|| refusal("redis.register_function must get a callback argument"))?;
    Ok(Registration { flags, description, ..registration(call, &name, body)? })
}

fn read_flags(names: &Value) -> Outcome<ScriptFlags> {
    let not_a_table = "flags argument to redis.register_function must be a table representing function flags";
    let flags = names.as_table().ok_or_else(|| refusal(not_a_table))?.sequence_values::<Value>().map(|name| {
        let flag = name?.as_string().and_then(|name| ScriptFlags::named(&name.as_bytes().to_ascii_lowercase()));
        flag.ok_or_else(|| refusal("unknown flag given"))
    });
    flags.collect()
}
