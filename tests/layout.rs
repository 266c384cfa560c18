//! Keeps the layers of docs/architecture.md: what each folder of the source may not mention.

use std::fs;
use std::path::{Path, PathBuf};

const ABOVE_STORE: &[&str] = &["crate::keyspace", "crate::state", "crate::command", "crate::server"];

/// A folder, and the words that no file in it may have outside its tests.
const RULES: &[(&str, &[&str])] = &[
    ("store", ABOVE_STORE),
    ("keyspace", &["crate::state", "crate::command", "crate::server"]),
    ("replication", &["crate::state", "crate::command", "crate::server"]),
    ("state", &["crate::command", "crate::server"]),
    ("command", &["crate::server", ".engine()"]),
    ("command/admin", &["families"]),
    ("command/data", &["families", "admin::", "crate::state", "cx.state", "cx.network"]),
    ("command/dispatch", &["families", "admin::", "data::"]),
];

fn sources(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { sources(&path) } else { vec![path] }).collect()
}

#[test]
fn imports_point_one_way() {
    for (folder, forbidden) in RULES {
        let files = sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(folder));
        assert!(!files.is_empty(), "{folder}");
        for file in files {
            let text = fs::read_to_string(&file).unwrap();
            let code = text.split("\nmod tests {").next().unwrap();
            for word in *forbidden {
                assert!(!code.contains(word), "{} has `{word}`", file.display());
            }
        }
    }
}
