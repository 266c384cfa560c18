//! Creates a new store from Redis's RDB or append-only files, either on request or at the first start.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::aof::{self, Replay};
use super::error::{Error, Result, ensure};
use super::format::WRITER;
use super::staging::{self, Staging, holds_store};
use super::{Expired, Watch, load};
use crate::config::Config;
use crate::files::{self, IoContext};
use crate::keyspace::Keyspace;
use crate::number::format_size;

const BUFFER: usize = 256 << 10;
const LOG_INTERVAL: Duration = Duration::from_secs(2);
const AOF_ADVICE: &str = "If Redis can load these files (`redis-check-aof --fix` cuts off a torn end), run SAVE there, \
                          and import its dump.rdb with the append-only files moved out of the way";

/// The files that hold a data set, in order.
pub struct Input {
    files: Vec<PathBuf>,
    is_append_only: bool,
}

/// A reader that reports its progress in bytes.
struct Watched<'a> {
    file: File,
    done: &'a mut u64,
    total: u64,
    watch: Watch<'a>,
}

impl Read for Watched<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        *self.done += count as u64;
        (self.watch)(*self.done, self.total).map(|()| count)
    }
}

impl Input {
    /// `path` is an RDB file, an append-only file, a manifest of those, or the directory of a manifest.
    pub fn at(path: &Path) -> Result<Input> {
        if path.is_dir() {
            return match &names_ending(path, ".manifest")?[..] {
                [manifest] => Input::at(&path.join(manifest)),
                _ => Err(Error::Refused("it should hold exactly one manifest of append-only files".into())
                    .at(path.display())),
            };
        }
        let is = |extension: &str| path.extension().is_some_and(|own| own == extension);
        let files = if is("manifest") { aof::files_of(path)? } else { vec![path.to_owned()] };
        Ok(Input { files, is_append_only: is("manifest") || is("aof") })
    }

    /// Builds the store, and returns the numbers of its keys and of those that had expired. `watch` gets the progress
    /// in bytes.
    pub fn import(&self, config: &Config, replay: &mut dyn Replay, watch: Watch) -> Result<(u64, u64)> {
        let sizes = self.files.iter().map(|path| Ok(path.metadata().context("read", path)?.len()));
        let total = sizes.sum::<io::Result<u64>>()?;
        let mut done = 0;
        let mut expired = 0;
        let mut staging = Staging::begin(&config.dir, config.store_options(), config.databases)?;
        staging.keys.set_expiry_disabled(true);
        staging.keys.order_limits = config.order_limits;
        for path in &self.files {
            let file = File::open(path).context("read", path)?;
            let mut input = BufReader::with_capacity(BUFFER, Watched { file, done: &mut done, total, watch });
            expired += self.read(&mut input, &mut staging.keys, replay).map_err(|error| error.at(path.display()))?;
        }
        Ok((staging.commit()?, expired))
    }

    fn read(&self, input: &mut dyn BufRead, keys: &mut Keyspace, replay: &mut dyn Replay) -> Result<u64> {
        let mut offset = 0;
        let mut expired_keys = 0;
        if !self.is_append_only || input.fill_buf()?.starts_with(b"R") {
            let mut counted = input.take(u64::MAX);
            let expired = if self.is_append_only { Expired::Keep } else { Expired::Drop };
            expired_keys = load(&mut counted, keys, expired)?.expired_keys;
            offset = u64::MAX - counted.limit();
        }
        let rest = match self.is_append_only {
            true => aof::replay(input, &mut offset, keys, replay),
            // As in Redis, anything else after the checksum is ignored.
            false => ensure(!input.fill_buf()?.starts_with(b"*"), "commands follow its end; name it *.aof to run them"),
        };
        rest.map(|()| expired_keys).map_err(|error| error.at(format_args!("at offset {offset}")))
    }

    /// An error of [`Input::import`], with what to do about it.
    pub fn explain(&self, error: &Error) -> String {
        let advice = if self.is_append_only { format!(". {AOF_ADVICE}") } else { String::new() };
        format!("nothing was imported: {error}{advice}")
    }
}

fn names_ending(dir: &Path, suffix: &str) -> io::Result<Vec<String>> {
    Ok(files::names_in(dir)?.into_iter().filter(|name| name.ends_with(suffix)).collect())
}

