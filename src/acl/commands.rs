//! Which commands a selector allows. The last rule that applies to a request decides.

use std::ops::Range;

use super::selector::Request;
use super::{Categories, Dialect, Fault, SYNTAX, is_one_word};

const UNKNOWN: Fault = "Unknown command or category name in ACL";

/// What a command's name stands for.
pub struct Named {
    /// The command, and its subcommands.
    pub ids: Range<usize>,
    pub kind: NamedKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NamedKind {
    Plain,
    Group,
    Subcommand,
}

#[derive(Clone)]
enum Target {
    Category(Categories),
    Commands(Range<usize>),
    FirstArgument(Range<usize>, Vec<u8>),
}

#[derive(Clone)]
struct Rule {
    allows: bool,
    /// In lower case, without the sign.
    text: Vec<u8>,
    target: Target,
}

#[derive(Clone, Default)]
pub struct CommandRules {
    /// What holds where no rule applies.
    allows_others: bool,
    rules: Vec<Rule>,
}

impl CommandRules {
    /// Adds the rule `+text` or `-text`.
    pub fn add(&mut self, allows: bool, text: &[u8], dialect: Dialect) -> Result<(), Fault> {
        let text = text.to_ascii_lowercase();
        if text == b"@all" {
            *self = CommandRules { allows_others: allows, rules: Vec::new() };
            return Ok(());
        }
        let target = parse_target(allows, &text, dialect)?;
        self.rules.retain(|old| !matches!(old.text.strip_prefix(&text[..]), Some([] | [b'|', ..])));
        self.rules.push(Rule { allows, text, target });
        Ok(())
    }

    pub fn allow(&self, request: &Request) -> bool {
        let applies = |rule: &&Rule| match &rule.target {
            Target::Category(category) => request.categories.contains(*category),
            Target::Commands(ids) => ids.contains(&request.id),
            Target::FirstArgument(ids, argument) => {
                ids.contains(&request.id) && request.first_argument.eq_ignore_ascii_case(argument)
            }
        };
        self.rules.iter().rfind(applies).map_or(self.allows_others, |rule| rule.allows)
    }

    pub fn allow_all(&self) -> bool {
        self.allows_others && self.rules.iter().all(|rule| rule.allows)
    }

    pub fn describe(&self) -> Vec<Vec<u8>> {
        let rules = self.rules.iter().map(|rule| (rule.allows, &rule.text[..]));
        let signed = |(allows, text): (bool, &[u8])| [if allows { b"+" } else { b"-" }, text].concat();
        [(self.allows_others, &b"@all"[..])].into_iter().chain(rules).map(signed).collect()
    }
}

fn parse_target(allows: bool, text: &[u8], dialect: Dialect) -> Result<Target, Fault> {
    if let Some(name) = text.strip_prefix(b"@") {
        return Categories::named(name).map(Target::Category).ok_or(UNKNOWN);
    }
    if let Some(bar) = memchr::memrchr(b'|', text).filter(|_| allows) {
        let command = (dialect.resolve)(&text[..bar]).ok_or(UNKNOWN)?;
        let argument = &text[bar + 1..];
        match command.kind {
            NamedKind::Subcommand => return Err("Allowing first-arg of a subcommand is not supported"),
            _ if argument.is_empty() || !is_one_word(argument) => return Err(SYNTAX),
            NamedKind::Plain => return Ok(Target::FirstArgument(command.ids, argument.to_vec())),
            NamedKind::Group => {}
        }
    }
    (dialect.resolve)(text).filter(|_| is_one_word(text)).map(|named| Target::Commands(named.ids)).ok_or(UNKNOWN)
}
