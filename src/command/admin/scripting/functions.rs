//! FCALL and FUNCTION.
//!
//! The store has the libraries' source, and memory has them compiled. A handler changes memory only after its last
//! write has succeeded, so the two agree however it fails.

use std::time::Duration;

use super::invocation::{Access, Operands, run};
use super::{is_flush_mode, kill, memory_limit, runner, subcommand};
use crate::command::dispatch::scripts::{busy_error, libraries};
use crate::command::prelude::*;
use crate::glob;
use crate::keyspace::Keyspace;
use crate::rdb::payload;
use crate::resp::Reply;
use crate::script::{Conflict, LOAD_TIME, Libraries, Library, RELOAD_TIME};

const GROWS: Flags = Flags::WRITE.union(Flags::DENYOOM);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    runner("fcall", |cx, args| fcall(cx, args, Access::Any), Flags::MAY_WRITE)
        .doc("function numkeys [key ...] [arg ...]", "Runs a function with nothing in between its commands."),
    runner("fcall_ro", |cx, args| fcall(cx, args, Access::ReadOnly), Flags::READONLY)
        .doc("function numkeys [key ...] [arg ...]", "Runs a function that has the no-writes flag."),
    Command::group("function", &[
        subcommand("function|load", -3, load).with(GROWS).doc("[REPLACE] code", "Stores a library of functions."),
        subcommand("function|delete", 3, delete).with(Flags::WRITE).doc("library", "Deletes a library."),
        subcommand("function|flush", -2, flush).with(Flags::WRITE).doc("[ASYNC|SYNC]", "Deletes all libraries."),
        subcommand("function|list", -2, list)
            .doc("[LIBRARYNAME pattern] [WITHCODE]", "Describes the libraries and their functions."),
        subcommand("function|stats", 2, stats).with(Flags::ALLOW_BUSY)
            .doc("", "Shows the running function, and counts the libraries and functions."),
        subcommand("function|kill", 2, |cx, _| kill::kill(cx, true)).with(Flags::ALLOW_BUSY)
            .doc("", "Stops the running function, unless it has written."),
        subcommand("function|dump", 2, dump).doc("", "Returns all libraries in the form that RESTORE takes."),
        subcommand("function|restore", -3, restore).with(GROWS)
            .doc("payload [FLUSH|APPEND|REPLACE]", "Stores the libraries of a dump."),
        Command::help("function|help"),
    ]).doc("", "Commands about function libraries."),
];

/// Compiles the stored libraries if this is their first use. That waits for the disk.
fn fcall(cx: &mut Context, args: Args, access: Access) -> Result<()> {
    let function =
        libraries(cx.keys, &mut cx.state.scripts)?.function(args[1]).ok_or_else(|| err("Function not found"))?;
    let operands = Operands::split(args, args[2].int_or(i64::MIN..=i64::MAX, "Bad number of keys provided")?)?;
    run(cx, &function, operands, access)
}

fn load_time(cx: &Context) -> Duration {
    if cx.session.is_obeyed { RELOAD_TIME } else { LOAD_TIME }
}

fn save(keys: &mut Keyspace, libraries: &mut Libraries, new: Vec<Library>) -> Result<()> {
    new.iter().try_for_each(|library| keys.save_library(&library.name, &library.source))?;
    libraries.insert(new);
    Ok(())
}

fn load(cx: &mut Context, args: Args) -> Result<()> {
    let options = &args[2..args.len() - 1];
    let source = args[args.len() - 1];
    if let Some(unknown) = options.iter().find(|option| !option.is("REPLACE")) {
        return Err(err(format_args!("Unknown option given: {}", unknown.text())));
    }
    let conflict = if options.is_empty() { Conflict::Refuse } else { Conflict::Replace };
    let time = load_time(cx);
    let limit = memory_limit(cx);
    let libraries = libraries(cx.keys, &mut cx.state.scripts)?;
    let new = libraries.prepare(&[source.to_vec()], conflict, time, limit).map_err(err)?;
    for library in &new {
        cx.reply.bulk(&library.name);
    }
    save(cx.keys, libraries, new)
}

fn delete(cx: &mut Context, args: Args) -> Result<()> {
    let libraries = libraries(cx.keys, &mut cx.state.scripts)?;
    let name = str::from_utf8(args[2]).ok().filter(|name| libraries.contains(name));
    let name = name.ok_or_else(|| err("Library not found"))?;
    cx.keys.delete_library(name)?;
    libraries.remove(name);
    cx.reply.ok();
    Ok(())
}

