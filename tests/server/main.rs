//! The real server, over real sockets.

mod bits;
mod caching;
mod crashes;
mod fixtures;
mod geo;
mod harness;
mod hashes;
mod lifecycle;
mod lists;
mod protocol;
mod pubsub;
mod scripting;
mod segtree;
mod sets;
mod sort;
mod sorted_sets;
mod storage;
mod streams;
mod strings;
mod tracking;
mod transactions;
