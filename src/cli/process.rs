//! What the server owes to whoever has started it: a shell, an init script or a service manager.

use std::fs;
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use crate::config::{ProcessConfig, Supervisor};
use crate::server::Stage;
use crate::sys;

/// What a daemon tells its parent when all is well. Anything else is the reason why not.
const READY: &str = "\n";

pub struct Process {
    supervisor: Option<Supervisor>,
    /// To the process that waits for a daemon's start.
    parent: Option<PipeWriter>,
    pidfile: String,
}

impl Process {
    /// Under `daemonize` it returns twice: at once in the daemon, and with `None` or the daemon's error in the parent.
    pub fn start(config: &ProcessConfig) -> Result<Option<Process>, String> {
        let supervisor = config.supervisor();
        if supervisor.is_none() && !["no", "auto"].contains(&config.supervised) {
            log::warn!("supervised is {0}, but {0} has not asked to be told of the start", config.supervised);
        }
        let mut parent = None;
        // A supervisor would take the parent's exit for the server's.
        if config.daemonize && supervisor.is_none() {
            let failed = |error| format!("cannot go into the background: {error}");
            let (mut from_daemon, to_parent) = io::pipe().map_err(failed)?;
            if !sys::fork_daemon().map_err(failed)? {
                drop(to_parent);
                let mut report = String::new();
                from_daemon.read_to_string(&mut report).map_err(failed)?;
                return match report.as_str() {
                    READY => Ok(None),
                    "" => Err("the server has ended before it was ready; see its log".into()),
                    _ => Err(report),
                };
            }
            parent = Some(to_parent);
        }
        Ok(Some(Process { supervisor, parent, pidfile: config.pidfile.clone() }))
    }

    pub fn announce(&mut self, stage: Stage) {
        let told = match (stage, self.supervisor) {
            (Stage::Ready, _) => self.announce_ready(),
            (Stage::Stopping, Some(Supervisor::Systemd)) => notify_systemd("STOPPING=1\n"),
            (Stage::Stopping, _) => Ok(()),
        };
        told.unwrap_or_else(|error| log::warn!("Cannot reach the supervisor: {error}"));
    }

    /// The pidfile is written this late so that a second server, which fails to start, leaves the first one's alone.
    fn announce_ready(&mut self) -> io::Result<()> {
        if !self.pidfile.is_empty()
            && let Err(error) = fs::write(&self.pidfile, own_id())
        {
            log::warn!("Cannot write the pidfile {}: {error}", self.pidfile);
        }
        self.tell_parent(READY);
        match self.supervisor {
            Some(Supervisor::Systemd) => notify_systemd("STATUS=Ready to accept connections\nREADY=1\n"),
            Some(Supervisor::Upstart) => signal_hook::low_level::raise(libc::SIGSTOP),
            None => Ok(()),
        }
    }

    /// Only the first report reaches it.
    pub fn tell_parent(&mut self, report: &str) {
        if let Some(mut parent) = self.parent.take() {
            let _ = parent.write_all(report.as_bytes());
        }
    }
}

/// `NOTIFY_SOCKET` is a path, or after an `@` a name in the abstract namespace.
fn notify_systemd(message: &str) -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
        _ => SocketAddr::from_pathname(&name),
    };
    UnixDatagram::unbound()?.send_to_addr(message.as_bytes(), &address?).map(drop)
}

fn own_id() -> String {
    format!("{}\n", std::process::id())
}

impl Drop for Process {
    fn drop(&mut self) {
        let is_file = fs::metadata(&self.pidfile).is_ok_and(|found| found.is_file());
        if is_file && fs::read_to_string(&self.pidfile).is_ok_and(|id| id == own_id()) {
            let _ = fs::remove_file(&self.pidfile);
        }
    }
}
