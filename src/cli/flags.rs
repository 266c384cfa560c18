//! Arguments as redis-server takes them: a file, then flags, each `--name` followed by the words of its value.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::tools;
use crate::config::{self, Config, Reader, Words};
use crate::resp::split_words;

pub enum Invocation {
    Serve(Box<Config>),
    Print(String),
}

pub fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Invocation, String> {
    let mut arguments = arguments.map(OsString::into_vec).peekable();
    let file = arguments.next_if(|first| !first.starts_with(b"-"));
    let mut flags = Vec::<Words>::new();
    let mut reads_input = false;
    while let Some(argument) = arguments.next() {
        // A value may look like a flag, since a password may. Only `--save` can go without one.
        let lacks_value =
            matches!(flags.last().map(Vec::as_slice), Some([name]) if !name.eq_ignore_ascii_case(b"save"));
        let is_at_an_end = flags.is_empty() || arguments.peek().is_none();
        match (&argument[..], flags.last_mut()) {
            (_, Some(flag)) if lacks_value => flag.push(argument),
            (b"-h" | b"--help", _) => return Ok(Invocation::Print(help())),
            (b"-v" | b"--version", _) => return Ok(Invocation::Print(version())),
            (b"-", _) if is_at_an_end => reads_input = true,
            ([b'-', b'-', flag @ ..], _) => flags.push(split_flag(flag)?),
            (_, Some(flag)) => flag.push(argument),
            (_, None) => return Err("after the configuration file come only flags, such as `--port 7000`".into()),
        }
    }

    let launch_dir = std::env::current_dir().map_err(|error| format!("cannot find the working directory: {error}"))?;
    let mut reader = Reader::new(launch_dir);
    if let Some(file) = file {
        reader.read_main_file(Path::new(OsStr::from_bytes(&file)))?;
    }
    if reads_input {
        reader.read_standard_input()?;
    }
    for flag in flags {
        match &flag[..] {
            [name] if name.eq_ignore_ascii_case(b"save") => reader.read_flag(name, &[Vec::new()])?,
            _ => reader.read_flag(&flag[0], &flag[1..])?,
        }
    }
    Ok(Invocation::Serve(Box::new(reader.config)))
}

/// One argument may hold the value too: `--name=value`, or `--name value` with the quoting of a file.
fn split_flag(flag: &[u8]) -> Result<Words, String> {
    let (name, rest) = flag.split_at(flag.iter().position(|byte| b"= ".contains(byte)).unwrap_or(flag.len()));
    let values = match rest {
        [b'=', value @ ..] => vec![value.to_vec()],
        _ => split_words(rest).ok_or_else(|| format!("--{}: unbalanced quotes", name.escape_ascii()))?,
    };
    Ok([vec![name.to_vec()], values].concat())
}

fn version() -> String {
    format!("varvekv {}\n", env!("CARGO_PKG_VERSION"))
}

fn help() -> String {
    let mut text = "A disk-backed server that speaks the Redis protocol.\n\n\
                    Usage: varvekv [redis.conf] [--name value ...] [-]\n       \
                    varvekv COMMAND [--help]\n       \
                    varvekv --help | --version\n\n\
                    Flags overrule the file. With `-`, settings are also read from standard input.\n\nCommands:\n"
        .to_owned();
    for (name, about) in tools::list() {
        let _ = writeln!(text, "  {name:8} {about}");
    }
    text += "\nSettings:\n  --include FILE\n        reads more settings; the name may have wildcards\n";
    let defaults = Config::default();
    for (setting, help) in config::settings().filter_map(|setting| Some((setting, setting.help()?))) {
        let value =
            if setting.is_directive() { "...".into() } else { format!("(default: {:?})", setting.get(&defaults)) };
        let _ = writeln!(text, "  --{} {value}\n        {help}", setting.names[0]);
    }
    text + "\nSizes take the units k, kb, m, mb, g, gb, t and tb. Redis's other settings, such as --appendonly and\n\
            --save, are accepted and have no effect: data is always durable. Cluster mode and modules are refused.\n"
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
        let cases: [(&[&str], &str, &str); 8] = [
            (&["--PORT", "7000"], "port", "7000"),
            (&["--bind", "127.0.0.1", "-::1"], "bind", "127.0.0.1 -::1"),
            (&["--dir=/a b"], "dir", "/a b"),
            (&["--maxmemory '1kb'"], "maxmemory", "1024"),
            (&["--masterauth", "--help", "--hz", "1"], "masterauth", "--help"),
            (&["--masterauth", "-"], "masterauth", "-"),
            (&["--save", "9", "1", "--save", "60 2"], "save", "9 1 60 2"),
            (&["--save", "9", "1", "--save", "--hz", "1"], "save", ""),
        ];
        for (arguments, name, value) in cases {
            assert_eq!(config::find(name).unwrap().get(&config(arguments).unwrap()), value);
        }
    }

    #[test]
    fn names_the_flag_that_is_wrong() {
        let cases = [(&["--port", "x"][..], "--port \"x\""), (&["--prot", "1"], "'port'"), (&["--dir"], "--dir")];
        for (arguments, named) in cases {
            assert!(config(arguments).unwrap_err().contains(named));
        }
    }
}
