//! The Redis serialization protocol: requests in, replies out.

mod inline;
mod reply;
mod scanner;

pub use inline::{join as join_words, split as split_words};
pub use reply::{Protocol, Reply};
pub use scanner::{Limits, ProtocolError, Scanner};
