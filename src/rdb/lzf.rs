//! LZF: a series of literal runs, `000LLLLL bytes`, and copies of earlier output, `LLLooooo [more L] oooooooo`.
//!
//! It has no header, so pieces that were compressed separately can be joined. The `lzf` crate cannot expand a piece at
//! a time, and clears half a MiB for each string that it compresses.

/// How far back a copy can reach.
pub const WINDOW: usize = 1 << 13;
const MAX_LITERALS: usize = 32;
const MAX_COPY: usize = 264;
const MAX_SKIP: usize = 16;
const TABLE_BITS: u32 = 12;

/// Where each three-byte sequence was last seen. Stale entries from other inputs only cause failed matches.
#[derive(Default)]
pub struct Compressor(Vec<u32>);

impl Compressor {
    /// Adds the compressed form of `input`, which is under 4 GiB, to `output`.
    pub fn compress(&mut self, input: &[u8], output: &mut Vec<u8>) {
        self.0.resize(1 << TABLE_BITS, 0);
        let mut written = 0;
        let mut at = 0;
        while let Some(&[a, b, c]) = input.get(at..).and_then(<[u8]>::first_chunk) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let from = std::mem::replace(&mut self.0[hash as usize], at as u32) as usize;
            if from >= at || at - from > WINDOW || input[from..from + 3] != [a, b, c] {
                // The longer nothing has matched, the more is skipped, so what cannot be compressed costs little.
                at += 1 + ((at - written) / MAX_LITERALS).min(MAX_SKIP);
                continue;
            }
            let len = input[at..].iter().zip(&input[from..]).take(MAX_COPY).take_while(|(x, y)| x == y).count();
            put_literals(&input[written..at], output);
            let count = len - 2;
            let back = at - from - 1;
            output.push((count.min(7) << 5 | back >> 8) as u8);
            output.extend(count.checked_sub(7).map(|more| more as u8));
            output.push(back as u8);
            at += len;
            written = at;
        }
        put_literals(&input[written..], output);
    }
}

fn put_literals(literals: &[u8], output: &mut Vec<u8>) {
    for run in literals.chunks(MAX_LITERALS) {
        output.push(run.len() as u8 - 1);
        output.extend_from_slice(run);
    }
}

/// Expands the whole instructions at the start of `input`, and returns how many bytes they took. `output` must end
/// in the last [`WINDOW`] bytes so far. `None` if a copy reaches back past the start.
pub fn expand(input: &[u8], output: &mut Vec<u8>) -> Option<usize> {
    let mut rest = input;
    loop {
        let (control, more, low, size) = match *rest {
            [control @ ..0x20, ref tail @ ..] if tail.len() > control.into() => {
                output.extend_from_slice(&tail[..=control.into()]);
                rest = &tail[usize::from(control) + 1..];
                continue;
            }
            [control @ 0x20..0xe0, low, ..] => (control, 0, low, 2),
            [control @ 0xe0..=0xff, more, low, ..] => (control, more, low, 3),
            _ => return Some(input.len() - rest.len()),
        };
        let from = output.len().checked_sub((usize::from(control & 0x1f) << 8 | usize::from(low)) + 1)?;
        let end = output.len() + usize::from(control >> 5) + usize::from(more) + 2;
        // The copy may overlap what it adds.
        while output.len() < end {
            output.extend_from_within(from..output.len().min(from + end - output.len()));
        }
        rest = &rest[size..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_compressed_in_pieces_expands_as_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut compressor = Compressor::default();
        for _ in 0..200 {
            let len = 1 << random.u32(..16);
            let letters = random.u8(1..40);
            let input: Vec<u8> = (0..random.usize(..len)).map(|_| random.u8(..letters)).collect();
            let mut packed = Vec::new();
            let mut output = Vec::new();
            for piece in input.chunks(20_000) {
                compressor.compress(piece, &mut packed);
            }
            assert_eq!(expand(&packed, &mut output), Some(packed.len()));
            assert!(output == input);
        }
    }

    #[test]
    fn a_copy_may_overlap_itself_but_not_reach_before_the_start() {
        let mut output = Vec::new();
        assert_eq!(expand(b"\x01ab\xe0\x01\x01\x00c\xe0\x01", &mut output), Some(8));
        assert_eq!(output, b"ababababababc");
        assert_eq!(expand(b"\x00a\x20\x05", &mut Vec::new()), None);
    }
}
