//! The longest common subsequence of two strings.

use crate::command::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::read("lcs", -3, lcs).keys(Keys::range(1, 2)).doc(
        "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share."),
];

/// Bytes that follow each other in both strings.
struct Run {
    first: usize,
    second: usize,
    len: usize,
}

/// The runs of a longest common subsequence, the last one first.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    // A cell is the length of the answer for a prefix of each string.
    let width = second.len() + 1;
    let mut lengths = vec![0u32; (first.len() + 1) * width];
    for (i, a) in first.iter().enumerate() {
        for (j, b) in second.iter().enumerate() {
            let above = i * width + j + 1;
            lengths[above + width] =
                if a == b { lengths[above - 1] + 1 } else { lengths[above].max(lengths[above + width - 1]) };
        }
    }
    let mut runs = Vec::<Run>::new();
    let mut i = first.len();
    let mut j = second.len();
    while i > 0 && j > 0 {
        if first[i - 1] == second[j - 1] {
            let len = runs.pop_if(|run| (run.first, run.second) == (i, j)).map_or(0, |run| run.len);
            i -= 1;
            j -= 1;
            runs.push(Run { first: i, second: j, len: len + 1 });
        } else if lengths[(i - 1) * width + j] > lengths[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

fn lcs(cx: &mut Context, args: Args) -> Result<()> {
    let mut read = |name| match cx.keys.get_string(Key { db: cx.session.db, name }) {
        Err(crate::keyspace::Error::WrongType) => Err(err("The specified keys must contain string values")),
        value => Ok(value?.unwrap_or_default().into_owned()),
    };
    let first = read(args[1])?;
    let second = read(args[2])?;
    let mut wants_len = false;
    let mut wants_places = false;
    let mut with_lens = false;
    let mut shortest = 0;
    let mut options = args[3..].iter();
    while let Some(option) = options.next() {
        match &*option.keyword() {
            b"LEN" => wants_len = true,
            b"IDX" => wants_places = true,
            b"WITHMATCHLEN" => with_lens = true,
            b"MINMATCHLEN" => shortest = options.next().ok_or(SYNTAX)?.int()?.max(0) as usize,
            _ => return Err(SYNTAX),
        }
    }
    if wants_len && wants_places {
        return Err(err("If you want both the length and indexes, please just use IDX."));
    } else if 4 * (first.len() as u128 + 1) * (second.len() as u128 + 1) > cx.config().proto_max_bulk_len.into() {
        return Err(err("Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let mut runs = common_runs(&first, &second);
    let len: usize = runs.iter().map(|run| run.len).sum();
    if wants_len {
        cx.reply.int(len);
    } else if !wants_places {
        cx.reply.bulk(runs.iter().rev().flat_map(|run| &first[run.first..][..run.len]).copied().collect::<Vec<_>>());
    } else {
        runs.retain(|run| run.len >= shortest);
        cx.reply.map(2);
        cx.reply.bulk("matches");
        cx.reply.array(runs.len());
        for run in runs {
            cx.reply.array(2 + usize::from(with_lens));
            for start in [run.first, run.second] {
                cx.reply.array(2);
                cx.reply.int(start);
                cx.reply.int(start + run.len - 1);
            }
            if with_lens {
                cx.reply.int(run.len);
            }
        }
        cx.reply.bulk("len");
        cx.reply.int(len);
    }
    Ok(())
}
