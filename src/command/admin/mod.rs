//! The commands that touch the server's state, or other clients.

pub mod acl;
pub mod client;
pub mod config;
pub mod connection;
pub mod debug;
pub mod info;
pub mod introspection;
pub mod latency;
mod login;
pub mod memory;
pub mod migrate;
pub mod monitor;
pub mod process;
pub mod pubsub;
pub mod replication;
pub mod save;
pub mod scripting;
pub mod segtree;
pub mod slowlog;
pub mod standalone;
pub mod transactions;
