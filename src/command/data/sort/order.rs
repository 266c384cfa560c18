//! Putting elements in order.

use std::cmp::Ordering;
use std::ops::Range;

use super::options::{By, Options};
use super::pattern::look_up;
use crate::command::prelude::*;
use crate::number::parse_double;

/// The elements that would lie in `range` if all were sorted.
pub fn arrange(
    cx: &mut Context,
    mut elements: Vec<Vec<u8>>,
    range: Range<usize>,
    options: &Options,
) -> Result<Vec<Vec<u8>>> {
    let looked_up;
    let weights: Vec<_> = if let By::Pattern(pattern) = options.by {
        looked_up = look_up(cx, &elements, &[pattern])?;
        looked_up.iter().map(Option::as_deref).collect()
    } else {
        elements.iter().map(|element| Some(&element[..])).collect()
    };
    let chosen = if options.is_alpha {
        select(elements.len(), range, options.is_descending, |a, b| weights[a].cmp(&weights[b]))
    } else {
        let scores: Option<Vec<_>> = weights.into_iter().map(|weight| weight.map_or(Some(0.0), score)).collect();
        let scores = scores.ok_or_else(|| err("One or more scores can't be converted into double"))?;
        let compare = |a: usize, b: usize| scores[a].total_cmp(&scores[b]).then_with(|| elements[a].cmp(&elements[b]));
        select(elements.len(), range, options.is_descending, compare)
    };
    Ok(chosen.into_iter().map(|index| std::mem::take(&mut elements[index])).collect())
}

/// Unlike other commands, SORT takes leading spaces, and an empty string for zero.
fn score(text: &[u8]) -> Option<f64> {
    // Adding zero makes the two zeros equal.
    if text.is_empty() { Some(0.0) } else { parse_double(text.trim_ascii_start()).map(|score| score + 0.0) }
}

/// Sorts only as much of `0..len` as `range` needs. Equals keep their order, in either direction.
fn select(
    len: usize,
    range: Range<usize>,
    is_descending: bool,
    compare: impl Fn(usize, usize) -> Ordering,
) -> Vec<usize> {
    let order = |&a: &usize, &b: &usize| if is_descending { compare(b, a) } else { compare(a, b) }.then(a.cmp(&b));
    let mut indices: Vec<_> = (0..len).collect();
    if range.end < len {
        indices.select_nth_unstable_by(range.end, order);
        indices.truncate(range.end);
    }
    indices.sort_unstable_by(order);
    indices.split_off(range.start)
}
