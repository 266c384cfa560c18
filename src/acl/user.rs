//! One user: how to log in, and what is allowed then.

use std::cell::{Cell, Ref, RefCell};

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::selector::{Denial, Permission, Request, Selector};
use super::{Dialect, Fault, SYNTAX, words};

const BAD_HASH: Fault =
    "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters";
const NO_SUCH_PASSWORD: Fault = "The password you are trying to remove from the user does not exist";

/// A password's SHA-256, in lower-case hexadecimal.
type Hash = [u8; 64];

fn hash(password: &[u8]) -> Hash {
    let digest = Sha256::digest(password);
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)])
}

fn parse_hash(text: &[u8]) -> Result<Hash, Fault> {
    let is_digit = |byte: &u8| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    Hash::try_from(text).ok().filter(|hash| hash.iter().all(is_digit)).ok_or(BAD_HASH)
}

/// A user's sessions share this, so that a change holds for all of them at once. The default value may do nothing.
#[derive(Default)]
pub struct User {
    pub name: Vec<u8>,
    rules: RefCell<Rules>,
    is_unrestricted: Cell<bool>,
}

impl User {
    pub fn named(name: &[u8]) -> User {
        User { name: name.to_vec(), ..User::default() }
    }

    /// The user of a replica's primary, whose commands have been allowed there. No rule can reach it.
    pub fn superuser() -> User {
        User { is_unrestricted: Cell::new(true), ..User::named(b"(superuser)") }
    }

    pub fn rules(&self) -> Ref<'_, Rules> {
        self.rules.borrow()
    }

    pub(super) fn set_rules(&self, rules: Rules) {
        self.is_unrestricted.set(rules.selectors().any(Selector::allows_everything));
        *self.rules.borrow_mut() = rules;
    }

    /// Whether no request needs to be checked.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted.get()
    }
}

#[derive(Clone, Default)]
pub struct Rules {
    is_enabled: bool,
    pub needs_no_password: bool,
    /// The flag is only shown: a payload is always checked.
    skips_sanitizing: bool,
    pub passwords: Vec<Hash>,
    pub root: Selector,
    pub others: Vec<Selector>,
}

/// A rule that was refused.
pub enum Refusal {
    /// `place` counts the words after the user's name, from 1.
    Bad {
        rule: Vec<u8>,
        fault: Fault,
        place: usize,
    },
    Unclosed {
        rule: Vec<u8>,
    },
}

impl Rules {
    pub(super) fn new(dialect: Dialect) -> Rules {
        Rules { root: Selector::new(dialect), ..Rules::default() }
    }

