//! `import`, `export` and `backup`.

mod backup;
mod show;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressStyle};

use super::{Outcome, progress_bar};
use crate::config::{self, Config};
use crate::files::{AtomicFile, IoContext};
use crate::keyspace::{self, Keyspace, MAX_DATABASES};
use crate::rdb::{Export, Input, holds_store};
use crate::server::Replayer;
use crate::{store, sys};

#[derive(clap::Subcommand)]
pub enum Tool {
    /// Makes a new data directory from Redis's RDB file or append-only files
    Import {
        /// An RDB file (- for standard input), an append-only file (*.aof), or Redis 7's appendonlydir
        source: PathBuf,
        #[command(flatten)]
        store: Store,
    },
    /// Writes a data directory as an RDB file, which Redis can load
    Export {
        /// The RDB file to write, or - for standard output
        file: PathBuf,
        #[command(flatten)]
        store: Store,
    },
    /// Takes, lists, verifies, merges and restores backups
    #[command(subcommand)]
    Backup(backup::Tool),
}

#[derive(clap::Args)]
pub struct Store {
    /// The data directory
    #[arg(long, default_value_os_t = Config::default().dir)]
    dir: PathBuf,
    /// The RAM budget, as the server takes it
    #[arg(long, value_name = "SIZE")]
    maxmemory: Option<String>,
}

impl Store {
    fn config(self) -> Result<Config, String> {
        crate::cli::refuse_backup(&self.dir)?;
        sys::keep_memory_tight();
        let mut config = Config::default();
        config.dir = self.dir;
        config.databases = MAX_DATABASES;
        if let (Some(size), Some(setting)) = (self.maxmemory, config::find("maxmemory")) {
            setting
                .set(&mut config, &[size.clone().into()])
                .map_err(|expected| format!("--maxmemory {size:?}: {expected}"))?;
        }
        Ok(config)
    }
}

impl Tool {
    pub fn run(self) -> Outcome {
        sys::ignore_signal(libc::SIGXFSZ);
        match self {
            Tool::Import { source, store } => import(&source, &store.config()?),
            Tool::Export { file, store } => export(&file, &store.config()?),
            Tool::Backup(tool) => tool.run(),
        }
    }
}

/// A bar that counts keys or records.
fn counting_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left");
    progress_bar(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Runs `work` with a watcher that moves the bar.
fn showing<T>(bar: ProgressBar, work: impl FnOnce(crate::rdb::Watch) -> T) -> T {
    let mut shown = 0;
    let result = work(&mut |done, total| {
        if done - shown > total / 1000 {
            shown = done;
            bar.set_length(total);
            bar.set_position(done);
        }
        Ok(())
    });
    bar.finish_and_clear();
    result
}

/// Prints a tool's last word.
fn report(line: std::fmt::Arguments) -> Outcome {
    writeln!(io::stdout(), "{line}")?;
    Ok(ExitCode::SUCCESS)
}

fn import(source: &Path, config: &Config) -> Outcome {
    let input = Input::at(if source == Path::new("-") { Path::new("/dev/stdin") } else { source })?;
    let imported = showing(progress_bar(0), |watch| input.import(config, &mut Replayer::default(), watch));
    let (keys, expired) = imported.map_err(|error| input.explain(&error))?;
    report(format_args!("Imported {keys} keys into {}, and left out {expired} that had expired", config.dir.display()))
}

/// Opens the store of a server that is stopped. `command` is what to send to one that is running.
fn open_stopped(config: &Config, command: &str) -> Result<Keyspace, Box<dyn std::error::Error>> {
    if !holds_store(&config.dir)? {
        return Err(format!("{} holds no store. Name the data directory with --dir", config.dir.display()).into());
    }
    match Keyspace::open(&config.dir, config.store_options(), config.databases) {
        Err(error @ keyspace::Error::Store(store::Error::Locked(_))) => {
            Err(format!("{error}; if a server is running on it, send it {command}").into())
        }
        keys => Ok(keys?),
    }
}

fn export(file: &Path, config: &Config) -> Outcome {
    if file.is_dir() {
        let dir = file.display();
        return Err(
            format!("{dir} is a directory. To export the data in it, run `varvekv export FILE --dir {dir}`").into()
        );
    }
    let mut keys = open_stopped(config, "SAVE or BGSAVE")?;
    let mut snapshot = keys.snapshot();
    let export = Export { compresses: true, ..Export::default() };
    let mut write =
        |output: &mut dyn Write| showing(counting_bar(), |watch| export.write(&mut snapshot, output, watch));
    if file == Path::new("-") {
        return Ok(write(&mut io::stdout().lock()).map(|_| ExitCode::SUCCESS)?);
    } else if file.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        // A pipe or a device is written to, never replaced.
        write(&mut std::fs::OpenOptions::new().write(true).open(file).context("open", file)?)?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut draft = AtomicFile::create(file)?;
    let version = write(&mut draft)?;
    let bytes = draft.commit()?;
    report(format_args!(
        "Exported {} keys to {}: {bytes} bytes, RDB version {version}",
        keys.key_count(),
        file.display()
    ))
}
