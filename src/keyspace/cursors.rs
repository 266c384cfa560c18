//! Scan cursors: integers that stand for the key at which a scan resumes.
//!
//! Clients expect a number, and a key does not fit in one, so the server remembers recent cursors. One that it does not
//! know starts the walk over, which repeats keys but misses none.

use std::collections::BTreeMap;

const MAX_BYTES: usize = 16 << 20;
/// Cursors that have been used are kept a little longer, for clients that repeat a request.
const MAX_SPENT: usize = 1024;
/// JavaScript and Lua clients hold a cursor in a double.
const LIMIT: u64 = 1 << 53;

pub struct Cursors {
    next: u64,
    open: BTreeMap<u64, Vec<u8>>,
    spent: BTreeMap<u64, Vec<u8>>,
    bytes: usize,
}

impl Default for Cursors {
    fn default() -> Cursors {
        // A random start keeps a cursor from before a restart from meaning something else now. Lua 5.1 prints numbers
        // with 14 digits, so cursors start well below that.
        Cursors { next: fastrand::u64(1 << 32..LIMIT >> 8), open: BTreeMap::new(), spent: BTreeMap::new(), bytes: 0 }
    }
}

fn cost(key: &[u8]) -> usize {
    key.len() + 64
}

impl Cursors {
    pub fn get(&self, cursor: u64) -> Option<&[u8]> {
        self.open.get(&cursor).or_else(|| self.spent.get(&cursor)).map(Vec::as_slice)
    }

    /// Records that the scan at `cursor` has reached `next`, and returns the new cursor: 0 at the end.
    pub fn advance(&mut self, cursor: u64, next: Option<Vec<u8>>) -> u64 {
        if let Some(key) = self.open.remove(&cursor) {
            self.spent.insert(cursor, key);
        }
        while self.spent.len() > MAX_SPENT || self.bytes > MAX_BYTES {
            let Some((_, oldest)) = self.spent.pop_first().or_else(|| self.open.pop_first()) else { break };
            self.bytes -= cost(&oldest);
        }
        let Some(key) = next else { return 0 };
        self.bytes += cost(&key);
        self.next += 1;
        self.open.insert(self.next, key);
        self.next
    }
}
