//! One set of permissions: some commands, on some keys and channels.

use super::commands::CommandRules;
use super::{Categories, Dialect, Fault, SYNTAX, is_one_word};
use crate::glob;

const AFTER_ALL_KEYS: Fault = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
                               have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: Fault = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
                                   does not have any effect. Try 'resetchannels' to start with an empty list of \
                                   channels";

bitflags::bitflags! {
    /// A use of a key that needs neither still needs a pattern that matches.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Permission: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

/// What a request asks for.
pub struct Request<'a> {
    pub id: usize,
    pub categories: Categories,
    pub first_argument: &'a [u8],
    pub keys: &'a [(&'a [u8], Permission)],
    pub channels: &'a [&'a [u8]],
    pub are_channels_patterns: bool,
}

/// Of several selectors that refuse a request, the one that got furthest gives the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// With its place among the request's keys or channels.
    Key(usize),
    Channel(usize),
}

#[derive(Clone, Default)]
pub struct Selector {
    commands: CommandRules,
    has_all_keys: bool,
    keys: Vec<(Vec<u8>, Permission)>,
    has_all_channels: bool,
    channels: Vec<Vec<u8>>,
}

/// As in Redis, no wildcard matches an empty name. `allkeys`, which `~*` stands for, does.
fn matches(pattern: &[u8], name: &[u8]) -> bool {
    if name.is_empty() { pattern.is_empty() } else { glob::matches(pattern, name) }
}

impl Selector {
    pub fn new(dialect: Dialect) -> Selector {
        Selector { has_all_channels: dialect.grants_channels, ..Selector::default() }
    }

    pub fn apply(&mut self, rule: &[u8], dialect: Dialect) -> Result<(), Fault> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"allkeys" | b"~*", _) => (self.has_all_keys, self.keys) = (true, Vec::new()),
            (b"resetkeys", _) => (self.has_all_keys, self.keys) = (false, Vec::new()),
            (b"allchannels" | b"&*", _) => (self.has_all_channels, self.channels) = (true, Vec::new()),
            (b"resetchannels", _) => (self.has_all_channels, self.channels) = (false, Vec::new()),
            (b"allcommands", _) => self.commands.add(true, b"@all", dialect)?,
            (b"nocommands", _) => self.commands.add(false, b"@all", dialect)?,
            (_, [sign @ (b'+' | b'-'), name @ ..]) => self.commands.add(*sign == b'+', name, dialect)?,
            (_, [b'~' | b'%', ..]) if self.has_all_keys => return Err(AFTER_ALL_KEYS),
            (_, [b'&', ..]) if self.has_all_channels => return Err(AFTER_ALL_CHANNELS),
            _ if !is_one_word(rule) => return Err(SYNTAX),
            (_, [b'~', pattern @ ..]) => self.add_keys(pattern, Permission::all()),
            (_, [b'%', rest @ ..]) => {
                let tilde = memchr::memchr(b'~', rest).filter(|&at| at > 0).ok_or(SYNTAX)?;
                let letter = |letter: &u8| match letter.to_ascii_uppercase() {
                    b'R' => Ok(Permission::READ),
                    b'W' => Ok(Permission::WRITE),
                    _ => Err(SYNTAX),
                };
                self.add_keys(&rest[tilde + 1..], rest[..tilde].iter().map(letter).collect::<Result<_, _>>()?);
            }
            (_, [b'&', pattern @ ..]) if self.channels.iter().any(|known| known == pattern) => {}
            (_, [b'&', pattern @ ..]) => self.channels.push(pattern.to_vec()),
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_keys(&mut self, pattern: &[u8], permission: Permission) {
        match self.keys.iter_mut().find(|known| known.0 == pattern) {
            Some(known) => known.1 |= permission,
            None => self.keys.push((pattern.to_vec(), permission)),
        }
    }

    pub fn check(&self, request: &Request) -> Result<(), Denial> {
        let is_denied = |channel: &&[u8]| !self.allows_channel(channel, request.are_channels_patterns);
        if !self.commands.allow(request) {
            Err(Denial::Command)
        } else if let Some(nth) = request.keys.iter().position(|&(name, needed)| !self.allows_key(name, needed)) {
            Err(Denial::Key(nth))
        } else {
            request.channels.iter().position(is_denied).map_or(Ok(()), |nth| Err(Denial::Channel(nth)))
        }
    }

    fn allows_key(&self, name: &[u8], needed: Permission) -> bool {
        self.has_all_keys
            || self.keys.iter().any(|(pattern, granted)| granted.contains(needed) && matches(pattern, name))
    }

    pub fn allows_every_key(&self, needed: Permission) -> bool {
        self.has_all_keys || self.keys.iter().any(|(pattern, granted)| granted.contains(needed) && pattern == b"*")
    }

    /// A pattern to subscribe to must be one of the selector's, letter for letter.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let allows = |pattern: &Vec<u8>| if is_pattern { pattern == name } else { matches(pattern, name) };
        self.has_all_channels || self.channels.iter().any(allows)
    }

    pub fn allows_everything(&self) -> bool {
        self.commands.allow_all() && self.has_all_keys && self.has_all_channels
    }

    pub fn describe_commands(&self) -> Vec<Vec<u8>> {
        self.commands.describe()
    }

    pub fn describe_keys(&self) -> Vec<Vec<u8>> {
        // No pattern may follow `~*` when the rules are read back.
        if self.allows_every_key(Permission::all()) {
            return vec![b"~*".to_vec()];
        }
        let prefix = |granted: Permission| match granted {
            Permission::READ => "%R~",
            Permission::WRITE => "%W~",
            _ => "~",
        };
        self.keys.iter().map(|(pattern, granted)| [prefix(*granted).as_bytes(), pattern].concat()).collect()
    }

    pub fn describe_channels(&self) -> Vec<Vec<u8>> {
        let listed = self.channels.iter().map(|pattern| [b"&", &pattern[..]].concat());
        self.has_all_channels.then(|| b"&*".to_vec()).into_iter().chain(listed).collect()
    }

    /// The rules that make this selector from a new one, whatever `acl-pubsub-default` is.
    pub fn describe(&self) -> Vec<Vec<u8>> {
        let reset = (!self.has_all_channels).then(|| b"resetchannels".to_vec());
        [self.describe_keys(), Vec::from_iter(reset), self.describe_channels(), self.describe_commands()].concat()
    }
}