/// What Redis would load from `dir`. Its append-only file counts as on, unless the settings say otherwise and there is
/// a dump.
fn find(dir: &Path, config: &Config) -> Result<Option<PathBuf>> {
    let names = &config.archive;
    let [several, single, dump] =
        [&names.appenddirname, &names.appendfilename, &names.dbfilename].map(|name| dir.join(name));
    let manifest = several.join(format!("{}.manifest", names.appendfilename));
    if config.is_append_only_off() && dump.exists() {
        return Ok(Some(dump));
    } else if manifest.exists() {
        return Ok(Some(manifest));
    } else if single.exists() {
        return Ok(Some(single));
    } else if !files::names_in(&several)?.is_empty() {
        return Ok(Some(several));
    }
    for name in files::names_in(dir)? {
        let path = dir.join(&name);
        let has_manifest = || names_ending(&path, ".aof.manifest").is_ok_and(|found| !found.is_empty());
        if name.ends_with(".aof") || has_manifest() {
            let setting = if path.is_dir() { "appenddirname" } else { "appendfilename" };
            let advice = format!("it looks like Redis's append-only data. Name it with --{setting}, or move it away");
            return Err(Error::Refused(advice).at(path.display()));
        }
    }
    Ok(dump.exists().then_some(dump))
}

fn is_own_export(path: &Path) -> bool {
    let mut start = [0; 32];
    let read = File::open(path).and_then(|mut file| file.read_exact(&mut start));
    read.is_ok() && memchr::memmem::find(&start, WRITER.as_bytes()).is_some()
}

/// Redis keeps its files in the working directory unless `dir` is set, and this server does not look there.
fn point_out_files_beside(config: &Config) {
    let Some(dir) = config.redis_dir() else { return };
    let names = &config.archive;
    let paths = [&names.dbfilename, &names.appenddirname, &names.appendfilename].map(|name| dir.join(name));
    if let Some(path) = paths.iter().find(|path| path.exists()) {
        log::warn!(
            "{} is not imported, because dir is not set and the data is in {}. To import it, start with `--dir .`",
            path.display(),
            config.dir.display()
        );
    }
}

/// Imports the Redis files found in a data directory that has no store yet.
pub fn adopt(config: &Config, replay: &mut dyn Replay) -> std::result::Result<(), String> {
    if staging::clear_leftovers(&config.dir).map_err(|error| error.to_string())? {
        log::warn!("Deleted what an import, a restore or a full sync that was cut short had left");
    }
    point_out_files_beside(config);
    if holds_store(&config.dir).map_err(|error| error.to_string())? {
        if let Some(path) = find(&config.dir, config).ok().flatten().filter(|path| !is_own_export(path)) {
            let advice = "To import it, put it in a new directory; if it has been imported, it can be deleted";
            log::warn!("{} is not read, because the directory already holds a store. {advice}", path.display());
        }
        return Ok(());
    }
    let Some(path) = find(&config.dir, config).map_err(|error| error.to_string())? else { return Ok(()) };
    let dump = config.dir.join(&config.archive.dbfilename);
    let input = Input::at(&path).map_err(|error| format!("{error}. {AOF_ADVICE}"))?;
    let input = Input { is_append_only: path != dump, ..input };
    if input.is_append_only && dump.exists() {
        let advice = "To import it instead, start on a new directory with `appendonly no`";
        log::warn!(
            "{} is passed over, because append-only data is beside it and may be newer. {advice}",
            dump.display()
        );
    } else if input.is_append_only && config.is_append_only_off() {
        log::warn!("appendonly is no, but there is no {}, so the append-only data is imported", dump.display());
    }
    log::info!("Importing {}", path.display());
    let began = Instant::now();
    let mut logged = Instant::now();
    let imported = input.import(config, replay, &mut |done, total| {
        if logged.elapsed() > LOG_INTERVAL {
            logged = Instant::now();
            log::info!("Importing: {}% of {}", done * 100 / total.max(1), format_size(total));
        }
        Ok(())
    });
    let (keys, expired) = imported.map_err(|error| input.explain(&error))?;
    let seconds = began.elapsed().as_secs_f64();
    log::info!("Imported {keys} keys in {seconds:.1} s, and left out {expired} that had expired");
    Ok(())
}
