//! Compresses the values of one step of demotion on several cores. It is most of the step's work, and writers may be
//! waiting for it.

use std::thread;

use super::cell::Encoding;
use super::compression::{Compressor, Input};
use crate::sys;

const MAX_THREADS: usize = 4;
/// The fewest bytes that are worth a thread.
const MIN_SHARE: usize = 512 << 10;

/// Some values, as they are to be stored.
#[derive(Default)]
pub struct Compressed {
    /// Each value's encoding, and its length in `bytes`. A plain value is not copied there.
    values: Vec<(Encoding, usize)>,
    bytes: Vec<u8>,
}

impl Compressed {
    fn of(compressor: &mut Compressor, values: &[&[u8]]) -> Compressed {
        let mut compressed = Compressed::default();
        for (index, value) in values.iter().enumerate() {
            sys::prefetch_bytes(values.get(index + 1).unwrap_or(value), 1024);
            let (encoding, stored) = compressor.compress(Input::Value, value);
            let stored = if encoding == Encoding::Plain { &[] } else { stored };
            compressed.values.push((encoding, stored.len()));
            compressed.bytes.extend_from_slice(stored);
        }
        compressed
    }

    /// Each value's encoding and bytes, or `None` for one that is to be stored plain.
    pub fn values(&self) -> impl Iterator<Item = Option<(Encoding, &[u8])>> {
        let mut end = 0;
        self.values.iter().map(move |&(encoding, len)| {
            end += len;
            (encoding != Encoding::Plain).then(|| (encoding, &self.bytes[end - len..end]))
        })
    }
}

/// Returns all of `values`, in their order.
pub fn compress(compressor: &mut Compressor, values: &[&[u8]]) -> Vec<Compressed> {
    let worthwhile = values.iter().map(|value| value.len()).sum::<usize>() / MIN_SHARE;
    if worthwhile < 2 || !compressor.is_enabled {
        return vec![Compressed::of(compressor, values)];
    }
    let threads = thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS).min(worthwhile);
    let (own, others) = values.split_at(values.len().div_ceil(threads));
    thread::scope(|scope| {
        let start = |share| {
            let mut fork = compressor.fork();
            let builder = thread::Builder::new().name("compressor".into());
            (share, builder.spawn_scoped(scope, move || Compressed::of(&mut fork, share)))
        };
        let helpers: Vec<_> = others.chunks(own.len()).map(start).collect();
        let mut shares = vec![Compressed::of(compressor, own)];
        for (share, helper) in helpers {
            let done = helper.ok().and_then(|helper| helper.join().ok());
            shares.push(done.unwrap_or_else(|| Compressed::of(compressor, share)));
        }
        shares
    })
}
