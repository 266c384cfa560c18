//! The declaration of a setting. Each is declared once, and files, flags, CONFIG and `--help` all use the declarations.

use super::inert::Form;
use super::values::Parsed;
use super::{Config, access, archive, data, inert, monitoring, network, process, replication, tls};

pub struct Setting {
    /// The setting's name, followed by its older aliases.
    pub names: &'static [&'static str],
    pub is_mutable: bool,
    /// The setting's value is any number of words. Any other value is one word, quoted if it has spaces.
    pub is_list: bool,
    /// CONFIG GET shows the setting only when it is asked for by name.
    pub is_hidden: bool,
    /// The setting names files that are reloaded even when CONFIG SET gives it the value that it already has.
    pub is_reloadable: bool,
    behaviour: Behaviour,
}

enum Behaviour {
    Effective {
        help: &'static str,
        get: fn(&Config) -> String,
        set: fn(&mut Config, &str) -> Parsed<()>,
    },
    /// A line that may be given many times, in a file or as a flag. CONFIG neither shows nor sets it.
    Directive {
        help: &'static str,
        add: fn(&mut Config, &[Vec<u8>]) -> Parsed<()>,
    },
    /// Accepted and read back, so that tools which set it keep working.
    Inert {
        default: &'static str,
        form: Form,
    },
    /// Ignoring the setting would be unsafe, so it takes only the value that switches it off.
    Refused {
        default: &'static str,
        form: Form,
        advice: &'static str,
    },
}

impl Setting {
    const fn new(names: &'static [&'static str], behaviour: Behaviour) -> Setting {
        Setting { names, is_mutable: true, is_list: false, is_hidden: false, is_reloadable: false, behaviour }
    }

    pub fn get(&self, config: &Config) -> String {
        match self.behaviour {
            Behaviour::Effective { get, .. } => get(config),
            Behaviour::Directive { .. } => String::new(),
            Behaviour::Inert { default, .. } => {
                config.inert.get(self.names[0]).map_or(default, String::as_str).to_owned()
            }
            Behaviour::Refused { default, .. } => default.to_owned(),
        }
    }

    /// Takes the words that follow the name on a line. The value of CONFIG SET is one word.
    pub fn set(&self, config: &mut Config, words: &[Vec<u8>]) -> Parsed<()> {
        let value = || match words.len() {
            1 => String::from_utf8(words[0].clone()).map_err(|_| "argument must be valid UTF-8"),
            2.. if self.is_list => String::from_utf8(words.join(&b' ')).map_err(|_| "arguments must be valid UTF-8"),
            _ => Err("wrong number of arguments"),
        };
        match self.behaviour {
            Behaviour::Effective { set, .. } => set(config, &value()?),
            Behaviour::Directive { add, .. } => add(config, words),
            Behaviour::Inert { form, .. } => {
                form.check(&value()?).map(|value| _ = config.inert.insert(self.names[0], value))
            }
            Behaviour::Refused { default, form, .. } if form.check(&value()?)? == default => Ok(()),
            Behaviour::Refused { advice, .. } => Err(advice.to_owned()),
        }
    }

    /// The help text. `None` if the setting has no effect, or is refused.
    pub fn help(&self) -> Option<&'static str> {
        match self.behaviour {
            Behaviour::Effective { help, .. } | Behaviour::Directive { help, .. } => Some(help),
            Behaviour::Inert { .. } | Behaviour::Refused { .. } => None,
        }
    }

    pub fn is_directive(&self) -> bool {
        matches!(self.behaviour, Behaviour::Directive { .. })
    }

    /// Whether its value must stay out of logs and error messages.
    pub fn is_secret(&self) -> bool {
        self.is_directive() || ["pass", "masterauth", "masteruser"].iter().any(|end| self.names[0].ends_with(end))
    }

    pub const fn fixed(self) -> Setting {
        Setting { is_mutable: false, ..self }
    }

    pub const fn list(self) -> Setting {
        Setting { is_list: true, ..self }
    }

    pub const fn hidden(self) -> Setting {
        Setting { is_hidden: true, ..self }
    }

    pub const fn reloadable(self) -> Setting {
        Setting { is_reloadable: true, ..self.fixed() }
    }
}

pub fn settings() -> impl Iterator<Item = &'static Setting> {
    [
        network::SETTINGS,
        data::SETTINGS,
        process::SETTINGS,
        access::SETTINGS,
        tls::SETTINGS,
        monitoring::SETTINGS,
        archive::SETTINGS,
        replication::SETTINGS,
        inert::REFUSED,
        inert::SETTINGS,
    ]
    .into_iter()
    .flatten()
}

pub fn find(name: &str) -> Option<&'static Setting> {
    settings().find(|setting| setting.names.iter().any(|known| known.eq_ignore_ascii_case(name)))
}

pub const fn setting(
    names: &'static [&'static str],
    help: &'static str,
    get: fn(&Config) -> String,
    set: fn(&mut Config, &str) -> Parsed<()>,
) -> Setting {
    Setting::new(names, Behaviour::Effective { help, get, set })
}

pub const fn directive(
    names: &'static [&'static str],
    help: &'static str,
    add: fn(&mut Config, &[Vec<u8>]) -> Parsed<()>,
) -> Setting {
    Setting::new(names, Behaviour::Directive { help, add }).fixed()
}

pub const fn inert(names: &'static [&'static str], default: &'static str, form: Form) -> Setting {
    Setting::new(names, Behaviour::Inert { default, form })
}

pub const fn refused(
    names: &'static [&'static str],
    default: &'static str,
    form: Form,
    advice: &'static str,
) -> Setting {
    Setting::new(names, Behaviour::Refused { default, form, advice })
}

/// A setting that is one field of [`Config`], shown as it displays.
macro_rules! field {
    ($($name:literal)|+, $($field:ident).+, $parse:expr, $help:literal) => {
        $crate::config::settings::setting(&[$($name),+], $help, |config| config.$($field).+.to_string(), |config, text| {
            $parse(text).map(|value| config.$($field).+ = value)
        })
    };
}

/// A setting that is a `bool` field of [`Config`], shown as `yes` or `no`.
macro_rules! switch {
    ($($name:literal)|+, $($field:ident).+, $help:literal) => {
        $crate::config::settings::setting(
            &[$($name),+],
            $help,
            |config| if config.$($field).+ { "yes" } else { "no" }.to_owned(),
            |config, text| $crate::config::values::yes_or_no(text).map(|value| config.$($field).+ = value == "yes"),
        )
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_setting_accepts_what_it_shows() {
        let mut config = Config::default();
        for setting in settings().filter(|setting| !setting.is_directive()) {
            let shown = setting.get(&config);
            setting.set(&mut config, &[shown.clone().into()]).unwrap();
            assert_eq!(setting.get(&config), shown);
        }
    }

    #[test]
    fn no_name_is_declared_twice() {
        let mut seen = std::collections::BTreeSet::new();
        for name in settings().flat_map(|setting| setting.names) {
            assert!(seen.insert(name), "{name}");
        }
    }
}
