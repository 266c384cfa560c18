//! redis.conf, CONFIG, and the process: its log, its pidfile, and who is told of its start.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::process::{Command, Output};

use crate::harness::{PATIENCE, Server, binary, eventually, free_port};

fn run_file(server: &Server, text: impl AsRef<[u8]>) -> Output {
    fs::write(server.path("redis.conf"), text).unwrap();
    let mut command = binary();
    command.current_dir(server.path("")).args(["redis.conf", "--port", &server.port.to_string()]).output().unwrap()
}

fn refusal(server: &Server, text: impl AsRef<[u8]>) -> String {
    let output = run_file(server, text);
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

fn read(server: &Server, name: &str) -> String {
    fs::read_to_string(server.path(name)).unwrap()
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let text = "# caf\u{e9}\n\n  MaxMemory\t64MB\nsave 1 1\nsave\nsave 900 1\nsave 60 5\nproc-title-template \"\u{e9} \\x41\\\"\"\nhz '20'";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; 6] = [
        text.into(),
        text.replace('\n', "\r").into(),
        utf16(text, u16::to_le_bytes),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        windows.into(),
    ];
    for file in files {
        let server = Server::with_file(file);
        server.client().check(
            r#"CONFIG GET maxmemory save proc-title* hz => ["hz", "20", "maxmemory", "67108864", "proc-title-template", "é A"", "save", "900 1 60 5"]"#,
        );
        assert_eq!(server.log().matches("no effect in varvekv: hz, proc-title-template, save\n").count(), 1);
    }
}

#[test]
fn includes_standard_input_and_flags_apply_in_order() {
    let mut server = Server::prepare(&["--timeout", "4"]);
    fs::create_dir(server.path("conf.d")).unwrap();
    for (name, text) in [
        ("redis.conf", "hz 1\ninclude conf.d/*.conf\ninclude none/*\nmaxclients 20\ntimeout 1\ntcp-keepalive 1"),
        ("conf.d/a.conf", "hz 2\nmaxclients 10"),
        ("conf.d/b.conf", "hz 3"),
        ("conf.d/.hidden.conf", "nonsense"),
        ("input", "timeout 2\ntcp-keepalive 5"),
    ] {
        fs::write(server.path(name), text).unwrap();
    }
    let mut command = binary();
    command.arg(server.path("redis.conf")).arg("-").stdin(fs::File::open(server.path("input")).unwrap());
    server.launch_with(command);
    server.client().check(
        r#"CONFIG GET hz maxclients tcp-k* timeout => ["hz", "3", "maxclients", "20", "tcp-keepalive", "5", "timeout", "4"]"#,
    );
}

#[test]
fn a_bad_line_stops_the_start_with_its_place_and_advice() {
    let server = Server::prepare(&[]);
    fs::write(server.path("other.conf"), "include redis.conf").unwrap();
    for (line, said) in [
        ("maxmemroy 1gb", "unknown setting 'maxmemroy'. Did you mean 'maxmemory'?"),
        ("maxmemory=1gb", "Did you mean 'maxmemory'?"),
        ("maxmemory 1.5gb", "maxmemory \"1.5gb\": argument must be a memory value"),
        ("hz fast", "couldn't be parsed into an integer"),
        ("timeout 5 # seconds", "A comment needs a line of its own"),
        ("dir /a b", "in quotes"),
        ("cluster-enabled yes", "no cluster mode"),
        ("loadmodule search.so", "cannot load modules"),
        ("slaveof 127.0.0.1:6379", "a host and a port"),
        ("socket-mark-id 1", "does not mark"),
        ("user app on +nothing", "Error in user declaration 'app'"),
        ("rename-command nothing x", "No such command"),
        ("include absent.conf", "absent.conf: No such file"),
        ("include other.conf", "cycle"),
    ] {
        let error = refusal(&server, format!("# first\n{line}\n"));
        assert!(error.contains("redis.conf, line 2: ") && error.contains(said), "{line}: {error}");
    }
    assert!(refusal(&server, b"REDIS0011\xfa\0\0").contains("is not text"));
    assert!(!server.path("varvekv-data").exists());
}

