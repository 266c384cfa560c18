//! `cjson.decode`. Strings are bytes: they are not checked for being UTF-8.

use std::borrow::Cow;

use mlua::{Lua, Value};

use super::JsonSettings;
use crate::number::parse_double;
use crate::script::native::{Call, Fault, Outcome};
use crate::script::state::MAX_DEPTH;

pub fn decode(call: &Call, settings: JsonSettings) -> Outcome<Value> {
    let text = call.string(1)?.as_bytes();
    if matches!(text[..], [0, _, ..] | [_, 0, ..]) {
        return Err(Fault::new("JSON parser does not support UTF-16 or UTF-32"));
    }
    call.state.spend(text.len())?;
    call.state.decoding(call.lua, text.len(), || {
        let mut decoder = Decoder { lua: call.lua, settings, text: &text, at: 0, token_start: 0 };
        let first = decoder.token();
        let value = decoder.value(first, 0)?;
        match decoder.token() {
            Token::End => Ok(value),
            other => Err(decoder.unexpected("the end", &other)),
        }
    })
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    lua: &'a Lua,
    settings: JsonSettings,
    text: &'a [u8],
    at: usize,
    /// Where the last token starts, or where it goes wrong.
    token_start: usize,
}

impl<'a> Decoder<'a> {
    #[cold]
    fn unexpected(&self, expected: &str, token: &Token) -> Fault {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(why) => why,
        };
        Fault::new(format!("Expected {expected} but found {found} at character {}", self.token_start + 1))
    }

    fn value(&mut self, token: Token, depth: usize) -> Outcome<Value> {
        match token {
            Token::String(text) => Ok(Value::String(self.lua.create_string(text)?)),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(value) => Ok(Value::Boolean(value)),
            Token::Null => Ok(Value::NULL),
            Token::Mark(b'{') => self.table(b'}', depth + 1),
            Token::Mark(b'[') => self.table(b']', depth + 1),
            other => Err(self.unexpected("value", &other)),
        }
    }

    fn table(&mut self, end: u8, depth: usize) -> Outcome<Value> {
        if depth > self.settings.decode_max_depth.min(MAX_DEPTH) {
            let at = self.at;
            return Err(Fault::new(format!("Found too many nested data structures ({depth}) at character {at}")));
        }
        let table = self.lua.create_table()?;
        let mut token = self.token();
        if matches!(token, Token::Mark(mark) if mark == end) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            if end == b']' {
                table.raw_seti(index, self.value(token, depth)?)?;
            } else {
                let key = self.key(token)?;
                let token = self.token();
                table.raw_set(key, self.value(token, depth)?)?;
            }
            match self.token() {
                Token::Mark(b',') => token = self.token(),
                Token::Mark(mark) if mark == end => break,
                other if end == b']' => return Err(self.unexpected("comma or array end", &other)),
                other => return Err(self.unexpected("comma or object end", &other)),
            }
        }
        Ok(Value::Table(table))
    }

    /// Reads an object's key, and the colon after it.
    fn key(&mut self, token: Token) -> Outcome<mlua::LuaString> {
        let Token::String(key) = token else { return Err(self.unexpected("object key string", &token)) };
        match self.token() {
            Token::Mark(b':') => Ok(self.lua.create_string(key)?),
            other => Err(self.unexpected("colon", &other)),
        }
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.at;
        let (token, len) = match &self.text[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            rest if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            rest if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            rest if rest.starts_with(b"null") => (Token::Null, 4),
            rest => number(rest, self.settings.decodes_invalid == 1),
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Token<'a> {
        let mut unescaped = Vec::new();
        self.at += 1;
        let why = loop {
            let rest = &self.text[self.at..];
            let (plain, rest) = rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.at += plain.len();
            let (character, len) = match rest {
                [b'"', ..] => {
                    self.at += 1;
                    if unescaped.is_empty() {
                        return Token::String(plain.into());
                    }
                    unescaped.extend_from_slice(plain);
                    return Token::String(unescaped.into());
                }
                [b'\\', b'u', ..] => match unicode_escape(rest) {
                    Some(character) => (character, 6 * character.len_utf16()),
                    None => break "invalid unicode escape code",
                },
                [b'\\', rest @ ..] => match b"\"\\/btnfr".iter().position(|name| Some(name) == rest.first()) {
                    Some(index) => (char::from(b"\"\\/\x08\t\n\x0c\r"[index]), 2),
                    None => break "invalid escape code",
                },
                _ => break "unexpected end of string",
            };
            unescaped.extend_from_slice(plain);
            unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.at += len;
        };
        self.token_start = self.at;
        Token::Invalid(why)
    }
}

/// Reads `\uXXXX`, or two of them if they are a surrogate pair.
fn unicode_escape(text: &[u8]) -> Option<char> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    char::decode_utf16(units).next()?.ok()
}

/// Reads as much as C's `strtod` would. JSON itself has no plus sign, leading zero, hexadecimal, infinity or NaN.
fn number(text: &[u8], allows_invalid: bool) -> (Token<'static>, usize) {
    let sign = usize::from(matches!(text[0], b'+' | b'-'));
    let has = |word: &str| text.get(sign..sign + word.len()).is_some_and(|at| at.eq_ignore_ascii_case(word.as_bytes()));
    let word = ["infinity", "inf", "nan"].into_iter().find(|word| has(word));
    let is_hex = has("0x") && text.get(sign + 2).is_some_and(u8::is_ascii_hexdigit);
    let is_invalid = text[0] == b'+' || word.is_some() || is_hex || matches!(text[sign..], [b'0', b'0'..=b'9', ..]);
    if !(matches!(text[0], b'-' | b'0'..=b'9') || is_invalid && allows_invalid) {
        return (Token::Invalid("invalid token"), 0);
    }
    let len = match word {
        Some(word) => sign + word.len(),
        None if is_hex => numeral_end(text, sign + 2, u8::is_ascii_hexdigit, b'p'),
        None => numeral_end(text, sign, u8::is_ascii_digit, b'e'),
    };
    let value = if is_hex { parse_double(&text[..len]) } else { String::from_utf8_lossy(&text[..len]).parse().ok() };
    (value.filter(|_| allows_invalid || !is_invalid).map_or(Token::Invalid("invalid number"), Token::Number), len)
}

fn numeral_end(text: &[u8], start: usize, is_digit: fn(&u8) -> bool, exponent_mark: u8) -> usize {
    let skip = |from: usize, is_it: fn(&u8) -> bool| from + text[from..].iter().take_while(|byte| is_it(byte)).count();
    let mut end = skip(start, is_digit);
    if text.get(end) == Some(&b'.') {
        end = skip(end + 1, is_digit);
    }
    match &text[end..] {
        [mark, b'+' | b'-', b'0'..=b'9', ..] | [mark, b'0'..=b'9', ..] if mark.eq_ignore_ascii_case(&exponent_mark) => {
            skip(end + 2, u8::is_ascii_digit)
        }
        _ => end,
    }
}
