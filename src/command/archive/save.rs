//! SAVE, BGSAVE, BACKUP and their kin. Each writes a snapshot on another thread, and holds up no client but its own.

use std::sync::Arc;

use super::Archiver;
use super::job::Status;
use crate::command::prelude::*;
use crate::config::Config;
use crate::keyspace::Keyspace;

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

type Start = fn(&mut Archiver, &mut Keyspace, &Config) -> Arc<Status>;

fn start(cx: &mut Context, start: Start) -> Arc<Status> {
    let config = cx.host.config().clone();
    start(cx.host.archiver(), cx.keys, &config)
}

/// The job that this request started when it was first tried, if it has been tried before.
fn own_job(cx: &mut Context) -> Option<Arc<Status>> {
    let archiver = cx.host.archiver();
    let at = archiver.waiting.iter().position(|(client, _)| *client == cx.session.id);
    archiver.reap();
    at.map(|at| archiver.waiting.swap_remove(at).1)
}

/// Has the request tried again soon.
fn park(cx: &mut Context, job: Arc<Status>) -> Result<()> {
    let mut waiting = std::mem::take(&mut cx.host.archiver().waiting);
    waiting.retain(|(client, _)| cx.host.is_connected(*client));
    waiting.push((cx.session.id, job));
    cx.host.archiver().waiting = waiting;
    Err(Error::Later)
}

fn save(cx: &mut Context, _: Args) -> Result<()> {
    let job = match (own_job(cx), cx.host.archiver()) {
        (Some(job), _) => job,
        (None, archiver) if archiver.saves.is_busy() => {
            return Err(if archiver.is_save_awaited { Error::Later } else { ALREADY_SAVING });
        }
        (None, _) => {
            let job = start(cx, Archiver::start_save);
            cx.host.archiver().is_save_awaited = true;
            job
        }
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
    let archiver = cx.host.archiver();
    archiver.reap();
    if archiver.saves.is_busy() {
        return Err(ALREADY_SAVING);
    } else if cx.session.may_block {
        start(cx, Archiver::start_save);
        cx.reply.status("Background saving started");
    } else {
        // A snapshot taken now would show half of the transaction.
        archiver.is_save_scheduled = true;
        cx.reply.status("Background saving scheduled");
    }
    Ok(())
}

fn lastsave(cx: &mut Context, _: Args) -> Result<()> {
    cx.host.archiver().reap();
    cx.reply.int(cx.host.archiver().last_save());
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
    let job = match own_job(cx) {
        Some(job) => job,
        None if cx.host.config().archive.backup_dir.as_os_str().is_empty() => {
            return Err(err("no backup directory is set; start the server with --backup-dir"));
        }
        None if cx.host.archiver().backups.is_busy() => return Err(err("Backup already in progress")),
        None => start(cx, Archiver::start_backup),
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
