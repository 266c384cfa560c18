//! A connection, as a line of CLIENT LIST or of the ACL log.

use crate::command::network::ClientView;
use crate::command::prelude::*;
use crate::command::session::Link;
use crate::resp::Protocol;
use crate::state::{Endpoint, TrackingMode, TrackingOptions};

/// The connection whose request, `args`, is running. That request is all that is known here of its input.
fn own_view<'a>(cx: &'a Context, args: Args) -> ClientView<'a> {
    let header = |number: usize| itoa::Buffer::new().format(number).len() + 3;
    let unread = header(args.len()) + args.iter().map(|arg| header(arg.len()) + arg.len() + 2).sum::<usize>();
    let unsent = cx.reply.bytes.len();
    let memory = unread + cx.reply.bytes.capacity();
    let protocol = cx.reply.protocol;
    let descriptor = cx.network.own_descriptor();
    ClientView { session: cx.session, protocol, descriptor, unread, unsent, memory, is_blocked: false }
}

pub fn all_views<'a>(cx: &'a Context, args: Args) -> Vec<ClientView<'a>> {
    let mut views = cx.network.other_clients();
    views.push(own_view(cx, args));
    views.sort_by_key(|view| view.session.id);
    views
}

pub fn describe_own(cx: &Context, args: Args) -> String {
    describe(cx, &own_view(cx, args))
}

/// The client that is told in this one's place: 0 if none is, and -1 if tracking is off.
pub fn redirect_of(tracking: Option<&TrackingOptions>) -> i64 {
    tracking.map_or(-1, |tracking| tracking.redirect.map_or(0, |target| target.0 as i64))
}

fn flags(cx: &Context, view: &ClientView) -> String {
    let session = view.session;
    let marks = [
        (session.is_monitor, 'O'),
        (session.link == Link::Replica, 'S'),
        (session.link == Link::Primary, 'M'),
        (session.is_subscribed(), 'P'),
        (session.transaction.is_some(), 'x'),
        (view.is_blocked || session.is_paused, 'b'),
        (session.tracking.is_some(), 't'),
        (cx.state.tracker.is_redirect_broken(session.id), 'R'),
        (session.tracking.as_ref().is_some_and(|tracking| tracking.mode == TrackingMode::Broadcast), 'B'),
        (cx.state.watches.is_broken(session.id), 'd'),
        (session.is_quitting, 'c'),
        (matches!(session.peer, Endpoint::Unix(_)), 'U'),
        (session.no_evict, 'e'),
        (session.no_touch, 'T'),
    ];
    let flags: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
    if flags.is_empty() { "N".into() } else { flags }
}

/// The fields that are always 0 are the sizes of buffers that this server does not have.
pub fn describe(cx: &Context, view: &ClientView) -> String {
    let ClientView { session, descriptor, unread, unsent, memory, .. } = view;
    let [channels, patterns, shards] = session.subscriptions.each_ref().map(|topics| topics.len());
    let (queued, queued_size) =
        session.transaction.as_ref().map_or((-1, 0), |multi| (multi.queued.len() as i64, multi.size));
    format!(
        "id={} addr={} laddr={} fd={descriptor} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} \
         ssub={shards} multi={queued} watch={} qbuf={unread} qbuf-free=0 argv-mem=0 multi-mem={queued_size} \
         rbs=0 rbp=0 obl=0 oll=0 omem={unsent} tot-mem={} events={} cmd={} user={} redir={} resp={} lib-name={} \
         lib-ver={}",
        session.id.0,
        session.peer,
        session.local,
        session.name,
        session.created.elapsed().as_secs(),
        session.last_active.elapsed().as_secs(),
        flags(cx, view),
        session.db.0,
        session.watches.len(),
        memory + queued_size,
        if *unsent > 0 { "rw" } else { "r" },
        session.last_command.map_or("NULL", |command| command.name),
        String::from_utf8_lossy(&session.user.name),
        redirect_of(session.tracking.as_deref()),
        2 + u8::from(view.protocol == Protocol::Resp3),
        session.library.0,
        session.library.1,
    )
}
