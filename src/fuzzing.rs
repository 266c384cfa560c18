//! Functions that must return, whatever bytes they are given. `scripts/fuzz` drives them with libFuzzer, and a test
//! with seeded mutations.

use std::ops::Range;

use crate::resp::{Limits, ProtocolError, Scanner};
use crate::store::fuzzing::{self as store, cold};

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Valid inputs to start from.
    pub samples: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 7] = [
    Target { name: "requests", run: requests, samples: sample_requests },
    Target { name: "records", run: store::records, samples: store::sample_records },
    Target { name: "node", run: store::node, samples: store::sample_nodes },
    Target { name: "checkpoint", run: store::checkpoint, samples: store::sample_checkpoints },
    Target { name: "block", run: cold::block, samples: cold::sample_blocks },
    Target { name: "table-index", run: cold::index, samples: cold::sample_indexes },
    Target { name: "listing", run: cold::listing, samples: cold::sample_listings },
];

/// The requests in `input`, and the error that ends them, when it arrives `step` bytes at a time.
fn scan(input: &[u8], step: usize) -> (Vec<Vec<Vec<u8>>>, Option<ProtocolError>) {
    let mut scanner = Scanner::default();
    let mut buffer = Vec::new();
    let mut places = Vec::new();
    let mut requests = Vec::new();
    for piece in input.chunks(step) {
        buffer.extend_from_slice(piece);
        loop {
            match scanner.next(
                &mut buffer,
                &mut places,
                Limits {
                    max_len: 1 << 20,
                    is_authenticated: !input.len().is_multiple_of(4),
                    takes_inline: !input.len().is_multiple_of(5),
                },
            ) {
                Ok(true) => requests.push(places.drain(..).map(|place: Range<usize>| buffer[place].to_vec()).collect()),
                Ok(false) => break,
                Err(error) => return (requests, Some(error)),
            }
        }
    }
    (requests, None)
}

/// How the stream is cut up makes no difference.
fn requests(input: &[u8]) {
    let whole = scan(input, usize::MAX);
    assert!(whole.0.iter().all(|request| !request.is_empty()));
    assert_eq!(scan(input, 1), whole);
    assert_eq!(scan(input, 7), whole);
}

fn sample_requests() -> Vec<Vec<u8>> {
    let samples = [
        "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$12\r\nhello\r\nworld\r\n*0\r\n*-1\r\n",
        "set \"a\\x41\\n\" 'b\\'c'\r\n\r\nPING\n",
    ];
    samples.map(Vec::from).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mutate(input: &mut Vec<u8>, random: &mut fastrand::Rng) {
        let at = random.usize(..=input.len());
        let span = at..input.len().min(at + random.usize(..9));
        match random.u32(..5) {
            0 => drop(input.drain(span)),
            1 => drop(input.splice(at..at, input[span].to_vec())),
            2 => input[span].fill([0, 0xff, 0x7f, b'9'][random.usize(..4)]),
            _ => {
                for byte in input[at..].iter_mut().take(1) {
                    *byte ^= 1 << random.u32(..8);
                }
            }
        }
    }

    #[test]
    fn no_mutation_of_a_valid_input_panics() {
        for (target, sample) in
            TARGETS.iter().flat_map(|target| (target.samples)().into_iter().map(move |s| (target, s)))
        {
            for seed in 0..2000 {
                let mut input = sample.clone();
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..seed % 5 {
                    mutate(&mut input, &mut random);
                }
                let has_returned = std::panic::catch_unwind(|| (target.run)(&input)).is_ok();
                assert!(has_returned, "{} of b\"{}\"", target.name, input.escape_ascii());
            }
        }
    }
}
