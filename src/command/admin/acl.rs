//! ACL.

use std::path::PathBuf;

use super::client::close;
use crate::acl::Selector;
use crate::command::dispatch::client_info::all_views;
use crate::command::dispatch::permissions::{explain, objection};
use crate::command::prelude::*;
use crate::command::session::Session;
use crate::command::table::Handler;
use crate::keyspace::unix_millis;
use crate::resp::Reply;
use crate::state::Topic;

const fn open(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).with(Flags::NOSCRIPT)
}

const fn admin(name: &'static str, arity: i32, handler: Handler) -> Command {
    open(name, arity, handler).with(Flags::ADMIN)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("acl", &[
    admin("acl|setuser", -3, setuser).doc("username [rule [rule ...]]", "Creates a user, or adds to its rules.")
        .differs("An error does not repeat a password or a hash. A rule that could not be read back is refused."),
    admin("acl|getuser", 3, getuser).doc("username", "Describes a user."),
    admin("acl|deluser", -3, deluser).doc("username [username ...]", "Deletes users, and closes their connections."),
    admin("acl|list", 2, list).doc("", "Returns each user's rules, as lines of a configuration file."),
    admin("acl|users", 2, users).doc("", "Returns the users' names."),
    open("acl|whoami", 2, whoami).doc("", "Returns the name of this connection's user."),
    open("acl|cat", -2, cat).doc("[category]", "Lists the categories, or the commands in one."),
    admin("acl|dryrun", -4, dryrun)
        .doc("username command [arg [arg ...]]", "Says whether a user may make a request, without running it."),
    open("acl|genpass", -2, genpass).doc("[bits]", "Makes a random password."),
    admin("acl|log", -2, log).doc("[count|RESET]", "Returns or forgets what has been refused lately."),
    admin("acl|load", 2, load).doc("", "Replaces all users with those of the aclfile, unless it has an error.")
        .differs("If the file does not declare the default user, `requirepass` holds for it."),
    admin("acl|save", 2, save).doc("", "Writes all users to the aclfile."),
    Command::help("acl|help"),
]).doc("", "Commands about users and what they may do.")];

/// Closes the clients whose user is gone, or may no longer hear all that they are subscribed to.
fn close_unentitled(cx: &mut Context) {
    let hears_too_much = |session: &Session| {
        Topic::ALL.into_iter().zip(&session.subscriptions).any(|(topic, names)| {
            names.iter().any(|name| !session.user.rules().allow_channel(name, topic == Topic::Pattern))
        })
    };
    let sessions = all_views(cx, &[]).into_iter().map(|view| view.session).filter(|session| !session.is_obeyed);
    let clients: Vec<_> = sessions.map(|session| (session.id, session.user.clone(), hears_too_much(session))).collect();
    for (id, user, hears_too_much) in clients {
        if hears_too_much || !cx.state.users.contains(&user) {
            close(cx, id);
        }
    }
}

fn setuser(cx: &mut Context, args: Args) -> Result<()> {
    cx.state.users.set(args[2], &args[3..]).map_err(err)?;
    close_unentitled(cx);
    cx.reply.ok();
    Ok(())
}

fn deluser(cx: &mut Context, args: Args) -> Result<()> {
    let users = &mut cx.state.users;
    if args[2..].contains(&&users.default.name[..]) {
        return Err(err("The 'default' user cannot be removed"));
    }
    cx.reply.int(args[2..].iter().filter(|name| users.remove(name)).count());
    close_unentitled(cx);
    Ok(())
}

fn write_selector(reply: &mut Reply, selector: &Selector) {
    let parts = [selector.describe_commands(), selector.describe_keys(), selector.describe_channels()];
    for (name, rules) in ["commands", "keys", "channels"].into_iter().zip(parts) {
        reply.bulk(name);
        reply.bulk(rules.join(&b' '));
    }
}

fn getuser(cx: &mut Context, args: Args) -> Result<()> {
    let reply = &mut *cx.reply;
    let Some(rules) = cx.state.users.get(args[2]).map(|user| user.rules()) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.bulk("flags");
    reply.set(rules.flags().len());
    for flag in rules.flags() {
        reply.bulk(flag);
    }
    reply.bulk("passwords");
    reply.bulks(&rules.passwords);
    write_selector(reply, &rules.root);
    reply.bulk("selectors");
    reply.array(rules.others.len());
    for selector in &rules.others {
        reply.map(3);
        write_selector(reply, selector);
    }
    Ok(())
}

