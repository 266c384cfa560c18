//! CONFIG.

use std::collections::BTreeMap;

use super::prelude::*;
use super::stats::Stats;
use crate::{config, glob};

const ADMIN: Flags = Flags::ADMIN.union(Flags::NOSCRIPT);

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("config", &[
    Command::new("config|get", -3, get).with(ADMIN).doc("pattern [pattern ...]", "Returns the settings that match."),
    Command::new("config|set", -4, set).with(ADMIN)
        .doc("setting value [setting value ...]", "Changes settings: all of them, or none."),
    Command::new("config|resetstat", 2, resetstat).with(ADMIN).doc("", "Clears the counters of clients and commands."),
    Command::help("config|help"),
]).doc("", "Commands about settings.")];

fn get(cx: &mut Context, args: Args) -> Result<()> {
    let mut found = BTreeMap::new();
    for setting in config::settings() {
        let is_asked_for =
            |name: &&&str| args[2..].iter().any(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()));
        for name in setting.names.iter().filter(is_asked_for) {
            // A name that is given in full comes back as it was spelled.
            let spelling = args[2..].iter().copied().find(|asked| asked.is(name)).unwrap_or(name.as_bytes());
            found.insert(spelling, setting.get(cx.host.config()));
        }
    }
    cx.reply.map(found.len());
    for (name, value) in found {
        cx.reply.bulk(name);
        cx.reply.bulk(value);
    }
    Ok(())
}

fn set(cx: &mut Context, args: Args) -> Result<()> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(SYNTAX) };
    let (mut changed, mut seen) = (cx.host.config().clone(), Vec::new());
    for [name, value] in pairs {
        let name = name.text();
        let failed = |why: &str| err(format_args!("CONFIG SET failed (possibly related to argument '{name}') - {why}"));
        let unknown = || err(format_args!("Unknown option or number of arguments for CONFIG SET - '{name}'"));
        let setting = config::find(&name).ok_or_else(unknown)?;
        if !setting.is_mutable {
            return Err(failed("can't set immutable config"));
        } else if seen.contains(&setting.names) {
            return Err(failed("duplicate parameter"));
        }
        seen.push(setting.names);
        setting.set(&mut changed, &String::from_utf8_lossy(value)).map_err(|why| failed(&why))?;
    }
    cx.keys.reconfigure(changed.store_options());
    cx.host.set_config(changed);
    cx.host.absorb(&mut cx.keys.changes);
    cx.reply.ok();
    Ok(())
}

fn resetstat(cx: &mut Context, _: Args) -> Result<()> {
    (*cx.host.stats(), cx.keys.counters) = (Stats::default(), Default::default());
    cx.reply.ok();
    Ok(())
}
