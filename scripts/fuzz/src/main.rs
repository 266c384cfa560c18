//! Runs the target that FUZZ_TARGET names under libFuzzer, and puts its samples into the directory FUZZ_CORPUS.

#![no_main]

use std::sync::LazyLock;

use varvekv::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET");
    TARGETS.iter().find(|target| target.name == name).expect("a target of that name")
});

libfuzzer_sys::fuzz_target!(
    init: {
        let corpus = std::env::var("FUZZ_CORPUS").expect("FUZZ_CORPUS");
        for (number, sample) in (TARGET.samples)().iter().enumerate() {
            std::fs::write(format!("{corpus}/sample-{number}"), sample).expect("a corpus that can be written to");
        }
    },
    |input: &[u8]| (TARGET.run)(input)
);
