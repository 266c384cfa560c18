//! The 64-bit XXH3 hash, which all formats use for their checksums.

pub use xxhash_rust::xxh3::{Xxh3, xxh3_64_with_seed};

/// XXH3 uses vector instructions only for longer inputs.
const MAX_SCALAR: usize = 240;

/// `xxhash-rust` is the quicker crate for short inputs, but only `twox-hash` finds out at run time which vector
/// instructions the processor has.
#[inline]
pub fn xxh3_64(bytes: &[u8]) -> u64 {
    if bytes.len() <= MAX_SCALAR { xxhash_rust::xxh3::xxh3_64(bytes) } else { hash_long(bytes) }
}

#[inline(never)]
fn hash_long(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}

#[cfg(test)]
mod tests {
    #[test]
    fn both_crates_agree() {
        let bytes: Vec<u8> = (0..5000u32).map(|number| ((number * number) >> 3) as u8).collect();
        for len in 0..bytes.len() {
            assert_eq!(super::xxh3_64(&bytes[..len]), xxhash_rust::xxh3::xxh3_64(&bytes[..len]));
        }
    }
}
