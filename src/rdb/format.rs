//! The constants of the RDB format.
//!
//! ```text
//! file     "REDIS" | version, 4 digits | records | END | CRC-64 of all before it, LE (from version 5; 0 is none)
//! record   an opcode and its operands,  or  type | key: string | value
//! payload  type | value | version u16 LE | CRC-64 of all before it, LE
//! length   00xxxxxx,  01xxxxxx u8,  0x80 u32 BE,  or  0x81 u64 BE
//! string   length | bytes;  0xc0 i8, 0xc1 i16 or 0xc2 i32, LE;  or  0xc3 | compressed length | length | LZF bytes
//! ```

use crc::{CRC_64_REDIS, Crc, Table};

pub static CHECKSUM: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);
pub type Digest = crc::Digest<'static, u64, Table<16>>;

/// The latest deadline that a field may have.
pub const MAX_FIELD_DEADLINE: u64 = (1 << 48) - 1;

/// An auxiliary field that follows a stream of version 10, which has no place for the times at which its consumers were
/// last active. It has one i64 for each, in the order in which they were written. Redis ignores it.
pub const ACTIVE_TIMES: &[u8] = b"varvekv-active-times";

/// The first auxiliary field of a file that varvekv has written. Its value is the release version.
pub const WRITER: &str = "varvekv-ver";

pub mod version {
    /// Redis 4.0's RDB version, which has binary scores and lengths of 64 bits.
    pub const PLAIN: u16 = 8;
    /// Redis 7.0's RDB version, which has functions and the counters of streams.
    pub const REDIS_7: u16 = 10;
    /// Redis 7.4's RDB version, which has hash field expiry.
    pub const NEWEST: u16 = 12;
}

pub mod opcode {
    pub const SLOT_INFO: u8 = 0xf4;
    pub const LIBRARY: u8 = 0xf5;
    /// Release candidates of Redis 7.0 wrote this.
    pub const EARLY_LIBRARY: u8 = 0xf6;
    pub const MODULE_AUX: u8 = 0xf7;
    pub const IDLE: u8 = 0xf8;
    pub const FREQUENCY: u8 = 0xf9;
    pub const AUX: u8 = 0xfa;
    pub const SIZES: u8 = 0xfb;
    pub const DEADLINE_MILLIS: u8 = 0xfc;
    pub const DEADLINE_SECONDS: u8 = 0xfd;
    pub const SELECT: u8 = 0xfe;
    pub const END: u8 = 0xff;
}

/// The types of values. The early ones come from release candidates.
pub mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const EARLY_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const EARLY_TIMED_HASH: u8 = 22;
    pub const EARLY_TIMED_HASH_LISTPACK: u8 = 23;
    pub const TIMED_HASH: u8 = 24;
    pub const TIMED_HASH_LISTPACK: u8 = 25;
}

/// The flags of an entry in a stream's listpack.
pub mod entry {
    pub const DELETED: i64 = 1;
    /// The entry has the fields that the listpack names at its start, and so holds only values.
    pub const SAME_FIELDS: i64 = 2;
}

pub const COMPRESSED: u8 = 0xc3;
