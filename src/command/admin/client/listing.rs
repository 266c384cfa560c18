//! Listing and closing the connections that match.

use crate::command::dispatch::client_info::{all_views, describe, describe_own};
use crate::command::network::ClientView;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::state::ClientId;

pub fn info(cx: &mut Context, args: Args) -> Result<()> {
    let line = describe_own(cx, args) + "\n";
    cx.reply.text(&line);
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&ClientView) -> bool + 'a>;

fn of_type(name: &[u8]) -> Result<Filter<'static>> {
    match &*name.keyword() {
        b"NORMAL" => Ok(Box::new(|view| view.session.link == Link::Client && !view.session.is_subscribed())),
        b"PUBSUB" => Ok(Box::new(|view| view.session.is_subscribed())),
        b"MASTER" => Ok(Box::new(|view| view.session.link == Link::Primary)),
        b"REPLICA" | b"SLAVE" => Ok(Box::new(|view| view.session.link == Link::Replica)),
        _ => Err(err(format_args!("Unknown client type '{}'", name.text()))),
    }
}

pub fn list(cx: &mut Context, args: Args) -> Result<()> {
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
    let lines: String =
        all_views(cx, args).iter().filter(|view| filter(view)).map(|view| describe(cx, view) + "\n").collect();
    cx.reply.text(&lines);
    Ok(())
}

fn kill_filter<'a>(cx: &mut Context, option: &[u8], value: &'a [u8]) -> Result<Filter<'a>> {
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
        b"USER" if cx.state.users.get(value).is_some() => Box::new(move |view| view.session.user.name == value),
        b"USER" => return Err(err(format_args!("No such user '{}'", value.text()))),
        _ => return Err(SYNTAX),
    })
}

pub fn kill(cx: &mut Context, args: Args) -> Result<()> {
    let is_old_form = args.len() == 3;
    let mut filters = Vec::new();
    let mut spares_self = !is_old_form;
    for option in args[2..].chunks(2) {
        match option {
            [address] if is_old_form => filters.push(kill_filter(cx, b"ADDR", address)?),
            [option, value] if option.is("SKIPME") && (value.is("YES") || value.is("NO")) => {
                spares_self = value.is("YES")
            }
            [option, value] => filters.push(kill_filter(cx, option, value)?),
            _ => return Err(SYNTAX),
        }
    }
    let is_chosen = |view: &&ClientView| {
        filters.iter().all(|filter| filter(view)) && !(spares_self && view.session.id == cx.session.id)
    };
    let chosen: Vec<_> = all_views(cx, args).iter().filter(is_chosen).map(|view| view.session.id).collect();
    for &id in &chosen {
        close(cx, id);
    }
    match (is_old_form, chosen.len()) {
        (true, 0) => return Err(err("No such client")),
        (true, _) => cx.reply.ok(),
        (false, count) => cx.reply.int(count),
    }
    Ok(())
}

/// The running client still gets its reply.
pub fn close(cx: &mut Context, id: ClientId) {
    if id == cx.session.id { cx.session.is_quitting = true } else { cx.network.kill(cx.state, id) }
}