fn flush(cx: &mut Context, args: Args) -> Result<()> {
    if args.len() > 3 {
        return Err(Error::usage(args));
    } else if !is_flush_mode(&args[2..]) {
        return Err(err("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    cx.keys.delete_libraries()?;
    cx.state.scripts.set_libraries(Libraries::default());
    cx.reply.ok();
    Ok(())
}

fn list(cx: &mut Context, args: Args) -> Result<()> {
    let mut options = args[2..].iter();
    let mut pattern = None;
    let mut with_code = false;
    while let Some(option) = options.next() {
        if option.is("WITHCODE") && !with_code {
            with_code = true;
        } else if option.is("LIBRARYNAME") && pattern.is_none() {
            pattern = Some(options.next().ok_or_else(|| err("library name argument was not given"))?);
        } else {
            return Err(err(format_args!("Unknown argument {}", option.text())));
        }
    }
    let is_wanted = |library: &&Library| {
        pattern.is_none_or(|pattern| glob::matches_ignoring_case(pattern, library.name.as_bytes()))
    };
    let wanted: Vec<_> = libraries(cx.keys, &mut cx.state.scripts)?.iter().filter(is_wanted).collect();
    cx.reply.array(wanted.len());
    for library in wanted {
        describe(cx.reply, library, with_code);
    }
    Ok(())
}

fn describe(reply: &mut Reply, library: &Library, with_code: bool) {
    reply.map(3 + usize::from(with_code));
    for word in &["library_name", &library.name, "engine", "LUA", "functions"] {
        reply.bulk(word);
    }
    reply.array(library.functions.len());
    for (function, description) in &library.functions {
        reply.map(3);
        for word in &["name", &function.name, "description"] {
            reply.bulk(word);
        }
        reply.optional_bulk(description.as_ref());
        reply.bulk("flags");
        let flags = function.flags.unwrap_or_default().names();
        reply.set(flags.len());
        for flag in &flags {
            reply.status(flag);
        }
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.source);
    }
}

fn stats(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.map(2);
    cx.reply.bulk("running_script");
    match cx.state.scripts.busy() {
        None => cx.reply.null(),
        Some(busy) if !busy.is_function => return Err(busy_error(cx)),
        Some(busy) => {
            cx.reply.map(3);
            for word in &["name", &busy.name, "command"] {
                cx.reply.bulk(word);
            }
            cx.reply.bulks(&busy.request);
            cx.reply.bulk("duration_ms");
            cx.reply.int(busy.began.elapsed().as_millis());
        }
    }
    let libraries = libraries(cx.keys, &mut cx.state.scripts)?;
    cx.reply.bulk("engines");
    cx.reply.map(1);
    cx.reply.bulk("LUA");
    cx.reply.map(2);
    for (name, count) in [("libraries_count", libraries.iter().len()), ("functions_count", libraries.function_count())]
    {
        cx.reply.bulk(name);
        cx.reply.int(count);
    }
    Ok(())
}

fn dump(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.bulk(payload::dump_libraries(
        libraries(cx.keys, &mut cx.state.scripts)?.iter().map(|library| &library.source[..]),
    ));
    Ok(())
}

fn restore(cx: &mut Context, args: Args) -> Result<()> {
    let (is_flushing, conflict) = match args[3..] {
        [] => (false, Conflict::Refuse),
        [policy] if policy.is("APPEND") => (false, Conflict::Refuse),
        [policy] if policy.is("REPLACE") => (false, Conflict::Replace),
        [policy] if policy.is("FLUSH") => (true, Conflict::Refuse),
        [_] => return Err(err("Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")),
        _ => return Err(Error::usage(args)),
    };
    let time = load_time(cx);
    let limit = memory_limit(cx);
    let mut fresh = Libraries::default();
    let sources = payload::read_libraries(args[2], limit).map_err(err)?;
    let libraries = if is_flushing { &mut fresh } else { libraries(cx.keys, &mut cx.state.scripts)? };
    // Redis words these errors as FUNCTION LOAD's, but for the quotes around a library's name.
    let new = libraries
        .prepare(&sources, conflict, time, limit)
        .map_err(|why| err(if why.starts_with("Library '") { why.replace('\'', "") } else { why }))?;
    if is_flushing {
        cx.keys.delete_libraries()?;
    }
    save(cx.keys, libraries, new)?;
    if is_flushing {
        cx.state.scripts.set_libraries(fresh);
    }
    cx.reply.ok();
    Ok(())
}
