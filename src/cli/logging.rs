//! The server's log.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use log::{Level, LevelFilter};

use crate::config::Config;
use crate::sys;

/// A file that is opened again when its name has come to mean another, so that rotating it needs no signal.
struct LogFile {
    path: PathBuf,
    file: File,
}

impl LogFile {
    fn open(path: PathBuf) -> io::Result<LogFile> {
        Ok(LogFile { file: File::options().append(true).create(true).mode(0o640).open(&path)?, path })
    }

    fn is_current(&self) -> bool {
        let identity = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|file| (file.dev(), file.ino()));
        identity(self.path.metadata()) == identity(self.file.metadata())
    }
}

impl Write for LogFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // If the new file cannot be opened, the old one is better than none.
        if !self.is_current()
            && let Ok(new) = LogFile::open(self.path.clone())
        {
            *self = new;
        }
        self.file.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Keeps a message on one line, and away from the terminal's controls.
pub fn escape(message: &str) -> String {
    let mut escaped = String::with_capacity(message.len());
    for c in message.chars() {
        match c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') {
            true => escaped.extend(c.escape_default()),
            false => escaped.push(c),
        }
    }
    escaped
}

pub fn start(config: &Config) -> Result<(), String> {
    let process = &config.process;
    let mut logger = env_logger::Builder::new();
    if !process.logfile.is_empty() {
        let path = std::path::absolute(&process.logfile).unwrap_or_else(|_| process.logfile.clone().into());
        let file = LogFile::open(path.clone());
        let file = file.map_err(|error| format!("cannot open the logfile {}: {error}", path.display()))?;
        logger.target(env_logger::Target::Pipe(Box::new(file)));
    }
    let has_syslog = process.syslog;
    if has_syslog {
        sys::open_syslog(&process.syslog_ident, process.syslog_facility());
    }
    logger.filter_module("varvekv", LevelFilter::Debug).format(move |out, record| {
        let message = escape(&record.args().to_string());
        if has_syslog {
            sys::syslog(priority(record.level()), &message);
        }
        writeln!(out, "[{} {:5}] {message}", out.timestamp_millis(), record.level())
    });
    logger.init();
    log::set_max_level(config.log_filter());

    if has_syslog || !process.logfile.is_empty() {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            log::error!("{panic}");
            print(panic);
        }));
    }
    Ok(())
}

fn priority(level: Level) -> libc::c_int {
    match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_NOTICE,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    }
}
