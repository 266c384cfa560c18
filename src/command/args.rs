//! Reading a command's arguments.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use smallvec::SmallVec;

use super::error::{NOT_FLOAT, NOT_INTEGER, Result, err, shown};
use crate::number::{parse_double, parse_int};

/// A request. The command's name is argument 0, and the number of arguments has been checked against its arity.
pub type Args<'a> = &'a [&'a [u8]];

pub trait Arg {
    fn int(&self) -> Result<i64>;
    fn double(&self) -> Result<f64>;
    /// An integer within `range`. Anything else gets `message`.
    fn int_or(&self, range: RangeInclusive<i64>, message: &str) -> Result<i64>;
    fn int_within(&self, range: RangeInclusive<i64>) -> Result<i64>;
    /// Whether this is `keyword`, in any case.
    fn is(&self, keyword: &str) -> bool;
    /// In upper case, to be matched against keywords. What is too long to be one comes out empty.
    fn keyword(&self) -> SmallVec<[u8; 24]>;
    /// As much of the argument as an error message shows.
    fn text(&self) -> Cow<'_, str>;
}

impl Arg for [u8] {
    #[inline]
    fn int(&self) -> Result<i64> {
        parse_int(self).ok_or(NOT_INTEGER)
    }

    fn double(&self) -> Result<f64> {
        parse_double(self).ok_or(NOT_FLOAT)
    }

    fn int_or(&self, range: RangeInclusive<i64>, message: &str) -> Result<i64> {
        parse_int(self).filter(|value| range.contains(value)).ok_or_else(|| err(message))
    }

    fn int_within(&self, range: RangeInclusive<i64>) -> Result<i64> {
        let outside =
            || err(format_args!("value is out of range, value must between {} and {}", range.start(), range.end()));
        Some(self.int()?).filter(|value| range.contains(value)).ok_or_else(outside)
    }

    #[inline]
    fn is(&self, keyword: &str) -> bool {
        self.eq_ignore_ascii_case(keyword.as_bytes())
    }

    #[inline]
    fn keyword(&self) -> SmallVec<[u8; 24]> {
        self.iter().take(if self.len() <= 24 { 24 } else { 0 }).map(u8::to_ascii_uppercase).collect()
    }

    fn text(&self) -> Cow<'_, str> {
        shown(self)
    }
}
