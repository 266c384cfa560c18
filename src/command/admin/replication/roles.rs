//! Asking for a server's role, and changing it.

use std::time::{Duration, Instant};

use super::admin;
use crate::command::prelude::*;
use crate::config::Address;
use crate::replication::{Failover, Phase};

const FOLLOWING: &str = "<host port | NO ONE>";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("role", 1, role).fast().with(Flags::NOSCRIPT).within(Categories::ADMIN).dangerous()
        .doc("", "Returns the server's role, its offset, and its replicas or its primary."),
    admin("replicaof", 3, replicaof).doc(FOLLOWING, "Makes this server a replica of another, or a primary again.")
        .differs("The old data is served until a full sync is complete, and is kept if that fails."),
    admin("slaveof", 3, replicaof).doc(FOLLOWING, "An older name for REPLICAOF."),
    admin("failover", -1, failover).doc("[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
        "Changes places with a replica, once that has every write."),
];

fn role(cx: &mut Context, _: Args) -> Result<()> {
    let replication = &mut cx.state.replication;
    let reply = &mut *cx.reply;
    let offset = replication.stream.offset();
    let Some(upstream) = &replication.upstream else {
        let online: Vec<_> = replication.replicas.iter().filter(|replica| replica.is_online()).collect();
        reply.array(3);
        reply.bulk("master");
        reply.int(offset);
        reply.array(online.len());
        for replica in online {
            reply.bulks([&replica.host, &replica.replconf.port.to_string(), &replica.applied.unwrap_or(0).to_string()]);
        }
        return Ok(());
    };
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(&upstream.address.host);
    reply.int(upstream.address.port);
    reply.bulk(match upstream.phase() {
        _ if upstream.link.is_some() => "connected",
        Phase::Resting => "connect",
        Phase::Connecting => "connecting",
        Phase::Greeting => "handshake",
        Phase::Loading => "sync",
    });
    reply.int(upstream.link.map_or(-1, |_| i128::from(offset)));
    Ok(())
}

fn replicaof(cx: &mut Context, args: Args) -> Result<()> {
    if cx.state.replication.failover.is_some() {
        return Err(err("REPLICAOF not allowed while failing over."));
    }
    let wanted = match args[1..] {
        [no, one] if no.is("NO") && one.is("ONE") => None,
        _ => {
            let port = args[2].int_or(0..=65535, "Invalid master port")? as u16;
            Some(Address { host: Address::check_host(args[1]).map_err(err)?, port })
        }
    };
    match (&cx.config().replication.primary, wanted) {
        (Some(present), Some(wanted)) if present.is(&wanted) => {
            cx.reply.status("OK Already connected to specified master");
            return Ok(());
        }
        (None, None) => {}
        (_, wanted) => {
            log::info!("The client at {} has asked for a change of role", cx.session.peer);
            cx.network.set_primary(cx.keys, cx.state, wanted);
        }
    }
    cx.reply.ok();
    Ok(())
}

fn parse_failover(mut options: Args) -> Result<Failover> {
    let mut target = None;
    let mut timeout = None;
    let mut is_forced = false;
    while !options.is_empty() {
        options = match options {
            [name, millis, rest @ ..] if name.is("TIMEOUT") && timeout.is_none() => {
                let millis = u64::try_from(millis.int()?).ok().filter(|&millis| millis > 0);
                timeout = Some(millis.ok_or_else(|| err("FAILOVER timeout must be greater than 0"))?);
                rest
            }
            [name, host, port, rest @ ..] if name.is("TO") && target.is_none() => {
                // No replica has port 0 in its name and can be reached.
                target = Some(Address { host: host.text().into_owned(), port: port.int()?.try_into().unwrap_or(0) });
                rest
            }
            [name, rest @ ..] if name.is("FORCE") && !is_forced => {
                is_forced = true;
                rest
            }
            _ => return Err(SYNTAX),
        };
    }
    let deadline = timeout.and_then(|millis| Instant::now().checked_add(Duration::from_millis(millis)));
    Ok(Failover { target, deadline, is_forced })
}

fn failover(cx: &mut Context, args: Args) -> Result<()> {
    let replication = &mut cx.state.replication;
    if matches!(args, [_, option] if option.is("ABORT")) {
        replication.failover.as_ref().ok_or_else(|| err("No failover in progress."))?;
        cx.network.abort_failover(cx.keys, cx.state, "a client has called it off");
        cx.reply.ok();
        return Ok(());
    }
    let failover = parse_failover(&args[1..])?;
    let target = failover.target.as_ref().map(|target| replication.replicas.iter().find(|it| target.is(&it.address())));
    let objection = match target {
        _ if replication.failover.is_some() => "FAILOVER already in progress.",
        _ if replication.upstream.is_some() => "FAILOVER is not valid when server is a replica.",
        _ if replication.replicas.iter().all(|replica| replica.replconf.wants_only_snapshot) => {
            "FAILOVER requires connected replicas."
        }
        _ if failover.is_forced && (target.is_none() || failover.deadline.is_none()) => {
            "FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "FAILOVER target replica is not online.",
        _ => {
            log::info!("The client at {} has asked for a failover. Writes wait until it ends", cx.session.peer);
            replication.failover = Some(failover);
            cx.state.pause.set_for_failover(cx.keys, true);
            cx.reply.ok();
            return Ok(());
        }
    };
    Err(err(objection))
}
