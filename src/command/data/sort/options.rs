//! SORT's arguments.

use std::ops::Range;

use super::pattern::Pattern;
use crate::command::prelude::*;
use crate::command::table::Positions;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum By<'a> {
    #[default]
    Element,
    Pattern(Pattern<'a>),
    /// The source's own order is kept.
    Nothing,
}

#[derive(Default)]
pub struct Options<'a> {
    pub by: By<'a>,
    pub gets: Vec<Pattern<'a>>,
    pub is_alpha: bool,
    pub is_descending: bool,
    pub destination: Option<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
}

impl<'a> Options<'a> {
    pub fn parse(mut args: Args<'a>, may_store: bool, may_look_up: bool) -> Result<Options<'a>> {
        let mut options = Options::default();
        while let Some(option) = args.split_off_first() {
            let mut take = |count: usize| args.split_off(..count).ok_or(SYNTAX);
            match &*option.keyword() {
                b"ASC" => options.is_descending = false,
                b"DESC" => options.is_descending = true,
                b"ALPHA" => options.is_alpha = true,
                b"LIMIT" => {
                    let limit = take(2)?;
                    (options.offset, options.count) =
                        (limit[0].int()?.max(0) as usize, limit[1].int()?.try_into().ok());
                }
                b"STORE" if may_store => options.destination = Some(take(1)?[0]),
                b"GET" if !may_look_up => return Err(take(1).err().unwrap_or_else(|| denied("GET"))),
                b"GET" => options.gets.push(Pattern::parse(take(1)?[0])),
                b"BY" => {
                    options.by = match Pattern::parse(take(1)?[0]) {
                        Pattern::Key { .. } if !may_look_up => return Err(denied("BY")),
                        pattern @ Pattern::Key { .. } if options.by != By::Nothing => By::Pattern(pattern),
                        _ => By::Nothing,
                    }
                }
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }

    /// Which of `len` elements LIMIT keeps.
    pub fn range(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.count.map_or(len, |count| len.min(self.offset + count))
    }
}

fn denied(option: &str) -> Error {
    err(format_args!("{option} option of SORT denied due to insufficient ACL permissions."))
}

/// The source, and the last destination.
pub fn key_positions(args: Args) -> Positions {
    let mut at = 2;
    let mut destination = None;
    while at + 1 < args.len() {
        let keyword = args[at].keyword();
        if &*keyword == b"STORE" {
            destination = Some(at + 1);
        }
        at += match &*keyword {
            b"LIMIT" => 3,
            b"STORE" | b"GET" | b"BY" => 2,
            _ => 1,
        };
    }
    [1].into_iter().chain(destination).collect()
}
