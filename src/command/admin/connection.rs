//! Setting a connection up, testing it and ending it.

use super::client::check_name;
use super::client::tracking;
use super::info::REDIS_VERSION;
use super::{login, monitor, pubsub};
use crate::command::data::databases::parse_db;
use crate::command::dispatch::multi;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::command::session::ReplyMode;
use crate::keyspace::Db;
use crate::resp::Protocol;
use crate::store;

const LIGHT: Flags = Flags::FAST.union(Flags::DATALESS);
const HANDSHAKE: Flags = LIGHT.union(Flags::NOSCRIPT).union(Flags::ALLOW_BUSY).union(Flags::NO_AUTH);
const ANY_TIME: Flags = HANDSHAKE.union(Flags::UNQUEUED).union(Flags::SUBSCRIBED);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("ping", -1, ping).with(LIGHT).with(Flags::SUBSCRIBED).doc("[message]", "Answers PONG, or the message."),
    Command::new("echo", 2, echo).with(LIGHT).doc("message", "Returns the message."),
    Command::new("select", 2, select).with(LIGHT).doc("index", "Switches to another database."),
    Command::new("hello", -1, hello).with(HANDSHAKE)
        .doc("[protocol [AUTH username password] [SETNAME name]]", "Chooses RESP2 or RESP3, and describes the server."),
    Command::new("auth", -2, login::auth).with(HANDSHAKE).doc("[username] password", "Logs in."),
    Command::new("reset", 1, reset).with(ANY_TIME).doc("", "Returns the connection to the state of a new one."),
    Command::new("quit", -1, quit).with(ANY_TIME).doc("", "Closes the connection."),
];

fn ping(cx: &mut Context, args: Args) -> Result<()> {
    // Health checks and Sentinel learn from this that the server can no longer write.
    if let Some(cause) = cx.keys.failure().filter(|_| cx.session.link == Link::Client && !cx.session.is_in_script) {
        return Err(store::Error::Stopped(cause.to_owned()).into());
    }
    match args[1..] {
        [_, _, ..] => return Err(Error::arity("ping")),
        _ if cx.session.is_subscribed() && !cx.reply.is_resp3() => {
            cx.reply.bulks([&b"pong"[..], args.get(1).copied().unwrap_or_default()])
        }
        [message] => cx.reply.bulk(message),
        [] => cx.reply.status("PONG"),
    }
    Ok(())
}

fn echo(cx: &mut Context, args: Args) -> Result<()> {
    cx.reply.bulk(args[1]);
    Ok(())
}

fn select(cx: &mut Context, args: Args) -> Result<()> {
    cx.session.db = parse_db(cx, args[1])?;
    cx.reply.ok();
    Ok(())
}

fn hello(cx: &mut Context, args: Args) -> Result<()> {
    let version =
        args.get(1).map(|text| text.int_or(i64::MIN..=i64::MAX, "Protocol version is not an integer or out of range"));
    let protocol = match version.transpose()? {
        None => cx.reply.protocol,
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
    };
    let mut options = args.get(2..).unwrap_or_default();
    let mut user = None;
    let mut name = None;
    loop {
        match options {
            [] => break,
            [option, given, password, rest @ ..] if option.is("AUTH") => {
                (user, options) = (Some((*given, *password)), rest)
            }
            [option, given, rest @ ..] if option.is("SETNAME") => (name, options) = (Some(check_name(given)?), rest),
            [option, ..] => return Err(err(format_args!("Syntax error in HELLO option '{}'", option.text()))),
        }
    }
    user.map_or(Ok(()), |(user, password)| login::log_in(cx, args, user, password))?;
    if !cx.session.is_authenticated {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the \
             same time",
        ));
    }
    if let Some(name) = name {
        cx.session.name = name;
    }
    let role = if cx.state.replication.upstream.is_some() { "replica" } else { "master" };
    let reply = &mut *cx.reply;
    reply.protocol = protocol;
    reply.map(7);
    // Clients decide what they may use by these two, so they are Redis's.
    for word in ["server", "redis", "version", REDIS_VERSION, "proto"] {
        reply.bulk(word);
    }
    reply.int(2 + u8::from(reply.is_resp3()));
    reply.bulk("id");
    reply.int(cx.session.id.0);
    for word in ["mode", "standalone", "role", role, "modules"] {
        reply.bulk(word);
    }
    reply.array(0);
    Ok(())
}

fn reset(cx: &mut Context, _: Args) -> Result<()> {
    multi::end(cx);
    pubsub::leave_all(cx);
    tracking::turn_off(cx);
    monitor::stop(cx);
    login::log_out(cx);
    cx.session.no_evict = false;
    cx.session.no_touch = false;
    cx.session.db = Db(0);
    cx.session.name = String::new();
    cx.session.reply_mode = ReplyMode::On;
    cx.reply.protocol = Protocol::Resp2;
    cx.reply.status("RESET");
    Ok(())
}

fn quit(cx: &mut Context, _: Args) -> Result<()> {
    cx.session.is_quitting = true;
    cx.reply.ok();
    Ok(())
}
