//! The command line.

mod flags;
mod logging;
mod process;
mod tools;

use std::io;
use std::path::Path;
use std::process::ExitCode;

use self::flags::Invocation;
use self::process::Process;
use crate::config::Config;
use crate::{backup, files, rdb, server};

pub fn main() -> ExitCode {
    let arguments = flags::spell_out(std::env::args_os().collect());
    if let Some(status) = tools::run(&arguments) {
        return status;
    }
    let outcome = flags::parse(arguments.into_iter().skip(1)).and_then(|invocation| match invocation {
        Invocation::Serve(config) => serve(*config),
        Invocation::Print(text) => {
            // A closed pipe is no reason to panic.
            let _ = io::Write::write_all(&mut io::stdout(), text.as_bytes());
            Ok(ExitCode::SUCCESS)
        }
    });
    outcome.unwrap_or_else(|message| {
        eprintln!("varvekv: {}", logging::escape(&message));
        ExitCode::FAILURE
    })
}

/// A new store must not be made in a backup's directory, where it would pass for the backup's data.
fn refuse_backup(dir: &Path) -> Result<(), String> {
    if backup::holds_backup(dir) && !rdb::holds_store(dir).unwrap_or(false) {
        let dir = dir.display();
        return Err(format!(
            "{dir} is a backup, not a data directory. `varvekv backup restore {dir} --dir NEW` makes one from it"
        ));
    }
    Ok(())
}

/// The error is for standard error.
fn serve(config: Config) -> Result<ExitCode, String> {
    refuse_backup(&config.dir)?;
    // Relative paths in a redis.conf start from its `dir`.
    if config.is_dir_given {
        files::create_dir(&config.dir)
            .and_then(|()| std::env::set_current_dir(&config.dir))
            .map_err(|error| format!("cannot use {} as the data directory: {error}", config.dir.display()))?;
    }
    logging::start(&config)?;
    let Some(mut process) = Process::start(&config.process)? else { return Ok(ExitCode::SUCCESS) };
    let has_logfile = !config.process.logfile.is_empty();
    let dir = config.dir.clone();
    let Err(error) = server::run(config, |stage| process.announce(stage)) else { return Ok(ExitCode::SUCCESS) };
    let error = error.with_advice(&dir);
    log::set_max_level(log::LevelFilter::Error);
    log::error!("{error}");
    process.tell_parent(&error);
    if has_logfile { Err(error) } else { Ok(ExitCode::FAILURE) }
}
