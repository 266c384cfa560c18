//! The functions of `string` that take a pattern.

use std::ops::Range;

use mlua::{LuaString, MultiValue, Value};

use super::pattern::{Capture, Matcher};
use crate::script::native::{Call, Fault, Module, Outcome, type_name};

pub fn define(string: &Module) -> mlua::Result<()> {
    string.define("find", find)?;
    string.define("match", first_match)?;
    string.define("gsub", gsub)
}

fn split_anchor(pattern: &[u8]) -> (&[u8], bool) {
    pattern.strip_prefix(b"^").map_or((pattern, false), |rest| (rest, true))
}

/// The offset that the third argument stands for.
fn start(call: &Call, len: usize) -> Outcome<usize> {
    let position = call.integer_or(3, 1)?;
    Ok((if position < 0 { position + len as i64 } else { position - 1 }).clamp(0, len as i64) as usize)
}

fn position(offset: usize) -> Value {
    Value::Number(offset as f64)
}

/// In a pattern that has no captures, the whole match counts as the first.
fn capture(call: &Call, matcher: &Matcher, index: usize, whole: &Range<usize>) -> Outcome<Value> {
    match matcher.captures.get(index) {
        Some(&Capture::Text(start, end)) => call.text(&matcher.subject[start..end]),
        Some(&Capture::Position(at)) => Ok(position(at + 1)),
        Some(Capture::Open(_)) => Err(Fault::new("unfinished capture")),
        None if index == 0 => call.text(&matcher.subject[whole.clone()]),
        None => Err(Fault::new("invalid capture index")),
    }
}

fn captures(call: &Call, matcher: &Matcher, whole: &Range<usize>) -> Outcome<MultiValue> {
    (0..matcher.captures.len().max(1)).map(|index| capture(call, matcher, index, whole)).collect()
}

fn nil() -> MultiValue {
    MultiValue::from_vec(vec![Value::Nil])
}

fn find(call: &Call) -> Outcome<MultiValue> {
    let subject = call.string(1)?.as_bytes();
    let pattern = call.string(2)?.as_bytes();
    let from = start(call, subject.len())?;
    let mut matcher = Matcher::new(call.state, &subject);
    let is_plain = !matches!(call.arg(4), Value::Nil | Value::Boolean(false))
        || !pattern.iter().take_while(|&&byte| byte != 0).any(|byte| b"^$*+?.([%-".contains(byte));
    let found = if is_plain {
        let at = memchr::memmem::find(&subject[from..], &pattern);
        call.state.spend(at.unwrap_or(subject.len() - from) / 16)?;
        at.map(|at| from + at..from + at + pattern.len())
    } else {
        let (pattern, is_anchored) = split_anchor(&pattern);
        matcher.find(pattern, from, is_anchored)?
    };
    let Some(found) = found else { return Ok(nil()) };
    let captures = (0..matcher.captures.len()).map(|index| capture(call, &matcher, index, &found));
    [Ok(position(found.start + 1)), Ok(position(found.end))].into_iter().chain(captures).collect()
}

fn first_match(call: &Call) -> Outcome<MultiValue> {
    let subject = call.string(1)?.as_bytes();
    let pattern = call.string(2)?.as_bytes();
    let (pattern, is_anchored) = split_anchor(&pattern);
    let mut matcher = Matcher::new(call.state, &subject);
    match matcher.find(pattern, start(call, subject.len())?, is_anchored)? {
        Some(found) => captures(call, &matcher, &found),
        None => Ok(nil()),
    }
}

/// One step of `gmatch`, which the sandbox builds on this: the offset to resume at, and the captures.
pub fn next_match(call: &Call) -> Outcome<MultiValue> {
    let subject = call.string(1)?.as_bytes();
    let pattern = call.string(2)?.as_bytes();
    let mut matcher = Matcher::new(call.state, &subject);
    let Some(found) = matcher.find(&pattern, call.integer(3)? as usize, false)? else {
        return Ok(MultiValue::from_vec(vec![position(subject.len() + 1)]));
    };
    let mut results = captures(call, &matcher, &found)?;
    results.push_front(position(found.end + usize::from(found.is_empty())));
    Ok(results)
}

fn gsub(call: &Call) -> Outcome<(Value, usize)> {
    let subject = call.string(1)?.as_bytes();
    let pattern = call.string(2)?.as_bytes();
    let (pattern, is_anchored) = split_anchor(&pattern);
    let mut matcher = Matcher::new(call.state, &subject);
    let most = call.integer_or(4, i64::MAX)?.clamp(0, if is_anchored { 1 } else { i64::MAX }) as usize;
    let template = match call.arg(3) {
        Value::Function(_) | Value::Table(_) => None,
        _ => Some(call.string(3).map_err(|_| call.bad_argument(3, "string/function/table expected"))?.as_bytes()),
    };
    let mut result = Vec::new();
    let mut copied = 0;
    let mut from = 0;
    let mut count = 0;
    while count < most
        && let Some(found) = matcher.find(pattern, from, is_anchored)?
    {
        result.extend_from_slice(&subject[copied..found.start]);
        match &template {
            Some(template) => expand(call, &matcher, &found, template, &mut result)?,
            None => match replacement(call, &matcher, &found)? {
                Some(text) => result.extend_from_slice(&text.as_bytes()),
                None => result.extend_from_slice(&subject[found.clone()]),
            },
        }
        call.state.spend(1 + template.as_ref().map_or(0, |template| template.len()))?;
        call.state.check_size(result.len())?;
        copied = found.end;
        from = found.end + usize::from(found.is_empty());
        count += 1;
    }
    result.extend_from_slice(&subject[copied..]);
    Ok((call.text(result)?, count))
}

/// Fills in `%0` to `%9`.
fn expand(call: &Call, matcher: &Matcher, found: &Range<usize>, mut template: &[u8], out: &mut Vec<u8>) -> Outcome<()> {
    while let Some(&byte) = template.split_off_first() {
        match (byte == b'%').then(|| template.split_off_first().copied().unwrap_or(0)) {
            Some(b'0') => out.extend_from_slice(&matcher.subject[found.clone()]),
            Some(digit @ b'1'..=b'9') => {
                let text = call.lua.coerce_string(capture(call, matcher, usize::from(digit - b'1'), found)?)?;
                if let Some(text) = text {
                    out.extend_from_slice(&text.as_bytes());
                }
            }
            escaped => out.push(escaped.unwrap_or(byte)),
        }
        call.state.check_size(out.len())?;
    }
    Ok(())
}

/// Gets the replacement from `gsub`'s table or function. `None` keeps the match as it is.
fn replacement(call: &Call, matcher: &Matcher, found: &Range<usize>) -> Outcome<Option<LuaString>> {
    let value = match call.arg(3) {
        Value::Table(table) => table.get(capture(call, matcher, 0, found)?)?,
        function => call.invoke(function, captures(call, matcher, found)?)?,
    };
    if matches!(value, Value::Nil | Value::Boolean(false)) {
        return Ok(None);
    }
    let kind = type_name(&value);
    call.lua.coerce_string(value)?.map(Some).ok_or_else(|| Fault::new(format!("invalid replacement value (a {kind})")))
}
