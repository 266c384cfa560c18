//! What an operator is told after a slip, and what is not done then.

use std::fs;

use crate::harness::{Server, binary, files_under};
use crate::rdb::tool;

/// Runs the program in the server's home. Returns whether it has succeeded, and all that it has printed.
fn run(server: &Server, line: &str) -> (bool, String) {
    let output = binary().current_dir(server.path("")).args(line.split(' ')).output().unwrap();
    (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

#[track_caller]
fn assert_says(server: &Server, line: &str, succeeds: bool, expected: &str) {
    let (has_succeeded, text) = run(server, line);
    assert!(has_succeeded == succeeds && text.contains(expected) && !text.contains("hunter2"), "{line}: {text}");
}

fn stopped_with(script: &str) -> Server {
    let mut server = Server::start(&[]);
    server.client().check(script);
    server.stop();
    server
}

/// Spoils the log from the start of `text` on, for `len` bytes.
fn spoil(server: &Server, text: &str, len: usize) {
    for path in files_under(&server.dir().join("log")) {
        let mut bytes = fs::read(&path).unwrap();
        if let Some(at) = memchr::memmem::find(&bytes, text.as_bytes()) {
            bytes[at..at + len].fill(0xee);
            return fs::write(path, bytes).unwrap();
        }
    }
    panic!("the log does not have {text}");
}

#[test]
fn slips_on_the_command_line_are_answered_with_what_was_meant() {
    let server = stopped_with("");
    fs::write(server.path("users.acl"), "user app on nopass # the web application\n").unwrap();
    for (line, expected) in [("help", "Usage: varvekv ["), ("help backup take", "--dir <DIR>"), ("-V", "varvekv 0.")] {
        assert_says(&server, line, true, expected);
    }
    for (line, expected) in [
        ("-p 7000", "Did you mean `--port`?"),
        ("--dir data -maxmemory 1gb", "Did you mean `--maxmemory`?"),
        ("chek data", "Did you mean `varvekv check`?"),
        ("restore backup", "Did you mean `varvekv backup restore`?"),
        ("data", "use `--dir data`"),
        ("export data", "`varvekv export FILE --dir data`"),
        ("--data-dir data", "Did you mean 'dir'?"),
        ("--config x.conf", "A configuration file is the first argument"),
        ("--maxmemory 1.5gb", "write 1536mb"),
        (
            "--user app on hunter2",
            "word 2 after the user's name. It is no rule. If it is a password, write > before it",
        ),
        ("--aclfile users.acl", "a comment needs a line of its own"),
    ] {
        assert_says(&server, line, false, expected);
    }
}

#[test]
fn a_stopped_server_is_backed_up_and_the_backup_is_never_served_from() {
    let mut server = stopped_with("SET key 1 => OK");
    assert_says(&server, "backup take backup --dir data", true, "Added point 1");
    server.launch();
    server.client().check("SET key 2 => OK");
    assert_says(&server, "backup take backup --dir data", false, "send it BACKUP");
    server.stop();
    assert_says(&server, "backup take backup --dir data", true, "Added point 2");
    assert_says(&server, "backup get backup key", true, "\"2\"");
    let before = files_under(&server.path("backup"));
    for line in ["--dir backup --port 0", "import - --dir backup", "backup restore backup --dir backup"] {
        assert_says(&server, line, false, "is a backup, not a data directory");
    }
    assert_says(&server, "check backup", false, "`varvekv backup verify` checks");
    assert_eq!(files_under(&server.path("backup")), before);
    assert_says(&server, "backup merge backup", true, "1 earlier point given up: point 1 of 20");
}

#[test]
fn a_dump_wins_with_appendonly_no_and_one_beside_the_data_directory_is_pointed_out() {
    let old = stopped_with("SET key newer => OK\nSAVE => OK");
    let mut server = Server::prepare(&["--appendonly", "no"]);
    fs::create_dir(server.dir()).unwrap();
    fs::copy(old.dir().join("dump.rdb"), server.dir().join("dump.rdb")).unwrap();
    fs::write(server.dir().join("appendonly.aof"), "*3\r\n$3\r\nSET\r\n$3\r\nkey\r\n$5\r\nolder\r\n").unwrap();
    server.launch();
    server.client().check("GET key => \"newer\"");

    fs::copy(old.dir().join("dump.rdb"), old.path("dump.rdb")).unwrap();
    assert_says(&old, "--port 0", false, "dump.rdb is not imported, because dir is not set");
}

#[test]
fn check_advises_a_start_for_a_lost_manifest_and_names_the_key_of_a_dead_record() {
    let mut server = stopped_with("SET twice earlier-value => OK\nSET twice later-value => OK");
    fs::remove_file(server.dir().join("log/MANIFEST")).unwrap();
    assert_says(&server, "check data", false, "The next start restores the MANIFEST");
    server.launch();
    assert!(server.log().contains("has been restored from the checkpoint"));
    server.stop();
    tool(&[&"check", &server.dir()]).unwrap();
    spoil(&server, "earlier-value", 1);
    assert_says(&server, "check data", false, "no longer needed, of database 0 key \"twice\"");
    assert_says(&server, "check data", false, "no key has lost anything");
    spoil(&server, "later-value", 1);
    assert_says(&server, "backup take backup --dir data", false, "at the key \"twice\"");
}

#[test]
fn repair_counts_the_keys_that_it_cannot_name() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    for number in 0..100 {
        client.check(&format!("SET key:{number} value-{number}. => OK"));
    }
    server.stop();
    spoil(&server, "value-20.", 4000);
    server.delete_index();
    let (_, text) = run(&server, "repair data repaired");
    let saved: u32 = text.split("Saved ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(saved < 90 && text.contains(&format!("at least {} lost", 100 - saved)), "{text}");
}
