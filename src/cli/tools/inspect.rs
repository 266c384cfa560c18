//! `check` and `repair`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::{Outcome, progress_bar};
use crate::backup::holds_backup;
use crate::keyspace::salvage::{Loss, Victim};
use crate::rdb::{self, holds_store};
use crate::repair::{self, Report, Saved};
use crate::store::Inspection;

#[derive(clap::Subcommand)]
pub enum Tool {
    /// Reads all of a data directory, and exits with 1 if any of it is damaged
    Check {
        /// The data directory. No server may be using it, and it is not changed
        dir: PathBuf,
        /// Where to sort the keys, which takes their size and 40 bytes for each record [default: TMPDIR]
        #[arg(long, value_name = "DIR")]
        scratch: Option<PathBuf>,
    },
    /// Saves what can be read of a data directory into a new one, and lists what was lost
    Repair {
        /// The damaged directory. No server may be using it, and it is not changed
        dir: PathBuf,
        /// The new directory [default: DIR.repaired]
        into: Option<PathBuf>,
    },
}

impl Tool {
    pub fn run(self) -> Outcome {
        match self {
            Tool::Check { dir, scratch } => check(&dir, &scratch.unwrap_or_else(std::env::temp_dir)),
            Tool::Repair { dir, into: Some(into) } => repair(&dir, &into),
            Tool::Repair { dir, into: None } => {
                let mut into =
                    dir.canonicalize().map_err(|error| format!("{}: {error}", dir.display()))?.into_os_string();
                into.push(".repaired");
                repair(&dir, Path::new(&into))
            }
        }
    }
}

fn inspect(
    dir: &Path,
    work: impl FnOnce(Inspection, &dyn Fn(u64)) -> rdb::Result<Report>,
) -> Result<Report, Box<dyn std::error::Error>> {
    if !holds_store(dir)? {
        let advice = if holds_backup(dir) { ". It is a backup, which `varvekv backup verify` checks" } else { "" };
        return Err(format!("{} holds no store{advice}", dir.display()).into());
    }
    let inspection = Inspection::open(dir)?;
    let bar = progress_bar(2 * inspection.size());
    let unshown = std::cell::Cell::new(0);
    let report = work(inspection, &|bytes| {
        unshown.update(|unshown| unshown + bytes);
        if unshown.get() >= 1 << 20 {
            bar.inc(unshown.take());
        }
    });
    bar.finish_and_clear();
    Ok(report?)
}

fn check(dir: &Path, scratch: &Path) -> Outcome {
    let report = inspect(dir, |inspection, progress| repair::check(inspection, scratch, progress))?;
    let mut out = io::stdout().lock();
    let findings = &report.findings;
    let dir = dir.display();
    list(&mut out, &report)?;
    if findings.is_sound() {
        writeln!(out, "{dir} is sound: {} keys, in {} records", report.keys, findings.records)?;
        return Ok(ExitCode::SUCCESS);
    } else if !findings.is_data_damaged() && findings.manifest_fault.is_some() {
        writeln!(
            out,
            "No data is lost. The next start restores the MANIFEST from its copy in {dir}/index, so keep that."
        )?;
    } else if !findings.is_data_damaged() {
        writeln!(
            out,
            "Only the index is damaged, and no data is lost. Delete {dir}/index, and the next start builds it."
        )?;
    } else if report.harms.is_empty() && report.lost_ranges.is_empty() && !findings.has_unnamed_losses {
        writeln!(out, "{dir} is damaged, but no key has lost anything. `varvekv repair` makes a sound copy of it.")?;
    } else {
        writeln!(out, "{dir} is damaged. `varvekv repair` saves what is left of it into a new directory.")?;
    }
    Ok(ExitCode::FAILURE)
}

fn repair(dir: &Path, into: &Path) -> Outcome {
    let report = inspect(dir, |inspection, progress| repair::repair(inspection, into, progress))?;
    let mut out = io::stdout().lock();
    list(&mut out, &report)?;
    let count = |loss| report.harms.values().filter(|harm| harm.loss == loss).count();
    let [lost, older, partial] = [Loss::All, Loss::Newest, Loss::Parts].map(count);
    // Keys that cannot be named are missed by their databases' counts.
    let has_unnamed = report.findings.has_unnamed_losses || !report.lost_ranges.is_empty();
    let emptied = report.saved.values().filter(|saved| saved.is_nothing).count();
    let lost = match has_unnamed {
        true => format!("at least {}", lost.max(report.missing_keys as usize + emptied)),
        false => lost.to_string(),
    };
    let keys = report.keys;
    let into = into.display();
    writeln!(out, "Saved {keys} keys into {into}: {lost} lost, {older} rolled back, {partial} incomplete.")?;
    Ok(ExitCode::SUCCESS)
}

fn list(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let findings = &report.findings;
    findings.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))?;
    findings
        .manifest_fault
        .iter()
        .chain(&findings.log_damage)
        .try_for_each(|damage| writeln!(out, "damage: {damage}"))?;
    report
        .unneeded
        .iter()
        .try_for_each(|what| writeln!(out, "harmless: a record that is no longer needed, of {what}"))?;
    findings.index_faults.iter().try_for_each(|fault| writeln!(out, "index: {fault}"))?;
    if findings.unlisted_index_faults > 0 {
        writeln!(out, "index: and {} more faults", findings.unlisted_index_faults)?;
    }
    for (victim, harm) in &report.harms {
        let what = match harm.loss {
            Loss::Doubt if matches!(victim, Victim::Database(_)) => "note",
            Loss::Doubt => continue,
            Loss::Parts => "incomplete",
            Loss::Newest => "rolled back",
            Loss::All => "lost",
        };
        match victim {
            Victim::Key(db, name) => write!(out, "{what}: database {} key \"{}\"", db.0, name.escape_ascii())?,
            Victim::Library(name) => write!(out, "{what}: function library \"{}\"", name.escape_ascii())?,
            Victim::Database(db) => write!(out, "{what}: a SWAPDB of database {} may be undone", db.0)?,
        }
        match report.saved.get(victim).filter(|_| harm.loss != Loss::All) {
            Some(Saved { elements: Some((left, all)), lost_groups: 0, .. }) => {
                write!(out, ", {left} of {all} elements")?
            }
            Some(Saved { elements: Some((left, all)), lost_groups, .. }) => {
                write!(out, ", {left} of {all} elements, {lost_groups} consumer groups lost")?;
            }
            Some(_) if harm.loss == Loss::Parts => write!(out, ", with zeros or older bytes in the gaps")?,
            _ => {}
        }
        harm.place.iter().try_for_each(|place| write!(out, " ({place})"))?;
        writeln!(out)?;
    }
    for range in &report.lost_ranges {
        writeln!(out, "lost: the keys that {} had {}", range.path.display(), range.description)?;
    }
    if findings.has_unnamed_losses {
        writeln!(
            out,
            "unknown: records may be gone, and nothing says which keys they had. Those keys may be missing, may hold an \
             older value, or may be back after a deletion."
        )?;
    }
    Ok(())
}
