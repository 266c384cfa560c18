//! Checks a data directory, and saves what can be saved of a damaged one. The directory itself is only read.

mod remake;

use std::collections::BTreeMap;
use std::path::Path;

pub use self::remake::Saved;
use crate::keyspace::records::Record;
use crate::keyspace::salvage::{Harm, Loss, LostRange, Salvage, Victim};
use crate::keyspace::{Deadline, Key, MAX_DATABASES};
use crate::rdb::{Error, Result, Staging, Target};
use crate::store::{Findings, Inspection, Options};

pub struct Report {
    pub findings: Findings,
    pub lost_ranges: Vec<LostRange>,
    /// The damaged records that no key needs, in words.
    pub unneeded: Vec<String>,
    pub keys: u64,
    /// How many keys more the databases' own counts speak of.
    pub missing_keys: u64,
    pub harms: BTreeMap<Victim, Harm>,
    /// What is left of each value that a repair has put together again.
    pub saved: BTreeMap<Victim, Saved>,
}

/// `scratch` is a directory for a temporary file. The bytes reported to `progress` add up to twice the inspection's
/// size.
pub fn check(inspection: Inspection, scratch: &Path, progress: &dyn Fn(u64)) -> Result<Report> {
    let sorted = inspection.read_log(scratch, progress)?;
    let mut salvage = Salvage::new(sorted.findings().is_data_damaged());
    let findings = sorted.judge(progress, |verdict, values| salvage.take(&verdict, values).map(drop))?;
    Ok(Report {
        lost_ranges: salvage.describe_ranges(&findings),
        unneeded: salvage.describe_unneeded(&findings),
        missing_keys: salvage.missing_keys(),
        findings,
        keys: salvage.key_count(),
        harms: salvage.into_harms(false),
        saved: BTreeMap::new(),
    })
}

/// Makes a new store in `dir`, which holds one only if this succeeds.
pub fn repair(inspection: Inspection, dir: &Path, progress: &dyn Fn(u64)) -> Result<Report> {
    let mut staging = Staging::begin(dir, Options::default(), MAX_DATABASES)?;
    let sorted = inspection.read_log(dir, progress)?;
    let mut salvage = Salvage::new(sorted.findings().is_data_damaged());
    // Nothing expires during a repair: the server expires keys later, and sends the notifications.
    staging.keys.set_expiry_disabled(true);
    staging.keys.next_batch()?;
    staging.keys.continue_from(sorted.findings().last);
    let mut target = Target::in_batches(&mut staging.keys, Deadline(0));
    let findings = sorted.judge::<Error>(progress, |verdict, values| {
        if target.keys.is_stray_override(verdict.key)? {
            return Ok(());
        }
        let Some(entry) = salvage.take(&verdict, values)? else { return Ok(()) };
        let value = values.get(verdict.key, &entry)?;
        target.keys.put_record(verdict.key, Record { tag: entry.tag, deadline: entry.deadline, value: &value })?;
        target.count(verdict.key.len() + value.len())
    })?;
    salvage.keep_books(target.keys)?;

    let lost_ranges = salvage.describe_ranges(&findings);
    let unneeded = salvage.describe_unneeded(&findings);
    let missing_keys = salvage.missing_keys();
    let mut harms = salvage.into_harms(findings.has_unnamed_losses);
    let mut saved = BTreeMap::new();
    let mut wreck = target.keys.snapshot();
    for (victim, harm) in harms.iter_mut().filter(|(_, harm)| harm.loss != Loss::All) {
        let Victim::Key(db, name) = victim else { continue };
        let Some(left) = remake::remake(&mut wreck, &mut target, Key { db: *db, name })? else { continue };
        harm.loss = match harm.loss {
            _ if left.is_nothing => Loss::All,
            Loss::Doubt if !left.is_all() => Loss::Parts,
            loss => loss,
        };
        saved.insert(victim.clone(), left);
    }
    drop(wreck);
    Ok(Report { findings, lost_ranges, unneeded, keys: staging.commit()?, missing_keys, harms, saved })
}
