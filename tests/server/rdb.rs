//! DUMP, RESTORE and MIGRATE, RDB files, and what a first start does with Redis's files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Stdio;

use crate::fixtures::fill;
use crate::harness::{Client, Server, binary, eventually};

/// Runs a subcommand. Returns what it has printed: on standard output if it succeeds, and on standard error if not.
pub fn tool(args: &[&dyn AsRef<std::ffi::OsStr>]) -> Result<Vec<u8>, String> {
    let output = binary().args(args).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(!errors.contains("panicked"), "{errors}");
    if output.status.success() { Ok(output.stdout) } else { Err(errors) }
}

/// A server with every type, in database 5, and a client that has selected that.
pub fn filled(flags: &[&str]) -> (Server, Client) {
    let server = Server::start(flags);
    let mut client = server.client();
    fill(&mut client);
    client.check("SELECT 5 => OK");
    (server, client)
}

#[track_caller]
pub fn assert_holds(server: &Server, expected: &str) {
    let mut client = server.client();
    client.check("FCALL answer 0 => 42\nSELECT 5 => OK");
    assert!(client.dump() == expected);
}

/// Adds about `megabytes` that do not compress.
pub fn add_noise(client: &mut Client, megabytes: usize) {
    let (mut random, mut value) = (fastrand::Rng::with_seed(1), vec![0; 10_000]);
    for number in 0..megabytes * 100 {
        random.fill(&mut value);
        assert_eq!(client.call(&[b"SET", format!("noise:{number}").as_bytes(), &value]), "OK");
    }
}

pub fn is_private(path: &Path) -> bool {
    path.metadata().unwrap().permissions().mode() & 0o077 == 0
}

fn payload(client: &mut Client, key: &str) -> Vec<u8> {
    redis::cmd("DUMP").arg(key).query(&mut client.0).unwrap()
}

fn restore(client: &mut Client, key: &str, ttl: &str, payload: &[u8], options: &str) -> String {
    let start = [b"RESTORE", key.as_bytes(), ttl.as_bytes(), payload];
    client.call(&start.into_iter().chain(options.split_whitespace().map(str::as_bytes)).collect::<Vec<_>>())
}

