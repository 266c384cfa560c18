//! Reads a command's `syntax` into the tree of arguments that COMMAND DOCS gives.

use std::iter::Peekable;

#[derive(Clone, Debug, PartialEq)]
pub enum Form {
    /// Something that the user fills in, under this name.
    Value(&'static str),
    /// A keyword that stands alone.
    Keyword(&'static str),
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Argument {
    pub form: Form,
    /// The keyword that comes first.
    pub token: Option<&'static str>,
    pub is_optional: bool,
    pub is_multiple: bool,
    /// The token is repeated along with the rest.
    pub repeats_token: bool,
}

impl Argument {
    fn new(form: Form) -> Argument {
        Argument { form, token: None, is_optional: false, is_multiple: false, repeats_token: false }
    }

    fn repeated(self) -> Argument {
        Argument { is_multiple: true, repeats_token: self.token.is_some(), ..self }
    }
}

pub fn parse(syntax: &'static str) -> Vec<Argument> {
    let brackets = |word: &'static str| {
        // A `>` is a word of its own in `id|>`.
        let core = word.trim_start_matches(['[', '<']);
        let end = core.trim_end_matches(['>', ']']);
        let end = if end.ends_with('|') && end.len() > 1 { end.len() + 1 } else { end.len() };
        let single = |text: &'static str| (0..text.len()).map(move |at| &text[at..=at]);
        single(&word[..word.len() - core.len()]).chain([&core[..end]]).chain(single(&core[end..]))
    };
    let mut words = syntax.split_whitespace().flat_map(brackets).filter(|word| !word.is_empty()).peekable();
    match group(&mut words) {
        Argument { form: Form::Block(arguments), token: None, is_optional: false, is_multiple: false, .. } => arguments,
        only => vec![only],
    }
}

/// Reads up to a closing bracket, or the end.
fn group(words: &mut Peekable<impl Iterator<Item = &'static str>>) -> Argument {
    let mut choices = vec![join(sequence(words))];
    while words.next_if_eq(&"|").is_some() {
        choices.push(join(sequence(words)));
    }
    let whole = one_or(choices, Form::OneOf);
    let whole = if words.next_if_eq(&"...").is_some() { whole.repeated() } else { whole };
    words.next();
    whole
}

fn sequence(words: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut items = Vec::new();
    while let Some(word) = words.next_if(|word| !["|", "...", "]", ">"].contains(word)) {
        match word {
            "<" => items.push(group(words)),
            "[" => push_optional(&mut items, group(words)),
            _ => items.push(one_or(word.split('|').map(atom).collect(), Form::OneOf)),
        }
    }
    items
}

/// `a b [a b ...]` is one argument that may be repeated.
fn push_optional(items: &mut Vec<Argument>, optional: Argument) {
    match (0..items.len()).find(|&from| join(items[from..].to_vec()).repeated() == optional) {
        Some(from) => {
            items.truncate(from);
            items.push(optional);
        }
        None => items.push(Argument { is_optional: true, ..optional }),
    }
}

fn atom(word: &'static str) -> Argument {
    let is_keyword = !word.bytes().any(|byte| byte.is_ascii_lowercase());
    Argument::new(if is_keyword { Form::Keyword(word) } else { Form::Value(word) })
}

/// Makes each keyword the token of the argument that must follow it.
fn join(items: Vec<Argument>) -> Argument {
    let mut joined: Vec<Argument> = Vec::new();
    for item in items {
        let takes_token = !item.is_optional && item.token.is_none() && !matches!(item.form, Form::Keyword(_));
        match joined.last_mut() {
            Some(last @ &mut Argument { form: Form::Keyword(word), is_optional: false, .. }) if takes_token => {
                *last = Argument { token: Some(word), ..item }
            }
            _ => joined.push(item),
        }
    }
    one_or(joined, Form::Block)
}

fn one_or(items: Vec<Argument>, several: fn(Vec<Argument>) -> Form) -> Argument {
    <[_; 1]>::try_from(items).map_or_else(|items| Argument::new(several(items)), |[only]| only)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::command::registry;

    fn show(argument: &Argument) -> String {
        let all = |parts: &[Argument], between| parts.iter().map(show).collect::<Vec<_>>().join(between);
        let form = match &argument.form {
            Form::Value(word) | Form::Keyword(word) => word.to_string(),
            Form::OneOf(choices) => format!("({})", all(choices, " or ")),
            Form::Block(parts) => format!("({})", all(parts, " ")),
        };
        let marks = [(argument.is_multiple, "+"), (argument.repeats_token, "+"), (argument.is_optional, "?")];
        let marks: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
        format!("{}{form}{marks}", argument.token.map(|token| format!("{token}:")).unwrap_or_default())
    }

    #[test]
    fn reads_choices_repetitions_and_tokens() {
        for (syntax, expected) in [
            ("", ""),
            ("key field value [field value ...]", "key (field value)+"),
            ("[NX|XX] [EX seconds | KEEPTTL]", "(NX or XX)? (EX:seconds or KEEPTTL)?"),
            ("[GET pattern ...] [WEIGHTS weight [weight ...]]", "GET:pattern++? WEIGHTS:weight+?"),
            ("[PREFIX prefix [PREFIX prefix ...]] [COUNT count [ANY]]", "PREFIX:prefix++? (COUNT:count ANY?)?"),
            ("STREAMS key [key ...] id|> [id|> ...]", "STREAMS:key+ (id or >)+"),
            ("key <A a | B b c> [TYPE X|Y]", "key (A:a or (B:b c)) TYPE:(X or Y)?"),
        ] {
            assert_eq!(parse(syntax).iter().map(show).collect::<Vec<_>>().join(" "), expected);
        }
    }

    #[test]
    fn every_syntax_takes_as_few_arguments_as_its_arity() {
        fn least(argument: &Argument) -> usize {
            let own = match &argument.form {
                Form::Value(_) | Form::Keyword(_) => 1,
                Form::OneOf(choices) => choices.iter().map(least).map(|least| least.max(1)).min().unwrap(),
                Form::Block(parts) => parts.iter().map(least).sum(),
            };
            if argument.is_optional { 0 } else { own + usize::from(argument.token.is_some()) }
        }
        for command in registry().all().filter(|command| command.subcommands.is_empty()) {
            let least = command.name.split('|').count() + parse(command.syntax).iter().map(least).sum::<usize>();
            assert!(command.accepts(least), "{} takes {least}", command.name);
        }
    }
}
