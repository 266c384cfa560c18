//! Makes the users that the settings declare.

use std::path::Path;

use crate::acl::{Dialect, Named, Users};
use crate::config::{AccessConfig, Declared, Words};

/// `resolve` finds a command that a rule names.
pub fn load_users(config: &AccessConfig, resolve: fn(&[u8]) -> Option<Named>) -> Result<Users, String> {
    let mut users = Users::new(Dialect { resolve, grants_channels: config.grants_channels() });
    let declare = |Declared { what: (name, rules), place }: &Declared<(Vec<u8>, Words)>| {
        users
            .declare(name, rules)
            .map_err(|why| format!("{place}: Error in user declaration '{}': {why}", name.escape_ascii()))
    };
    let declared = match (&config.aclfile[..], &config.users[..]) {
        ("", lines) => lines.iter().map(declare).collect::<Result<_, _>>()?,
        (path, []) => users.read_file(Path::new(path))?,
        _ => return Err("users are declared both with `user` and with `aclfile`; keep them in one place".into()),
    };
    users.replace(declared, &config.password);
    let is_asked_for =
        !users.default.rules().needs_no_password && users.log_in(b"default", config.password.as_bytes()).is_some();
    if !config.password.is_empty() && !is_asked_for {
        log::warn!("requirepass is not used, because the default user is declared with rules of its own");
    }
    Ok(users)
}
