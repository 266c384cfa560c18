//! The `#!` line of a script or a library.

use super::Result;
use crate::resp::split_words;

bitflags::bitflags! {
    /// A script's flags. The last two concern clusters, so they have no effect.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const FLAG_NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

impl ScriptFlags {
    pub fn named(name: &[u8]) -> Option<ScriptFlags> {
        ScriptFlags::from_bits(1 << FLAG_NAMES.iter().position(|known| known.as_bytes() == name)?)
    }

    /// What a script's first line declares, if it has such a line and that is valid.
    pub fn declared_in(source: &[u8]) -> Option<ScriptFlags> {
        of_script(source).ok()?.0
    }

    pub fn names(self) -> Vec<&'static str> {
        self.iter().map(|flag| FLAG_NAMES[flag.bits().trailing_zeros() as usize]).collect()
    }
}

/// Splits off the `#!` line. The body keeps the line break, so that its lines keep their numbers.
fn split_first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(source.split_at(memchr::memchr(b'\n', source)?))
}

fn shown(word: &[u8]) -> std::borrow::Cow<'_, str> {
    String::from_utf8_lossy(word)
}

/// A script's flags, if it has a `#!` line, and its Lua code.
pub fn of_script(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8])> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, body) = split_first_line(source).ok_or("Invalid script shebang")?;
    let words = split_words(line).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or("Invalid engine in script shebang")?;
    if engine != b"#!lua" {
        return Err(format!("Unexpected engine in script shebang: {}", shown(engine)));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let names =
            option.strip_prefix(b"flags=").ok_or_else(|| format!("Unknown lua shebang option: {}", shown(option)))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |= ScriptFlags::named(name)
                .ok_or_else(|| format!("Unexpected flag in script shebang: {}", shown(name)))?;
        }
    }
    Ok((Some(flags), body))
}

/// A library's name, and its Lua code.
pub fn of_library(source: &[u8]) -> Result<(String, &[u8])> {
    if !source.starts_with(b"#!") {
        return Err("Missing library metadata".into());
    }
    let (line, body) = split_first_line(source).ok_or("Invalid library metadata")?;
    let words = split_words(line).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or("Invalid library metadata")?;
    let mut name = None;
    for option in options {
        let Some((_, value)) = option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")) else {
            return Err(format!("Invalid metadata value given: {}", shown(option)));
        };
        if name.replace(value).is_some() {
            return Err("Invalid metadata value, name argument was given multiple times".into());
        }
    }
    let name = checked_name(name.ok_or("Library name was not given")?)?;
    if !engine.eq_ignore_ascii_case(b"#!lua") {
        return Err(format!("Engine '{}' not found", shown(&engine[2..])));
    }
    Ok((name, body))
}

/// The name of a library or of a function.
pub fn checked_name(name: &[u8]) -> Result<String> {
    if name.is_empty() || !name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        let rule = "can only contain letters, numbers, or underscores(_) and must be at least one character long";
        return Err(format!("Library names {rule}"));
    }
    Ok(shown(name).into_owned())
}
