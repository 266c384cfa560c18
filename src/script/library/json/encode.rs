//! `cjson.encode`.

use mlua::{Table, Value};

use super::JsonSettings;
use crate::script::native::{Call, Fault, Outcome, as_number, type_name};
use crate::script::state::{MAX_DEPTH, State};

pub fn encode(call: &Call, settings: JsonSettings) -> Outcome<Value> {
    let mut encoder = Encoder { state: call.state, settings, text: Vec::with_capacity(128) };
    encoder.value(call.arg(1), 0)?;
    call.text(encoder.text)
}

struct Encoder<'a> {
    state: &'a State,
    settings: JsonSettings,
    text: Vec<u8>,
}

fn refusal(value: &Value, why: &str) -> Fault {
    Fault::new(format!("Cannot serialise {}: {why}", type_name(value)))
}

/// A finite number, as C's `%.*g` writes it.
fn format_general(number: f64, precision: usize) -> String {
    let trim = |digits: &str| {
        if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }.to_owned()
    };
    let scientific = format!("{number:.*e}", precision - 1);
    let (significand, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    match exponent.parse::<i32>().unwrap_or(0) {
        exponent if exponent < -4 || exponent >= precision as i32 => format!("{}e{exponent:+03}", trim(significand)),
        exponent => trim(&format!("{number:.*}", (precision as i32 - 1 - exponent) as usize)),
    }
}

impl Encoder<'_> {
    fn put(&mut self, text: impl AsRef<[u8]>) {
        self.text.extend_from_slice(text.as_ref());
    }

    fn value(&mut self, value: &Value, depth: usize) -> Outcome<()> {
        match (value, as_number(value)) {
            (_, Some(number)) => self.number(number)?,
            (Value::String(text), _) => self.string(&text.as_bytes())?,
            (Value::Boolean(value), _) => self.put(if *value { "true" } else { "false" }),
            (Value::Table(table), _) => self.table(table, depth + 1)?,
            _ if value.is_nil() || value.is_null() => self.put("null"),
            _ => return Err(refusal(value, "type not supported")),
        }
        self.state.spend(16)?;
        self.state.check_size(self.text.len())
    }

    fn number(&mut self, number: f64) -> Outcome<()> {
        let JsonSettings { precision, encodes_invalid, .. } = self.settings;
        if number.fract() == 0.0 && (1.0..10f64.powi(precision as i32)).contains(&number.abs()) {
            self.put(itoa::Buffer::new().format(number as i64));
        } else if number.is_finite() {
            self.put(format_general(number, precision));
        } else {
            match encodes_invalid {
                0 => return Err(refusal(&Value::Number(number), "must not be NaN or Inf")),
                1 => self.put(number.to_string().to_ascii_lowercase()),
                _ => self.put("null"),
            }
        }
        Ok(())
    }

    fn string(&mut self, mut rest: &[u8]) -> Outcome<()> {
        self.state.spend(rest.len())?;
        self.put("\"");
        while let Some(at) = rest.iter().position(|byte| matches!(byte, ..0x20 | b'"' | b'\\' | b'/' | 0x7f)) {
            self.put(&rest[..at]);
            match b"\"\\/\x08\t\n\x0c\r".iter().position(|&byte| byte == rest[at]) {
                Some(index) => self.put([b'\\', b"\"\\/btnfr"[index]]),
                None => self.put(format!("\\u{:04x}", rest[at])),
            }
            self.state.check_size(self.text.len())?;
            rest = &rest[at + 1..];
        }
        self.put(rest);
        self.put("\"");
        Ok(())
    }

    /// The table's length as a JSON array. `None` if the table is to be an object, as an empty one is.
    fn array_len(&self, table: &Table) -> Outcome<Option<usize>> {
        let mut count = 0usize;
        let mut highest = 0;
        for pair in table.pairs::<Value, Value>() {
            match as_number(&pair?.0) {
                Some(index) if index >= 1.0 && index.fract() == 0.0 => highest = highest.max(index as usize),
                _ => return Ok(None),
            }
            count += 1;
        }
        let JsonSettings { sparse_ratio, sparse_safe, converts_sparse, .. } = self.settings;
        let is_too_sparse = sparse_ratio > 0 && highest > count.saturating_mul(sparse_ratio).max(sparse_safe);
        if is_too_sparse && converts_sparse == 0 {
            return Err(Fault::new("Cannot serialise table: excessively sparse array"));
        }
        Ok(Some(highest).filter(|&len| len > 0 && !is_too_sparse))
    }

    fn table(&mut self, table: &Table, depth: usize) -> Outcome<()> {
        if depth > self.settings.encode_max_depth.min(MAX_DEPTH) {
            return Err(Fault::new(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        if let Some(len) = self.array_len(table)? {
            for index in 1..=len {
                self.put(if index == 1 { "[" } else { "," });
                self.value(&table.raw_get(index)?, depth)?;
            }
            self.put("]");
            return Ok(());
        }
        self.put("{");
        for (index, pair) in table.pairs().enumerate() {
            let (key, value): (Value, Value) = pair?;
            self.put(if index == 0 { "" } else { "," });
            self.key(&key)?;
            self.put(":");
            self.value(&value, depth)?;
        }
        self.put("}");
        Ok(())
    }

    fn key(&mut self, key: &Value) -> Outcome<()> {
        if let Value::String(text) = key {
            return self.string(&text.as_bytes());
        }
        let number = as_number(key).ok_or_else(|| refusal(key, "table key must be a number or string"))?;
        self.put("\"");
        self.number(number)?;
        self.put("\"");
        Ok(())
    }
}
