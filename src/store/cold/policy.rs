//! Chooses which runs to merge.
//!
//! | while          | merged                                                                     |
//! |----------------|----------------------------------------------------------------------------|
//! | always         | four neighbours of like size; all, once the rest is as large as the oldest |
//! | writers pause  | the newest ones, down to where they are an eighth of the next              |
//! | there are many | the three smallest neighbours                                              |
//!
//! So under load a byte is rewritten once for each fourfold growth and twice more, and a read asks about one and a half
//! runs for each fourfold growth. After a pause it asks one for each eightfold growth.

use std::ops::Range;
use std::sync::Arc;

use super::set::SortedRun;

const FAN_IN: usize = 4;
const IDLE_RATIO: u64 = 8;
const MANY_RUNS: usize = 12;
/// With more runs than this, demotion waits for merges.
pub const MAX_RUNS: usize = 16;

/// `sizes` are those of runs that no merge has taken, with the newest first. `has_oldest` says that no run is older.
pub fn choose(sizes: &[u64], has_oldest: bool, is_idle: bool, total_runs: usize) -> Option<Range<usize>> {
    let (oldest, newer) = sizes.split_last()?;
    if has_oldest && (FAN_IN..=MANY_RUNS).contains(&sizes.len()) && newer.iter().sum::<u64>() >= *oldest {
        return Some(0..sizes.len());
    }
    let when_idle = || Some(0..down_to_ratio(sizes)).filter(|chosen| is_idle && chosen.len() > 1);
    let smallest = || {
        let first =
            (0..sizes.len().checked_sub(2)?).min_by_key(|&first| sizes[first..first + 3].iter().sum::<u64>())?;
        (total_runs > MANY_RUNS).then_some(first..first + 3)
    };
    when_idle().or_else(|| of_like_size(sizes)).or_else(smallest)
}

/// The most of the newest runs that are worth merging for the sake of the values which they have yet to compress.
pub fn choose_to_compress(runs: &[Arc<SortedRun>], is_idle: bool) -> Option<Range<usize>> {
    let is_worthwhile = |&last: &usize| {
        let totals = || runs[..=last].iter().map(|run| run.totals);
        let deferred: u64 = totals().map(|totals| totals.deferred_bytes).sum();
        let rewritten: u64 = totals().map(|totals| totals.table_bytes).sum();
        runs[last].totals.deferred_bytes > 0 && deferred * if is_idle { IDLE_RATIO } else { 1 } > rewritten
    };
    (0..runs.len()).rfind(is_worthwhile).map(|last| 0..last + 1)
}

fn of_like_size(sizes: &[u64]) -> Option<Range<usize>> {
    let group_at = |first: usize| {
        let mut largest = sizes[first];
        let is_like = |size: &&u64| {
            let is_like = **size <= 2 * largest;
            largest = largest.max(**size);
            is_like
        };
        first..first + sizes[first..].iter().take_while(is_like).take(MANY_RUNS).count()
    };
    (0..sizes.len()).map(group_at).find(|group| group.len() >= FAN_IN)
}

/// How many of the newest runs must be merged for each run to be far larger than all newer ones together.
fn down_to_ratio(sizes: &[u64]) -> usize {
    let is_close = |&depth: &usize| sizes[..depth].iter().sum::<u64>() * IDLE_RATIO > sizes[depth];
    (1..sizes.len()).rfind(is_close).map_or(0, |deepest| deepest + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The figures of the sizing table in `docs/memory.md` come from here.
    #[test]
    fn the_runs_and_the_rewrites_grow_with_the_logarithm_of_the_data() {
        for (passes, most_runs, most_rewrites) in [(4, 3, 1.0), (32, 7, 2.5), (256, 11, 4.0), (4096, 12, 7.0)] {
            let mut sizes = Vec::new();
            let mut rewritten = 0;
            let mut runs = 0;
            for _ in 0..passes {
                sizes.insert(0, 1);
                while let Some(chosen) = choose(&sizes, true, false, sizes.len()) {
                    let merged = sizes[chosen.clone()].iter().sum();
                    sizes.splice(chosen, [merged]);
                    rewritten += merged;
                }
                runs = runs.max(sizes.len());
            }
            let rewrites = rewritten as f64 / f64::from(passes);
            println!("{passes} passes: at most {runs} runs, and {rewrites:.1} rewrites of each byte");
            assert!(runs <= most_runs && rewrites <= most_rewrites, "{passes}: {runs} runs, {rewrites} rewrites");
        }
    }
}
