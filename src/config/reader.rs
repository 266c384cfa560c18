//! Reads redis.conf files and flags into a [`Config`].
//!
//! An error never repeats a line, and repeats a word only if that cannot be a secret: a password may be anywhere on a
//! line that is malformed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::text::Text;
use super::values::Parsed;
use super::{Config, Setting, find, include, settings};
use crate::resp::split_words;

const MAX_DEPTH: usize = 32;
/// Lines that are not settings, and that cannot be honoured.
const UNSUPPORTED: [(&str, &str); 2] = [
    ("loadmodule", "varvekv cannot load modules. Remove this line if no client uses the module's commands"),
    ("sentinel", "varvekv is not a Sentinel. Run this configuration with redis-sentinel"),
];

/// A name and its arguments.
pub type Words = Vec<Vec<u8>>;

/// A line that has been read.
pub struct Mention {
    pub setting: &'static Setting,
    pub arguments: Words,
    /// The line's index in the main file, unless it is in an included one.
    pub line: Option<usize>,
}

pub struct Reader {
    pub config: Config,
    pub(super) mentions: Vec<Mention>,
    /// The files that are being read, outermost first.
    open: Vec<PathBuf>,
}

impl Reader {
    pub fn new(launch_dir: PathBuf) -> Reader {
        let defaults = Config::default();
        let dir = launch_dir.join(&defaults.dir).components().collect();
        Reader { config: Config { dir, launch_dir, ..defaults }, mentions: Vec::new(), open: Vec::new() }
    }

    pub fn read_main_file(&mut self, path: &Path) -> Parsed<()> {
        let path = self.config.launch_dir.join(path).components().collect::<PathBuf>();
        self.read_file(&path)?;
        self.config.file = Some(path);
        Ok(())
    }

    pub fn read_standard_input(&mut self) -> Parsed<()> {
        let text = Text::read(std::io::stdin()).map_err(|error| format!("cannot read standard input: {error}"))?;
        self.read_lines(Path::new("standard input"), &text.lines)
    }

    pub fn read_flag(&mut self, name: &[u8], arguments: &[Vec<u8>]) -> Parsed<()> {
        self.at("on the command line", |reader| reader.take(name, arguments, None))
    }

    fn at(&mut self, place: &str, read: impl FnOnce(&mut Reader) -> Parsed<()>) -> Parsed<()> {
        read(self).map_err(|why| format!("{place}: {why}"))?;
        self.config.access.locate(place);
        Ok(())
    }

