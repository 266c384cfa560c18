//! The handlers that every group of subcommands has.

use super::args::{Arg, Args};
use super::context::Context;
use super::error::{Error, Result, err};

pub fn no_such_subcommand(args: Args) -> Error {
    let group = args[0].text().to_ascii_uppercase();
    let name = args.get(1).map(|name| name.text()).unwrap_or_default();
    err(format_args!("unknown subcommand '{name}'. Try {group} HELP."))
}

pub fn unknown_subcommand(_: &mut Context, args: Args) -> Result<()> {
    Err(no_such_subcommand(args))
}

pub fn help(cx: &mut Context, args: Args) -> Result<()> {
    let group = cx.commands.lookup(&args[..1]).ok_or_else(|| no_such_subcommand(args))?;
    cx.reply.array(1 + 2 * group.subcommands.len());
    cx.reply.status(format!("{} <subcommand> [<arg> ...]. Subcommands are:", group.name.to_ascii_uppercase()));
    for sub in group.subcommands {
        cx.reply.status(format!("{} {}", sub.name[group.name.len() + 1..].to_ascii_uppercase(), sub.syntax).trim_end());
        cx.reply.status(format!("    {}", sub.summary));
    }
    Ok(())
}
