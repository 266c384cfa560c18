//! `math.random`, on POSIX's `lrand48`, so that a seed gives the numbers that it gives in Redis.

use std::cell::Cell;

use crate::script::native::{Call, Fault, Module, Outcome};

#[derive(Default)]
pub struct Random(Cell<u64>);

impl Random {
    pub fn seed(&self, seed: i32) {
        self.0.set(u64::from(seed as u32) << 16 | 0x330e);
    }

    /// From 0 up to but not including 1.
    fn fraction(&self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        self.0.set(self.0.get().wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1));
        ((self.0.get() >> 17) % RANGE) as f64 / RANGE as f64
    }
}

pub fn define(math: &Module) -> mlua::Result<()> {
    math.define("random", random)?;
    math.define("randomseed", |call| call.integer(1).map(|seed| call.state.random.seed(seed as i32)))
}

fn random(call: &Call) -> Outcome<f64> {
    let fraction = call.state.random.fraction();
    let count = call.args.len();
    let (low, high) = match count {
        0 => return Ok(fraction),
        1 => (1.0, call.number(1)?.trunc()),
        2 => (call.number(1)?.trunc(), call.number(2)?.trunc()),
        _ => return Err(Fault::new("wrong number of arguments")),
    };
    if low <= high {
        Ok((fraction * (high - low + 1.0)).floor() + low)
    } else {
        Err(call.bad_argument(count, "interval is empty"))
    }
}
