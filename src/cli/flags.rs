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

/// Turns `help [COMMAND]` and `version` into the flags that they stand for, unless a file has that name.
pub fn spell_out(mut arguments: Vec<OsString>) -> Vec<OsString> {
    match arguments.get(1).filter(|word| !Path::new(word).is_file()).and_then(|word| word.to_str()) {
        Some("help") => {
            arguments.remove(1);
            let is_about_tool = arguments.get(1).is_some_and(|word| tools::list().iter().any(|tool| *word == *tool.0));
            arguments.truncate(if is_about_tool { 3 } else { 1 });
            arguments.push("--help".into());
        }
        Some("version") => arguments[1] = "--version".into(),
        _ => {}
    }
    arguments
}

/// Refuses a first argument that is no file, with what may have been meant.
fn check_file(word: &[u8]) -> Result<(), String> {
    let path = Path::new(OsStr::from_bytes(word));
    let word = String::from_utf8_lossy(word);
    if path.is_dir() {
        return Err(format!(
            "{word} is a directory, not a configuration file. To serve the data in it, use `--dir {word}`"
        ));
    } else if path.exists() || word.contains(['/', '.']) {
        return Ok(());
    }
    let commands = tools::all_commands();
    let distance =
        |command: &String| strsim::damerau_levenshtein(&word, command.rsplit(' ').next().unwrap_or_default());
    let advice = match commands.iter().min_by_key(|command| distance(command)).filter(|command| distance(command) <= 2)
    {
        Some(command) => format!("Did you mean `varvekv {command}`?"),
        None => "`varvekv --help` lists the commands".to_owned(),
    };
    Err(format!("there is no command or configuration file named '{word}'. {advice}"))
}

/// The error for an argument such as `-p` or `-port`, if it is not a word of the flag before it.
fn refuse_short_flag(argument: &[u8], last: Option<&Words>) -> Option<String> {
    let find = |name: &[u8]| config::find(&String::from_utf8_lossy(name));
    let name = argument.strip_prefix(b"-").filter(|name| name.first().is_some_and(u8::is_ascii_alphabetic))?;
    if last.is_some_and(|flag| find(&flag[0]).is_none_or(|setting| setting.is_list || setting.is_directive())) {
        return None;
    }
    let advice = match name {
        [b'p', digits @ ..] if digits.iter().all(u8::is_ascii_digit) => "Did you mean `--port`?".to_owned(),
        b"a" => "Did you mean `--requirepass`?".to_owned(),
        b"d" => "Did you mean `--dir`, or `--daemonize yes`?".to_owned(),
        b"c" | b"f" => "A configuration file goes first, with no flag".to_owned(),
        [_] => "See `varvekv --help`".to_owned(),
        _ => format!("Did you mean `--{}`?", find(name)?.names[0]),
    };
    Some(format!("unknown flag -{}: settings take two dashes and their full name. {advice}", name.escape_ascii()))
}

pub fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Invocation, String> {
    let mut arguments = arguments.map(OsString::into_vec).peekable();
    let file = arguments.next_if(|first| !first.starts_with(b"-"));
    file.as_deref().map_or(Ok(()), check_file)?;
    let mut flags = Vec::<Words>::new();
    let mut reads_input = false;
    while let Some(argument) = arguments.next() {
        // A value may look like a flag, since a password may. Only `--save` can go without one.
        let lacks_value =
            matches!(flags.last().map(Vec::as_slice), Some([name]) if !name.eq_ignore_ascii_case(b"save"));
        let is_at_an_end = flags.is_empty() || arguments.peek().is_none();
        let misspelt = refuse_short_flag(&argument, flags.last());
        match (&argument[..], flags.last_mut()) {
            (_, Some(flag)) if lacks_value => flag.push(argument),
            (b"-h" | b"--help", _) => return Ok(Invocation::Print(help())),
            (b"-v" | b"-V" | b"--version", _) => return Ok(Invocation::Print(version())),
            (b"-", _) if is_at_an_end => reads_input = true,
            ([b'-', b'-', flag @ ..], _) => flags.push(split_flag(flag)?),
            _ if misspelt.is_some() => return Err(misspelt.unwrap_or_default()),
            (_, Some(flag)) => flag.push(argument),
            (_, None) => {
                return Err("only a configuration file may come before the flags, such as `--port 7000`".into());
            }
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
    text + "\nSizes take the units k, kb, m, mb, g, gb, t and tb. Redis's other settings, such as --hz and\n\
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