#[test]
fn no_error_repeats_a_secret() {
    let server = Server::prepare(&[]);
    for line in [
        "requirepass \"hunter2",
        "requirepass hunter2 hunter2",
        "requirepass=hunter2",
        "requirepass\u{a0}hunter2",
        "requirepasshunter2",
        "requirpass hunter2",
        "hunter2",
        "masterauth \"\\xffhunter2\"",
        "port 6379 requirepass hunter2",
        "user someone on \">hunter2",
    ] {
        let error = refusal(&server, line);
        assert!(error.contains("line 1") && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn config_set_takes_back_all_that_config_get_shows() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let all: Vec<(String, String)> = redis::cmd("CONFIG").arg("GET").arg("*").query(&mut client.0).unwrap();
    assert!(all.len() > 190 && !all.iter().any(|(name, _)| name == "user" || name == "key-load-delay"));
    for (name, value) in &all {
        let reply = client.call(&["CONFIG", "SET", name, value]);
        assert!(reply == "OK" || reply.ends_with("immutable config") || reply.ends_with("protected config"), "{reply}");
    }
    for name in ["dir", "logfile", "pidfile", "unixsocket", "tls-key-file", "include"] {
        assert!(client.call(&["CONFIG", "SET", name, "elsewhere"]).starts_with("-ERR"), "{name}");
    }
    client.check(
        r#"CONFIG GET key-load-delay => ["key-load-delay", "0"]
           CONFIG SET segment-size 33554432 => OK
           CONFIG SET segment-size 1mb => -ERR CONFIG SET failed...
           CONFIG SET replicaof x => -ERR CONFIG SET failed...
           CONFIG SET maxclients 4000000000 => -ERR CONFIG SET failed (possibly related to argument 'maxclients') - The operating...
           CONFIG REWRITE => -ERR The server is running without a config file"#,
    );
}

#[test]
fn rewrite_changes_only_what_differs_and_values_read_back_exactly() {
    let mut server = Server::prepare(&[]);
    let before = "# Mine\r\nmaxmemory 64mb\r\nhz 5\r\nHZ 6\r\ntimeout 1000\r\ninclude more.conf\r\n# The end\r\n";
    fs::write(server.path("real.conf"), before).unwrap();
    fs::set_permissions(server.path("real.conf"), Permissions::from_mode(0o640)).unwrap();
    symlink("real.conf", server.path("redis.conf")).unwrap();
    fs::write(server.path("more.conf"), "timeout 2000\nsave 1 1\n").unwrap();
    server.launch_from_file();
    let (mut client, odd) = (server.client(), "a \"b\" 'c' \\ é\r\nport 1\0#");
    client.call(&["CONFIG", "SET", "masterauth", odd, "save", "2 2", "client-output-buffer-limit", "pubsub 9 8 7"]);
    client.check("CONFIG SET hz 7 timeout 0 => OK\nCONFIG REWRITE => OK");
    let (after, settings) = (read(&server, "real.conf"), client.run("CONFIG GET [^p]*"));
    assert!(after.starts_with("# Mine\r\nmaxmemory 64mb\r\nhz 7\r\ninclude more.conf\r\n# The end\r\n"), "{after}");
    assert_eq!(server.path("real.conf").metadata().unwrap().permissions().mode() & 0o777, 0o640);
    assert!(server.path("redis.conf").is_symlink() && settings.contains(odd));
    client.check("CONFIG REWRITE => OK");
    assert_eq!(read(&server, "real.conf"), after);

    server.stop();
    server.launch_from_file();
    let mut client = server.client();
    assert_eq!(client.run("CONFIG GET [^p]*"), settings);
    fs::write(server.path("real.conf"), "half an edit").unwrap();
    client.check("CONFIG REWRITE => -ERR Rewriting config file: ...");
    assert_eq!(read(&server, "real.conf"), "half an edit");
}

#[test]
fn rewrite_saves_users_and_overrules_those_of_included_files() {
    let mut server = Server::prepare(&[]);
    fs::write(server.path("users.conf"), "user old on >pw +@all\nuser kept on >pw +@all").unwrap();
    fs::write(server.path("redis.conf"), "include users.conf\nrename-command keys list").unwrap();
    server.launch_from_file();
    server.client().check(
        r#"ACL DELUSER old => 1
           ACL SETUSER kept resetpass >other => OK
           ACL SETUSER new on >pw ~"a* +@all => OK
           CONFIG SET requirepass s"c\t => OK
           CONFIG REWRITE => OK"#,
    );
    assert!(!read(&server, "redis.conf").contains("user default"));
    server.kill();
    server.launch_from_file();
    let mut raw = server.raw();
    raw.send("AUTH 's\"c\\t'\r\nAUTH kept other\r\nLIST *\r\nAUTH new pw\r\n").expect("+OK\r\n+OK\r\n*0\r\n+OK\r\n");
    raw.send("GET '\"ab'\r\nAUTH old pw\r\n").expect("$-1\r\n-WRONGPASS");
}

#[test]
fn the_logfile_follows_rotation_and_keeps_each_message_on_its_line() {
    // A relative path starts from `dir`.
    let server = Server::with_file("logfile ../log");
    let mut client = server.client();
    fs::rename(server.path("log"), server.path("log.1")).unwrap();
    assert!(Command::new("sh").arg("-c").arg(format!("kill -HUP {}", server.pid())).status().unwrap().success());
    let log = |text| ["EVAL", "redis.log(redis.LOG_NOTICE, ARGV[1])", "0", text];
    client.call(&log("one\nforged \x1b[2J"));
    client.check("CONFIG SET loglevel warning => OK");
    client.call(&log("unseen"));
    let log = server.log();
    assert!(log.lines().count() == 1 && log.contains("forged") && !log.contains('\x1b'), "{log}");
}

/// Ends a daemon if its test fails first.
struct Daemon(String);

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = Command::new("sh").arg("-c").arg(format!("kill -KILL {}", self.0)).status();
        }
    }
}

