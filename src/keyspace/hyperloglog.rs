//! HyperLogLog sketches. They are strings in Redis's byte format, so that they can move between the two servers.
//!
//! ```text
//! "HYLL" | 0 dense, 1 sparse | 3 zero bytes | last estimate u64, its top bit set if stale | 16,384 registers
//! dense:   6 bits each, from the lowest bit of each byte up
//! sparse:  runs. 00llllll and 01llllll llllllll are l + 1 zeros; 1vvvvvll is l + 1 registers of value v + 1
//! ```

const MAGIC: &[u8] = b"HYLL";
const HEADER_LEN: usize = 16;
const INDEX_BITS: u32 = 14;
const REGISTERS: usize = 1 << INDEX_BITS;
const DENSE_LEN: usize = REGISTERS * 6 / 8;
const STALE: u64 = 1 << 63;
const SEED: u64 = 0xadc8_3b19;
/// The greatest value of a register, and the greatest that the sparse form can hold.
const MAX_RANK: u8 = 65 - INDEX_BITS as u8;
const MAX_SPARSE_RANK: u8 = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Invalid {
    /// The string is not a HyperLogLog.
    Foreign,
    Corrupt,
}

pub struct Sketch {
    registers: Registers,
    cache: u64,
}

enum Registers {
    /// The index and the value of each register that is not 0, in order.
    Sparse(Vec<(u16, u8)>),
    Dense(Vec<u8>),
}

/// Four registers share three bytes. Returns where those start, and how far up in them the register is.
fn dense_place(index: u16) -> (usize, u16) {
    (usize::from(index) / 4 * 3, index % 4 * 6)
}

/// The index of an element's register, and the value that the element raises it to.
fn register_of(element: &[u8]) -> (u16, u8) {
    let hash = murmur2::murmur64a(element, SEED);
    (hash as u16 % REGISTERS as u16, ((hash >> INDEX_BITS).trailing_zeros() as u8 + 1).min(MAX_RANK))
}

fn dense_group(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], 0])
}

fn decode_runs(mut runs: &[u8]) -> Option<Vec<(u16, u8)>> {
    let mut set = Vec::new();
    let mut index = 0;
    while let Some(&first) = runs.split_off_first() {
        let (value, len) = match first >> 6 {
            0 => (0, usize::from(first) + 1),
            1 => (0, usize::from(u16::from_be_bytes([first & 0x3f, *runs.split_off_first()?])) + 1),
            _ => ((first >> 2 & 0x1f) + 1, usize::from(first & 3) + 1),
        };
        let end = Some(index + len).filter(|&end| end <= REGISTERS)?;
        if value > 0 {
            set.extend((index..end).map(|index| (index as u16, value)));
        }
        index = end;
    }
    (index == REGISTERS).then_some(set)
}

fn encode_runs(set: &[(u16, u8)], out: &mut Vec<u8>) {
    let zeros = |len: u16, out: &mut Vec<u8>| match len {
        0 => {}
        1..=64 => out.push(len as u8 - 1),
        _ => out.extend((0x4000 | (len - 1)).to_be_bytes()),
    };
    let mut next = 0;
    for run in set.chunk_by(|a, b| (a.0 + 1, a.1) == *b).flat_map(|run| run.chunks(4)) {
        zeros(run[0].0 - next, out);
        out.push(0x80 | (run[0].1 - 1) << 2 | (run.len() as u8 - 1));
        next = run[0].0 + run.len() as u16;
    }
    zeros(REGISTERS as u16 - next, out);
}

impl Sketch {
    pub fn empty() -> Sketch {
        Sketch { registers: Registers::Sparse(Vec::new()), cache: STALE }
    }

    pub fn decode(bytes: &[u8]) -> Result<Sketch, Invalid> {
        let (header, body) =
            bytes.split_first_chunk::<HEADER_LEN>().filter(|_| bytes.starts_with(MAGIC)).ok_or(Invalid::Foreign)?;
        let registers = match header[4] {
            0 if body.len() == DENSE_LEN => Registers::Dense(body.to_vec()),
            1 => Registers::Sparse(decode_runs(body).ok_or(Invalid::Corrupt)?),
            _ => return Err(Invalid::Foreign),
        };
        Ok(Sketch { registers, cache: (u128::from_le_bytes(*header) >> 64) as u64 })
    }

    /// A sparse sketch that would take more than `max_sparse` bytes becomes dense, for good.
    pub fn encode(&mut self, max_sparse: usize) -> Vec<u8> {
        let is_sparse = matches!(self.registers, Registers::Sparse(_));
        let mut bytes = [MAGIC, &[is_sparse.into(), 0, 0, 0], &self.cache.to_le_bytes()].concat();
        match &self.registers {
            Registers::Dense(registers) => bytes.extend_from_slice(registers),
            Registers::Sparse(set) => {
                encode_runs(set, &mut bytes);
                if bytes.len() > max_sparse && !set.is_empty() {
                    self.make_dense();
                    return self.encode(max_sparse);
                }
            }
        }
        bytes
    }

    fn make_dense(&mut self) {
        if let Registers::Sparse(set) = &mut self.registers {
            let set = std::mem::take(set);
            let cache = self.cache;
            self.registers = Registers::Dense(vec![0; DENSE_LEN]);
            for (index, value) in set {
                self.raise(index, value);
            }
            self.cache = cache;
        }
    }