    fn read_file(&mut self, path: &Path) -> Parsed<()> {
        let text = Text::open(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        self.read_lines(path, &text.lines)
    }

    pub(super) fn read_lines(&mut self, path: &Path, lines: &[Vec<u8>]) -> Parsed<()> {
        let identity = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        if self.open.contains(&identity) {
            return Err(format!("{} includes itself, so the includes form a cycle", path.display()));
        } else if self.open.len() >= MAX_DEPTH {
            return Err(format!("includes are nested more than {MAX_DEPTH} deep"));
        }
        self.open.push(identity);
        for (index, line) in lines.iter().enumerate() {
            self.at(&format!("{}, line {}", path.display(), index + 1), |reader| reader.read_line(line, index))?;
        }
        self.open.pop();
        Ok(())
    }

    fn read_line(&mut self, line: &[u8], index: usize) -> Parsed<()> {
        if line.trim_ascii_start().starts_with(b"#") {
            return Ok(());
        }
        let words = split_words(line).ok_or("unbalanced quotes, or no space after a closing quote")?;
        let Some((name, arguments)) = words.split_first() else { return Ok(()) };
        self.take(name, arguments, Some(index))
    }

    /// Applies one setting. `line` is `None` for a command-line flag.
    fn take(&mut self, name: &[u8], arguments: &[Vec<u8>], line: Option<usize>) -> Parsed<()> {
        let name = String::from_utf8_lossy(name).to_ascii_lowercase();
        let shown = if line.is_some() { name.clone() } else { format!("--{name}") };
        if name == "include" {
            return self.include(arguments).map_err(|why| format!("{shown}: {why}"));
        } else if let Some((_, advice)) = UNSUPPORTED.iter().find(|unsupported| unsupported.0 == name) {
            return Err(format!("{shown}: {advice}"));
        }
        let setting = find(&name).ok_or_else(|| unknown(&name, line.is_none() || !arguments.is_empty()))?;
        self.set(setting, arguments).map_err(|why| match arguments {
            [value] if !setting.is_secret() && !value.iter().any(u8::is_ascii_whitespace) => {
                format!("{shown} {:?}: {why}", String::from_utf8_lossy(&value[..value.len().min(100)]))
            }
            [first, ..] if first == b"=" => format!("{shown}: {why}. Write the name and the value with no `=`"),
            [_, rest @ ..] if rest.iter().any(|word| word.starts_with(b"#")) && !setting.is_directive() => {
                format!("{shown}: {why}. A comment needs a line of its own")
            }
            [_, _, ..] if !setting.is_list && !setting.is_directive() => {
                format!("{shown}: {why}. It takes one value, in quotes if that has spaces")
            }
            _ => format!("{shown}: {why}"),
        })?;
        self.mentions.push(Mention {
            setting,
            arguments: arguments.to_vec(),
            line: line.filter(|_| self.open.len() == 1),
        });
        Ok(())
    }

    fn set(&mut self, setting: &Setting, arguments: &[Vec<u8>]) -> Parsed<()> {
        // `save` lines add up, and one that is empty or has no value starts over.
        if setting.names == ["save"] {
            let adds = arguments.iter().any(|word| !word.is_empty());
            let earlier = if adds { setting.get(&self.config).into_bytes() } else { Vec::new() };
            return setting.set(&mut self.config, &[&[earlier], arguments].concat());
        }
        setting.set(&mut self.config, arguments)
    }

    fn include(&mut self, arguments: &[Vec<u8>]) -> Parsed<()> {
        let [pattern] = arguments else { return Err("wrong number of arguments".into()) };
        let pattern = Path::new(OsStr::from_bytes(pattern));
        let working_dir = if self.config.is_dir_given { &self.config.dir } else { &self.config.launch_dir };
        let beside = self.open.last().and_then(|file| file.parent()).filter(|dir| dir.is_absolute());
        let files = include::files(pattern, [working_dir, beside.unwrap_or(working_dir)]);
        let files = files.map_err(|error| format!("cannot list {}: {error}", pattern.display()))?;
        files.iter().try_for_each(|file| self.read_file(file))
    }
}

/// A lone word that resembles no setting may be a password that has slipped onto the next line.
fn unknown(name: &str, is_used_as_name: bool) -> String {
    let word = &name[..name.find(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_').unwrap_or(name.len())];
    let is_whole = word.len() == name.len();
    let word = &word[..word.len().min(64)];
    let names = settings().flat_map(|setting| setting.names).chain(&["include"]);
    let nearest = names.map(|known| (strsim::damerau_levenshtein(word, known), known)).min();
    let is_glued = |setting: &Setting| setting.is_secret() && word.starts_with(setting.names[0]);
    let is_name = is_whole && is_used_as_name && !settings().any(is_glued);
    let what = match nearest {
        Some((0, known)) => return format!("unknown setting. Did you mean '{known}'? A plain space must follow it"),
        Some((1, _)) if is_whole => format!("unknown setting '{word}'"),
        _ if is_name => format!("unknown setting '{word}'"),
        _ => "unknown setting".to_owned(),
    };
    // A name such as `data-dir` is more likely a longer word for a setting than a slip of the fingers.
    let within = settings().map(|setting| &setting.names[0]).filter(|known| is_name && word.ends_with(**known));
    let within = within.max_by_key(|known| known.len()).map(|known| (0, known));
    let is_close = |(distance, known): &(usize, &&str)| *distance <= (known.len() / 2).max(2);
    match nearest.filter(|(distance, _)| *distance <= 2).or(within).or(nearest.filter(is_close)) {
        Some((_, known)) => format!("{what}. Did you mean '{known}'?"),
        None if is_name && ["conf", "config", "config-file"].contains(&word) => {
            format!("{what}. A configuration file is the first argument, with no flag")
        }
        None => format!("{what}. Remove it, or see `varvekv --help` for the settings"),
    }
}
