//! Geohashes.
//!
//! The map is cut into 2^26 columns and as many rows. A score is the bits of a column and of a row taken in turn, the
//! column's first. So each square of a coarser grid, a cell, is one range of scores. The meridian at +180 degrees and
//! the northern limit lie just outside, in a column and a row of their own.

use std::ops::Range;

pub const BITS: u32 = 26;
pub const MAX_LONGITUDE: f64 = 180.0;
/// Where the square map of the Web Mercator projection ends.
pub const MAX_LATITUDE: f64 = 85.051_128_78;

/// In degrees.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

/// A square of the grid that has 2^`level` columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    pub column: u32,
    pub row: u32,
    pub level: u32,
}

impl Point {
    pub fn is_on_grid(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn cell(self, level: u32) -> Cell {
        let index = |degrees, limit| index_of(degrees, limit) >> (BITS - level);
        Cell { column: index(self.longitude, MAX_LONGITUDE), row: index(self.latitude, MAX_LATITUDE), level }
    }

    pub fn score(self) -> f64 {
        self.cell(BITS).scores().start
    }

    /// The middle of the finest cell. Any score gives some point on the grid.
    pub fn from_score(score: f64) -> Point {
        let bits = if score < 0.0 { score as i64 as u64 } else { u64::try_from(score as u128).unwrap_or(0) };
        Point {
            longitude: middle_of(gather(bits >> 1), MAX_LONGITUDE),
            latitude: middle_of(gather(bits), MAX_LATITUDE),
        }
    }

    /// The standard geohash, whose rows reach the poles. A score has too few bits for the last character, which is 0.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = interleave(index_of(self.longitude, MAX_LONGITUDE), index_of(self.latitude, 90.0));
        std::array::from_fn(|at| if at < 10 { ALPHABET[(bits >> (47 - 5 * at)) as usize % 32] } else { b'0' })
    }
}

impl Cell {
    pub fn scores(self) -> Range<f64> {
        let first = interleave(self.column, self.row);
        let shift = 2 * (BITS - self.level);
        (first << shift) as f64..((first + 1) << shift) as f64
    }
}

/// The finest column or row, on an axis that runs from `-limit` to `limit`.
fn index_of(degrees: f64, limit: f64) -> u32 {
    ((degrees + limit) / (2.0 * limit) * f64::from(1 << BITS)) as u32
}

fn middle_of(index: u32, limit: f64) -> f64 {
    let edge = |index: f64| index / f64::from(1 << BITS) * (2.0 * limit) - limit;
    ((edge(index.into()) + edge(f64::from(index) + 1.0)) / 2.0).min(limit)
}

fn interleave(column: u32, row: u32) -> u64 {
    spread(column) << 1 | spread(row)
}

/// Ones and zeros in turn, `width` of each.
const fn stripes(width: u32) -> u64 {
    u64::MAX / ((1 << width) + 1)
}

/// Moves bit `n` to bit `2n`.
fn spread(index: u32) -> u64 {
    [16, 8, 4, 2, 1].into_iter().fold(index.into(), |bits, width| (bits | bits << width) & stripes(width))
}

/// Undoes [`spread`], and ignores the odd bits.
fn gather(bits: u64) -> u32 {
    let join = |bits: u64, width: u32| (bits | bits >> width) & stripes(2 * width);
    [1, 2, 4, 8, 16].into_iter().fold(bits & stripes(1), join) as u32
}
