//! Writes `docs/commands.md` from the tables of commands and settings, and fails if the file is out of date.

use std::fmt::Write;

use super::Command;
use super::families::registry;
use super::registry::ABSENT;
use crate::config;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/commands.md");
/// The text above this line of the file is written by hand.
const MARKER: &str = "<!-- The rest is generated: UPDATE_DOCS=1 cargo test reference -->\n";

fn title(name: &str) -> String {
    name.to_ascii_uppercase().replace('|', " ")
}

fn cell(text: &str) -> String {
    text.replace('|', "\\|")
}

fn generate() -> Result<String, std::fmt::Error> {
    let mut out = String::from("\n## Differences in single commands\n\n| command | difference |\n|---|---|\n");
    for command in registry().all().filter(|command| !command.difference.is_empty()) {
        writeln!(out, "| `{}` | {} |", title(command.name), cell(command.difference))?;
    }
    let missing: Vec<_> = ABSENT.split(' ').map(|name| format!("`{}`", title(name))).collect();
    writeln!(out, "\n## Missing commands\n\nThese answer with an error: {}.", missing.join(", "))?;
    out.push_str("\n## Settings\n\nEach is a flag, such as `--port 7000`, and a name for `CONFIG GET`.\n\n");
    out.push_str("| setting | default | `CONFIG SET` | meaning |\n|---|---|---|---|\n");
    for (setting, help) in config::settings().filter_map(|setting| Some((setting, setting.help()?))) {
        let default = match setting.names[0] {
            "io-threads" => "half of the cores, from 1 to 8".to_owned(),
            _ => format!("`{:?}`", setting.get(&config::Config::default())),
        };
        let default = if setting.is_directive() { "" } else { &default };
        let is_mutable = setting.is_mutable;
        writeln!(
            out,
            "| `{}` | {default} | {} | {} |",
            setting.names[0],
            if is_mutable { "yes" } else { "no" },
            cell(help)
        )?;
    }
    out.push_str(
        "\n[configuration.md](configuration.md) says what becomes of Redis's other settings.\n\n## All commands\n",
    );
    let mut family = "";
    let has_row = |command: &&Command| match command.name.split('|').next() {
        Some("cluster") => command.name == "cluster",
        _ => command.subcommands.is_empty() || command.arity == -1,
    };
    for command in registry().all().filter(has_row) {
        if std::mem::replace(&mut family, command.family) != family {
            writeln!(out, "\n### {family}\n\n| command | what it does |\n|---|---|")?;
        }
        writeln!(
            out,
            "| `{}` | {} |",
            cell(format!("{} {}", title(command.name), command.syntax).trim_end()),
            cell(command.summary)
        )?;
    }
    Ok(out)
}

#[test]
fn the_reference_is_up_to_date() {
    let current = std::fs::read_to_string(PATH).unwrap();
    let wanted = [current.split_once(MARKER).unwrap().0, MARKER, &generate().unwrap()].concat();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(PATH, &wanted).unwrap();
    }
    assert!(std::fs::read_to_string(PATH).unwrap() == wanted, "run: UPDATE_DOCS=1 cargo test reference");
}

#[test]
fn nothing_that_is_listed_as_missing_exists() {
    for name in ABSENT.split(' ') {
        assert!(registry().by_full_name(name.as_bytes()).is_none(), "{name}");
    }
}
