//! Waiting until a client's writes have reached replicas, or disks.

use crate::command::dispatch::blocking::{Timeout, block, reply_tally};
use crate::command::prelude::*;
use crate::replication::Awaited;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("wait", 3, wait).with(Flags::BLOCKING).within(Categories::CONNECTION)
        .doc("numreplicas milliseconds", "Waits until so many replicas have this connection's writes."),
    Command::new("waitaof", 4, waitaof).with(Flags::BLOCKING).within(Categories::CONNECTION)
        .doc("numlocal numreplicas milliseconds",
            "Waits until this server, and so many replicas, have synced this connection's writes.")
        .differs("It has this server sync at once, whatever `appendfsync` and `appendonly` say."),
];

fn wait(cx: &mut Context, args: Args) -> Result<()> {
    if cx.state.replication.upstream.is_some() {
        return Err(err(
            "WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
             configured to be writable (which is not the default) writes to replicas are just local and are not \
             propagated.",
        ));
    }
    let replicas = args[1].int()?;
    let timeout = Timeout::in_milliseconds(cx, args[2])?;
    wait_for(cx, replicas, None, timeout);
    Ok(())
}

fn waitaof(cx: &mut Context, args: Args) -> Result<()> {
    let needs_local = args[1].int_within(0..=1)? == 1;
    let replicas = args[2].int_or(0..=i64::MAX, "value is out of range, must be positive")?;
    let timeout = Timeout::in_milliseconds(cx, args[3])?;
    if cx.state.replication.upstream.is_some() {
        return Err(err(
            "WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local \
             and are not propagated.",
        ));
    }
    wait_for(cx, replicas, Some(needs_local), timeout);
    Ok(())
}

fn wait_for(cx: &mut Context, replicas: i64, needs_local: Option<bool>, timeout: Timeout) {
    let replication = &mut cx.state.replication;
    // The client's write may be from a stream or a store that this server has given up since.
    let offset = cx.session.written_offset.min(replication.stream.offset());
    let local = needs_local.map(|is_needed| (cx.session.last_write.min(cx.keys.last_write()), is_needed));
    let awaited = Awaited { offset, replicas, local };
    let tally = replication.tally(awaited, cx.keys.synced());
    match (!tally.is_enough).then(|| block(cx, &[], &[], Kind::String, timeout)).flatten() {
        Some(wait) => wait.awaited = Some(awaited),
        None => reply_tally(cx.reply, tally),
    }
}
