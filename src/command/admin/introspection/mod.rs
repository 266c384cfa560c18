//! COMMAND.

mod describe;
mod docs;
mod syntax;

use self::describe::describe;
use self::docs::document;
use crate::command::prelude::*;
use crate::command::registry::Registry;
use crate::command::table::{Handler, Positions};
use crate::glob;
use crate::resp::Reply;

const fn about(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).within(Categories::CONNECTION)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command { arity: -1, handler: info, ..Command::group("command", &[
    about("command|count", 2, count).doc("", "Counts the commands."),
    about("command|list", -2, list)
        .doc("[FILTERBY <MODULE name | ACLCAT category | PATTERN pattern>]", "Returns the names of the commands."),
    about("command|info", -2, info)
        .doc("[name [name ...]]", "Returns the arity, flags, categories and keys of commands.")
        .differs("It gives no tips, and no flags about loading or replicas."),
    about("command|docs", -2, docs).doc("[name [name ...]]", "Says what commands do, and which arguments they take.")
        .differs("It gives no history or complexity."),
    about("command|getkeys", -3, getkeys).doc("command [arg [arg ...]]", "Picks the keys out of a request."),
    about("command|getkeysandflags", -3, getkeysandflags)
        .doc("command [arg [arg ...]]", "Picks the keys out of a request, and says what it does with each."),
    Command::help("command|help").within(Categories::CONNECTION),
]).within(Categories::CONNECTION).doc("", "Describes every command.") }];

fn write_set(reply: &mut Reply, words: &[impl AsRef<[u8]>]) {
    reply.set(words.len());
    for word in words {
        reply.status(word);
    }
}

fn count(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.int(cx.commands.served().len());
    Ok(())
}

fn list(cx: &mut Context, args: Args) -> Result<()> {
    let filter = match &args[2..] {
        [] => None,
        [filterby, by, value]
            if filterby.is("FILTERBY") && ["MODULE", "ACLCAT", "PATTERN"].iter().any(|known| by.is(known)) =>
        {
            Some((by, value))
        }
        _ => return Err(SYNTAX),
    };
    let is_chosen = |command: &&Command| {
        filter.is_none_or(|(by, value)| {
            by.is("PATTERN") && glob::matches_ignoring_case(value, command.name.as_bytes())
                || by.is("ACLCAT") && Categories::named(value).is_some_and(|named| command.categories.contains(named))
        })
    };
    let commands = cx.commands.served().into_iter().flat_map(Command::with_subcommands);
    cx.reply.bulks(commands.filter(is_chosen).map(|command| command.name).collect::<Vec<_>>());
    Ok(())
}

/// The commands that the arguments name, or with no names all of them.
fn chosen(commands: &Registry, args: Args) -> Vec<Option<&'static Command>> {
    match args {
        [_, _, names @ ..] if !names.is_empty() => names.iter().map(|name| commands.by_full_name(name)).collect(),
        _ => commands.served().into_iter().map(Some).collect(),
    }
}

fn info(cx: &mut Context, args: Args) -> Result<()> {
    let commands = chosen(cx.commands, args);
    cx.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(cx.reply, command),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

fn docs(cx: &mut Context, args: Args) -> Result<()> {
    document(cx.reply, chosen(cx.commands, args).into_iter().flatten().collect());
    Ok(())
}

fn find_keys(commands: &Registry, request: Args) -> Result<(&'static Command, Positions)> {
    let command = commands.find(request).ok_or_else(|| err("Invalid command specified"))?;
    if matches!(command.keys, Keys::None) {
        return Err(err("The command has no key arguments"));
    } else if !command.accepts(request.len()) {
        return Err(err("Invalid number of arguments specified for command"));
    }
    let positions = command.keys.positions(request);
    if positions.is_empty() && !command.is(Flags::NO_MANDATORY_KEYS) {
        return Err(err("Invalid arguments specified for command"));
    }
    Ok((command, positions))
}

fn getkeys(cx: &mut Context, args: Args) -> Result<()> {
    let request = &args[2..];
    cx.reply.bulks(find_keys(cx.commands, request)?.1.into_iter().map(|at| request[at]));
    Ok(())
}

fn getkeysandflags(cx: &mut Context, args: Args) -> Result<()> {
    let request = &args[2..];
    let (command, positions) = find_keys(cx.commands, request)?;
    cx.reply.array(positions.len());
    for (nth, at) in positions.into_iter().enumerate() {
        cx.reply.array(2);
        cx.reply.bulk(request[at]);
        write_set(cx.reply, &command.uses.of(nth, request).names());
    }
    Ok(())
}
