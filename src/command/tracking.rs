//! CLIENT TRACKING and its companions.

use std::collections::BTreeSet;

use super::prelude::*;
use super::session::ClientId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    /// Every key that the client reads.
    #[default]
    Reads,
    /// Only the reads that follow CLIENT CACHING YES.
    OptIn,
    /// All reads but those that follow CLIENT CACHING NO.
    OptOut,
    /// Every key under some prefixes, read or not.
    Broadcast,
}

#[derive(Clone, Debug, Default)]
pub struct Tracking {
    pub mode: Mode,
    pub redirect: Option<ClientId>,
    pub skips_own_writes: bool,
    pub prefixes: BTreeSet<Vec<u8>>,
    /// CLIENT CACHING has made the next command, or transaction, an exception to the mode.
    pub has_exception: bool,
}

/// Has the server remember the keys that a command has read, if the client wants that.
#[inline]
pub fn note_read(cx: &mut Context, command: &Command, args: Args) {
    let is_wanted = cx.session.tracking.as_ref().is_some_and(|tracking| match tracking.mode {
        Mode::Reads => true,
        Mode::OptIn => tracking.has_exception,
        Mode::OptOut => !tracking.has_exception,
        Mode::Broadcast => false,
    });
    // A script's own reads are noted one by one.
    if is_wanted && command.is(Flags::READONLY) && command.family != "scripting" {
        for at in command.keys.positions(args) {
            cx.host.track(cx.session.id, args[at]);
        }
    }
}

/// Ends the effect of CLIENT CACHING, once the request that it was for is over.
pub fn end_request(cx: &mut Context, command: Option<&Command>) {
    let is_still_to_come =
        cx.session.transaction.is_some() || command.is_some_and(|command| command.name.starts_with("client|"));
    if let Some(tracking) = &mut cx.session.tracking {
        tracking.has_exception &= is_still_to_come;
    }
}

pub fn turn_off(cx: &mut Context) {
    cx.session.tracking = None;
    cx.host.set_tracking(cx.session.id, None);
}

pub fn tracking(cx: &mut Context, args: Args) -> Result<()> {
    let mut wanted = Tracking::default();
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
                let target = Some(ClientId(target.int()? as u64)).filter(|&target| cx.host.is_connected(target));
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
            cx.host.set_tracking(cx.session.id, Some(&wanted));
            cx.host.absorb(&mut cx.keys.changes);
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

/// The client that is told in this one's place: 0 if none is, and -1 if tracking is off.
pub fn redirect_of(tracking: Option<&Tracking>) -> i64 {
    tracking.map_or(-1, |tracking| tracking.redirect.map_or(0, |target| target.0 as i64))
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
            (cx.host.is_redirect_broken(cx.session.id), "broken_redirect"),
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