#[test]
fn a_daemons_parent_waits_for_the_start_and_reports_a_failure() {
    let mut server = Server::prepare(&[]);
    server.port = free_port();
    let text = "daemonize yes\ndir data\npidfile ../pid\nlogfile ../log";
    assert!(run_file(&server, text).status.success());
    let daemon = Daemon(read(&server, "pid"));
    assert_eq!(format!("{}\n", server.client().info("process_id")), daemon.0);
    assert!(refusal(&server, text).contains("is in use by another varvekv process"));
    assert_eq!(read(&server, "pid"), daemon.0);
    server.raw().send("SHUTDOWN\r\n");
    eventually("the pidfile's removal", || !server.path("pid").exists());
    assert!(refusal(&server, "daemonize yes\nlogfile absent/log").contains("cannot open the logfile"));
}

#[test]
fn systemd_is_told_of_the_start_and_the_stop() {
    let mut server = Server::prepare(&["--supervised", "auto", "--daemonize", "yes"]);
    let systemd = UnixDatagram::bind(server.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = binary();
    command.env("NOTIFY_SOCKET", server.path("notify"));
    server.launch_with(command);
    server.stop();
    for state in ["READY=1", "STOPPING=1"] {
        let mut message = [0; 256];
        let len = systemd.recv(&mut message).unwrap();
        assert!(String::from_utf8_lossy(&message[..len]).lines().any(|line| line == state));
    }
}

#[test]
fn help_and_version_are_printed() {
    let printed = |flag| String::from_utf8(binary().arg(flag).output().unwrap().stdout).unwrap();
    assert!(printed("--help").contains("--tls-port") && printed("-h").contains("[redis.conf]"));
    assert_eq!(printed("--version"), format!("varvekv {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn systemd_is_told_over_an_abstract_socket_too() {
    use std::os::linux::net::SocketAddrExt;
    let name = format!("varvekv-test-{}", std::process::id());
    let systemd = UnixDatagram::bind_addr(&std::os::unix::net::SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = binary();
    command.env("NOTIFY_SOCKET", format!("@{name}"));
    let mut server = Server::prepare(&["--supervised", "systemd"]);
    server.launch_with(command);
    let mut message = [0; 256];
    let len = systemd.recv(&mut message).unwrap();
    assert!(message[..len].ends_with(b"READY=1\n"));
}
