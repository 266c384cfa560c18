//! The settings about RDB files and backups. No client can change a path, and so none can choose where files go.

use std::path::PathBuf;

use super::Config;
use super::settings::{Setting, setting};
use super::values::{Parsed, path};

/// The names that are reserved for the store in the data directory.
const RESERVED: [&str; 7] = [".", "..", "LOCK", "log", "index", "tables", "varvekv-incoming"];

#[derive(Clone, Debug)]
pub struct ArchiveConfig {
    pub dbfilename: String,
    pub appendfilename: String,
    pub appenddirname: String,
    /// The backup directory. Empty if there is none.
    pub backup_dir: PathBuf,
    pub compresses: bool,
}

impl Default for ArchiveConfig {
    fn default() -> ArchiveConfig {
        ArchiveConfig {
            dbfilename: "dump.rdb".into(),
            appendfilename: "appendonly.aof".into(),
            appenddirname: "appendonlydir".into(),
            backup_dir: PathBuf::new(),
            compresses: true,
        }
    }
}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    field!("dbfilename", archive.dbfilename, file_name,
        "the RDB file in the data directory that SAVE writes, and that a first start imports").fixed(),
    field!("appendfilename", archive.appendfilename, file_name,
        "the name of Redis's append-only file, which a first start imports").fixed(),
    field!("appenddirname", archive.appenddirname, file_name,
        "the directory of Redis 7's append-only files, which a first start imports").fixed(),
    setting(&["backup-dir"], "the directory that BACKUP writes into",
        |config| config.archive.backup_dir.display().to_string(), set_backup_dir).fixed().hidden(),
    switch!("rdbcompression", archive.compresses, "whether RDB files and DUMP compress strings"),
];

/// A relative path is resolved against the directory that the server was started in, so that backups do not land in the
/// data directory.
fn set_backup_dir(config: &mut Config, text: &str) -> Parsed<()> {
    config.archive.backup_dir = std::path::absolute(path(text)?).unwrap_or_else(|_| text.into());
    Ok(())
}

fn file_name(text: &str) -> Parsed<String> {
    match text {
        _ if text.is_empty() || text.contains(['/', '\0']) => Err("a file's name is needed, not a path".into()),
        _ if RESERVED.contains(&text) => Err("the store uses that name".into()),
        _ => Ok(text.into()),
    }
}
