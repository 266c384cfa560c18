//! `bit`: operations on 32-bit integers, with the interface of Lua BitOp.

use crate::script::native::{Call, Module, Outcome};

pub fn define(bit: &Module) -> mlua::Result<()> {
    bit.define("tobit", |call| bits(call, 1))?;
    bit.define("bnot", |call| Ok(!bits(call, 1)?))?;
    bit.define("bswap", |call| Ok(bits(call, 1)?.swap_bytes()))?;
    bit.define("band", |call| fold(call, |left, right| left & right))?;
    bit.define("bor", |call| fold(call, |left, right| left | right))?;
    bit.define("bxor", |call| fold(call, |left, right| left ^ right))?;
    bit.define("lshift", |call| shift(call, |value, count| value << count))?;
    bit.define("rshift", |call| shift(call, |value, count| (value as u32 >> count) as i32))?;
    bit.define("arshift", |call| shift(call, |value, count| value >> count))?;
    bit.define("rol", |call| shift(call, i32::rotate_left))?;
    bit.define("ror", |call| shift(call, i32::rotate_right))?;
    bit.define("tohex", tohex)
}

/// An argument, rounded to even and taken modulo 2^32. The sum leaves just those bits at the end of the significand.
fn bits(call: &Call, number: usize) -> Outcome<i32> {
    Ok((call.number(number)? + (3u64 << 51) as f64).to_bits() as i32)
}

fn fold(call: &Call, combine: fn(i32, i32) -> i32) -> Outcome<i32> {
    (2..=call.args.len()).try_fold(bits(call, 1)?, |value, number| Ok(combine(value, bits(call, number)?)))
}

fn shift(call: &Call, apply: fn(i32, u32) -> i32) -> Outcome<i32> {
    Ok(apply(bits(call, 1)?, bits(call, 2)? as u32 & 31))
}

/// A negative number of digits asks for upper case.
fn tohex(call: &Call) -> Outcome<String> {
    let value = bits(call, 1)?;
    let digits = if call.args.len() < 2 { 8 } else { bits(call, 2)? };
    let mut text = if digits < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    Ok(text.split_off(8 - digits.unsigned_abs().min(8) as usize))
}
