//! Loads Redis's format into the keyspace. Every value is rebuilt element by element through its type's own methods, so
//! no input can make one that breaks the type's rules.

pub mod compact;
pub mod file;
pub mod source;
pub mod stream;
pub mod target;
pub mod value;
