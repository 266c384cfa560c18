//! Trains dictionaries on the values that are being demoted.
//!
//! Training takes about as long as compressing 10 MB, so it is tried ever more rarely while it brings no gain.

use super::compression::{Compressor, Dictionary};
use crate::store::cold::directory::FileId;

const DICTIONARY_SIZE: usize = 8 << 10;
const TRAINING_BYTES: usize = 32 * DICTIONARY_SIZE;
/// A longer value holds enough repetition of its own.
const MAX_SAMPLE: usize = 4 << 10;
/// One sample in this many is kept out of the training, to judge its result.
const HELD_OUT: usize = 8;
/// The most demotion steps between two trainings.
const MAX_INTERVAL: u32 = 256;
/// Stands for a dictionary on trial, which has no file yet.
const CANDIDATE: FileId = FileId(u32::MAX);

#[derive(Default)]
pub struct Trainer {
    interval: u32,
    until_next: u32,
}

impl Trainer {
    /// A new dictionary, if it is time to try, and it suits `values` clearly better than those that `compressor` has.
    pub fn train<'v>(
        &mut self,
        compressor: &mut Compressor,
        values: impl Iterator<Item = &'v [u8]> + Clone,
    ) -> Option<Dictionary> {
        if self.until_next > 0 || !compressor.is_enabled {
            self.until_next = self.until_next.saturating_sub(1);
            return None;
        }
        let values = values.filter(|value| !value.is_empty()).map(|value| &value[..value.len().min(MAX_SAMPLE)]);
        let stride = 1 + values.clone().map(<[u8]>::len).sum::<usize>() / TRAINING_BYTES;
        let samples: Vec<_> = values.step_by(stride).collect();
        if samples.len() < 2 * HELD_OUT {
            return None;
        }
        self.interval = (2 * self.interval + 1).min(MAX_INTERVAL);
        self.until_next = self.interval;
        let (held_out, training): (Vec<_>, Vec<_>) = samples.iter().enumerate().partition(|(n, _)| n % HELD_OUT == 0);
        let [held_out, training] = [held_out, training].map(|part| part.iter().map(|(_, s)| **s).collect::<Vec<_>>());
        let dictionary = Dictionary::new(&make_dictionary(compressor, &training)?)?;
        let best_so_far = compressor.best_for(&held_out).1;
        compressor.add_dictionary(CANDIDATE, &dictionary);
        let size = compressor.size_with(Some(CANDIDATE), &held_out);
        compressor.retain_dictionaries(|id| id != CANDIDATE);
        (size < best_so_far - best_so_far / 10).then_some(dictionary)
    }
}

fn make_dictionary(compressor: &mut Compressor, samples: &[&[u8]]) -> Option<Vec<u8>> {
    let mut joined = samples.concat();
    if compressor.size_with(None, &[&joined]) > joined.len() - joined.len() / 8 {
        return None;
    }
    // The trainer needs many times the dictionary's size. zstd also takes any bytes as a dictionary, as they are.
    if joined.len() < 8 * DICTIONARY_SIZE {
        joined.truncate(DICTIONARY_SIZE.min(joined.len() / 4));
        joined.insert(0, 0);
        return Some(joined);
    }
    let sizes: Vec<_> = samples.iter().map(|sample| sample.len()).collect();
    let mut dictionary = Vec::with_capacity(DICTIONARY_SIZE);
    zstd_safe::train_from_buffer(&mut dictionary, &joined, &sizes).ok().map(|_| dictionary)
}
