//! The real server, over real sockets.

mod bits;
mod crashes;
mod geo;
mod harness;
mod hashes;
mod lifecycle;
mod lists;
mod protocol;
mod pubsub;
mod scripting;
mod sets;
mod sort;
mod sorted_sets;
mod storage;
mod streams;
mod strings;
mod transactions;