    /// The result of applying `rules` in order. A selector may be spread over several of them.
    pub(super) fn with(mut self, rules: &[impl AsRef<[u8]>], dialect: Dialect) -> Result<Rules, Refusal> {
        let mut rules = rules.iter().map(AsRef::as_ref).zip(1..);
        while let Some((first, place)) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                rule.push(b' ');
                rule.extend(rules.next().ok_or_else(|| Refusal::Unclosed { rule: first.to_vec() })?.0);
            }
            self.apply(&rule, dialect).map_err(|fault| Refusal::Bad { rule, fault, place })?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], dialect: Dialect) -> Result<(), Fault> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"", _) => {}
            (word @ (b"on" | b"off"), _) => self.is_enabled = word == b"on",
            (word @ (b"nopass" | b"resetpass"), _) => {
                (self.needs_no_password, self.passwords) = (word == b"nopass", Vec::new())
            }
            (b"sanitize-payload", _) => self.skips_sanitizing = false,
            (b"skip-sanitize-payload", _) => self.skips_sanitizing = true,
            (b"clearselectors", _) => self.others.clear(),
            (b"reset", _) => *self = Rules::new(dialect),
            (_, [b'>', password @ ..]) => self.add_password(hash(password)),
            (_, [b'#', text @ ..]) => self.add_password(parse_hash(text)?),
            (_, [b'<', password @ ..]) => self.remove_password(hash(password))?,
            (_, [b'!', text @ ..]) => self.remove_password(parse_hash(text)?)?,
            (_, [b'(', inner @ .., b')']) => {
                let mut selector = Selector::new(dialect);
                for rule in words(inner) {
                    // When the rules are read back, such a word would close the selector early.
                    if rule.ends_with(b")") {
                        return Err(SYNTAX);
                    }
                    selector.apply(rule, dialect)?;
                }
                self.others.push(selector);
            }
            _ => self.root.apply(rule, dialect)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        self.needs_no_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), Fault> {
        self.passwords.remove(self.passwords.iter().position(|known| *known == hash).ok_or(NO_SUCH_PASSWORD)?);
        Ok(())
    }

    /// The time that this takes does not depend on how near `password` is to a right one.
    pub(super) fn accept(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let is_known = self.passwords.iter().fold(Choice::from(0), |found, known| found | known.ct_eq(&given));
        self.is_enabled & (self.needs_no_password | bool::from(is_known))
    }

    pub fn are_open(&self) -> bool {
        self.is_enabled && self.needs_no_password
    }

    fn selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.others)
    }

    /// One selector must allow all of the request.
    pub fn check(&self, request: &Request) -> Result<(), Denial> {
        let mut furthest = Denial::Command;
        for selector in self.selectors() {
            let Err(denial) = selector.check(request) else { return Ok(()) };
            furthest = furthest.max(denial);
        }
        Err(furthest)
    }

    /// Whether the request may also read keys that it does not name.
    pub fn allow_reading_any_key(&self, request: &Request) -> bool {
        self.selectors().any(|selector| selector.check(request).is_ok() && selector.allows_every_key(Permission::READ))
    }

    pub fn allow_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.selectors().any(|selector| selector.allows_channel(name, is_pattern))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        let payload = if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        [state].into_iter().chain(self.needs_no_password.then_some("nopass")).chain([payload]).collect()
    }

    /// The words that make these rules from those of a new user.
    pub(super) fn describe(&self) -> Vec<Vec<u8>> {
        let mut words: Vec<_> = self.flags().into_iter().map(Vec::from).collect();
        words.extend(self.passwords.iter().map(|hash| [b"#", &hash[..]].concat()));
        words.extend(self.root.describe());
        words.extend(self.others.iter().map(|selector| [b"(", &selector.describe().join(&b' ')[..], b")"].concat()));
        words
    }
}

impl Refusal {
    /// The message for the client that sent the rule. Passwords and their hashes are left out.
    pub fn to_reply(&self) -> String {
        let (Refusal::Bad { rule, .. } | Refusal::Unclosed { rule }) = self;
        let starts_word = |at: usize| at == 0 || rule[at - 1] == b'(' || rule[at - 1].is_ascii_whitespace();
        let shown = match (0..rule.len()).find(|&at| b"><#!".contains(&rule[at]) && starts_word(at)) {
            Some(at) => format!("{}(redacted)", String::from_utf8_lossy(&rule[..=at])),
            None => String::from_utf8_lossy(rule).into_owned(),
        };
        match self {
            Refusal::Bad { fault, .. } => format!("Error in ACL SETUSER modifier '{shown}': {fault}"),
            Refusal::Unclosed { .. } => format!("Unmatched parenthesis in acl selector starting at '{shown}'."),
        }
    }

    /// The message for the log. A word that is no rule may be part of a password, so only the name of a command is
    /// shown.
    pub fn to_log(&self) -> String {
        match self {
            Refusal::Bad { rule, fault, .. } if matches!(rule[..], [b'+' | b'-', ..]) => {
                format!("Error in applying operation '{}': {fault}", rule.escape_ascii())
            }
            Refusal::Bad { rule, fault, place } => {
                let advice = match &rule[..] {
                    [b'#', rest @ ..] if rest.is_empty() || !rest.iter().all(u8::is_ascii_hexdigit) => {
                        ". A word that starts with # is a hash, and a comment needs a line of its own"
                    }
                    [b'~' | b'%' | b'&' | b'(' | b'<' | b'!' | b'#', ..] => "",
                    _ => ". It is no rule. If it is a password, write > before it",
                };
                format!("{fault}, in word {place} after the user's name{advice}")
            }
            Refusal::Unclosed { .. } => "Unmatched parenthesis in selector definition".to_owned(),
        }
    }
}
