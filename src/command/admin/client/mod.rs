//! CLIENT: naming, listing and ending connections.

mod listing;
mod pause;
pub mod tracking;

pub use self::listing::close;
use self::listing::{info, kill, list};
use crate::command::prelude::*;
use crate::command::session::ReplyMode;
use crate::command::table::Handler;
use crate::state::ClientId;

const fn own(name: &'static str, arity: i32, handler: Handler) -> Command {
    Command::new(name, arity, handler).with(Flags::NOSCRIPT).with(Flags::DATALESS)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("client", &[
    own("client|id", 2, id).doc("", "Returns this connection's id."),
    own("client|getname", 2, getname).doc("", "Returns this connection's name."),
    own("client|setname", 3, setname).doc("name", "Names this connection."),
    own("client|setinfo", 4, setinfo).doc("LIB-NAME name | LIB-VER version", "Says which client library this is."),
    own("client|info", 2, info).doc("", "Describes this connection."),
    own("client|reply", 3, reply).doc("ON|OFF|SKIP", "Turns replies off or on."),
    own("client|tracking", -3, tracking::tracking)
        .doc("ON|OFF [REDIRECT id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Asks to be told when keys change.")
        .differs("A client's entries are freed as soon as it leaves, and SWAPDB invalidates every key."),
    own("client|caching", 3, tracking::caching).doc("YES|NO", "Says whether the next command's keys are tracked."),
    own("client|getredir", 2, tracking::getredir).doc("", "Returns the id of the client that is told of changes."),
    own("client|trackinginfo", 2, tracking::trackinginfo).doc("", "Describes this connection's tracking."),
    own("client|list", -2, list).with(Flags::ADMIN)
        .doc("[TYPE NORMAL|MASTER|REPLICA|PUBSUB] [ID id [id ...]]", "Describes the connections."),
    own("client|kill", -3, kill).with(Flags::ADMIN).doc(
        "ip:port | [ID id] [TYPE NORMAL|MASTER|REPLICA|PUBSUB] [USER username] [ADDR ip:port] [LADDR ip:port] \
         [SKIPME YES|NO] [MAXAGE seconds]",
        "Closes connections."),
    own("client|unblock", -3, unblock).with(Flags::ADMIN)
        .doc("id [TIMEOUT|ERROR]", "Ends another client's blocking wait."),
    own("client|pause", -3, pause::pause).with(Flags::ADMIN)
        .doc("milliseconds [WRITE|ALL]", "Holds back every client's writes, or all their commands, for a time."),
    own("client|unpause", 2, pause::unpause).with(Flags::ADMIN).doc("", "Ends a pause."),
    own("client|no-evict", 3, |cx, args| switch(args[2], &mut cx.session.no_evict).map(|()| cx.reply.ok()))
        .with(Flags::ADMIN).doc("ON|OFF", "Marks this connection as one that is not closed to free memory.")
        .differs("Accepted, with no effect: varvekv never evicts clients."),
    own("client|no-touch", 3, |cx, args| switch(args[2], &mut cx.session.no_touch).map(|()| cx.reply.ok()))
        .doc("ON|OFF", "Marks this connection as one whose reads do not count as uses of a key.")
        .differs("The connection's reads may still bring data into memory."),
    Command::help("client|help"),
]).doc("", "Commands about connections.")];

fn id(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.int(cx.session.id.0);
    Ok(())
}

fn getname(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.optional_bulk(Some(&cx.session.name).filter(|name| !name.is_empty()));
    Ok(())
}

/// CLIENT LIST is split on spaces and line breaks, so what goes into it may hold none.
fn label(text: &[u8], what: &str) -> Result<String> {
    let label = str::from_utf8(text).ok().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic()));
    Ok(label
        .ok_or_else(|| err(format_args!("{what} cannot contain spaces, newlines or special characters.")))?
        .to_owned())
}

pub fn check_name(name: &[u8]) -> Result<String> {
    label(name, "Client names")
}

fn setname(cx: &mut Context, args: Args) -> Result<()> {
    cx.session.name = check_name(args[2])?;
    cx.reply.ok();
    Ok(())
}

fn setinfo(cx: &mut Context, args: Args) -> Result<()> {
    let field = match &*args[2].keyword() {
        b"LIB-NAME" => &mut cx.session.library.0,
        b"LIB-VER" => &mut cx.session.library.1,
        _ => return Err(err(format_args!("Unrecognized option '{}'", args[2].text()))),
    };
    *field = label(args[3], &args[2].text())?;
    cx.reply.ok();
    Ok(())
}

fn switch(position: &[u8], flag: &mut bool) -> Result<()> {
    *flag = match &*position.keyword() {
        b"ON" => true,
        b"OFF" => false,
        _ => return Err(SYNTAX),
    };
    Ok(())
}

fn reply(cx: &mut Context, args: Args) -> Result<()> {
    cx.session.reply_mode = match (&*args[2].keyword(), cx.session.reply_mode) {
        (b"ON", _) => ReplyMode::On,
        (b"OFF", _) | (b"SKIP", ReplyMode::Off) => ReplyMode::Off,
        (b"SKIP", _) => ReplyMode::Skip(2),
        _ => return Err(SYNTAX),
    };
    cx.reply.ok();
    Ok(())
}

fn unblock(cx: &mut Context, args: Args) -> Result<()> {
    let with_error = match &args[3..] {
        [] => false,
        [reason] if reason.is("TIMEOUT") || reason.is("ERROR") => reason.is("ERROR"),
        [_] => return Err(err("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::usage(args)),
    };
    let error = with_error.then_some("UNBLOCKED client unblocked via CLIENT UNBLOCK");
    cx.reply.flag(cx.network.unblock(cx.state, ClientId(args[2].int()? as u64), error));
    Ok(())
}
