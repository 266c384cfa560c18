//! The settings about the process and its log.

use super::settings::Setting;
use super::values::{choice, path};

const LOG_LEVELS: [&str; 5] = ["debug", "verbose", "notice", "warning", "nothing"];
const SUPERVISORS: [&str; 4] = ["upstart", "systemd", "auto", "no"];
const FACILITIES: [&str; 9] = ["user", "local0", "local1", "local2", "local3", "local4", "local5", "local6", "local7"];

#[derive(Clone, Debug)]
pub struct ProcessConfig {
    pub daemonize: bool,
    pub supervised: &'static str,
    /// Empty for none.
    pub pidfile: String,
    /// Empty for standard error.
    pub logfile: String,
    pub loglevel: &'static str,
    pub syslog: bool,
    pub syslog_ident: String,
    syslog_facility: &'static str,
}

impl Default for ProcessConfig {
    fn default() -> ProcessConfig {
        ProcessConfig {
            daemonize: false,
            supervised: "no",
            pidfile: String::new(),
            logfile: String::new(),
            loglevel: "notice",
            syslog: false,
            syslog_ident: "redis".into(),
            syslog_facility: "local0",
        }
    }
}

#[derive(Clone, Copy)]
pub enum Supervisor {
    Systemd,
    Upstart,
}

impl Supervisor {
    pub fn name(self) -> &'static str {
        match self {
            Supervisor::Systemd => "systemd",
            Supervisor::Upstart => "upstart",
        }
    }
}

impl ProcessConfig {
    /// The supervisor that `supervised` allows, if the environment shows that it has started this process.
    pub fn supervisor(&self) -> Option<Supervisor> {
        let is_present = |(supervisor, variable): &(Supervisor, &str)| {
            [supervisor.name(), "auto"].contains(&self.supervised) && std::env::var_os(variable).is_some()
        };
        let known = [(Supervisor::Systemd, "NOTIFY_SOCKET"), (Supervisor::Upstart, "UPSTART_JOB")];
        known.into_iter().find(is_present).map(|found| found.0)
    }

    pub fn syslog_facility(&self) -> libc::c_int {
        let local = self.syslog_facility.strip_prefix("local").and_then(|digit| digit.parse::<libc::c_int>().ok());
        local.map_or(libc::LOG_USER, |number| libc::LOG_LOCAL0 + number * (libc::LOG_LOCAL1 - libc::LOG_LOCAL0))
    }
}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    switch!("daemonize", process.daemonize, "whether to go into the background once the server is ready").fixed(),
    field!("supervised", process.supervised, |text| choice(text, &SUPERVISORS),
        "who is told that the server is ready: systemd, upstart, auto or no").fixed(),
    field!("pidfile", process.pidfile, path, "a file that holds the process id while the server runs").fixed(),
    field!("logfile", process.logfile, path, "the file that the log is added to; empty is standard error").fixed(),
    field!("loglevel", process.loglevel, |text| choice(text, &LOG_LEVELS), "debug, verbose, notice, warning or nothing"),
    switch!("syslog-enabled", process.syslog, "whether the log also goes to syslog").fixed(),
    field!("syslog-ident", process.syslog_ident, path, "the program's name in syslog").fixed(),
    field!("syslog-facility", process.syslog_facility, |text| choice(text, &FACILITIES), "user, or local0 to local7")
        .fixed(),
];