    /// Raises a register to at least `value`. Returns true if it was lower.
    fn raise(&mut self, index: u16, value: u8) -> bool {
        if value > MAX_SPARSE_RANK {
            self.make_dense();
        }
        match &mut self.registers {
            Registers::Sparse(set) => match set.binary_search_by_key(&index, |register| register.0) {
                Ok(at) if set[at].1 >= value => return false,
                Ok(at) => set[at].1 = value,
                Err(at) => set.insert(at, (index, value)),
            },
            Registers::Dense(bytes) => {
                let (at, shift) = dense_place(index);
                let group = dense_group(bytes, at);
                if group >> shift & 0x3f >= value.into() {
                    return false;
                }
                bytes[at..at + 3]
                    .copy_from_slice(&(group & !(0x3f << shift) | u32::from(value) << shift).to_le_bytes()[..3]);
            }
        }
        self.forget_estimate();
        true
    }

    /// Visits the registers that are not 0.
    fn for_each(&self, mut visit: impl FnMut(u16, u8)) {
        match &self.registers {
            Registers::Sparse(set) => {
                for &(index, value) in set {
                    visit(index, value);
                }
            }
            Registers::Dense(bytes) => {
                let value = |(at, shift)| (dense_group(bytes, at) >> shift & 0x3f) as u8;
                let all = (0..REGISTERS as u16).map(|index| (index, value(dense_place(index))));
                for (index, value) in all.filter(|register| register.1 > 0) {
                    visit(index, value);
                }
            }
        }
    }

    /// Returns true if the sketch has changed.
    pub fn add(&mut self, element: &[u8]) -> bool {
        let (index, rank) = register_of(element);
        self.raise(index, rank)
    }

    /// Returns true if `bytes` are a dense sketch that none of the elements would change, as is usual for a large one.
    pub fn has_seen_all(bytes: &[u8], elements: &[&[u8]]) -> bool {
        let is_dense = bytes.len() == HEADER_LEN + DENSE_LEN && bytes.starts_with(MAGIC) && bytes[4] == 0;
        is_dense
            && elements.iter().all(|element| {
                let (index, rank) = register_of(element);
                let (at, shift) = dense_place(index);
                dense_group(bytes, HEADER_LEN + at) >> shift & 0x3f >= rank.into()
            })
    }

    pub fn merge(&mut self, other: &Sketch) {
        if matches!(other.registers, Registers::Dense(_)) {
            self.make_dense();
        }
        other.for_each(|index, value| _ = self.raise(index, value));
    }

    pub fn forget_estimate(&mut self) {
        self.cache |= STALE;
    }

    pub fn is_estimate_stale(&self) -> bool {
        self.cache & STALE != 0
    }

    /// The improved estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog sketches" (2017).
    pub fn estimate(&mut self) -> u64 {
        if self.is_estimate_stale() {
            let mut counts = [0.0; 64];
            let m = REGISTERS as f64;
            self.for_each(|_, value| counts[usize::from(value)] += 1.0);
            let zeros = m - counts.iter().sum::<f64>();
            let top = usize::from(MAX_RANK);
            let sum =
                counts[1..top].iter().rev().fold(m * tau(1.0 - counts[top] / m), |sum, count| (sum + count) / 2.0);
            let estimate = m * m / (2.0 * std::f64::consts::LN_2) / (sum + m * sigma(zeros / m));
            self.cache = (estimate.round() as u64).min(STALE - 1);
        }
        self.cache
    }
}

/// x + the sum over k >= 1 of x^(2^k) * 2^(k - 1). It corrects for the registers that are 0.
fn sigma(x: f64) -> f64 {
    let powers = std::iter::successors(Some(x * x), |power| Some(power * power));
    if x == 1.0 { f64::INFINITY } else { powers.zip(0..32).fold(x, |sum, (power, k)| sum + power * 2f64.powi(k)) }
}

/// (1 - x - the sum over k >= 1 of (1 - x^(2^-k))^2 * 2^-k) / 3. It corrects for the registers that are full.
fn tau(x: f64) -> f64 {
    let roots = std::iter::successors(Some(x.sqrt()), |root| Some(root.sqrt()));
    roots.zip(1..64).fold(1.0 - x, |sum, (root, k)| sum - (1.0 - root).powi(2) * 0.5f64.powi(k)).max(0.0) / 3.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn estimates_stay_close_through_both_forms() {
        let mut sketch = Sketch::empty();
        assert_eq!(sketch.estimate(), 0);
        for n in 1..=100_000u32 {
            sketch.add(&n.to_le_bytes());
            if n.is_power_of_two() {
                let bytes = sketch.encode(3000);
                assert_eq!(bytes[4] == 1, n < 2000);
                sketch = Sketch::decode(&bytes).unwrap();
                assert!(sketch.estimate().abs_diff(n.into()) <= u64::from(n) / 40, "{n}");
            }
        }
    }

    #[test]
    fn damaged_bytes_are_refused_or_harmless() {
        let mut sketch = Sketch::empty();
        let mut random = fastrand::Rng::with_seed(1);
        for n in 0..300u32 {
            sketch.add(&n.to_le_bytes());
        }
        let sparse = sketch.encode(3000);
        assert_eq!(Sketch::decode(&[&sparse[..], b"more"].concat()).err(), Some(Invalid::Corrupt));
        assert_eq!(Sketch::decode(&sparse[..10]).err(), Some(Invalid::Foreign));
        for original in [sparse, sketch.encode(0)] {
            for _ in 0..200 {
                let mut bytes = original.clone();
                bytes[random.usize(..original.len())] = random.u8(..);
                if let Ok(mut damaged) = Sketch::decode(&bytes) {
                    damaged.merge(&sketch);
                    assert!((280..320).contains(&Sketch::decode(&damaged.encode(3000)).unwrap().estimate()));
                }
            }
        }
    }
}
