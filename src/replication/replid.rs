//! The replid: the name of a replication stream.

use std::fmt;

/// 40 letters and digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplId(pub [u8; 40]);

impl ReplId {
    /// What INFO shows where there is none.
    pub const NONE: ReplId = ReplId([b'0'; 40]);

    /// Servers that start from one image at one moment must still differ, so the clock alone will not do.
    pub fn random() -> ReplId {
        let mut bytes = [0; 40];
        getrandom::fill(&mut bytes).unwrap_or_else(|_| fastrand::fill(&mut bytes));
        ReplId(bytes.map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]))
    }

    pub fn parse(text: &[u8]) -> Option<ReplId> {
        text.try_into().ok().map(ReplId).filter(|id| id.0.iter().all(u8::is_ascii_alphanumeric))
    }
}

impl fmt::Display for ReplId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(out)
    }
}
