//! CLIENT TRACKING and its companions.

use std::collections::BTreeSet;

use crate::command::dispatch::client_info::redirect_of;
use crate::command::prelude::*;
use crate::state::{ClientId, TrackingMode as Mode, TrackingOptions};

pub fn turn_off(cx: &mut Context) {
    cx.session.tracking = None;
    cx.state.tracker.stop(cx.session.id);
}

pub fn tracking(cx: &mut Context, args: Args) -> Result<()> {
    let mut wanted = TrackingOptions::default();
    let mut prefixes = Vec::new();
    let mut options = args[3..].iter();
    let mut broadcast = false;
    let mut opt_in = false;
    let mut opt_out = false;
    while let Some(option) = options.next() {
        match &*option.keyword() {
            b"BCAST" => broadcast = true,
            b"OPTIN" => opt_in = true,
            b"OPTOUT" => opt_out = true,
            b"NOLOOP" => wanted.skips_own_writes = true,
            b"PREFIX" => prefixes.push(*options.next().ok_or(SYNTAX)?),
            b"REDIRECT" => {
                let target = options.next().ok_or(SYNTAX)?;
                if wanted.redirect.is_some() {
                    return Err(err("A client can only redirect to a single other client"));
                }
                let target = Some(ClientId(target.int()? as u64)).filter(|&target| cx.network.is_connected(target));
                wanted.redirect = Some(target.ok_or_else(|| err("The client ID you want redirect to does not exist"))?);
            }
            _ => return Err(SYNTAX),
        }
    }
    match &*args[2].keyword() {
        b"OFF" => turn_off(cx),
        b"ON" => {
            let earlier = cx.session.tracking.clone();
            if !broadcast && !prefixes.is_empty() {
                return Err(err("PREFIX option requires BCAST mode to be enabled"));
            }
            wanted.mode = choose_mode(earlier.as_ref().map(|earlier| earlier.mode), broadcast, opt_in, opt_out)?;
            wanted.prefixes = earlier.map(|earlier| earlier.prefixes).unwrap_or_default();
            check_prefixes(&wanted.prefixes, &prefixes)?;
            wanted.prefixes.extend(
                prefixes.iter().map(|prefix| prefix.to_vec()).chain((broadcast && prefixes.is_empty()).then(Vec::new)),
            );
            cx.state.tracker.start(cx.session.id, &wanted);
            cx.apply_changes();
            cx.session.tracking = Some(Box::new(wanted));
        }
        _ => return Err(SYNTAX),
    }
    cx.reply.ok();
    Ok(())
}

fn choose_mode(earlier: Option<Mode>, broadcast: bool, opt_in: bool, opt_out: bool) -> Result<Mode> {
    let switch = |what| {
        let how = "before disabling tracking for this client, and then re-enabling it with a different mode.";
        Err(err(format_args!("You can't switch {what} {how}")))
    };
    match (broadcast, opt_in, opt_out, earlier) {
        (_, _, _, Some(earlier)) if broadcast != (earlier == Mode::Broadcast) => switch("BCAST mode on/off"),
        (true, false, false, _) => Ok(Mode::Broadcast),
        (true, ..) => Err(err("OPTIN and OPTOUT are not compatible with BCAST")),
        (_, true, true, _) => Err(err("You can't specify both OPTIN mode and OPTOUT mode")),
        (_, true, _, Some(Mode::OptOut)) | (_, _, true, Some(Mode::OptIn)) => switch("OPTIN/OPTOUT mode"),
        (_, true, ..) => Ok(Mode::OptIn),
        (_, _, true, _) => Ok(Mode::OptOut),
        _ => Ok(Mode::Reads),
    }
}

/// A key under two of a client's prefixes would be reported twice.
fn check_prefixes(existing: &BTreeSet<Vec<u8>>, new: &[&[u8]]) -> Result<()> {
    let overlap = |prefix: &[u8], what, other: &[u8]| {
        let prefix = prefix.text();
        let other = other.text();
        Err(err(format_args!(
            "Prefix '{prefix}' overlaps with {what} prefix '{other}'. Prefixes for a single client must not overlap."
        )))
    };
    // In order, a prefix comes just before those that start with it. The old ones come first in an error.
    let mut all: Vec<_> = existing.iter().map(|old| (&old[..], 0)).chain(new.iter().copied().zip(1..)).collect();
    all.sort_unstable();
    for pair in all.windows(2).filter(|pair| pair[1].0.starts_with(pair[0].0)) {
        let (first, second) = if pair[0].1 < pair[1].1 { (pair[0], pair[1]) } else { (pair[1], pair[0]) };
        match (first.1, second.1) {
            (0, 0) => {}
            (0, _) => return overlap(second.0, "an existing", first.0),
            _ => return overlap(first.0, "another provided", second.0),
        }
    }
    Ok(())
}

pub fn caching(cx: &mut Context, args: Args) -> Result<()> {
    let Some(tracking) = &mut cx.session.tracking else {
        return Err(err(
            "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        ));
    };
    match (&*args[2].keyword(), tracking.mode) {
        (b"YES", Mode::OptIn) | (b"NO", Mode::OptOut) => tracking.has_exception = true,
        (b"YES", _) => return Err(err("CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")),
        (b"NO", _) => return Err(err("CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")),
        _ => return Err(SYNTAX),
    }
    cx.reply.ok();
    Ok(())
}

pub fn getredir(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.int(redirect_of(cx.session.tracking.as_deref()));
    Ok(())
}

pub fn trackinginfo(cx: &mut Context, _: Args) -> Result<()> {
    let tracking = cx.session.tracking.as_deref();
    let mut flags = vec![if tracking.is_some() { "on" } else { "off" }];
    if let Some(tracking) = tracking {
        let (mode, exception) =
            [("", ""), ("optin", "caching-yes"), ("optout", "caching-no"), ("bcast", "")][tracking.mode as usize];
        let others = [
            (tracking.mode != Mode::Reads, mode),
            (tracking.has_exception, exception),
            (tracking.skips_own_writes, "noloop"),
            (cx.state.tracker.is_redirect_broken(cx.session.id), "broken_redirect"),
        ];
        flags.extend(others.iter().filter(|flag| flag.0).map(|flag| flag.1));
    }
    cx.reply.map(3);
    cx.reply.bulk("flags");
    cx.reply.set(flags.len());
    for flag in &flags {
        cx.reply.bulk(flag);
    }
    cx.reply.bulk("redirect");
    cx.reply.int(redirect_of(tracking));
    cx.reply.bulk("prefixes");
    cx.reply.bulks(tracking.iter().flat_map(|tracking| &tracking.prefixes).collect::<Vec<_>>());
    Ok(())
}
