//! The id of an entry.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub ms: u64,
    pub seq: u64,
}

impl Id {
    /// No entry has this id.
    pub const ZERO: Id = Id { ms: 0, seq: 0 };
    pub const MAX: Id = Id { ms: u64::MAX, seq: u64::MAX };

    pub fn next(self) -> Option<Id> {
        self.as_number().checked_add(1).map(Id::from_number)
    }

    pub fn previous(self) -> Option<Id> {
        self.as_number().checked_sub(1).map(Id::from_number)
    }

    /// The form that ends a part's name, and sorts as ids do.
    pub fn to_name(self) -> [u8; 16] {
        self.as_number().to_be_bytes()
    }

    pub fn at_end_of(name: &[u8]) -> Option<Id> {
        name.last_chunk().map(|bytes| Id::from_number(u128::from_be_bytes(*bytes)))
    }

    fn as_number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.seq)
    }

    fn from_number(number: u128) -> Id {
        Id { ms: (number >> 64) as u64, seq: number as u64 }
    }
}
