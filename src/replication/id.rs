//! The name of a stream.

use std::fmt;

/// 40 letters and digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id(pub [u8; 40]);

impl Id {
    /// What INFO shows where there is none.
    pub const NONE: Id = Id([b'0'; 40]);

    /// Servers that start from one image at one moment must still differ, so the clock alone will not do.
    pub fn random() -> Id {
        let mut bytes = [0; 40];
        getrandom::fill(&mut bytes).unwrap_or_else(|_| fastrand::fill(&mut bytes));
        Id(bytes.map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]))
    }

    pub fn parse(text: &[u8]) -> Option<Id> {
        text.try_into().ok().map(Id).filter(|id| id.0.iter().all(u8::is_ascii_alphanumeric))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(out)
    }
}
