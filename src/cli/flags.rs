//! Flags as redis-server takes them: `--name`, then the words of its value.

use std::ffi::OsString;
use std::fmt::Write;

use crate::config::{self, Config};

pub enum Invocation {
    Serve(Box<Config>),
    Print(String),
}

pub fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Invocation, String> {
    let text = |argument: OsString| argument.into_string().map_err(|raw| format!("{raw:?} is not valid UTF-8"));
    let mut arguments = arguments.map(text).collect::<Result<Vec<_>, _>>()?.into_iter().peekable();
    let mut config = Config::default();
    while let Some(flag) = arguments.next() {
        let name = match flag.as_str() {
            "-h" | "--help" => return Ok(Invocation::Print(help())),
            "-v" | "--version" => return Ok(Invocation::Print(format!("varvekv {}\n", env!("CARGO_PKG_VERSION")))),
            _ => flag.strip_prefix("--").ok_or_else(|| format!("expected a flag such as --port, but got {flag:?}"))?,
        };
        let (name, attached) =
            name.split_once('=').map_or((name, None), |(name, value)| (name, Some(value.to_owned())));
        let setting = config::find(name).ok_or_else(|| format!("there is no setting named {name:?}"))?;
        let words =
            attached.into_iter().chain(std::iter::from_fn(|| arguments.next_if(|next| !next.starts_with("--"))));
        let value = words.collect::<Vec<_>>().join(" ");
        setting.set(&mut config, &value).map_err(|expected| format!("--{name} {value:?}: {expected}"))?;
    }
    Ok(Invocation::Serve(Box::new(config)))
}

fn help() -> String {
    let mut text = "A disk-backed server that speaks the Redis protocol.\n\n\
                    Usage: varvekv [--name value ...]\n       varvekv --help | --version\n\n"
        .to_owned();
    for setting in config::settings() {
        if let Some(help) = setting.help() {
            let _ = writeln!(
                text,
                "  --{} (default: {:?})\n        {help}",
                setting.names[0],
                setting.get(&Config::default())
            );
        }
    }
    text + "\nSizes take the units k, kb, m, mb, g, gb, t and tb. --appendonly, --save and the settings that tune\n\
            Redis's in-memory encodings are accepted and have no effect: data is always durable.\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    fn config(arguments: &[&str]) -> Result<Config, String> {
        match parse(arguments.iter().map(OsString::from))? {
            Invocation::Serve(config) => Ok(*config),
            Invocation::Print(text) => Err(text),
        }
    }

    #[test]
    fn takes_flags_as_redis_server_does() {
        let arguments =
            ["--PORT", "7000", "--save", "", "--bind", "127.0.0.1", "-::1", "--save", "60", "1", "--dir=a b"];
        let config = config(&arguments).unwrap();
        assert_eq!((config.port, config.bind.len(), config.dir.to_str()), (7000, 2, Some("a b")));
    }

    #[test]
    fn names_the_flag_that_is_wrong() {
        for (arguments, named) in [(&["--port", "x"][..], "--port"), (&["--prot", "1"], "prot"), (&["--dir"], "--dir")]
        {
            assert!(config(arguments).unwrap_err().contains(named));
        }
    }
}
