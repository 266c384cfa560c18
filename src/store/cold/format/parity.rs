//! A section's parity, by which a damaged frame is restored.
//!
//! Cold keys are in no index, so a block that stayed unreadable would leave its keys without so much as a name. The
//! section is cut into rows of the parity's width, and the parity is their XOR. That restores any one stretch of
//! damage up to that width, for about 2% of the space.

use std::ops::Range;

const ROWS: usize = 64;

/// The parity of `section`, which is at least `least` bytes wide if the section is.
pub fn compute(section: &[u8], least: usize) -> Vec<u8> {
    let mut parity = vec![0; (section.len() / ROWS).max(least).min(section.len())];
    add_rows(section, &mut parity);
    parity
}

fn add_rows(section: &[u8], parity: &mut [u8]) {
    for row in section.chunks(parity.len().max(1)) {
        for (sum, byte) in parity.iter_mut().zip(row) {
            *sum ^= byte;
        }
    }
}

/// What the bytes of `span` were, if no other damage lies in their columns. Only their checksum can tell.
pub fn restore(section: &[u8], parity: &[u8], span: Range<usize>) -> Option<Vec<u8>> {
    let mut errors = parity.to_vec();
    add_rows(section, &mut errors);
    let first_column = span.start.checked_rem(errors.len())?;
    let errors = errors.iter().cycle().skip(first_column);
    Some(section.get(span)?.iter().zip(errors).map(|(byte, error)| byte ^ error).collect())
}
