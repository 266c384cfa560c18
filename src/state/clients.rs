//! How the parts of the state name clients, and send them messages.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use crate::resp::Reply;

/// Never used twice. The first is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub u64);

/// What becomes of a message if the transaction that has caused it is rolled back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// The message is taken back. Published messages are.
    Retractable,
    /// The message is sent all the same, since what it reports is not undone.
    Final,
}

/// The connected clients, as the receivers of messages that they have not asked for one by one.
pub trait Recipients {
    fn is_connected(&self, client: ClientId) -> bool;

    /// Adds a message to a client's output, unless the client has gone or would take it for a reply. `write` may be
    /// called once for each protocol.
    fn deliver(&mut self, client: ClientId, delivery: Delivery, write: &dyn Fn(&mut Reply));
}

/// One end of a connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Tcp(SocketAddr),
    /// Both ends are named after the server's socket.
    Unix(Arc<Path>),
}

impl Endpoint {
    /// Returns true if the endpoint can only be on this machine.
    pub fn is_local(&self) -> bool {
        match self {
            Endpoint::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Endpoint::Unix(_) => true,
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Endpoint::Tcp(address) => address.fmt(out),
            Endpoint::Unix(path) => write!(out, "{}:0", path.display()),
        }
    }
}
