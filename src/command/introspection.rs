//! COMMAND, and the HELP of every group of subcommands.

use super::prelude::*;
use super::registry;
use crate::glob;
use crate::resp::Reply;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command { arity: -1, handler: info, ..Command::group("command", &[
    Command::new("command|count", 2, count).doc("", "Counts the commands."),
    Command::new("command|list", -2, list)
        .doc("[FILTERBY MODULE name|ACLCAT category|PATTERN pattern]", "Returns the names of the commands."),
    Command::new("command|info", -2, info).doc("[name [name ...]]", "Returns the arity, flags and keys of commands."),
    Command::new("command|docs", -2, docs).doc("[name [name ...]]", "Says what commands do.")
        .differs("It gives no history, complexity or structured arguments."),
    Command::new("command|getkeys", -3, getkeys).doc("command [arg [arg ...]]", "Picks the keys out of a request."),
    Command::help("command|help"),
]).doc("", "Describes every command.") }];

pub fn no_such_subcommand(args: Args) -> Error {
    let (group, name) = (args[0].text().to_ascii_uppercase(), args.get(1).map(|name| name.text()).unwrap_or_default());
    err(format_args!("unknown subcommand '{name}'. Try {group} HELP."))
}

pub fn unknown_subcommand(_: &mut Context, args: Args) -> Result<()> {
    Err(no_such_subcommand(args))
}

pub fn help(cx: &mut Context, args: Args) -> Result<()> {
    let group = registry::lookup(&args[..1]).ok_or_else(|| no_such_subcommand(args))?;
    cx.reply.array(1 + 2 * group.subcommands.len());
    cx.reply.status(format!("{} <subcommand> [<arg> ...]. Subcommands are:", group.name.to_ascii_uppercase()));
    for sub in group.subcommands {
        cx.reply.status(format!("{} {}", sub.name[group.name.len() + 1..].to_ascii_uppercase(), sub.syntax).trim_end());
        cx.reply.status(format!("    {}", sub.summary));
    }
    Ok(())
}

fn count(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.int(registry::top_level().len());
    Ok(())
}

/// The names of the ACL categories that follow from a command's flags and family.
fn categories(command: &Command) -> Vec<&'static str> {
    let touches_data = command.is(Flags::READONLY | Flags::WRITE);
    let family = match command.family {
        "generic" | "server" | "segtree" => Some("keyspace").filter(|_| touches_data),
        "transactions" => Some("transaction"),
        "sorted-set" => Some("sortedset"),
        family => Some(family),
    };
    let flagged = [
        (command.is(Flags::READONLY) && command.family != "scripting", "read"),
        (command.is(Flags::WRITE), "write"),
        (command.is(Flags::ADMIN), "admin"),
        (command.is(Flags::FAST), "fast"),
        (!command.is(Flags::FAST), "slow"),
        (command.is(Flags::BLOCKING), "blocking"),
        (command.is(Flags::ADMIN), "dangerous"),
    ];
    family.into_iter().chain(flagged.into_iter().filter(|flag| flag.0).map(|flag| flag.1)).collect()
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
                || by.is("ACLCAT") && categories(command).iter().any(|category| value.is(category))
        })
    };
    cx.reply.bulks(registry::all().filter(is_chosen).map(|command| command.name).collect::<Vec<_>>());
    Ok(())
}

/// The commands that the arguments name, or with no names all of them.
fn chosen(args: Args) -> Vec<Option<&'static Command>> {
    match args {
        [_, _, names @ ..] if !names.is_empty() => names.iter().map(|name| registry::by_full_name(name)).collect(),
        _ => registry::top_level().iter().map(Some).collect(),
    }
}

fn info(cx: &mut Context, args: Args) -> Result<()> {
    let commands = chosen(args);
    cx.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => describe(cx.reply, command),
            None => cx.reply.null(),
        }
    }
    Ok(())
}

fn describe(reply: &mut Reply, command: &Command) {
    let public = command.flags.iter_names().filter(|(_, flag)| flag.bits() <= Flags::ALLOW_BUSY.bits());
    let mut flags: Vec<_> = public.map(|(name, _)| name.to_ascii_lowercase()).collect();
    let (first, last, step) = match command.keys {
        Keys::Range { first, last, step } => (first as isize, last, step as isize),
        Keys::Counted { destination: true, .. } => (1, 1, 1),
        Keys::Custom(_) if command.syntax.starts_with("key ") => (1, 1, 1),
        Keys::None | Keys::Counted { .. } | Keys::Custom(_) => (0, 0, 0),
    };
    flags.extend(matches!(command.keys, Keys::Counted { .. } | Keys::Custom(_)).then(|| "movablekeys".to_owned()));
    reply.array(10);
    reply.bulk(command.name);
    reply.int(command.arity);
    reply.set(flags.len());
    flags.iter().for_each(|flag| reply.status(flag));
    [first, last, step].into_iter().for_each(|number| reply.int(number));
    let categories = categories(command);
    reply.set(categories.len());
    categories.iter().for_each(|category| reply.status(format!("@{category}")));
    // There are no tips, and no key specifications beyond the positions above.
    reply.set(0);
    reply.set(0);
    reply.array(command.subcommands.len());
    command.subcommands.iter().for_each(|sub| describe(reply, sub));
}

fn docs(cx: &mut Context, args: Args) -> Result<()> {
    document(cx.reply, chosen(args).into_iter().flatten().collect());
    Ok(())
}

fn document(reply: &mut Reply, commands: Vec<&Command>) {
    reply.map(commands.len());
    for command in commands {
        reply.bulk(command.name);
        reply.map(2 + usize::from(!command.subcommands.is_empty()));
        ["summary", command.summary, "group", command.family].into_iter().for_each(|word| reply.bulk(word));
        if !command.subcommands.is_empty() {
            reply.bulk("subcommands");
            document(reply, command.subcommands.iter().collect());
        }
    }
}

fn getkeys(cx: &mut Context, args: Args) -> Result<()> {
    let request = &args[2..];
    let command = registry::lookup(request).ok_or_else(|| err("Invalid command specified"))?;
    if matches!(command.keys, Keys::None) {
        return Err(err("The command has no key arguments"));
    } else if !command.accepts(request.len()) {
        return Err(err("Invalid number of arguments specified for command"));
    }
    let positions = command.keys.positions(request);
    if positions.is_empty() && command.family != "scripting" {
        return Err(err("Invalid arguments specified for command"));
    }
    cx.reply.bulks(positions.into_iter().map(|at| request[at]));
    Ok(())
}
