//! Starts servers, and talks to them.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use redis::Value;

/// Only there to end a test that would hang.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Server {
    pub port: u16,
    pub flags: Vec<String>,
    process: Option<Child>,
    home: tempfile::TempDir,
}

/// A connection of the `redis` crate.
pub struct Client(pub redis::Connection);

/// A bare socket.
pub struct Raw<S = TcpStream>(pub S);

pub fn eventually(what: &str, mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() {
        assert!(began.elapsed() < PATIENCE, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub fn binary() -> Command {
    Command::new(env!("CARGO_BIN_EXE_varvekv"))
}

/// A port that was free a moment ago. It is below those that the system gives to outgoing connections.
pub fn free_port() -> u16 {
    let is_free = |port: &u16| TcpListener::bind(("127.0.0.1", *port)).is_ok();
    std::iter::repeat_with(|| fastrand::u16(20_000..32_000)).find(is_free).unwrap()
}

impl Server {
    /// A server that has not been started.
    pub fn prepare(flags: &[&str]) -> Server {
        let mut flags: Vec<_> = flags.iter().map(|flag| flag.to_string()).collect();
        // `IO_THREADS=2 cargo test` runs the tests with every socket on an I/O thread.
        if let Ok(count) = std::env::var("IO_THREADS") {
            flags.splice(..0, ["--io-threads", &count, "--io-threads-always-active", "yes"].map(str::to_owned));
        }
        Server { port: 0, flags, process: None, home: tempfile::tempdir().unwrap() }
    }

    pub fn start(flags: &[&str]) -> Server {
        let mut server = Server::prepare(flags);
        server.launch();
        server
    }

    pub fn launch(&mut self) {
        self.launch_with(binary());
    }

    /// `command` must end in the server's binary, or in a configuration file for it.
    pub fn launch_with(&mut self, mut command: Command) {
        command.arg("--dir").arg(self.dir());
        // Another test may take the port first. Later flags overrule earlier ones.
        for _ in 0..5 {
            self.port = free_port();
            command.args(["--port", &self.port.to_string()]).args(&self.flags);
            if self.spawn(&mut command) || !self.log().contains(&format!(":{}: Address already in use", self.port)) {
                break;
            }
        }
        assert!(self.process.is_some(), "the server has ended:\n{}", self.log());
    }

    /// Starts it again where other servers expect it.
    pub fn relaunch(&mut self) {
        let mut command = binary();
        command.arg("--dir").arg(self.dir()).args(["--port", &self.port.to_string()]).args(&self.flags);
        // Another test may have the port for a moment.
        eventually("the start", || self.spawn(&mut command));
    }

    /// Runs `command` as it is, and says whether the server became ready.
    pub fn spawn(&mut self, command: &mut Command) -> bool {
        self.process = Some(command.stderr(File::create(self.path("log")).unwrap()).spawn().unwrap());
        eventually("the start", || {
            self.process.take_if(|process| process.try_wait().unwrap().is_some());
            self.process.is_none() || self.log().contains("Ready to accept connections")
        });
        self.process.is_some()
    }

    /// A place for a test's own file, beside the data directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    /// Starts it with a configuration file, which is `path("redis.conf")`.
    pub fn with_file(text: impl AsRef<[u8]>) -> Server {
        let mut server = Server::prepare(&[]);
        fs::write(server.path("redis.conf"), text).unwrap();
        server.launch_from_file();
        server
    }

    pub fn launch_from_file(&mut self) {
        let mut command = binary();
        command.arg(self.path("redis.conf"));
        self.launch_with(command);
    }

    /// The resident memory in bytes, without mapped files.
    pub fn memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB")).unwrap();
        kib.trim().parse::<u64>().unwrap() << 10
    }

    /// The most memory that the process has had, mapped files included.
    pub fn peak_resident(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
    }

    pub fn dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.process.take().unwrap().wait().unwrap()
    }

    /// Stops it with SHUTDOWN.
    pub fn stop(&mut self) {
        self.raw().send("SHUTDOWN\r\n");
        assert!(self.wait().success(), "{}", self.log());
    }

    pub fn delete_index(&self) {
        fs::remove_dir_all(self.dir().join("index")).unwrap();
    }

    pub fn disk_usage(&self) -> u64 {
        files_under(&self.dir()).iter().filter_map(|path| path.metadata().ok()).map(|metadata| metadata.len()).sum()
    }

    pub fn client(&self) -> Client {
        self.connect("resp2")
    }

    pub fn resp3_client(&self) -> Client {
        self.connect("resp3")
    }

    fn connect(&self, protocol: &str) -> Client {
        let client = redis::Client::open(format!("redis://127.0.0.1:{}/?protocol={protocol}", self.port)).unwrap();
        let connection = client.get_connection().unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        Client(connection)
    }

    pub fn raw(&self) -> Raw {
        let socket = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        Raw(socket)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        let log = fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
        if std::thread::panicking() {
            eprintln!("The server's log:\n{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

pub fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

pub fn copy_dir(from: &Path, to: &Path) {
    for path in files_under(from) {
        let copy = to.join(path.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(path, copy).unwrap();
    }
}

/// A reply in a short form: `OK`, `7`, `"text"`, `nil`, `[1, "a"]`, `{"k": 1}` or `-ERR message`.
pub fn show(value: &Value) -> String {
    let list = |values: &[Value]| values.iter().map(show).collect::<Vec<_>>().join(", ");
    match value {
        Value::Nil => "nil".into(),
        Value::Okay => "OK".into(),
        Value::Int(number) => number.to_string(),
        Value::Double(number) => format!("{number:?}"),
        Value::Boolean(value) => value.to_string(),
        Value::SimpleString(text) | Value::VerbatimString { text, .. } => text.clone(),
        Value::BulkString(bytes) => format!("\"{}\"", String::from_utf8_lossy(bytes)),
        Value::Array(values) | Value::Set(values) | Value::Push { data: values, .. } => format!("[{}]", list(values)),
        Value::Map(pairs) => {
            format!(
                "{{{}}}",
                pairs
                    .iter()
                    .map(|(key, value)| format!("{}: {}", show(key), show(value)))
                    .collect::<Vec<_>>()
                    .join(", ")
            )
        }
        Value::ServerError(error) => format!("-{} {}", error.code(), error.details().unwrap_or_default()),
        other => format!("{other:?}"),
    }
}

impl Client {
    /// The reply, as [`show`] writes it.
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> String {
        self.send(args);
        self.receive()
    }

    pub fn send(&mut self, args: &[impl AsRef<[u8]>]) {
        let mut command = redis::Cmd::new();
        args.iter().for_each(|arg| _ = command.arg(arg.as_ref()));
        self.0.send_packed_command(&command.get_packed_command()).unwrap();
    }

    pub fn receive(&mut self) -> String {
        show(&self.0.recv_response().unwrap())
    }

    /// Runs `add` for each number, in pipelines. No reply may be an error.
    #[track_caller]
    pub fn for_each(&mut self, numbers: impl IntoIterator<Item = u32>, add: impl Fn(&mut redis::Pipeline, u32)) {
        for numbers in numbers.into_iter().collect::<Vec<_>>().chunks(200) {
            let mut pipe = redis::pipe();
            for &number in numbers {
                add(&mut pipe, number);
            }
            pipe.exec(&mut self.0).unwrap();
        }
    }

    /// Sets `key:N` to 1,000 bytes for each number.
    #[track_caller]
    pub fn fill(&mut self, numbers: impl IntoIterator<Item = u32>) {
        self.for_each(numbers, |pipe, number| _ = pipe.set(format!("key:{number}"), &[7; 1000]));
    }

    /// Runs a command whose arguments hold no spaces.
    pub fn run(&mut self, line: &str) -> String {
        self.call(&line.split_whitespace().collect::<Vec<_>>())
    }

    /// Runs lines of the form `command => reply`. A reply that ends in `...` need only start so.
    #[track_caller]
    pub fn check(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" => ").unwrap();
            let reply = self.run(command);
            let is_right = expected.strip_suffix("...").map_or(reply == expected, |start| reply.starts_with(start));
            assert!(is_right, "{command}\n   gave {reply}\n    not {expected}");
        }
    }

    /// Everything in the database, a line for each key, in an order and a form that do not depend on how it is stored.
    pub fn dump(&mut self) -> String {
        let mut lines = vec![self.run("DBSIZE")];
        for key in self.sorted("KEYS", "*") {
            let kind = self.call(&["TYPE", &key]);
            let value = match kind.as_str() {
                "string" => format!(
                    "{:?}",
                    redis::cmd("GET").arg(&key).query::<Vec<u8>>(&mut self.0).unwrap().escape_ascii().to_string()
                ),
                "list" => self.call(&["LRANGE", &key, "0", "-1"]),
                "zset" => self.call(&["ZRANGE", &key, "0", "-1", "WITHSCORES"]),
                "set" => self.sorted("SMEMBERS", &key).join(" "),
                "hash" => {
                    let fields = self.sorted("HKEYS", &key).join(" ");
                    let deadlines =
                        self.run(&format!("HPEXPIRETIME {key} FIELDS {} {fields}", fields.split(' ').count()));
                    format!("{fields} {} {deadlines}", self.run(&format!("HMGET {key} {fields}")))
                }
                _ => ["XRANGE {} - +", "XINFO GROUPS {}", "XPENDING {} group"]
                    .map(|read| self.run(&read.replace("{}", &key)))
                    .join(" "),
            };
            lines.push(format!("{key} {kind} {} {value}", self.call(&["PEXPIRETIME", &key])));
        }
        lines.join("\n")
    }

    fn sorted(&mut self, command: &str, argument: &str) -> Vec<String> {
        let mut names: Vec<String> = redis::cmd(command).arg(argument).query(&mut self.0).unwrap();
        names.sort();
        names
    }

    /// A number from INFO.
    #[track_caller]
    pub fn info(&mut self, name: &str) -> u64 {
        self.field(name).parse().unwrap()
    }

    /// A field of INFO. It is empty if there is none.
    pub fn field(&mut self, name: &str) -> String {
        let info = self.run("INFO");
        info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().to_owned()
    }
}

impl<S: Read + Write> Raw<S> {
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.write_all(bytes.as_ref()).unwrap();
        self
    }

    #[track_caller]
    pub fn expect(&mut self, expected: &str) -> &mut Self {
        let mut bytes = vec![0; expected.len()];
        self.0.read_exact(&mut bytes).unwrap();
        assert_eq!(String::from_utf8_lossy(&bytes), expected);
        self
    }

    /// Everything up to the end of the connection.
    pub fn rest(&mut self) -> String {
        let mut bytes = Vec::new();
        if let Err(error) = self.0.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        String::from_utf8_lossy(&bytes).into_owned()
    }
}
