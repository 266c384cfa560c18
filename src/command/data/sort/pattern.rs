//! The patterns of BY and GET, which name a value for each element.

use std::borrow::Cow;

use super::read_key;
use crate::command::data::reply_limit::ReplyLimit;
use crate::command::prelude::*;
use crate::keyspace;
use crate::keyspace::hash::Hash;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pattern<'a> {
    /// `#`
    Element,
    /// `before*after`, a string, or `before*after->field`, a field of a hash.
    Key { before: &'a [u8], after: &'a [u8], field: Option<&'a [u8]> },
    /// Any other pattern names nothing.
    Constant,
}

impl<'a> Pattern<'a> {
    pub fn parse(text: &'a [u8]) -> Pattern<'a> {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Pattern::Element } else { Pattern::Constant };
        };
        let before = &text[..star];
        let rest = &text[star + 1..];
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Pattern::Key { before, after: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Pattern::Key { before, after: rest, field: None },
        }
    }

    /// A key of another type counts as missing.
    fn value(self, cx: &mut Context, element: &[u8]) -> keyspace::Result<Option<Vec<u8>>> {
        let Pattern::Key { before, after, field } = self else {
            return Ok((self == Pattern::Element).then(|| element.to_vec()));
        };
        let name = [before, element, after].concat();
        let key = cx.key(&name);
        let found = match read_key(cx, key) {
            Err(keyspace::Error::NameTooLong) => None,
            found => found?,
        };
        Ok(match (found, field) {
            (Some(found), None) if found.kind() == Kind::String => Some(cx.keys.read_string(key, &found)?.into_owned()),
            (Some(found), Some(field)) if found.kind() == Kind::Hash => {
                Hash::open(cx.keys, key, found)?.get(cx.keys, field)?.map(Cow::into_owned)
            }
            _ => None,
        })
    }
}

/// For each element, the value of each pattern. It goes on past cold keys, so that one fetch gets them all.
pub fn look_up(cx: &mut Context, elements: &[Vec<u8>], patterns: &[Pattern]) -> Result<Vec<Option<Vec<u8>>>> {
    let mut values = Vec::new();
    let mut is_cold = false;
    let reply_limit = ReplyLimit::new(cx);
    for element in elements {
        for pattern in patterns {
            match pattern.value(cx, element) {
                Err(error) if error.is_cold() => is_cold = true,
                value => values.push(value?.filter(|value| reply_limit.take(value.len()))),
            }
            reply_limit.take(0);
            reply_limit.check()?;
        }
    }
    if is_cold { Err(keyspace::Error::COLD.into()) } else { Ok(values) }
}
