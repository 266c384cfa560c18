//! A disk-backed server that speaks the Redis protocol, and the storage engine under it.
//!
//! The server is the `varvekv` binary. As a library, the crate offers the engine: see [`store`].

#![warn(missing_docs)]

#[doc(hidden)]
pub mod cli;
mod command;
mod config;
mod glob;
mod keyspace;
mod number;
mod resp;
mod script;
mod server;
pub mod store;
mod sys;