/// A server that has not been started, with these files in its directory.
fn given(files: &[(&str, &[u8])]) -> Server {
    let server = Server::prepare(&[]);
    for (name, contents) in files {
        let path = server.dir().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
    server
}

/// What a start that must fail prints. It must leave no store.
fn refusal(server: &Server) -> String {
    let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string();
    let output = binary().args(["--bind", "127.0.0.1", "--port", &port, "--dir"]).arg(server.dir()).output().unwrap();
    assert!(
        !output.status.success()
            && !server.dir().join("log").exists()
            && !server.dir().join("varvekv-incoming").exists()
    );
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
}

fn saved(server: &Server) -> Vec<u8> {
    server.client().check("SAVE => OK");
    fs::read(server.dir().join("dump.rdb")).unwrap()
}

fn commands(lines: &str) -> Vec<u8> {
    let pack = |line: &str| redis::Cmd::new().arg(line.split(' ').collect::<Vec<_>>()).get_packed_command();
    lines.lines().flat_map(pack).collect()
}

#[test]
fn every_type_survives_dump_and_restore() {
    let ((_from, mut from), to) = (filled(&[]), Server::start(&[]));
    let mut to = to.client();
    for key in redis::cmd("KEYS").arg("*").query::<Vec<String>>(&mut from.0).unwrap() {
        let deadline = from.call(&["PEXPIRETIME", &key]).replace("-1", "0");
        assert_eq!(restore(&mut to, &key, &deadline, &payload(&mut from, &key), "ABSTTL"), "OK");
    }
    assert!(from.dump() == to.dump());
}

#[test]
fn restore_changes_nothing_unless_it_succeeds_and_reports_one_event() {
    let server = Server::start(&["--notify-keyspace-events", "EA"]);
    let (mut client, mut events) = (server.client(), server.client());
    client.check("RPUSH list a b => 2\nSET k old => OK\nDUMP none => nil");
    events.check("PSUBSCRIBE __keyevent* => [...");
    let list = payload(&mut client, "list");
    let mut cut = [&list[..3], &[8, 0]].concat();
    cut.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&cut).to_le_bytes());
    for (ttl, payload, options, reply) in [
        ("x", &list[..], "", "-BUSYKEY Target key name already exists."),
        ("-1", &list, "REPLACE", "-ERR Invalid TTL value, must be >= 0"),
        ("0", &list, "REPLACE FREQ 1 IDLETIME 1", "-ERR syntax error"),
        ("0", &list[1..], "REPLACE", "-ERR DUMP payload version or checksum are wrong"),
        ("0", &cut, "REPLACE", "-ERR Bad data format"),
        ("1", &cut, "REPLACE ABSTTL", "-ERR Bad data format"),
    ] {
        assert_eq!(restore(&mut client, "k", ttl, payload, options), reply);
    }
    client.check("GET k => \"old\"");
    for (ttl, event, len) in [("0", "restore", "2"), ("1", "del", "0")] {
        assert_eq!(restore(&mut client, "k", ttl, &list, "REPLACE ABSTTL"), "OK");
        assert!(events.receive().ends_with(&format!(":{event}\", \"k\"]")));
        assert_eq!(client.run("LLEN k"), len);
    }
    client.check("SETRANGE big 1000000 x => 1000001\nSETRANGE big 1100000 x => 1100001");
    client.check("CONFIG SET proto-max-bulk-len 1mb rdbcompression no => OK\nDUMP big => -ERR the dump would be...");
}

#[test]
fn migrate_deletes_only_the_keys_that_have_arrived() {
    let ((_from, mut from), mut target) = (filled(&[]), Server::start(&[]));
    let (mut to, expected, peer) = (target.client(), from.dump(), format!("MIGRATE 127.0.0.1 {}", target.port));
    let names: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut from.0).unwrap();
    let mut migrate = |rest: &str| from.call(&format!("{peer} {rest}").split(' ').collect::<Vec<_>>());
    assert_eq!(migrate("none 0 5000"), "NOKEY");
    assert_eq!(migrate("stream 99 5000"), "-ERR Target instance replied with error: ERR DB index is out of range");
    assert!(migrate("stream 0 5000 AUTH2 nobody secret").starts_with("-ERR Target instance replied with error"));
    to.check("DBSIZE => 0\nSET stream taken => OK");
    assert!(migrate(&format!(" 0 5000 KEYS {}", names.join(" "))).contains("BUSYKEY"));
    assert_eq!(migrate("stream 0 5000 COPY REPLACE"), "OK");
    to.check("PEXPIREAT list-large 9999999999999 => 1");
    assert!(to.dump() == expected);
    target.kill();
    assert_eq!(migrate("stream 0 5000 REPLACE"), "-IOERR error or timeout connecting to the client");
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = silent.local_addr().unwrap().port();
    from.check(&format!("MIGRATE 127.0.0.1 {port} stream 0 20 => -IOERR error or timeout reading to target instance"));
    from.check("KEYS * => [\"stream\"]");
}

#[test]
fn a_saved_file_is_imported_at_a_first_start_and_never_again() {
    let (from, mut client) = filled(&[]);
    let mut server = given(&[("dump.rdb", &saved(&from))]);
    assert!(is_private(&from.dir().join("dump.rdb")));
    assert_eq!([client.info("rdb_saves"), client.info("rdb_changes_since_last_save")], [1, 0]);
    assert_eq!(client.run("LASTSAVE"), client.info("rdb_last_save_time").to_string());
    server.launch();
    assert_holds(&server, &client.dump());
    server.client().check("FLUSHALL => OK");
    server.kill();
    server.launch();
    server.client().check("SELECT 5 => OK\nDBSIZE => 0");
}

