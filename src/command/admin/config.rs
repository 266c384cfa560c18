//! CONFIG.

use std::collections::BTreeMap;

use crate::command::prelude::*;
use crate::config::{self, Config, Setting};
use crate::glob;
use crate::state::{Stats, load_users};

const ADMIN: Flags = Flags::ADMIN.union(Flags::NOSCRIPT);
/// A tool that writes back what CONFIG GET has shown knows to skip Redis's fixed settings, but not these. So they take
/// the value that they have.
const OWN_FIXED: [&str; 3] = ["segment-size", "backup-dir", "max-reply-size"];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[Command::group("config", &[
    Command::new("config|get", -3, get).with(ADMIN).doc("pattern [pattern ...]", "Returns the settings that match."),
    Command::new("config|set", -4, set).with(ADMIN)
        .doc("setting value [setting value ...]", "Changes settings: all of them, or none.")
        .differs("No path can be changed, whatever `enable-protected-configs` says."),
    Command::new("config|rewrite", 2, rewrite).with(ADMIN).doc("", "Saves the settings in the configuration file."),
    Command::new("config|resetstat", 2, resetstat).with(ADMIN).doc("", "Clears the counters of clients and commands."),
    Command::help("config|help"),
]).doc("", "Commands about settings.")];

fn get(cx: &mut Context, args: Args) -> Result<()> {
    let mut found = BTreeMap::new();
    for setting in config::settings().filter(|setting| !setting.is_directive()) {
        let matches = |pattern: &[u8], name: &str| match setting.is_hidden {
            true => pattern.is(name),
            false => glob::matches_ignoring_case(pattern, name.as_bytes()),
        };
        let is_asked_for = |name: &&&str| args[2..].iter().any(|pattern| matches(pattern, name));
        for name in setting.names.iter().filter(is_asked_for) {
            // A name that is given in full comes back as it was spelled.
            let spelling = args[2..].iter().copied().find(|asked| asked.is(name)).unwrap_or(name.as_bytes());
            found.insert(spelling, setting.get(cx.config()));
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
    let mut changed = cx.config().clone();
    let mut chosen = Vec::<&Setting>::new();
    for [name, value] in pairs {
        let name = name.text();
        let unknown = || err(format_args!("Unknown option or number of arguments for CONFIG SET - '{name}'"));
        let setting = config::find(&name).filter(|setting| !setting.is_directive()).ok_or_else(unknown)?;
        let is_same = setting.get(&changed).as_bytes() == *value;
        let is_reload = is_same && setting.is_reloadable;
        if !(setting.is_mutable || is_reload || is_same && OWN_FIXED.contains(&setting.names[0])) {
            let is_protected = setting.is_reloadable || matches!(setting.names, ["dir" | "dbfilename"]);
            let why = if is_protected { "can't set protected config" } else { "can't set immutable config" };
            return Err(failed(&name, why));
        } else if chosen.iter().any(|earlier| earlier.names == setting.names) {
            return Err(failed(&name, "duplicate parameter"));
        }
        changed.tls.reloads += u64::from(is_reload);
        chosen.push(setting);
    }
    for (setting, [name, value]) in chosen.iter().zip(pairs) {
        setting.set(&mut changed, &[value.to_vec()]).map_err(|why| failed(&name.text().to_lowercase(), &why))?;
    }
    apply(cx, changed)?;
    cx.reply.ok();
    Ok(())
}

fn failed(name: &str, why: &str) -> Error {
    err(format_args!("CONFIG SET failed (possibly related to argument '{name}') - {why}"))
}

fn apply(cx: &mut Context, changed: Config) -> Result<()> {
    let most = changed.most_clients();
    if changed.maxclients > most {
        let why =
            format!("The operating system is not able to handle the specified number of clients, try with {most}");
        return Err(failed("maxclients", &why));
    }
    cx.network.reconfigure(cx.state, &changed).map_err(|(name, why)| failed(name, &why))?;
    changed.report_inert(cx.config());
    cx.keys.reconfigure(changed.store_options());
    cx.keys.set_eviction(changed.eviction_policy());
    cx.keys.order_limits = changed.order_limits;
    cx.state.reconfigure(changed);
    cx.apply_changes();
    Ok(())
}

fn rewrite(cx: &mut Context, _: Args) -> Result<()> {
    let config = cx.config();
    let users = if config.access.aclfile.is_empty() { cx.state.users.lines() } else { Vec::new() };
    let path = config.file.as_ref().ok_or_else(|| err("The server is running without a config file"))?;
    let mut bare = config.access.clone();
    (bare.users, bare.aclfile) = Default::default();
    let implied = load_users(&bare, cx.state.users.dialect.resolve).map_err(err)?.lines();
    config::rewrite(config, path, &users, &implied).map_err(|why| {
        log::warn!("CONFIG REWRITE could not save {}: {why}", path.display());
        err(format_args!("Rewriting config file: {why}"))
    })?;
    log::info!("CONFIG REWRITE has saved {}", path.display());
    cx.reply.ok();
    Ok(())
}

fn resetstat(cx: &mut Context, _: Args) -> Result<()> {
    cx.state.stats = Stats::default();
    cx.keys.counters = Default::default();
    cx.reply.ok();
    Ok(())
}
