//! A native Lua function that reads its arguments where they lie on Lua's stack.
//!
//! `mlua` takes and releases a reference for each argument and result, which costs a `redis.call` more than many
//! commands do.

use std::ffi::c_int;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mlua::{Function, LightUserData, Lua, ffi};
use smallvec::SmallVec;

/// The longest text that a quick function can return by itself.
pub const MAX_TEXT: usize = 512;

#[derive(Clone, Copy)]
pub enum Argument<'a> {
    Text(&'a [u8]),
    Number(f64),
    Other,
}

/// What a quick function returns. A text is the start of the buffer that the function was given, and has this length.
#[derive(Clone, Copy)]
pub enum Answer {
    Number(f64),
    False,
    Text(usize),
    /// The table `{ok = text}`.
    Status(usize),
    /// Whatever `finish` returns or raises.
    Finish,
}

type Body = Box<dyn Fn(&[Argument], &mut [u8; MAX_TEXT]) -> Answer>;

/// Makes a function that runs `body`, which must not use the interpreter. `finish` is called with no arguments.
pub fn quick_function(
    lua: &Lua,
    body: impl Fn(&[Argument], &mut [u8; MAX_TEXT]) -> Answer + 'static,
    finish: Function,
) -> mlua::Result<Function> {
    let body = std::rc::Rc::<Body>::new(Box::new(body));
    let pointer = LightUserData(std::rc::Rc::as_ptr(&body).cast_mut().cast());
    let owner = lua.create_any_userdata(body)?;
    // SAFETY: the three values are on the stack, and the call is protected.
    unsafe { lua.exec_raw((pointer, finish, owner), |state| ffi::lua_pushcclosure(state, enter, 3)) }
}

/// Lua raises an error by jumping out of this frame, so nothing that needs to be dropped may be alive at a call that
/// allocates.
unsafe extern "C-unwind" fn enter(state: *mut ffi::lua_State) -> c_int {
    let mut buffer = [0; MAX_TEXT];
    // SAFETY: `state` is running this closure.
    let answer = catch_unwind(AssertUnwindSafe(|| unsafe { run_body(state, &mut buffer) })).ok();
    let text = |len: usize| &buffer[..len.min(MAX_TEXT)];
    // SAFETY: a native function has 20 free slots on the stack, the second upvalue is `finish`, and Lua copies texts.
    unsafe {
        let push = |text: &[u8]| _ = ffi::lua_pushlstring(state, text.as_ptr().cast(), text.len());
        match answer {
            Some(Answer::Number(number)) => ffi::lua_pushnumber(state, number),
            Some(Answer::False) => ffi::lua_pushboolean(state, 0),
            Some(Answer::Text(len)) => push(text(len)),
            Some(Answer::Status(len)) => {
                ffi::lua_createtable(state, 0, 1);
                push(text(len));
                ffi::lua_setfield(state, -2, c"ok".as_ptr());
            }
            Some(Answer::Finish) => {
                ffi::lua_settop(state, 0);
                ffi::lua_pushvalue(state, ffi::lua_upvalueindex(2));
                ffi::lua_call(state, 0, 1);
            }
            None => {
                push(b"internal error in a script; the server's log has the details");
                ffi::lua_error(state);
            }
        }
    }
    1
}

/// # Safety
///
/// `state` must be running a closure that [`quick_function`] has made.
unsafe fn run_body(state: *mut ffi::lua_State, buffer: &mut [u8; MAX_TEXT]) -> Answer {
    // SAFETY: the first upvalue points to the body, which the third keeps alive. The strings stay on the stack and never
    // change, and reading a string or a number as what it is neither allocates nor raises.
    unsafe {
        let body = &*ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)).cast::<Body>();
        let mut arguments = SmallVec::<[Argument; 8]>::new();
        for index in 1..=ffi::lua_gettop(state) {
            arguments.push(match ffi::lua_type(state, index) {
                ffi::LUA_TSTRING => {
                    let mut len = 0;
                    let start = ffi::lua_tolstring(state, index, &mut len);
                    Argument::Text(std::slice::from_raw_parts(start.cast(), len))
                }
                ffi::LUA_TNUMBER => Argument::Number(ffi::lua_tonumber(state, index)),
                _ => Argument::Other,
            });
        }
        body(&arguments, buffer)
    }
}
