//! What a replica sends to get the stream, and while it reads it.

use super::admin;
use crate::command::prelude::*;
use crate::command::session::{Link, ReplyMode};
use crate::config::Address;
use crate::replication::{ReplConf, ReplId, Replica};
use crate::state::Endpoint;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    admin("replconf", -1, replconf).with(Flags::ALLOW_BUSY).with(Flags::DATALESS)
        .doc("[option value [option value ...]]", "Carries what a primary and a replica say about their link."),
    admin("psync", -3, psync).with(Flags::NO_MULTI).doc("replicationid offset [FAILOVER]",
        "Asks for the stream of writes from an offset on, or failing that for a snapshot first."),
    admin("sync", 1, |cx, _| attach(cx, None)).with(Flags::NO_MULTI)
        .doc("", "Asks for a snapshot, and then for the stream of writes."),
];

fn replconf(cx: &mut Context, args: Args) -> Result<()> {
    let (pairs, []) = args[1..].as_chunks() else { return Err(SYNTAX) };
    for (at, [option, value]) in pairs.iter().enumerate() {
        // These two have no reply.
        if option.is("ACK") {
            acknowledge(cx, value, pairs.get(at + 1));
            return Ok(());
        } else if option.is("GETACK") {
            let upstream = cx.state.replication.upstream.as_mut().filter(|_| cx.session.link == Link::Primary);
            if let Some(upstream) = upstream {
                upstream.is_ack_wanted = true;
            }
            return Ok(());
        }
        take_wish(cx.session.replconf.get_or_insert_default(), option, value)?;
    }
    cx.reply.ok();
    Ok(())
}

fn acknowledge(cx: &mut Context, applied: &[u8], next: Option<&[&[u8]; 2]>) {
    let offset = |text: &[u8]| u64::try_from(text.int().ok()?).ok();
    let synced = next.filter(|[option, _]| option.is("FACK")).and_then(|[_, value]| offset(value));
    if let Some((replica, applied)) = cx.state.replication.replica(cx.session.id.0).zip(offset(applied)) {
        replica.acknowledge(applied, synced);
    }
}

fn take_wish(replconf: &mut ReplConf, option: &[u8], value: &[u8]) -> Result<()> {
    match &*option.keyword() {
        b"LISTENING-PORT" => replconf.port = value.int_within(0..=65535)? as u16,
        b"IP-ADDRESS" => {
            replconf.host =
                Some(Address::check_host(value).map_err(|why| err(format_args!("REPLCONF ip-address: {why}")))?)
        }
        b"CAPA" => {
            replconf.takes_mark |= value.is("EOF");
            replconf.takes_new_id |= value.is("PSYNC2");
        }
        b"RDB-ONLY" => replconf.wants_only_snapshot = value.int_within(0..=1)? == 1,
        b"RDB-FILTER-ONLY" => {
            let kinds: Vec<_> = value.split(u8::is_ascii_whitespace).filter(|kind| !kind.is_empty()).collect();
            if let Some(unknown) = kinds.iter().find(|kind| !kind.is("FUNCTIONS")) {
                return Err(err(format_args!("Unsupported rdb-filter-only option: {}", unknown.text())));
            }
            replconf.omits_keys = true;
            replconf.omits_libraries = kinds.is_empty();
        }
        _ => return Err(err(format_args!("Unrecognized REPLCONF option: {}", option.text()))),
    }
    Ok(())
}

fn psync(cx: &mut Context, args: Args) -> Result<()> {
    let id = ReplId::parse(args[1]);
    let next = args[2].int()?;
    if args.get(3).is_some_and(|option| option.is("FAILOVER")) {
        let replication = &mut cx.state.replication;
        if replication.upstream.is_none() {
            return Err(err("PSYNC FAILOVER can't be sent to a master."));
        } else if id != Some(replication.stream.id()) || !replication.stream.is_kept() {
            return Err(err("PSYNC FAILOVER replid must match my replid."));
        } else if replication.failover.is_none() {
            log::info!("The primary at {} has handed its role over", cx.session.peer);
            cx.network.set_primary(cx.keys, cx.state, None);
        }
    }
    // The protocol counts bytes from 1.
    let place = id.zip(next.checked_sub(1).and_then(|offset| offset.try_into().ok()));
    attach(cx, Some(Wanted { place, is_new: args[1] == b"?" }))
}

struct Wanted {
    place: Option<(ReplId, u64)>,
    is_new: bool,
}

/// Makes the client a replica. The server answers it from then on, and no command does. `wanted` is `None` for SYNC.
fn attach(cx: &mut Context, wanted: Option<Wanted>) -> Result<()> {
    let replication = &mut cx.state.replication;
    if replication.failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    } else if replication.is_cut_off() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    } else if cx.session.is_monitor || cx.session.is_subscribed() {
        return Err(err("SYNC and PSYNC are invalid for a client that listens to messages"));
    }
    let replconf =
        ReplConf { is_legacy: wanted.is_none(), ..cx.session.replconf.take().map(|it| *it).unwrap_or_default() };
    let place = wanted.as_ref().and_then(|wanted| wanted.place).filter(|_| !replconf.wants_only_snapshot);
    let offset = place.filter(|&(id, offset)| replication.stream.can_continue(id, offset)).map(|place| place.1);
    if offset.is_some() && replication.upstream.is_none() {
        replication.stream.claim();
    }
    let host = replconf.host.clone().unwrap_or_else(|| match &cx.session.peer {
        Endpoint::Tcp(address) => address.ip().to_canonical().to_string(),
        Endpoint::Unix(_) => "localhost".into(),
    });
    let replica = Replica::new(cx.session.id.0, host, replconf, offset);
    match offset {
        Some(offset) => log::info!("The replica {} goes on from offset {offset}", replica.name()),
        None => log::info!("The replica {} needs a full sync", replica.name()),
    }
    replication.replicas.push(replica);
    let stats = &mut cx.state.stats;
    stats.partial_syncs += u64::from(offset.is_some());
    stats.full_syncs += u64::from(offset.is_none());
    stats.refused_partial_syncs += u64::from(offset.is_none() && wanted.is_some_and(|wanted| !wanted.is_new));
    cx.session.link = Link::Replica;
    cx.session.reply_mode = ReplyMode::Off;
    Ok(())
}
