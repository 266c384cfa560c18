//! `cjson`: JSON, with the interface of Lua CJSON 2.1.0.

mod decode;
mod encode;

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{MultiValue, Value};

use crate::script::native::{Call, Module, Outcome};
use crate::script::state::MAX_DEPTH;

const MAX: usize = i32::MAX as usize;
const SWITCH: &[&str] = &["off", "on"];

#[derive(Clone, Copy)]
pub struct JsonSettings {
    /// Whether an array that is too sparse becomes an object, and not an error.
    converts_sparse: usize,
    sparse_ratio: usize,
    sparse_safe: usize,
    encode_max_depth: usize,
    decode_max_depth: usize,
    precision: usize,
    keeps_buffer: usize,
    /// Infinities and NaN are refused (0), written (1) or written as null (2).
    encodes_invalid: usize,
    decodes_invalid: usize,
}

impl Default for JsonSettings {
    fn default() -> JsonSettings {
        JsonSettings {
            converts_sparse: 0,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_max_depth: MAX_DEPTH,
            decode_max_depth: MAX_DEPTH,
            precision: 14,
            keeps_buffer: 1,
            encodes_invalid: 0,
            decodes_invalid: 1,
        }
    }
}

/// One argument of a function that sets and returns settings.
enum Parameter {
    Integer(fn(&mut JsonSettings) -> &mut usize, RangeInclusive<usize>),
    /// The first two choices are also false and true.
    Choice(fn(&mut JsonSettings) -> &mut usize, &'static [&'static str]),
}

static SETTERS: [(&str, &[Parameter]); 7] = {
    use Parameter::{Choice, Integer};
    [
        (
            "encode_sparse_array",
            &[
                Choice(|all| &mut all.converts_sparse, SWITCH),
                Integer(|all| &mut all.sparse_ratio, 0..=MAX),
                Integer(|all| &mut all.sparse_safe, 0..=MAX),
            ],
        ),
        ("encode_max_depth", &[Integer(|all| &mut all.encode_max_depth, 1..=MAX)]),
        ("decode_max_depth", &[Integer(|all| &mut all.decode_max_depth, 1..=MAX)]),
        ("encode_number_precision", &[Integer(|all| &mut all.precision, 1..=14)]),
        ("encode_keep_buffer", &[Choice(|all| &mut all.keeps_buffer, SWITCH)]),
        ("encode_invalid_numbers", &[Choice(|all| &mut all.encodes_invalid, &["off", "on", "null"])]),
        ("decode_invalid_numbers", &[Choice(|all| &mut all.decodes_invalid, SWITCH)]),
    ]
};

/// A table from `cjson.new` has settings of its `own`. Those of the global table last for one run.
pub fn define(cjson: &Module, own: Option<Rc<Cell<JsonSettings>>>) -> mlua::Result<()> {
    type Codec = fn(&Call, JsonSettings) -> Outcome<Value>;
    for (name, codec) in [("encode", encode::encode as Codec), ("decode", decode::decode)] {
        let own = own.clone();
        cjson.define(name, move |call| match call.args.len() {
            1 => codec(call, own.as_deref().unwrap_or(&call.state.json).get()),
            _ => Err(call.bad_argument(1, "expected 1 argument")),
        })?;
    }
    for &(name, parameters) in &SETTERS {
        let own = own.clone();
        cjson.define(name, move |call| configure(call, own.as_deref().unwrap_or(&call.state.json), parameters))?;
    }
    cjson.define("new", |call| {
        let module = Module::new(call.lua, call.state)?;
        define(&module, Some(Rc::default()))?;
        Ok(module.table)
    })?;
    cjson.set("null", Value::NULL)?;
    cjson.set("_NAME", "cjson")?;
    cjson.set("_VERSION", "2.1.0")
}

fn configure(call: &Call, stored: &Cell<JsonSettings>, parameters: &[Parameter]) -> Outcome<MultiValue> {
    if call.args.len() > parameters.len() {
        return Err(call.bad_argument(parameters.len() + 1, "found too many arguments"));
    }
    let mut settings = stored.get();
    let shown = parameters.iter().zip(1..).map(|(parameter, number)| parameter.apply(call, number, &mut settings));
    let shown: MultiValue = shown.collect::<Outcome<_>>()?;
    stored.set(settings);
    Ok(shown)
}

impl Parameter {
    /// Sets the setting unless the argument is nil, and returns its value.
    fn apply(&self, call: &Call, number: usize, settings: &mut JsonSettings) -> Outcome<Value> {
        match self {
            Parameter::Integer(field, range) => {
                let field = field(settings);
                let low = range.start();
                let high = range.end();
                let value = usize::try_from(call.integer_or(number, *field as i64)?).ok();
                let outside = || call.bad_argument(number, format_args!("expected integer between {low} and {high}"));
                *field = value.filter(|value| range.contains(value)).ok_or_else(outside)?;
                Ok(Value::Number(*field as f64))
            }
            Parameter::Choice(field, choices) => {
                let field = field(settings);
                match call.arg(number) {
                    Value::Nil => {}
                    Value::Boolean(value) => *field = usize::from(*value),
                    _ => {
                        let name = call.string(number)?.to_string_lossy();
                        let unknown = || call.bad_argument(number, format_args!("invalid option '{name}'"));
                        *field = choices.iter().position(|choice| *choice == name).ok_or_else(unknown)?;
                    }
                }
                if *field < 2 { Ok(Value::Boolean(*field == 1)) } else { call.text(choices[*field]) }
            }
        }
    }
}
