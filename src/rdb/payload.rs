//! The payloads of DUMP and FUNCTION DUMP.

use std::io::Write;

use super::error::{Error, Result, ensure};
use super::format::{ACTIVE_TIMES, CHECKSUM, kind, opcode, version};
use super::read::source::Source;
use super::read::target::Target;
use super::read::{stream, value};
use super::write::sink::Sink;
use super::write::value::{Value, Writer};
use crate::keyspace::{Deadline, Key, Keyspace};

/// Writes a value in the oldest version that can hold it.
pub fn dump(keys: &Keyspace, value: &Value, compresses: bool, output: &mut dyn Write) -> Result<()> {
    let sink = Sink::new(output, compresses);
    let version = value.version();
    let mut watch = |_, _| Ok(());
    let mut writer = Writer::new(sink, version, &mut watch);
    let measured = writer.measure(keys, value)?;
    writer.sink.byte(value.code(version));
    writer.value(keys, value, measured)?;
    writer.sink.raw(&version.to_le_bytes());
    Ok(writer.sink.finish()?)
}

/// The payload without its version and checksum, if those are valid.
pub fn contents(payload: &[u8]) -> Option<&[u8]> {
    let (checked, checksum) = payload.split_last_chunk()?;
    let (contents, version) = checked.split_last_chunk()?;
    let is_known = u16::from_le_bytes(*version) <= version::NEWEST;
    (is_known && CHECKSUM.checksum(checked) == u64::from_le_bytes(*checksum)).then_some(contents)
}

/// Makes `key`, which must not exist, from a payload's [`contents`], within the statement. `deadline` must not have
/// passed. No string in the payload may be longer than `max_len`.
pub fn restore(keys: &mut Keyspace, key: Key, mut contents: &[u8], deadline: Deadline, max_len: u64) -> Result<()> {
    keys.without_events(|keys| {
        let mut source = Source::new(&mut contents, max_len);
        let mut target = Target::in_one_statement(keys);
        let code = source.byte()?;
        ensure(value::read(&mut source, &mut target, code, key, deadline)?, "the value has no elements")?;
        if code == kind::STREAM_2 && matches!(source.byte(), Ok(opcode::AUX)) && source.string()? == ACTIVE_TIMES {
            stream::set_active_times(&mut target, key, &source.string()?)?;
        }
        Ok(())
    })
}

pub fn dump_libraries<'a>(sources: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut payload = Vec::new();
    let mut sink = Sink::new(&mut payload, false);
    for source in sources {
        sink.byte(opcode::LIBRARY).string(source);
    }
    sink.raw(&version::REDIS_7.to_le_bytes());
    sink.finish().expect("a vector takes any write");
    payload
}

/// The libraries' sources, which may take `room` bytes in all. Errors are worded as for FUNCTION RESTORE.
pub fn read_libraries(payload: &[u8], mut room: usize) -> Result<Vec<Vec<u8>>> {
    let refuse = |why: &str| Error::Refused(why.into());
    let mut rest = contents(payload).ok_or_else(|| refuse("DUMP payload version or checksum are wrong"))?;
    let mut sources = Vec::new();
    while let Some(&code) = rest.split_off_first() {
        let source = match code {
            opcode::LIBRARY => Source::new(&mut rest, room as u64).string().map_err(|_| refuse("can not read data"))?,
            opcode::EARLY_LIBRARY => return Err(refuse("Pre-GA function format not supported")),
            _ => return Err(refuse("given type is not a function")),
        };
        room = room.saturating_sub(source.len());
        sources.push(source);
    }
    Ok(sources)
}
