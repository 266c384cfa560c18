//! The subcommands, which work on files while no server uses them.

mod archive;
mod inspect;

use std::ffi::OsString;
use std::process::ExitCode;

#[derive(clap::Parser)]
#[command(name = "varvekv")]
enum Tool {
    #[command(flatten)]
    Inspect(inspect::Tool),
    #[command(flatten)]
    Archive(archive::Tool),
}

/// Each subcommand's name and what it does.
pub fn list() -> Vec<(String, String)> {
    let tools = <Tool as clap::CommandFactory>::command();
    let about = |tool: &clap::Command| tool.get_about().map(ToString::to_string).unwrap_or_default();
    tools.get_subcommands().map(|tool| (tool.get_name().to_owned(), about(tool))).collect()
}

/// Each subcommand as it is typed, such as `check` or `backup list`.
pub fn all_commands() -> Vec<String> {
    let mut commands = Vec::new();
    for tool in <Tool as clap::CommandFactory>::command().get_subcommands() {
        commands.push(tool.get_name().to_owned());
        commands.extend(tool.get_subcommands().map(|inner| format!("{} {}", tool.get_name(), inner.get_name())));
    }
    commands
}

/// Runs the subcommand that the first argument after the program's name names, if it names one.
pub fn run(arguments: &[OsString]) -> Option<ExitCode> {
    arguments.get(1)?.to_str().filter(|name| <Tool as clap::Subcommand>::has_subcommand(name))?;
    env_logger::Builder::new()
        .filter_module("varvekv", log::LevelFilter::Warn)
        .format_target(false)
        .format_timestamp(None)
        .init();
    let result = match <Tool as clap::Parser>::parse_from(arguments) {
        Tool::Inspect(tool) => tool.run(),
        Tool::Archive(tool) => tool.run(),
    };
    Some(result.unwrap_or_else(|error| {
        eprintln!("varvekv: {error}");
        ExitCode::FAILURE
    }))
}

type Outcome = Result<ExitCode, Box<dyn std::error::Error>>;

/// A bar on standard error that counts bytes. It is hidden unless that is a terminal.
fn progress_bar(total: u64) -> indicatif::ProgressBar {
    let style = indicatif::ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes}, {eta} left");
    indicatif::ProgressBar::new(total).with_style(style.unwrap_or_else(|_| indicatif::ProgressStyle::default_bar()))
}
