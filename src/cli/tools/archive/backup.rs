//! `backup take`, `list`, `verify`, `merge`, `restore` and `get`.

use std::ffi::OsString;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use super::{Outcome, Store, counting_bar, open_stopped, progress_bar, report, show, showing};
use crate::backup::{self, Backup, Point};
use crate::keyspace::{self, Db, Key, MAX_DATABASES};
use crate::rdb::{Value, payload, quoted};

#[derive(clap::Subcommand)]
pub enum Tool {
    /// Adds a point from the data directory of a server that is stopped
    Take {
        /// The backup's directory
        backup: PathBuf,
        #[command(flatten)]
        store: Store,
    },
    /// Lists the points that can be restored
    List {
        /// The backup's directory
        backup: PathBuf,
    },
    /// Reads everything, and checks every point
    Verify {
        /// The backup's directory
        backup: PathBuf,
    },
    /// Makes a point the new main table, and gives up the points before it
    Merge {
        #[command(flatten)]
        at: At,
        /// Does not ask first, as it does on a terminal
        #[arg(long, short)]
        yes: bool,
    },
    /// Makes a new data directory from a point
    Restore {
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        store: Store,
    },
    /// Prints one key, without reading the whole backup
    Get(Get),
}

#[derive(clap::Args)]
pub struct At {
    /// The backup's directory
    backup: PathBuf,
    /// The number of the point [default: the newest]
    #[arg(long)]
    point: Option<u64>,
}

#[derive(clap::Args)]
pub struct Get {
    #[command(flatten)]
    at: At,
    /// The key's name
    key: OsString,
    /// The key's database
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..MAX_DATABASES as i64))]
    db: u16,
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// For reading
    Text,
    /// SELECT and RESTORE, for redis-cli --pipe
    Resp,
    /// Only the payload that RESTORE takes
    Dump,
}

impl Tool {
    pub fn run(self) -> Outcome {
        match self {
            Tool::List { backup } => list(&Backup::open(&backup)?),
            Tool::Verify { backup } => {
                let backup = Backup::open(&backup)?;
                showing(progress_bar(0), |watch| backup.verify(watch))?;
                let points = count_points(backup.points().count(), "");
                report(format_args!("The backup is whole: {points}, {} bytes", backup.size()))
            }
            Tool::Take { backup, store } => {
                let config = store.config()?;
                let mut keys = open_stopped(&config, "BACKUP")?;
                let mut snapshot = keys.snapshot();
                let Point { number, keys, table, .. } = showing(counting_bar(), |watch| {
                    backup::take_naming_damage(&mut snapshot, &config.dir, &backup, watch)
                })?;
                report(format_args!("Added point {number} to {}: {keys} keys, {} bytes", backup.display(), table.size))
            }
            Tool::Merge { at, yes } => merge(&at, !yes && io::stdin().is_terminal() && io::stderr().is_terminal()),
            Tool::Restore { at, store } => {
                let backup = Backup::open(&at.backup)?;
                let config = store.config()?;
                let restore =
                    |watch: crate::rdb::Watch| backup.restore(at.point, &config.dir, config.store_options(), watch);
                let Point { number, keys, .. } = showing(counting_bar(), restore)?;
                report(format_args!("Restored point {number} into {}: {keys} keys", config.dir.display()))
            }
            Tool::Get(get) => get.run(),
        }
    }
}

fn merge(at: &At, must_ask: bool) -> Outcome {
    let points: Vec<Point> = Backup::open(&at.backup)?.points().map(|(point, _)| *point).collect();
    // A point that is added while the question is open is not merged.
    let number = at.point.or(points.last().map(|point| point.number));
    let earlier = &points[..points.iter().position(|point| Some(point.number) == number).unwrap_or(0)];
    let named = |point: &Point| format!("point {} of {}", point.number, show::date(point.time));
    let lost = match earlier {
        [] => String::new(),
        [only] => format!(": {}", named(only)),
        [first, .., last] => format!(": from {} to {}", named(first), named(last)),
    };
    if must_ask && !earlier.is_empty() {
        eprint!("This gives up {} for good{lost}. Go on? [y/N] ", count_points(earlier.len(), "earlier "));
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !["y", "yes"].iter().any(|yes| answer.trim().eq_ignore_ascii_case(yes)) {
            return Err("nothing was merged. With --point N, the points from N on stay".into());
        }
    }
    let (point, given_up) = showing(counting_bar(), |watch| backup::merge(&at.backup, number, watch))?;
    let given_up = count_points(given_up, "earlier ");
    report(format_args!("Point {} is the main table; {given_up} given up{lost}", point.number))
}

fn count_points(count: usize, kind: &str) -> String {
    format!("{count} {kind}point{}", if count == 1 { "" } else { "s" })
}

fn list(backup: &Backup) -> Outcome {
    let mut lines = format!("{:>6}  {:20}  {:>12}  {:>14}  file", "point", "taken", "keys", "bytes");
    for (Point { number, time, keys, table, .. }, file) in backup.points() {
        lines += &format!("\n{number:>6}  {:20}  {keys:>12}  {:>14}  {file}", show::date(*time), table.size);
    }
    report(format_args!("{lines}"))
}

/// Takes bytes only to count them.
struct Counter(usize);

impl Write for Counter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Get {
    fn run(self) -> Outcome {
        let backup = Backup::open(&self.at.backup)?;
        let key = Key { db: Db(self.db), name: self.key.as_bytes() };
        let missing = || format!("at that point, database {} had no key {}", self.db, quoted(key.name));
        let mut recovered = backup.get(self.at.point, key)?.ok_or_else(missing)?;
        let found = recovered.found;
        let keys = recovered.keys();
        let value = Value::open(keys, key, found)?.ok_or(keyspace::Error::Malformed)?;
        let output = &mut BufWriter::new(io::stdout().lock());
        match self.format {
            Format::Text => show::value(keys, &found, &value, output)?,
            Format::Dump => payload::dump(keys, &value, true, output)?,
            Format::Resp => {
                let mut deadline = if found.deadline().is_set() { found.deadline().0 } else { 0 };
                if found.deadline() <= keys.now() {
                    eprintln!("The key's deadline has passed, so it is left out: RESTORE would drop the key");
                    deadline = 0;
                }
                let mut len = Counter(0);
                payload::dump(keys, &value, true, &mut len)?;
                let bulk = |bytes: &[u8]| [format!("${}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat();
                let [db, deadline] = [self.db.into(), deadline].map(|number| bulk(number.to_string().as_bytes()));
                let start: [&[u8]; 5] =
                    [b"*2\r\n$6\r\nSELECT\r\n", &db, b"*5\r\n$7\r\nRESTORE\r\n", &bulk(key.name), &deadline];
                output.write_all(&start.concat())?;
                write!(output, "${}\r\n", len.0)?;
                payload::dump(keys, &value, true, output)?;
                output.write_all(b"\r\n$6\r\nABSTTL\r\n")?;
            }
        }
        output.flush()?;
        eprintln!("Read {} of the backup's {} bytes", backup.bytes_read(), backup.size());
        Ok(ExitCode::SUCCESS)
    }
}
