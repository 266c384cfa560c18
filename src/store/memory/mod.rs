//! What is kept in RAM, and how the rest is read without stalling the writer.

pub mod budget;
pub mod fetch;
pub mod heat;
pub mod tiers;
