//! The settings about who may connect and what they may do.

use super::settings::{Setting, directive};
use super::values::{Parsed, choice, integer, size};
use super::{Config, Words};

/// A line that only the command layer can validate, and its location for error messages.
#[derive(Clone, Debug)]
pub struct Declared<T> {
    pub what: T,
    pub place: String,
}

#[derive(Clone, Debug)]
pub struct AccessConfig {
    /// The default user's password. If it is empty, none is needed.
    pub password: String,
    /// Each `user` line's name and rules.
    pub users: Vec<Declared<(Vec<u8>, Words)>>,
    /// The path of the ACL file. Empty if there is none.
    pub aclfile: String,
    pubsub_default: &'static str,
    pub log_max_len: usize,
    /// A command's name and its new one, which is empty if the command is disabled.
    pub renames: Vec<Declared<[Vec<u8>; 2]>>,
    pub is_protected: bool,
    /// Who may send DEBUG: `no`, `yes` or `local`.
    pub debug_command: &'static str,
    /// 0 takes the default, which depends on the machine.
    pub max_reply_size: u64,
}

impl Default for AccessConfig {
    fn default() -> AccessConfig {
        AccessConfig {
            password: String::new(),
            users: Vec::new(),
            aclfile: String::new(),
            pubsub_default: "resetchannels",
            log_max_len: 128,
            renames: Vec::new(),
            is_protected: true,
            debug_command: "no",
            max_reply_size: 0,
        }
    }
}

impl AccessConfig {
    /// Records the location of the line that has just been read.
    pub(super) fn locate(&mut self, place: &str) {
        let latest =
            [self.users.last_mut().map(|line| &mut line.place), self.renames.last_mut().map(|line| &mut line.place)];
        for known in latest.into_iter().flatten().filter(|known| known.is_empty()) {
            known.push_str(place);
        }
    }

    pub fn grants_channels(&self) -> bool {
        self.pubsub_default == "allchannels"
    }
}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    field!("requirepass", access.password, any_text, "the default user's password"),
    directive(&["user"], "declares a user: a name, and rules as for ACL SETUSER", add_user),
    field!("aclfile", access.aclfile, any_text, "a file of `user` lines, for ACL LOAD and ACL SAVE").fixed(),
    field!("acl-pubsub-default", access.pubsub_default, |text| choice(text, &["allchannels", "resetchannels"]),
        "which channels a new user may use: resetchannels or allchannels"),
    field!("acllog-max-len", access.log_max_len, |text| integer(text, 0..=i64::MAX), "how many entries ACL LOG keeps"),
    directive(&["rename-command"], "gives a command another name; an empty one takes it away", add_rename),
    switch!("protected-mode", access.is_protected, "whether other machines are refused while no password is needed"),
    field!("enable-debug-command", access.debug_command, |text| choice(text, &["no", "yes", "local"]),
        "whether DEBUG may be sent: no, yes, or local for clients on this machine").fixed(),
    field!("max-reply-size", access.max_reply_size, reply_bound,
        "the longest reply to one request; 0 takes a share of the container's or the machine's memory"),
];

fn any_text(text: &str) -> Parsed<String> {
    Ok(text.to_owned())
}

fn reply_bound(text: &str) -> Parsed<u64> {
    if size(text, 0..=i64::MAX)? == 0 { Ok(0) } else { size(text, 64 << 10..=i64::MAX) }
}

fn add_user(config: &mut Config, words: &[Vec<u8>]) -> Parsed<()> {
    let (name, rules) = words.split_first().ok_or("a user's name is needed")?;
    config.access.users.push(Declared { what: (name.clone(), rules.to_vec()), place: String::new() });
    Ok(())
}

fn add_rename(config: &mut Config, words: &[Vec<u8>]) -> Parsed<()> {
    let [old, new] = words else { return Err("a command's name and its new name are needed".into()) };
    config.access.renames.push(Declared { what: [old.clone(), new.clone()], place: String::new() });
    Ok(())
}
