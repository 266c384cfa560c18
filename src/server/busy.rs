//! Serves other clients from inside a script that has run for too long.
//!
//! The script's writes so far are in the pending batch. So nothing here commits, polls the store, runs maintenance or
//! wakes a blocked client, and the only commands that run are those that show no data.

use std::time::Duration;

use super::connection::Connection;
use super::hub::Hub;
use super::output::Dependency;
use super::serve::{REQUESTS_PER_TURN, refuse_http};
use crate::command::{self, Context, Link};
use crate::keyspace::Keyspace;

impl Hub {
    pub fn take_busy_turn(&mut self, keys: &mut Keyspace) {
        let engine = keys.engine();
        let script_client = self.running;
        let acknowledged = engine.acknowledged();
        // What the script has published must wait for what it has written.
        self.seal_messages(Dependency { needs: engine.last(), acknowledged, submitted: engine.submitted() });
        // If polling is broken, the event loop will find that out.
        let _ = self.poll(Duration::ZERO);
        // The interrupted turn has taken the list of ready connections, so go by their marks, and leave those set.
        // A primary's commands can be neither refused nor run, so they wait.
        if !engine.transaction_has_writes() {
            self.messages.release();
        }
        let unsettled = self.messages.unsettled_clients();
        let is_due = |held: &Connection| {
            held.is_ready && held.session.link != Link::Primary && !unsettled.contains(&held.session.id)
        };
        let ready = self.connections.iter().filter(|(_, held)| held.as_deref().is_some_and(is_due));
        for slot in ready.map(|(slot, _)| slot).collect::<Vec<_>>() {
            let Some(mut connection) = self.take(slot) else { continue };
            let is_open = self.receive(keys, &mut connection);
            if is_open {
                self.answer_while_busy(keys, &mut connection);
            }
            self.put_back(slot, connection);
            if !is_open {
                self.close(slot);
            }
        }
        self.running = script_client;
        self.send(acknowledged);
    }

    fn answer_while_busy(&mut self, keys: &mut Keyspace, connection: &mut Connection) {
        for _ in 0..REQUESTS_PER_TURN {
            if !connection.can_run() || self.is_stopping || !self.next_request(keys, connection) {
                return;
            }
            let Connection { input, session, output, .. } = connection;
            let Some(request) = input.front() else { return };
            let command = request.command;
            let args = input.arguments(request);
            let start = output.end();
            if command.is_none() && refuse_http(args[0], session) {
                return;
            }
            command::execute_while_busy(
                &mut Context { keys, session, reply: &mut output.reply, host: self },
                command,
                &args,
            );
            drop(args);
            input.pop();
            output.seal(start, true, Dependency::default());
            self.deliver_own(connection, Dependency::default());
            connection.fetched = None;
            connection.fetches = 0;
        }
    }
}
