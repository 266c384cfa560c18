//! What FUNCTION DUMP returns: a piece of Redis's RDB format.
//!
//! ```text
//! (0xf5 | source: string)* | version u16 LE | CRC-64 of all before it, LE
//!
//! string   length | bytes,  or  0xc3 | compressed length | length | LZF bytes
//! length   00xxxxxx,  01xxxxxx u8,  0x80 u32 BE,  or  0x81 u64 BE
//! ```

use super::Result;

const LIBRARY: u8 = 0xf5;
/// Release candidates of Redis 7.0 wrote this.
const EARLY_LIBRARY: u8 = 0xf6;
const COMPRESSED: u8 = 0xc3;
/// Redis 7.0's. Libraries have been written in the same way since, so every release that has them takes this.
const VERSION: u16 = 10;
/// Redis 7.4's.
const NEWEST_VERSION: u16 = 12;
static CHECKSUM: crc::Crc<u64> = crc::Crc::<u64>::new(&crc::CRC_64_REDIS);

pub fn encode<'a>(sources: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut payload = Vec::new();
    for source in sources {
        payload.push(LIBRARY);
        match source.len() {
            len @ ..0x40 => payload.push(len as u8),
            len @ ..0x4000 => payload.extend((len as u16 | 0x4000).to_be_bytes()),
            // The store holds no value over 2 GiB.
            len => payload.extend([0x80].into_iter().chain((len as u32).to_be_bytes())),
        }
        payload.extend_from_slice(source);
    }
    payload.extend(VERSION.to_le_bytes());
    payload.extend(CHECKSUM.checksum(&payload).to_le_bytes());
    payload
}

/// The libraries' sources, which may take `room` bytes in all.
pub fn decode(payload: &[u8], mut room: usize) -> Result<Vec<Vec<u8>>> {
    let mut rest = contents(payload).ok_or("DUMP payload version or checksum are wrong")?;
    let mut sources = Vec::new();
    while let Some(&kind) = rest.split_off_first() {
        let source = match kind {
            LIBRARY => string(&mut rest, room).ok_or("can not read data")?,
            EARLY_LIBRARY => return Err("Pre-GA function format not supported".into()),
            _ => return Err("given type is not a function".into()),
        };
        room -= source.len();
        sources.push(source);
    }
    Ok(sources)
}

fn contents(payload: &[u8]) -> Option<&[u8]> {
    let (checked, checksum) = payload.split_last_chunk()?;
    let (contents, version) = checked.split_last_chunk()?;
    let is_known = u16::from_le_bytes(*version) <= NEWEST_VERSION;
    (is_known && CHECKSUM.checksum(checked) == u64::from_le_bytes(*checksum)).then_some(contents)
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    let (high, more) = match *rest.split_off_first()? {
        first @ ..0x80 => (first & 0x3f, usize::from(first >> 6)),
        0x80 => (0, 4),
        0x81 => (0, 8),
        _ => return None,
    };
    rest.split_off(..more)?.iter().fold(u64::from(high), |len, &byte| len << 8 | u64::from(byte)).try_into().ok()
}

fn string(rest: &mut &[u8], room: usize) -> Option<Vec<u8>> {
    if rest.first() != Some(&COMPRESSED) {
        let len = length(rest).filter(|&len| len <= room)?;
        return rest.split_off(..len).map(<[u8]>::to_vec);
    }
    rest.split_off_first();
    let (compressed_len, len) = (length(rest)?, length(rest).filter(|&len| len <= room)?);
    decompress(rest.split_off(..compressed_len)?, len)
}

/// LZF is a series of literal runs, `000LLLLL bytes`, and copies of earlier output, `LLLooooo [more L] oooooooo`.
fn decompress(mut input: &[u8], len: usize) -> Option<Vec<u8>> {
    let mut output = Vec::new();
    while let Some(&control) = input.split_off_first().filter(|_| output.len() <= len) {
        let (count, low) = (usize::from(control >> 5), usize::from(control & 0x1f));
        if count == 0 {
            output.extend_from_slice(input.split_off(..=low)?);
            continue;
        }
        let count = count + 2 + if count == 7 { usize::from(*input.split_off_first()?) } else { 0 };
        let from = output.len().checked_sub((low << 8 | usize::from(*input.split_off_first()?)) + 1)?;
        // The copy may overlap what it adds.
        (from..from + count).for_each(|at| output.push(output[at]));
    }
    (output.len() == len).then_some(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sources_of_every_length_come_back_and_damage_is_refused() {
        let sources = [0, 63, 64, 16_383, 16_384].map(|len| vec![b'x'; len]);
        let mut payload = encode(sources.iter().map(Vec::as_slice));
        assert_eq!(decode(&payload, usize::MAX).unwrap(), sources);
        assert!(decode(&payload, 20_000).is_err());
        payload[70] ^= 1;
        assert!(decode(&payload, usize::MAX).is_err());
    }

    #[test]
    fn compressed_text_is_expanded_only_to_its_stated_length() {
        assert_eq!(decompress(b"\x01ab\xe0\x01\x01\x00c", 13).unwrap(), b"ababababababc");
        assert_eq!(decompress(b"\x01ab\xe0\x01\x01\x00c", 5), None);
        assert_eq!(decompress(b"\x00a\x20\x05", 4), None);
    }
}
