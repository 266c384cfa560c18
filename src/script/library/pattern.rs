//! Lua 5.1's patterns. Lua's own matcher recurses without a bound, and cannot be interrupted while it backtracks.

use std::ops::Range;

use smallvec::SmallVec;

use crate::script::native::{Fault, Outcome};
use crate::script::state::{MAX_DEPTH, State};

const MAX_CAPTURES: usize = 32;

#[derive(Clone, Copy)]
pub enum Capture {
    Open(usize),
    Text(usize, usize),
    Position(usize),
}

pub struct Matcher<'a> {
    state: &'a State,
    pub subject: &'a [u8],
    pub captures: SmallVec<[Capture; 4]>,
}

/// Whether `byte` is in the class that `%` and `class` stand for.
fn is_in_class(byte: u8, class: u8) -> bool {
    let is_in = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == class,
    };
    is_in != class.is_ascii_uppercase()
}

fn is_in_set(byte: u8, mut set: &[u8]) -> bool {
    loop {
        let is_in;
        (is_in, set) = match set {
            [b'%', class, rest @ ..] => (is_in_class(byte, *class), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            [single, rest @ ..] => (byte == *single, rest),
            [] => return false,
        };
        if is_in {
            return true;
        }
    }
}

/// `item` is what [`split_item`] has split off.
#[inline]
fn accepts(item: &[u8], byte: u8) -> bool {
    match item {
        [b'.'] => true,
        [b'%', class] => is_in_class(byte, *class),
        [b'[', b'^', set @ .., _] => !is_in_set(byte, set),
        [b'[', set @ .., _] => is_in_set(byte, set),
        _ => item[0] == byte,
    }
}

/// Splits off the first part of a pattern, which stands for one byte.
fn split_item(pattern: &[u8]) -> Outcome<(&[u8], &[u8])> {
    let len = match pattern {
        [b'%'] => return Err(Fault::new("malformed pattern (ends with '%')")),
        [b'%', ..] => 2,
        [b'[', rest @ ..] => {
            // The first member may be a closing bracket.
            let mut at = 1 + usize::from(rest.first() == Some(&b'^'));
            loop {
                let member = pattern.get(at).ok_or_else(|| Fault::new("malformed pattern (missing ']')"))?;
                at += 1 + usize::from(*member == b'%');
                if pattern.get(at) == Some(&b']') {
                    break at + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(len))
}

impl<'a> Matcher<'a> {
    pub fn new(state: &'a State, subject: &'a [u8]) -> Matcher<'a> {
        Matcher { state, subject, captures: SmallVec::new() }
    }

    /// The first match that starts at `from`, or later unless the search is anchored.
    pub fn find(&mut self, pattern: &[u8], from: usize, is_anchored: bool) -> Outcome<Option<Range<usize>>> {
        // In Lua 5.1 a pattern is a C string.
        let pattern = &pattern[..memchr::memchr(0, pattern).unwrap_or(pattern.len())];
        for start in (from..=self.subject.len()).take(if is_anchored { 1 } else { usize::MAX }) {
            self.captures.clear();
            if let Some(end) = self.matches(pattern, start, 0)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// Where a match that starts at `at` ends.
    fn matches(&mut self, mut pattern: &[u8], mut at: usize, depth: usize) -> Outcome<Option<usize>> {
        if depth > MAX_DEPTH {
            return Err(Fault::new("pattern too complex"));
        }
        loop {
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.subject.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), rest, at, depth + 1),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), rest, at, depth + 1),
                [b')', rest @ ..] => return self.close(rest, at, depth + 1),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'b', ..] => return Err(Fault::new("unbalanced pattern")),
                [b'%', b'f', b'[', ..] => {
                    let (set, rest) = split_item(&pattern[2..])?;
                    let byte = |at: Option<usize>| at.and_then(|at| self.subject.get(at)).copied().unwrap_or(0);
                    ((!accepts(set, byte(at.checked_sub(1))) && accepts(set, byte(Some(at)))).then_some(at), rest)
                }
                [b'%', b'f', ..] => return Err(Fault::new("missing '[' after '%f' in pattern")),
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, usize::from(digit - b'0'))?, rest),
                _ => match split_item(pattern)? {
                    (item, [quantifier @ (b'*' | b'+' | b'-' | b'?'), rest @ ..]) => {
                        return self.quantified(item, *quantifier, rest, at, depth + 1);
                    }
                    (item, rest) => (self.accepts_at(item, at).then_some(at + 1), rest),
                },
            };
            self.state.spend(pattern.len() - rest.len())?;
            let Some(next) = next else { return Ok(None) };
            pattern = rest;
            at = next;
        }
    }

    #[inline]
    fn accepts_at(&self, item: &[u8], at: usize) -> bool {
        self.subject.get(at).is_some_and(|&byte| accepts(item, byte))
    }

    fn quantified(&mut self, item: &[u8], how: u8, rest: &[u8], at: usize, depth: usize) -> Outcome<Option<usize>> {
        let most = if how == b'?' { 1 } else { usize::MAX };
        let mut count = 0;
        loop {
            self.state.spend(item.len())?;
            if how == b'-'
                && let Some(end) = self.matches(rest, at + count, depth)?
            {
                return Ok(Some(end));
            } else if count == most || !self.accepts_at(item, at + count) {
                break;
            }
            count += 1;
        }
        for count in (usize::from(how == b'+')..=count).rev().take_while(|_| how != b'-') {
            if let Some(end) = self.matches(rest, at + count, depth)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn open(&mut self, capture: Capture, rest: &[u8], at: usize, depth: usize) -> Outcome<Option<usize>> {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Fault::new("too many captures"));
        }
        self.captures.push(capture);
        let end = self.matches(rest, at, depth)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, rest: &[u8], at: usize, depth: usize) -> Outcome<Option<usize>> {
        let innermost = self.captures.iter().enumerate().rev().find_map(|(index, capture)| match *capture {
            Capture::Open(start) => Some((index, start)),
            _ => None,
        });
        let (index, start) = innermost.ok_or_else(|| Fault::new("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(start, at);
        let end = self.matches(rest, at, depth)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    fn balanced(&self, at: usize, open: u8, close: u8) -> Outcome<Option<usize>> {
        let Some(rest) = self.subject[at..].strip_prefix(&[open]) else { return Ok(None) };
        let mut level = 1usize;
        let last = rest.iter().position(|&byte| {
            level = if byte == close { level - 1 } else { level + usize::from(byte == open) };
            level == 0
        });
        self.state.spend(last.unwrap_or(rest.len()))?;
        Ok(last.map(|last| at + last + 2))
    }

    /// Matches the text of the capture with that number again.
    fn repeated(&self, at: usize, number: usize) -> Outcome<Option<usize>> {
        match number.checked_sub(1).and_then(|index| self.captures.get(index)) {
            Some(&Capture::Text(start, end)) => {
                self.state.spend((end - start) / 16)?;
                Ok(self.subject[at..].starts_with(&self.subject[start..end]).then_some(at + end - start))
            }
            Some(Capture::Position(_)) => Ok(None),
            _ => Err(Fault::new("invalid capture index")),
        }
    }
}
