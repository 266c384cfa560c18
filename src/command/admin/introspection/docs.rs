//! COMMAND DOCS, from which redis-cli makes its hints and its help.

use super::syntax::{self, Argument, Form};
use crate::command::prelude::*;
use crate::resp::Reply;

/// A value's type is told from its name.
const TYPES: [(&str, &[&str]); 5] = [
    ("key", &["key", "key1", "key2", "newkey", "source", "destination"]),
    ("pattern", &["pattern"]),
    ("integer", &["count", "cursor", "db", "index", "limit", "milliseconds", "numfields", "numkeys", "seconds"]),
    ("double", &["latitude", "longitude", "radius", "width", "height", "score", "weight", "timeout"]),
    ("unix-time", &["unix-seconds", "unix-milliseconds"]),
];

pub fn document(reply: &mut Reply, commands: Vec<&Command>) {
    reply.map(commands.len());
    for command in commands {
        let arguments = syntax::parse(command.syntax);
        reply.bulk(command.name);
        reply.map(2 + usize::from(!arguments.is_empty()) + usize::from(!command.subcommands.is_empty()));
        for word in ["summary", command.summary, "group", command.family] {
            reply.bulk(word);
        }
        if !arguments.is_empty() {
            write_arguments(reply, &arguments);
        }
        if !command.subcommands.is_empty() {
            reply.bulk("subcommands");
            document(reply, command.subcommands.iter().collect());
        }
    }
}

fn name(argument: &Argument) -> String {
    match &argument.form {
        Form::Value(word) | Form::Keyword(word) => word.to_ascii_lowercase(),
        Form::OneOf(choices) => choices.iter().map(name).collect::<Vec<_>>().join("-or-"),
        Form::Block(parts) => parts.iter().map(name).collect::<Vec<_>>().join("-"),
    }
}

fn write_arguments(reply: &mut Reply, arguments: &[Argument]) {
    reply.bulk("arguments");
    reply.array(arguments.len());
    for argument in arguments {
        let (kind, token, parts) = match &argument.form {
            Form::Value(word) => {
                (TYPES.iter().find(|kind| kind.1.contains(word)).map_or("string", |kind| kind.0), argument.token, None)
            }
            Form::Keyword(word) => ("pure-token", Some(*word), None),
            Form::OneOf(choices) => ("oneof", argument.token, Some(choices)),
            Form::Block(parts) => ("block", argument.token, Some(parts)),
        };
        let flags = [
            (argument.is_optional, "optional"),
            (argument.is_multiple, "multiple"),
            (argument.repeats_token, "multiple_token"),
        ];
        let flags: Vec<_> = flags.iter().filter(|flag| flag.0).map(|flag| flag.1).collect();
        let name = name(argument);
        reply.map(3 + usize::from(token.is_some()) + usize::from(!flags.is_empty()));
        for word in ["name", &name, "type", kind] {
            reply.bulk(word);
        }
        for word in token.into_iter().flat_map(|token| ["token", token]) {
            reply.bulk(word);
        }
        if !flags.is_empty() {
            reply.bulk("flags");
            super::write_set(reply, &flags);
        }
        match parts {
            Some(parts) => write_arguments(reply, parts),
            None => {
                for word in ["display_text", &name] {
                    reply.bulk(word);
                }
            }
        }
    }
}
