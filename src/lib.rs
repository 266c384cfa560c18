//! A disk-backed server that speaks the Redis protocol, and the storage engine under it.
//!
//! The server is the `varvekv` binary. As a library, the crate offers the engine: see [`store`]. With the feature
//! `client` it also has `client`, a cache that stays coherent with the server.

#![warn(missing_docs)]

mod acl;
mod backup;
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "client")]
pub mod client;
mod command;
mod config;
mod files;
#[cfg(any(test, fuzzing))]
#[allow(missing_docs, reason = "no release has it")]
pub mod fuzzing;
mod glob;
mod keyspace;
mod number;
mod rdb;
mod repair;
mod replication;
mod resp;
mod script;
mod segtree;
mod server;
mod state;
pub mod store;
mod sys;
mod xxh3;
