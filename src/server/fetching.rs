//! Starts the fetch for a request that has met cold data, and adds what the rest of its pipeline is going to need.

use super::Server;
use super::connection::{Connection, Wait};
use super::input::{Input, Parsed, WINDOW};
use super::requests::{limits_for, prefetch_for};
use crate::command::Flags;
use crate::keyspace::{Db, Key, Keyspace};

/// For this many fetches a request asks for all its keys, which is enough rounds to reach any key's value. If keys are
/// still cold then, they do not all fit in what is held for it, and each further fetch asks for [`MAX_WANTED_KEYS`].
const FULL_FETCHES: u32 = 8;
/// Also how many keys of the requests that follow are looked at.
const MAX_WANTED_KEYS: usize = 1024;
/// A pipeline is searched until this many of its requests have been seen, or this many cold ones.
const MAX_AHEAD: usize = 256;
const MAX_COLD_AHEAD: usize = 24;

/// A request's keys, each with whether its value is needed.
fn keys_of<'i>(input: &'i Input, request: &Parsed, db: Db) -> Vec<(Key<'i>, bool)> {
    let Some(command) = request.command.filter(|command| command.accepts(request.len())) else { return Vec::new() };
    let args = input.arguments(request);
    let positions = command.keys.positions(&args);
    positions.iter().map(|&at| (Key { db, name: args[at] }, !command.is(Flags::BLIND))).collect()
}

/// Adds what a later request would miss first to the next fetch, and returns true if there is any.
fn want(keys: &Keyspace, input: &Input, request: &Parsed, db: Db, keys_left: &mut usize) -> bool {
    let mut is_cold = false;
    for (key, value) in keys_of(input, request, db).into_iter().take(*keys_left) {
        is_cold |= keys.want(key, value);
        *keys_left -= 1;
    }
    let member = prefetch_for(input, request, db).and_then(|first| Some((first.key, first.member?)));
    is_cold || member.is_some_and(|(key, (member, need))| keys.want_member(key, member, need))
}

impl Server {
    #[cold]
    pub(super) fn fetch_for(&mut self, connection: &mut Connection) {
        let input = &connection.input;
        // The failed read has already asked for the request's key, if it has only one.
        let own = input.front().map(|request| keys_of(input, request, connection.session.db));
        let mut left = if connection.fetches < FULL_FETCHES { usize::MAX } else { MAX_WANTED_KEYS };
        for (key, value) in own.filter(|keys| keys.len() > 1).unwrap_or_default() {
            left -= usize::from(self.keys.want(key, value));
            if left == 0 {
                break;
            }
        }
        self.want_ahead(connection);
        self.keys.fetch(connection.session.id.0, connection.fetches > 0);
        connection.wait = Wait::Fetch;
        connection.fetches += 1;
    }

    /// The nearest requests are looked at in each round, since one fetch may bring only a key's index. The others are
    /// looked at once.
    fn want_ahead(&mut self, Connection { input, session, .. }: &mut Connection) {
        let mut keys_left = MAX_WANTED_KEYS;
        let mut cold = 0;
        for first in (0..MAX_AHEAD).step_by(WINDOW) {
            let group = first.max(1)..first + WINDOW;
            input.parse_ahead(limits_for(session, &self.state), group.end);
            let due = || input.window(group.clone()).filter(|request| first == 0 || !request.is_wanted);
            if due().any(|request| !request.is_prefetched) {
                self.keys.prefetch(due().filter_map(|request| prefetch_for(input, request, session.db)));
            }
            cold += due().filter(|request| want(&self.keys, input, request, session.db, &mut keys_left)).count();
            let is_last = input.window(group.clone()).len() < group.len();
            for request in input.window_mut(group) {
                request.is_wanted = true;
            }
            if is_last || cold >= MAX_COLD_AHEAD || keys_left == 0 {
                break;
            }
        }
        // Other clients will have used the CPU's cache by the time that these requests run.
        for request in input.window_mut(0..WINDOW) {
            request.is_prefetched = false;
        }
    }
}
