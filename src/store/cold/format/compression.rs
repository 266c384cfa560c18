//! zstd, with the dictionary that suits the data at hand.
//!
//! A value of a few hundred bytes or more is compressed by itself, once, when it is demoted: a read then expands only
//! that value, and a merge copies it as it is. Smaller values are compressed together, as their block.

use std::cell::RefCell;
use std::sync::Arc;

use zstd_safe::{CCtx, CDict, DCtx, DDict};

use super::cell::Encoding;
use crate::store::cold::directory::FileId;

const LEVEL: i32 = 1;
/// Anything longer is stored plain, so that no file can make a read allocate more for it.
const MAX_EXPANDED: usize = 16 << 20;
/// How many inputs are compressed with one dictionary before all are tried again.
const TRIAL_INTERVAL: u32 = 128;
/// The most inputs in a row that are stored plain without a try.
const MAX_PAUSE: u32 = 64;

thread_local!(static EXPANDER: RefCell<DCtx<'static>> = RefCell::new(DCtx::create()));

pub struct Dictionary {
    bytes: Box<[u8]>,
    prepared: DDict<'static>,
}

impl Dictionary {
    pub fn new(bytes: &[u8]) -> Option<Dictionary> {
        Some(Dictionary { prepared: DDict::try_create(bytes)?, bytes: bytes.into() })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// `None` unless `stored` expands to exactly `len` bytes.
pub fn decompress(stored: &[u8], len: usize, dictionary: Option<&Dictionary>) -> Option<Vec<u8>> {
    let mut expanded = Vec::with_capacity(Some(len).filter(|&len| len <= MAX_EXPANDED)?);
    let written = EXPANDER.with_borrow_mut(|context| match dictionary {
        Some(dictionary) => context.decompress_using_ddict(&mut expanded, stored, &dictionary.prepared),
        None => context.decompress(&mut expanded, stored),
    });
    (written == Ok(len)).then_some(expanded)
}

/// What is being compressed. Each kind has its own choice of dictionary, and its own pauses.
#[derive(Clone, Copy)]
pub enum Input {
    Value,
    Block,
}

/// The size that is worth expanding again for each read.
fn worthwhile_size(len: usize) -> usize {
    len - len / 5
}

#[derive(Clone, Copy, Default)]
struct History {
    dictionary: Option<FileId>,
    until_trial: u32,
    /// How many inputs are left out after one that has not shrunk, and how many of those are still to come.
    pause: u32,
    paused: u32,
}

pub struct Compressor {
    pub is_enabled: bool,
    context: CCtx<'static>,
    dictionaries: Vec<(FileId, Arc<CDict<'static>>)>,
    histories: [History; 2],
    output: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Compressor {
        Compressor {
            is_enabled: true,
            context: CCtx::create(),
            dictionaries: Vec::new(),
            histories: Default::default(),
            output: Vec::new(),
        }
    }
}

impl Compressor {
    /// A compressor with the same dictionaries, for another thread.
    pub fn fork(&self) -> Compressor {
        Compressor { is_enabled: self.is_enabled, dictionaries: self.dictionaries.clone(), ..Compressor::default() }
    }

    pub fn dictionaries(&self) -> impl Iterator<Item = FileId> {
        self.dictionaries.iter().map(|(id, _)| *id)
    }

    pub fn add_dictionary(&mut self, id: FileId, dictionary: &Dictionary) {
        if !self.dictionaries().any(|other| other == id) {
            self.dictionaries
                .extend(CDict::try_create(&dictionary.bytes, LEVEL).map(|prepared| (id, Arc::new(prepared))));
            self.histories = Default::default();
        }
    }

    pub fn retain_dictionaries(&mut self, keep: impl Fn(FileId) -> bool) {
        let before = self.dictionaries.len();
        self.dictionaries.retain(|(id, _)| keep(*id));
        if self.dictionaries.len() < before {
            self.histories = Default::default();
        }
        self.output.clear();
        self.output.shrink_to(128 << 10);
    }

    /// Whether the last value that was tried has shrunk.
    pub fn do_values_shrink(&self) -> bool {
        self.histories[Input::Value as usize].pause == 0
    }

    /// The bytes to store for `bytes`: compressed, unless that would save little.
    pub fn compress<'a>(&'a mut self, input: Input, bytes: &'a [u8]) -> (Encoding, &'a [u8]) {
        let mut history = self.histories[input as usize];
        if !self.is_enabled || bytes.len() > MAX_EXPANDED || history.paused > 0 {
            self.histories[input as usize].paused = history.paused.saturating_sub(1);
            return (Encoding::Plain, bytes);
        }
        if history.until_trial == 0 {
            history.dictionary = self.best_for(&[bytes]).0;
            history.until_trial = TRIAL_INTERVAL;
        }
        let has_shrunk = self.compress_with(history.dictionary, bytes) < worthwhile_size(bytes.len());
        history.pause = if has_shrunk { 0 } else { (2 * history.pause + 1).min(MAX_PAUSE) };
        history.paused = history.pause / 2;
        history.until_trial = history.until_trial.saturating_sub(1 + history.paused);
        self.histories[input as usize] = history;
        if has_shrunk {
            (Encoding::Zstd { dictionary: history.dictionary }, &self.output)
        } else {
            (Encoding::Plain, bytes)
        }
    }

    /// The dictionary with which `samples` come out smallest, and their size with it.
    pub fn best_for(&mut self, samples: &[&[u8]]) -> (Option<FileId>, usize) {
        let mut best = (None, self.size_with(None, samples));
        for id in self.dictionaries().collect::<Vec<_>>() {
            let size = self.size_with(Some(id), samples);
            if size < best.1 {
                best = (Some(id), size);
            }
        }
        best
    }

    pub fn size_with(&mut self, dictionary: Option<FileId>, samples: &[&[u8]]) -> usize {
        samples.iter().map(|sample| self.compress_with(dictionary, sample).min(sample.len())).sum()
    }

    /// Compresses into `output`, and returns the size. A failure gives the greatest size.
    fn compress_with(&mut self, dictionary: Option<FileId>, bytes: &[u8]) -> usize {
        self.output.clear();
        self.output.reserve(zstd_safe::compress_bound(bytes.len()));
        let written = match self.dictionaries.iter().find(|(id, _)| Some(*id) == dictionary) {
            Some((_, prepared)) => self.context.compress_using_cdict(&mut self.output, bytes, prepared),
            None => self.context.compress(&mut self.output, bytes, LEVEL),
        };
        written.unwrap_or(usize::MAX)
    }
}
