//! The Redis serialization protocol: requests in, replies out.

mod inline;
mod reply;
mod scanner;

pub use inline::split as split_words;
pub use reply::{Protocol, Reply};
pub use scanner::{ProtocolError, Scanner};
