//! CLIENT: naming, listing and ending connections.

use super::host::ClientView;
use super::prelude::*;
use super::session::{ClientId, ReplyMode};
use super::tracking;
use crate::resp::Protocol;

const fn own(name: &'static str, arity: i32, handler: super::table::Handler) -> Command {
    Command::new(name, arity, handler).with(Flags::NOSCRIPT).with(Flags::DATALESS)
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("client", &[
    own("client|id", 2, id).doc("", "Returns this connection's id."),
    own("client|getname", 2, getname).doc("", "Returns this connection's name."),
    own("client|setname", 3, |cx, args| set_name(cx, args[2]).map(|()| cx.reply.ok())).doc("name", "Names this connection."),
    own("client|setinfo", 4, setinfo).doc("LIB-NAME name|LIB-VER version", "Says which client library this is."),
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
        "[ip:port] [ID id] [TYPE type] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME YES|NO] [MAXAGE seconds]",
        "Closes connections."),
    own("client|unblock", -3, unblock).with(Flags::ADMIN).doc("id [TIMEOUT|ERROR]", "Ends another client's blocking wait."),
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

pub fn set_name(cx: &mut Context, name: &[u8]) -> Result<()> {
    cx.session.name = label(name, "Client names")?;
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

fn own_view<'a>(cx: &'a Context) -> ClientView<'a> {
    let (unsent, memory) = (cx.reply.bytes.len(), cx.reply.bytes.capacity());
    let (protocol, descriptor) = (cx.reply.protocol, cx.host.own_descriptor());
    ClientView { session: cx.session, protocol, descriptor, unread: 0, unsent, memory, is_blocked: false }
}

fn all_views<'a>(cx: &'a Context) -> Vec<ClientView<'a>> {
    let mut views = cx.host.other_clients();
    views.push(own_view(cx));
    views.sort_by_key(|view| view.session.id);
    views
}

fn describe(view: &ClientView) -> String {
    let ClientView { session, descriptor, unread, unsent, memory, .. } = view;
    let marks = [
        (session.is_subscribed(), 'P'),
        (session.transaction.is_some(), 'x'),
        (view.is_blocked, 'b'),
        (session.tracking.is_some(), 't'),
    ];
    let flags: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
    let [channels, patterns, shards] = session.subscriptions.each_ref().map(|topics| topics.len());
    let (queued, queued_size) =
        session.transaction.as_ref().map_or((-1, 0), |multi| (multi.queued.len() as i64, multi.size));
    format!(
        "id={} addr={} laddr={} fd={descriptor} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} \
         ssub={shards} multi={queued} watch={} qbuf={unread} qbuf-free=0 argv-mem=0 multi-mem={queued_size} rbs=0 rbp=0 \
         obl=0 oll=0 omem={unsent} tot-mem={} events=r cmd={} user=default redir={} resp={} lib-name={} lib-ver={}\n",
        session.id.0,
        session.peer,
        session.local,
        session.name,
        session.created.elapsed().as_secs(),
        session.last_active.elapsed().as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        session.db.0,
        session.watches.len(),
        memory + queued_size,
        session.last_command.map_or("NULL", |command| command.name),
        tracking::redirect_of(session.tracking.as_deref()),
        2 + u8::from(view.protocol == Protocol::Resp3),
        session.library.0,
        session.library.1,
    )
}

fn info(cx: &mut Context, _: Args) -> Result<()> {
    let line = describe(&own_view(cx));
    cx.reply.text(&line);
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&ClientView) -> bool + 'a>;

fn of_type(name: &[u8]) -> Result<Filter<'static>> {
    match &*name.keyword() {
        b"NORMAL" => Ok(Box::new(|view| !view.session.is_subscribed())),
        b"PUBSUB" => Ok(Box::new(|view| view.session.is_subscribed())),
        b"MASTER" | b"REPLICA" | b"SLAVE" => Ok(Box::new(|_| false)),
        _ => Err(err(format_args!("Unknown client type '{}'", name.text()))),
    }
}

fn list(cx: &mut Context, args: Args) -> Result<()> {
    let filter: Filter = match &args[2..] {
        [] => Box::new(|_| true),
        [option, name] if option.is("TYPE") => of_type(name)?,
        [option, ids @ ..] if option.is("ID") && !ids.is_empty() => {
            let ids =
                ids.iter().map(|id| id.int_or(i64::MIN..=i64::MAX, "Invalid client ID")).collect::<Result<Vec<_>>>()?;
            Box::new(move |view| ids.contains(&(view.session.id.0 as i64)))
        }
        _ => return Err(SYNTAX),
    };
    let lines: String = all_views(cx).iter().filter(|view| filter(view)).map(describe).collect();
    cx.reply.text(&lines);
    Ok(())
}

fn kill_filter<'a>(option: &[u8], value: &'a [u8]) -> Result<Filter<'a>> {
    Ok(match &*option.keyword() {
        b"ID" => {
            let id = ClientId(value.int_or(1..=i64::MAX, "client-id should be greater than 0")? as u64);
            Box::new(move |view| view.session.id == id)
        }
        b"MAXAGE" => {
            let age = value.int_or(i64::MIN..=i64::MAX, "maxage is not an integer or out of range")?;
            let age =
                u64::try_from(age).ok().filter(|&age| age > 0).ok_or_else(|| err("maxage should be greater than 0"))?;
            Box::new(move |view| view.session.created.elapsed().as_secs() >= age)
        }
        b"TYPE" => of_type(value)?,
        b"ADDR" => Box::new(move |view| view.session.peer.to_string().as_bytes() == value),
        b"LADDR" => Box::new(move |view| view.session.local.to_string().as_bytes() == value),
        b"USER" if value == b"default" => Box::new(|_| true),
        b"USER" => return Err(err(format_args!("No such user '{}'", value.text()))),
        _ => return Err(SYNTAX),
    })
}

fn kill(cx: &mut Context, args: Args) -> Result<()> {
    let (is_old_form, mut filters) = (args.len() == 3, Vec::new());
    let mut spares_self = !is_old_form;
    for option in args[2..].chunks(2) {
        match option {
            [address] if is_old_form => filters.push(kill_filter(b"ADDR", address)?),
            [option, value] if option.is("SKIPME") && (value.is("YES") || value.is("NO")) => {
                spares_self = value.is("YES")
            }
            [option, value] => filters.push(kill_filter(option, value)?),
            _ => return Err(SYNTAX),
        }
    }
    let is_chosen = |view: &&ClientView| {
        filters.iter().all(|filter| filter(view)) && !(spares_self && view.session.id == cx.session.id)
    };
    let chosen: Vec<_> = all_views(cx).iter().filter(is_chosen).map(|view| view.session.id).collect();
    for &id in &chosen {
        if id == cx.session.id { cx.session.is_quitting = true } else { cx.host.kill(id) }
    }
    match (is_old_form, chosen.len()) {
        (true, 0) => return Err(err("No such client")),
        (true, _) => cx.reply.ok(),
        (false, count) => cx.reply.int(count),
    }
    Ok(())
}

fn unblock(cx: &mut Context, args: Args) -> Result<()> {
    let with_error = match &args[3..] {
        [] => false,
        [reason] if reason.is("TIMEOUT") || reason.is("ERROR") => reason.is("ERROR"),
        [_] => return Err(err("CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(SYNTAX),
    };
    cx.reply.flag(cx.host.unblock(ClientId(args[2].int()? as u64), with_error));
    Ok(())
}
