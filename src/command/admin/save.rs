//! SAVE, BGSAVE, BACKUP and their kin. Each writes a snapshot on another thread, and holds up no client but its own.

use std::sync::Arc;

use crate::command::prelude::*;
use crate::state::JobStatus;

const ADMIN: Flags = Flags::ADMIN.union(Flags::NOSCRIPT);
const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("save", 1, save).with(ADMIN).with(Flags::NO_MULTI).doc("", "Writes an RDB file, and waits for it.")
        .differs("Other clients are served meanwhile. The file is an export: no data depends on it."),
    Command::new("bgsave", -1, bgsave).with(ADMIN).doc("[SCHEDULE]", "Starts writing an RDB file.")
        .differs("It reads a snapshot, and does not fork."),
    Command::new("lastsave", 1, lastsave).fast().within(Categories::ADMIN).dangerous()
        .doc("", "Returns the time at which an RDB file was last written."),
    Command::new("bgrewriteaof", 1, bgrewriteaof).with(ADMIN).doc("", "Answers that there is nothing to rewrite.")
        .differs("It starts nothing, since the log is compacted all the time."),
    Command::new("backup", -1, backup).with(ADMIN).with(Flags::NO_MULTI)
        .doc("[WAIT]", "Adds a point to the backup in backup-dir. With WAIT it returns the point's number when done.")
        .differs("Redis has no such command."),
];

/// Has the request tried again soon.
fn park(cx: &mut Context, job: Arc<JobStatus>) -> Result<()> {
    cx.state.archiver.park(cx.session.id, job, cx.network);
    Err(Error::Later)
}

fn save(cx: &mut Context, _: Args) -> Result<()> {
    let archiver = &mut cx.state.archiver;
    let job = match archiver.unpark(cx.session.id) {
        Some(job) => job,
        None if !archiver.is_saving() => archiver.start_awaited_save(cx.keys, &cx.state.config),
        None if archiver.is_save_awaited() => return Err(Error::Later),
        None => return Err(ALREADY_SAVING),
    };
    match job.outcome() {
        None => return park(cx, job),
        Some(Ok(_)) => cx.reply.ok(),
        Some(Err(why)) => return Err(err(format_args!("the save has failed: {why}"))),
    }
    Ok(())
}

fn bgsave(cx: &mut Context, args: Args) -> Result<()> {
    if args.len() > 2 || args.get(1).is_some_and(|option| !option.is("SCHEDULE")) {
        return Err(SYNTAX);
    }
    let archiver = &mut cx.state.archiver;
    archiver.reap();
    if archiver.is_saving() {
        return Err(ALREADY_SAVING);
    } else if cx.session.may_block {
        archiver.start_save(cx.keys, &cx.state.config);
        cx.reply.status("Background saving started");
    } else {
        // A snapshot taken now would show half of the transaction.
        archiver.schedule_save();
        cx.reply.status("Background saving scheduled");
    }
    Ok(())
}

fn lastsave(cx: &mut Context, _: Args) -> Result<()> {
    cx.state.archiver.reap();
    cx.reply.int(cx.state.archiver.last_save());
    Ok(())
}

fn bgrewriteaof(cx: &mut Context, _: Args) -> Result<()> {
    cx.reply.status("Nothing to rewrite: the log is compacted continuously");
    Ok(())
}

fn backup(cx: &mut Context, args: Args) -> Result<()> {
    let waits = match args {
        [_] => false,
        [_, option] if option.is("WAIT") => true,
        _ => return Err(SYNTAX),
    };
    let job = match cx.state.archiver.unpark(cx.session.id) {
        Some(job) => job,
        None if cx.config().archive.backup_dir.as_os_str().is_empty() => {
            return Err(err("no backup directory is set; start the server with --backup-dir"));
        }
        None if cx.state.archiver.is_backing_up() => return Err(err("Backup already in progress")),
        None => cx.state.archiver.start_backup(cx.keys, &cx.state.config),
    };
    // Even without WAIT the client stays until the directory has been checked, so that it hears of a refusal.
    match job.outcome() {
        Some(Err(why)) => return Err(err(format_args!("the backup has failed: {why}"))),
        Some(Ok(written)) if waits => cx.reply.int(written.point),
        _ if !waits && job.has_begun() => cx.reply.status("Background backup started"),
        _ => return park(cx, job),
    }
    Ok(())
}
