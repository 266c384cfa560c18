//! Runs the commands of an append-only file that is being imported, as the one client of a server that nobody can
//! reach.

use std::net::{Ipv4Addr, SocketAddr};

use super::listener::Listeners;
use super::sockets::Sockets;
use crate::command::{self, Outcome, Session};
use crate::config::Config;
use crate::keyspace::Keyspace;
use crate::rdb::Replay;
use crate::resp::{Protocol, Reply};
use crate::state::{ClientId, Endpoint, State, load_users};

/// The server is not set up until the first command.
#[derive(Default)]
pub struct Replayer(Option<(State, Sockets, Session)>);

fn start(keys: &Keyspace) -> Result<(State, Sockets, Session), String> {
    // Redis has accepted every one of these commands, so no user's rules and no limit apply to them.
    let mut config = Config::default();
    config.databases = keys.databases();
    let users = load_users(&config.access, command::resolve_for_acl)?;
    let sockets = Sockets::new(Listeners::default(), &config).map_err(|why| why.to_string())?;
    let state = State::new(config, users, None, Default::default());
    let nowhere = Endpoint::Tcp(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
    let mut session = Session::new(ClientId(1), nowhere.clone(), nowhere);
    session.admit(&state)?;
    session.may_block = false;
    session.is_obeyed = true;
    Ok((state, sockets, session))
}

impl Replay for Replayer {
    fn run(&mut self, keys: &mut Keyspace, args: &[&[u8]]) -> Result<(), String> {
        let (state, sockets, session) = match &mut self.0 {
            Some(started) => started,
            empty => empty.insert(start(keys)?),
        };
        // The file has the names that clients used, and may be older than a `rename-command`.
        let command = command::registry().lookup(args).or_else(|| command::registry().lookup_declared(args));
        let mut reply = Reply::new(Protocol::Resp2);
        if command.is_some_and(|command| !command.is_about_data()) {
            return Err("it has no place in an append-only file".into());
        }
        loop {
            match command::execute(&mut sockets.context(keys, state, session, &mut reply), command, args) {
                Outcome::Done => break,
                Outcome::Stalled | Outcome::Unfinished => keys.next_batch().map_err(|error| error.to_string())?,
                _ => return Err("the new store cannot be read".into()),
            }
        }
        reply.bytes.strip_prefix(b"-").map_or(Ok(()), |error| Err(String::from_utf8_lossy(error.trim_ascii()).into()))
    }
}
