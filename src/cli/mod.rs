//! The command line.

mod flags;
mod tools;

use std::process::ExitCode;

use self::flags::Invocation;
use crate::config::Config;
use crate::server;

pub fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    if let Some(status) = tools::run(&arguments) {
        return status;
    }
    match flags::parse(arguments.into_iter().skip(1)) {
        Ok(Invocation::Serve(config)) => serve(*config),
        Ok(Invocation::Print(text)) => {
            // A closed pipe is no reason to panic.
            let _ = std::io::Write::write_all(&mut std::io::stdout(), text.as_bytes());
            ExitCode::SUCCESS
        }
        Err(message) => {
            eprintln!("varvekv: {message}\nSee `varvekv --help`.");
            ExitCode::FAILURE
        }
    }
}

fn serve(config: Config) -> ExitCode {
    let mut logger = env_logger::Builder::new();
    logger.filter_module("varvekv", log::LevelFilter::Debug).format_target(false).format_timestamp_millis().init();
    log::set_max_level(config.log_filter());
    match server::run(config) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::set_max_level(log::LevelFilter::Error);
            log::error!("{error}");
            ExitCode::FAILURE
        }
    }
}
