//! What is kept in RAM, and how the rest is read without stalling the writer.

pub mod budget;
pub mod clock;
pub mod fetch;
pub mod heat;
mod pool;
mod shares;
pub mod tiers;
mod uring;
