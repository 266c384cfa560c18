//! Redis's append-only files: commands in RESP, after an optional RDB preamble. Since Redis 7 there are several, and a
//! manifest names them.

use std::fs;
use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};

use super::MAX_HELD;
use super::error::{Error, Result, ensure, quoted};
use super::read::source::within;
use super::read::target::Target;
use crate::files::IoContext;
use crate::keyspace::{Deadline, Keyspace};
use crate::number::parse_int;
use crate::resp::split_words;

/// No line of a valid file is longer.
const MAX_LINE: u64 = 4096;

/// Runs the commands of an append-only file, as one client.
pub trait Replay {
    /// Runs one command. The error is the command's reply.
    fn run(&mut self, keys: &mut Keyspace, args: &[&[u8]]) -> std::result::Result<(), String>;
}

/// The files that a manifest names, in the order in which they are loaded.
pub fn files_of(manifest: &Path) -> Result<Vec<PathBuf>> {
    let text = fs::read(manifest).context("read", manifest)?;
    let mut files = Vec::new();
    for (number, line) in text.split(|&byte| byte == b'\n').enumerate() {
        if line.trim_ascii().is_empty() || line.starts_with(b"#") {
            continue;
        }
        let words = split_words(line).unwrap_or_default();
        let field = |name: &str| words.as_chunks().0.iter().find(|[key, _]| key == name.as_bytes()).map(|[_, it]| it);
        let name = field("file").and_then(|name| str::from_utf8(name).ok()).filter(|name| !name.contains('/'));
        match (name, field("type").map(Vec::as_slice)) {
            (Some(name), Some(b"b")) => files.insert(0, manifest.with_file_name(name)),
            (Some(name), Some(b"i")) => files.push(manifest.with_file_name(name)),
            (Some(_), Some(b"h")) => {}
            _ => return Err(Error::Damaged("it names no file").at(format!("{}:{}", manifest.display(), number + 1))),
        }
    }
    ensure(!files.is_empty(), "it names no file").map_err(|error| error.at(manifest.display()))?;
    Ok(files)
}

/// Runs the commands up to the end of `input`, and leaves `offset` at the start of the one that it fails at. Expiry
/// must be disabled, since the commands were written while the keys lived.
pub fn replay(input: &mut dyn BufRead, offset: &mut u64, keys: &mut Keyspace, replay: &mut dyn Replay) -> Result<()> {
    let mut target = Target::in_batches(keys, Deadline(0));
    let mut is_in_transaction = false;
    // Each file starts in database 0.
    replay.run(target.keys, &[b"SELECT", b"0"]).map_err(Error::Refused)?;
    while !input.fill_buf()?.is_empty() {
        let mut counted = input.take(u64::MAX);
        let args = command(&mut counted)?;
        match args.first().map(|name| name.to_ascii_lowercase()).as_deref() {
            None => {}
            // The import is all or nothing, so a transaction only needs to be checked for its EXEC.
            Some(name @ (b"multi" | b"exec")) => is_in_transaction = name == b"multi",
            Some(_) => {
                replay.run(target.keys, &args.iter().map(Vec::as_slice).collect::<Vec<_>>()).map_err(|reply| {
                    Error::Refused(format!("{} fails: {}", quoted(&args[0]), reply.replace(char::is_control, " ")))
                })?
            }
        }
        let len = u64::MAX - counted.limit();
        *offset += len;
        target.count(len as usize)?;
    }
    ensure(!is_in_transaction, "it ends inside a transaction")?;
    target.next_batch()
}

/// Reads the next command. An annotation line is returned as an empty command.
fn command(input: &mut dyn BufRead) -> Result<Vec<Vec<u8>>> {
    let first = line(input)?;
    if first.starts_with(b"#") {
        return Ok(Vec::new());
    }
    let mut size = 0;
    let argument = |_| {
        let len = number(b'$', &line(input)?)? + 2;
        let mut bytes = Vec::new();
        size = within(size + len, *MAX_HELD)?;
        ensure(input.take(len).read_to_end(&mut bytes)? as u64 == len, "it ends inside a command")?;
        ensure(bytes.ends_with(b"\r\n"), "an argument is longer than it says")?;
        bytes.truncate(bytes.len() - 2);
        Ok(bytes)
    };
    (0..number(b'*', &first)?).map(argument).collect()
}

fn line(input: &mut dyn BufRead) -> Result<Vec<u8>> {
    let mut line = Vec::new();
    input.take(MAX_LINE).read_until(b'\n', &mut line)?;
    Ok(line)
}

fn number(mark: u8, line: &[u8]) -> Result<u64> {
    ensure(line.ends_with(b"\n") || line.first().is_some_and(|&first| first != mark), "it ends inside a command")?;
    let number = line.strip_prefix(&[mark]).and_then(|rest| parse_int(rest.strip_suffix(b"\r\n")?)?.try_into().ok());
    number.ok_or(Error::Damaged("there is neither a command nor an RDB file here"))
}