fn list(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.bulks(cx.state.users.lines().iter().map(|words| words.join(&b' ')));
    Ok(())
}

fn users(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.bulks(cx.state.users.names());
    Ok(())
}

fn whoami(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.bulk(&cx.session.user.name);
    Ok(())
}

fn cat(cx: &mut Context, args: Args) -> Result<()> {
    match args[2..] {
        [] => cx.reply.bulks(Categories::all().names()),
        [name] => {
            let named =
                Categories::named(name).ok_or_else(|| err(format_args!("Unknown category '{}'", name.text())))?;
            let commands = cx.commands.all().filter(|command| command.categories.contains(named));
            cx.reply.bulks(commands.map(|command| command.name).collect::<Vec<_>>());
        }
        _ => return Err(Error::usage(args)),
    }
    Ok(())
}

fn dryrun(cx: &mut Context, args: Args) -> Result<()> {
    let not_found = |what, name: &[u8]| err(format_args!("{what} '{}' not found", name.text()));
    let user = cx.state.users.get(args[2]).ok_or_else(|| not_found("User", args[2]))?;
    let request = &args[3..];
    let command = cx.commands.find(request).ok_or_else(|| not_found("Command", request[0]))?;
    if !command.accepts(request.len()) {
        return Err(Error::arity(command.name));
    }
    match objection(user, command, request) {
        Some((reason, object)) => cx.reply.bulk(explain(user, reason, object)),
        None => cx.reply.ok(),
    }
    Ok(())
}

fn genpass(cx: &mut Context, args: Args) -> Result<()> {
    let bits = match args[2..] {
        [] => 256,
        [bits] => bits.int()?,
        _ => return Err(Error::usage(args)),
    };
    if !(1..=4096).contains(&bits) {
        return Err(err(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    let mut digits = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut digits).map_err(|error| err(format_args!("the system gave no random bytes: {error}")))?;
    for digit in &mut digits {
        *digit = b"0123456789abcdef"[usize::from(*digit % 16)];
    }
    cx.reply.bulk(digits);
    Ok(())
}

fn log(cx: &mut Context, args: Args) -> Result<()> {
    let reply = &mut *cx.reply;
    let entries = &mut cx.state.denials.entries;
    let count = match args[2..] {
        [] => 10,
        [word] if word.is("RESET") => {
            entries.clear();
            reply.ok();
            return Ok(());
        }
        [count] => count.int()?.max(0) as usize,
        _ => return Err(Error::usage(args)),
    };
    reply.array(count.min(entries.len()));
    for entry in entries.iter().take(count) {
        let incident = &entry.incident;
        reply.map(10);
        reply.bulk("count");
        reply.int(entry.count);
        for word in ["reason", incident.reason.name(), "context", incident.context] {
            reply.bulk(word);
        }
        for word in [b"object", &incident.object[..], b"username", &incident.username] {
            reply.bulk(word);
        }
        reply.bulk("age-seconds");
        reply.double(unix_millis().saturating_sub(entry.updated) as f64 / 1000.0);
        for word in ["client-info", &entry.client] {
            reply.bulk(word);
        }
        let numbers =
            [("entry-id", entry.id), ("timestamp-created", entry.created), ("timestamp-last-updated", entry.updated)];
        for (name, number) in numbers {
            reply.bulk(name);
            reply.int(number);
        }
    }
    Ok(())
}

fn aclfile(cx: &Context) -> Result<PathBuf> {
    Some(&cx.config().access.aclfile).filter(|path| !path.is_empty()).map(PathBuf::from).ok_or_else(|| {
        err("This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL \
             SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in \
             order to store users in the Redis configuration.")
    })
}

fn load(cx: &mut Context, _: Args) -> Result<()> {
    let path = aclfile(cx)?;
    let password = cx.config().access.password.clone();
    let users = &mut cx.state.users;
    let declared = users.read_file(&path).map_err(|why| err(format_args!("{why} No user has been changed.")))?;
    users.replace(declared, &password);
    close_unentitled(cx);
    cx.reply.ok();
    Ok(())
}

fn save(cx: &mut Context, _: Args) -> Result<()> {
    let path = aclfile(cx)?;
    cx.state.users.write_file(&path).map_err(|error| {
        log::warn!("Cannot save the users to {}: {error}", path.display());
        err(format_args!("There was an error trying to save the ACLs: {error}"))
    })?;
    cx.reply.ok();
    Ok(())
}
