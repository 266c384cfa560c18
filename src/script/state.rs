//! What an interpreter's native functions share: the bounds on time and memory, and all that lasts for one run.

use std::cell::{Cell, RefCell};

use mlua::{Function, Lua};

use super::Host;
use super::functions::Registration;
use super::library::{JsonSettings, Random};
use super::native::{Fault, Outcome};
use super::replies::Fields;
use crate::resp::{Protocol, Reply};

scoped_tls_hkt::scoped_thread_local!(pub static mut HOST: for<'a> &'a mut (dyn Host + 'a));

/// How much work passes between two calls of [`Host::check_in`]. A unit is about one instruction of Lua's.
pub const WORK_PER_CHECK: usize = 20_000;
/// How deep tables may nest in a reply, in JSON and in MessagePack. Each level takes a native stack frame.
pub const MAX_DEPTH: usize = 1000;
/// No byte of RESP, JSON or MessagePack turns into more of Lua's memory than this.
const MAX_EXPANSION: usize = 256;

pub struct State {
    pub fields: Fields,
    /// Lua's original `pcall`, which catches everything.
    pub pcall: Function,
    pub memory_limit: Cell<usize>,
    work: Cell<usize>,
    /// Once this is set, no error can be caught.
    abort: Cell<Option<&'static str>>,
    /// The source and the line of the error that has ended the run.
    pub place: Cell<Option<String>>,
    /// The buffer for the reply to each command. Its protocol is the one that the script has chosen.
    pub reply: RefCell<Reply>,
    pub random: Random,
    pub json: Cell<JsonSettings>,
    /// `Some` while a library is being loaded.
    pub registrations: RefCell<Option<Vec<Registration>>>,
}

impl State {
    pub fn new(lua: &Lua) -> mlua::Result<State> {
        Ok(State {
            fields: Fields::new(lua)?,
            pcall: lua.globals().raw_get("pcall")?,
            memory_limit: Cell::new(0),
            work: Cell::new(0),
            abort: Cell::new(None),
            place: Cell::new(None),
            reply: RefCell::default(),
            random: Random::default(),
            json: Cell::default(),
            registrations: RefCell::new(None),
        })
    }

    /// Resets the state, so that nothing carries over from one run to the next.
    pub fn reset(&self) {
        self.work.set(0);
        self.abort.set(None);
        self.place.set(None);
        self.reply.borrow_mut().protocol = Protocol::Resp2;
        self.random.seed(fastrand::i32(..));
        self.json.take();
    }

    /// Charges `work` units. Anything that may take long calls this regularly, so that the script can be stopped.
    #[inline]
    pub fn spend(&self, work: usize) -> Outcome<()> {
        self.work.set(self.work.get().saturating_add(work));
        if self.work.get() < WORK_PER_CHECK { Ok(()) } else { self.check_in() }
    }

    #[cold]
    fn check_in(&self) -> Outcome<()> {
        self.check_not_aborted()?;
        match HOST.with(|host| host.check_in()) {
            Ok(()) => self.work.set(0),
            Err(reason) => self.abort.set(Some(reason)),
        }
        self.check_not_aborted()
    }

    /// Returns the error that ends the run.
    #[cold]
    pub fn abort(&self, reason: &'static str) -> Fault {
        self.abort.set(Some(reason));
        Fault::reply(reason)
    }

    pub fn check_not_aborted(&self) -> Outcome<()> {
        self.abort.get().map_or(Ok(()), |reason| Err(Fault::reply(reason)))
    }

    /// Applies the Lua heap's limit to a buffer outside that heap.
    #[inline]
    pub fn check_size(&self, bytes: usize) -> Outcome<()> {
        if bytes <= self.memory_limit.get() { Ok(()) } else { Err(mlua::Error::MemoryError(String::new()).into()) }
    }

    /// Runs `build`, which makes values out of `len` bytes and runs no Lua code. While there is a memory limit, `mlua`
    /// makes a protected call for each allocation, so the limit is lifted if it cannot be reached.
    #[inline]
    pub fn decoding<T>(&self, lua: &Lua, len: usize, build: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        let limit = self.memory_limit.get();
        if len.saturating_mul(MAX_EXPANSION) >= limit.saturating_sub(lua.used_memory()) {
            return build();
        }
        lua.set_memory_limit(0)?;
        let built = build();
        lua.set_memory_limit(limit)?;
        built
    }
}