#[test]
fn shutdown_save_writes_the_file_or_keeps_serving() {
    let mut server = Server::start(&[]);
    fs::create_dir(server.dir().join("dump.rdb.partial")).unwrap();
    server.client().check("SHUTDOWN SAVE => -ERR Errors trying to SHUTDOWN. Check logs.");
    fs::remove_dir(server.dir().join("dump.rdb.partial")).unwrap();
    server.raw().send("BGSAVE\r\nSET last 1\r\nSHUTDOWN SAVE\r\n");
    assert!(server.wait().success());
    let mut copy = given(&[("dump.rdb", &fs::read(server.dir().join("dump.rdb")).unwrap())]);
    copy.launch();
    copy.client().check("GET last => \"1\"");
}

#[test]
fn a_folder_of_other_logs_is_not_taken_for_a_store() {
    let server = given(&[("dump.rdb", b"REDIS0003\xff"), ("log/redis.log", b"")]);
    let said = tool(&[&"import", &server.dir().join("dump.rdb"), &"--dir", &server.dir()]).unwrap_err();
    assert!(said.contains("log has other files in it"), "{said}");
}

#[test]
fn bgsave_shows_its_own_moment_and_never_half_a_transaction() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let expect_in_file = |client: &mut Client, saves, check| {
        eventually("the save", || client.info("rdb_saves") == saves);
        let mut copy = given(&[("dump.rdb", &fs::read(server.dir().join("dump.rdb")).unwrap())]);
        copy.launch();
        copy.client().check(check);
    };
    server.raw().send("SET a 1\r\nBGSAVE\r\nFLUSHALL\r\n").expect("+OK\r\n+Background saving started\r\n+OK\r\n");
    expect_in_file(&mut client, 1, "GET a => \"1\"");
    client.check("MULTI => OK\nSET a 2 => QUEUED\nBGSAVE => QUEUED\nSET b 2 => QUEUED");
    client.check("EXEC => [OK, Background saving scheduled, OK]");
    expect_in_file(&mut client, 2, "MGET a b => [\"2\", \"2\"]");
}

#[test]
fn saves_queue_and_a_failed_one_leaves_the_last_file() {
    let server = Server::start(&[]);
    let (mut first, mut second) = (server.client(), server.client());
    add_noise(&mut first, 2);
    first.send(&["SAVE"]);
    second.send(&["SAVE"]);
    assert_eq!([first.receive(), second.receive()], ["OK", "OK"]);
    let before = saved(&server);
    fs::create_dir(server.dir().join("dump.rdb.partial")).unwrap();
    first.check("FLUSHALL => OK\nSAVE => -ERR the save has failed: cannot create...\nSET a 1 => OK");
    assert!(first.run("INFO persistence").contains("rdb_last_bgsave_status:err"));
    assert!(fs::read(server.dir().join("dump.rdb")).unwrap() == before);
}

#[test]
fn export_and_import_work_by_hand_and_overwrite_no_store() {
    let ((mut from, mut client), mut to) = (filled(&[]), Server::prepare(&[]));
    let (expected, file) = (client.dump(), from.dir().with_file_name("out.rdb"));
    assert!(tool(&[&"export", &file, &"--dir", &from.dir()]).unwrap_err().contains("SAVE or BGSAVE"));
    assert!(tool(&[&"export", &file, &"--dir", &to.dir()]).unwrap_err().contains("holds no store"));
    from.kill();
    tool(&[&"export", &file, &"--dir", &from.dir()]).unwrap();
    let piped = tool(&[&"export", &"-", &"--dir", &from.dir()]).unwrap();
    assert_eq!(piped.len() as u64, file.metadata().unwrap().len());
    assert!(tool(&[&"import", &file, &"--dir", &from.dir()]).unwrap_err().contains("already holds a store"));
    tool(&[&"import", &file, &"--dir", &to.dir()]).unwrap();
    to.launch();
    assert_holds(&to, &expected);
}

