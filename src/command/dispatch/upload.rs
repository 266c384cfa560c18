//! Writes a very long string to the store over many turns, ahead of the command that stores it.

use super::atomic::ensure_room;
use crate::command::prelude::*;
use crate::command::session::Slices;
use crate::keyspace::{Intent, MAX_AT_ONCE};

/// An upload starts again after FLUSHALL. After so many starts, the command writes its value at once.
const MAX_STARTS: u32 = 3;
const DISK_SHARE: u64 = 3;

/// The argument that is worth uploading, if the command has one.
#[inline]
pub fn long_value<'a>(command: &Command, args: Args<'a>) -> Option<&'a [u8]> {
    if !command.is(Flags::STORES_STRINGS) {
        return None;
    }
    args.iter().copied().filter(|arg| arg.len() > MAX_AT_ONCE).max_by_key(|arg| arg.len())
}

/// Writes the next slice of `value`, and succeeds once the command should run. The upload has then been offered to it,
/// unless that has failed: the command then meets the fault itself, and deals with it as any other does.
#[cold]
pub fn advance(cx: &mut Context, value: &[u8]) -> Result<()> {
    if cx.session.slices.is_none() {
        // Uploads cannot be evicted, and each slice needs the disk not to be full. So they may take only a share of it.
        let share = cx.keys.disk_capacity() / DISK_SHARE;
        if value.len() as u64 > share {
            return Ok(());
        } else if (cx.keys.uploading_bytes() + value.len()) as u64 > share {
            return Err(Error::Later);
        }
        ensure_room(cx, value.len())?;
    }
    let Slices { upload, has_upload_failed, .. } = &mut **cx.session.slices.get_or_insert_default();
    if *has_upload_failed {
        return Ok(());
    }
    cx.keys.begin(Intent::Grow);
    match cx.keys.upload(upload, value) {
        Ok(true) => cx.keys.offer_upload(upload, value),
        Ok(false) if upload.starts <= MAX_STARTS => {
            cx.keys.finish_uncounted();
            return Err(Error::Unfinished);
        }
        _ => {
            cx.keys.roll_back();
            *upload = Default::default();
            *has_upload_failed = true;
        }
    }
    Ok(())
}
