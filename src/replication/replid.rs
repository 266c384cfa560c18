//! The replid: the name of a replication stream.

use std::fmt;

/// A replication id: 40 ASCII letters and digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplId(pub [u8; 40]);

impl ReplId {
    /// The value that INFO shows when there is no replid.
    pub const NONE: ReplId = ReplId([b'0'; 40]);

    /// Uses the OS's randomness, not the clock: servers started from one image at the same moment must get different
    /// replids.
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
