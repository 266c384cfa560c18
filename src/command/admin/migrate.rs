//! MIGRATE. As in Redis, no other command runs until the target has answered, so no write can fall between a key's
//! dump and its deletion.

use std::time::Duration;

use crate::command::data::dump::serialize;
use crate::command::dispatch::failure::reply_error;
use crate::command::prelude::*;
use crate::command::table::Positions;
use crate::rdb::MAX_HELD;
use crate::resp::{Protocol, Reply};
use crate::state::{MigrateLink, Peer};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const CANNOT_CONNECT: Error = Error::fixed("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::fixed("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::fixed("IOERR error or timeout reading to target instance");

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::write("migrate", -6, migrate).keys(Keys::Custom(positions)).dangerous().uses(Use::POP)
        .with(Flags::CUSTOM_PROPAGATION)
        .doc("host port key db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key [key ...]]",
            "Moves or copies keys to another server. Other clients wait meanwhile."),
];

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    credentials: Args<'a>,
    /// Where the names after KEYS start.
    listed_from: Option<usize>,
}

fn options(args: Args) -> Result<Options> {
    let mut options = Options::default();
    let mut at = 6;
    while let Some(option) = args.get(at) {
        at += 1;
        match &*option.keyword() {
            b"COPY" => options.copies = true,
            b"REPLACE" => options.replaces = true,
            word @ (b"AUTH" | b"AUTH2") => {
                options.credentials = args.get(at..at + if word == b"AUTH" { 1 } else { 2 }).ok_or(SYNTAX)?;
                at += options.credentials.len();
            }
            b"KEYS" if args[3].is_empty() => return Ok(Options { listed_from: Some(at), ..options }),
            b"KEYS" => {
                return Err(err("When using MIGRATE KEYS option, the key argument must be set to the empty string"));
            }
            _ => return Err(SYNTAX),
        }
    }
    Ok(options)
}

fn positions(args: Args) -> Positions {
    options(args).ok().and_then(|options| options.listed_from).map_or(3..4, |first| first..args.len()).collect()
}

fn migrate(cx: &mut Context, args: Args) -> Result<()> {
    let options = options(args)?;
    let millis = args[5].int()?;
    let db = args[4].int()?;
    let timeout = if millis > 0 { Duration::from_millis(millis as u64) } else { DEFAULT_TIMEOUT };
    let mut keys = Vec::new();
    let mut restores = Reply::new(Protocol::Resp2);
    for key in positions(args).into_iter().map(|at| cx.key(args[at])).collect::<Vec<_>>() {
        let Some((payload, deadline)) = serialize(cx, key)? else { continue };
        let ttl = if deadline.is_set() { deadline.0.saturating_sub(cx.keys.now().0).max(1) } else { 0 }.to_string();
        let request: [&[u8]; 5] = [b"RESTORE", key.name, ttl.as_bytes(), &payload, b"REPLACE"];
        restores.bulks(&request[..4 + usize::from(options.replaces)]);
        keys.push(key);
        if keys.len() > 1 && restores.bytes.len() as u64 > *MAX_HELD {
            return Err(err("the keys do not fit in memory together; migrate fewer at a time"));
        }
    }
    if keys.is_empty() {
        cx.reply.status("NOKEY");
        return Ok(());
    }
    let port = args[2].int().ok().and_then(|port| port.try_into().ok()).ok_or(CANNOT_CONNECT)?;
    let credentials = options.credentials.iter().map(|word| word.to_vec()).collect();
    let peer = Peer { host: String::from_utf8_lossy(args[1]).into_owned(), port, credentials };
    let mut link = cx.state.migrate_links.take(&peer, timeout).map_err(|_| CANNOT_CONNECT)?;
    // Keys are sent only once these have succeeded, or they could land in the wrong database.
    if !options.credentials.is_empty() {
        call(&mut link, &[&[&b"AUTH"[..]], options.credentials].concat())?;
    }
    call(&mut link, &[b"SELECT", db.to_string().as_bytes()])?;
    link.send(&restores.bytes).map_err(|_| CANNOT_WRITE)?;

    let replies: Vec<_> = keys.iter().map_while(|_| link.receive().ok()).collect();
    let mut failure = replies.iter().find_map(|reply| reply.as_ref().err()).map(|text| refusal(text));
    if replies.len() == keys.len() {
        cx.state.migrate_links.keep(link);
    } else {
        failure.get_or_insert(CANNOT_READ);
    }
    // The keys have been sent, so the command cannot be put off and run again.
    let may_wait = cx.keys.set_may_wait(true);
    let moved = keys.iter().zip(&replies).filter(|(_, reply)| reply.is_ok() && !options.copies);
    let moved: Vec<_> = moved.map(|(key, _)| *key).collect();
    let deleted = moved.iter().try_for_each(|&key| cx.keys.delete(key).map(drop));
    cx.keys.set_may_wait(may_wait);
    deleted?;
    if !moved.is_empty() {
        cx.propagate(&[&"DEL", &Each(&moved)]);
    }
    // Returning the error would take back the deletion of the keys that did arrive.
    match failure {
        Some(error) => reply_error(cx, &error),
        None => cx.reply.ok(),
    }
    Ok(())
}

fn refusal(text: &str) -> Error {
    err(format_args!("Target instance replied with error: {text}"))
}

fn call(link: &mut MigrateLink, args: Args) -> Result<()> {
    let mut request = Reply::new(Protocol::Resp2);
    request.bulks(args);
    link.send(&request.bytes).map_err(|_| CANNOT_WRITE)?;
    link.receive().map_err(|_| CANNOT_READ)?.map_err(|text| refusal(&text))
}