#[test]
fn a_damaged_or_killed_import_leaves_no_store_and_is_tried_again() {
    let (from, mut client) = filled(&[]);
    let expected = client.dump();
    client.check("SELECT 1 => OK");
    add_noise(&mut client, 5);
    let file = saved(&from);
    let mut server = given(&[("dump.rdb", &file[..4_000_000])]);
    assert!(refusal(&server).contains("dump.rdb: at offset 4000000: in the key \"noise:"));

    // The import has logged some batches, and waits for the rest of its input.
    let mut import = binary().args(["import", "-", "--dir"]).arg(server.dir()).stdin(Stdio::piped()).spawn().unwrap();
    std::io::Write::write_all(import.stdin.as_mut().unwrap(), &file[..4_000_000]).unwrap();
    import.kill().unwrap();
    import.wait().unwrap();
    assert!(server.dir().join("varvekv-incoming").exists() && !server.dir().join("log").exists());
    fs::write(server.dir().join("dump.rdb"), file).unwrap();
    server.launch();
    assert_holds(&server, &expected);
    assert!(!server.dir().join("varvekv-incoming").exists());
}

#[test]
fn append_only_files_win_over_a_dump_and_are_replayed_as_they_were_written() {
    let from = Server::start(&[]);
    from.client().check("SET base 1 => OK");
    let base = saved(&from);
    let later = commands(
        "INCR base\nSELECT 2\nMULTI\nSET kept 1\nPEXPIREAT kept 5\nEXEC\nINCR kept\nPERSIST kept\n\
         SET gone 1 PXAT 5\nAPPEND gone 2\nHSET h a 1 b 2\nHPEXPIREAT h 5 FIELDS 2 a b\nHPERSIST h FIELDS 1 a",
    );
    let later = [b"#TS:1700000000\r\n", &later[..]].concat();
    let manifest = b"file old.aof seq 1 type h\nfile \"b 1.rdb\" seq 2 type b\nfile i.aof seq 2 type i\n";
    let several = [
        ("appendonlydir/appendonly.aof.manifest", &manifest[..]),
        ("appendonlydir/b 1.rdb", &base),
        ("appendonlydir/i.aof", &later),
        ("dump.rdb", &base),
    ];
    for mut server in [given(&several), given(&[("appendonly.aof", &[&base[..], &later].concat())])] {
        server.flags = ["--rename-command", "INCR", ""].map(String::from).into();
        server.launch();
        let mut client = server.client();
        client.check("GET base => \"2\"\nSELECT 2 => OK\nMGET kept gone => [\"2\", nil]\nHGETALL h => [\"a\", \"1\"]");
    }
}

#[test]
fn append_only_files_that_cannot_be_replayed_whole_are_refused_with_advice() {
    let set = commands("SET a 1");
    for (name, rest, cause) in [
        ("appendonly.aof", set[..20].to_vec(), "at offset 27: it is damaged: it ends inside a command"),
        ("appendonly.aof", b"*1\r\n$99999999999\r\nx".to_vec(), "over the limit"),
        ("appendonly.aof", commands("MULTI\nSET b 1"), "ends inside a transaction"),
        ("appendonly.aof", commands("JSON.SET b . 1"), "unknown command 'JSON.SET'"),
        ("appendonly.aof", commands("SAVE"), "has no place"),
        ("appendonlydir/stray.aof", Vec::new(), "exactly one manifest"),
    ] {
        let said = refusal(&given(&[(name, &[&set[..], &rest].concat())]));
        assert!(said.contains(cause) && said.contains("run SAVE there"), "{said}");
    }
    assert!(refusal(&given(&[("other.aof", &set)])).contains("--appendfilename"));
}
