//! Serves other clients from inside a script that has run for too long.
//!
//! The script's writes so far are in the pending batch. So nothing here commits, polls the store, runs maintenance or
//! wakes a blocked client, and the only commands that run are those that show no data.

use std::time::Duration;

use super::connection::Connection;
use super::output::Dependency;
use super::requests::{REQUESTS_PER_TURN, next_request, refuse_http};
use super::sockets::Sockets;
use crate::command::{self, Link};
use crate::keyspace::Keyspace;
use crate::state::State;

pub fn take_turn(keys: &mut Keyspace, state: &mut State, sockets: &mut Sockets) {
    let engine = keys.engine();
    let acknowledged = engine.acknowledged();
    // What the script has published must wait for what it has written.
    let on = Dependency { needs: engine.last(), acknowledged, submitted: engine.submitted() };
    sockets.outbox.seal(&mut sockets.connections, on);
    // If polling is broken, the event loop will find that out.
    let _ = sockets.poll(state, Duration::ZERO);
    if !keys.transaction_has_writes() {
        sockets.outbox.release();
    }
    // The interrupted turn has taken the list of ready connections, so go by their marks, and leave those set.
    // A primary's commands can be neither refused nor run, so they wait.
    let unsettled = sockets.outbox.unsettled_clients();
    let is_due = |connection: &Connection| {
        connection.is_ready && connection.session.link != Link::Primary && !unsettled.contains(&connection.session.id)
    };
    let due = sockets.connections.iter().filter(|(_, connection)| is_due(connection));
    for handle in due.map(|(handle, _)| handle).collect::<Vec<_>>() {
        let Some(mut connection) = sockets.connections.take(handle) else { continue };
        let is_open = sockets.reader.receive(keys, state, &mut connection, sockets.connections.now());
        if is_open {
            answer(keys, state, sockets, &mut connection);
        }
        sockets.connections.put_back(handle, connection);
        if !is_open {
            sockets.connections.close(state, handle);
        }
    }
    sockets.connections.send(state, acknowledged);
}

fn answer(keys: &mut Keyspace, state: &mut State, sockets: &mut Sockets, connection: &mut Connection) {
    for _ in 0..REQUESTS_PER_TURN {
        if !connection.can_run() || state.process.is_stopping() || !next_request(keys, state, connection) {
            return;
        }
        let Connection { input, session, output, .. } = connection;
        let Some(request) = input.front() else { return };
        let args = input.arguments(request);
        let start = output.end();
        if request.command.is_none() && refuse_http(args[0], session) {
            return;
        }
        command::execute_while_busy(
            &mut sockets.context(keys, state, session, &mut output.reply),
            request.command,
            &args,
        );
        drop(args);
        output.seal(start, true, Dependency::default());
        sockets.outbox.deliver_own(connection, Dependency::default());
        connection.fetched = None;
        connection.end_request();
    }
}
