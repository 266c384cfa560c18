//! Starting, stopping, and what is said when that cannot be done.

use std::fs;
use std::process::Command;

use crate::harness::{Server, binary, files_under, free_port};

fn failed_start(server: &Server, flags: &[&str]) -> String {
    let output =
        binary().args(["--port", &free_port().to_string(), "--dir"]).arg(server.dir()).args(flags).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn signals_stop_it_cleanly_and_the_log_says_what_was_recovered() {
    let mut server = Server::start(&[]);
    assert!(server.log().contains(server.dir().to_str().unwrap()));
    for (count, signal) in [(1, "-TERM"), (2, "-INT")] {
        server.client().check(&format!("SET key{count} 1 => OK"));
        assert!(
            Command::new("sh").arg("-c").arg(format!("kill {signal} {}", server.pid())).status().unwrap().success()
        );
        assert!(server.wait().success());
        server.launch();
        let log = server.log();
        assert!(log.contains(&format!("Recovered {count} keys")) && log.contains(" 0 later records"), "{log}");
    }
}

#[test]
fn a_start_that_cannot_go_on_says_why() {
    let mut server = Server::start(&[]);
    server.client().check("SELECT 9 => OK\nSET key 1 => OK");
    assert!(failed_start(&server, &[]).contains("is in use by another varvekv process"));
    assert!(failed_start(&Server::prepare(&[]), &["--port", &server.port.to_string()]).contains("cannot listen on"));
    server.stop();
    assert!(failed_start(&server, &["--databases", "4"]).contains("database 9 holds keys"));

    let manifest = server.dir().join("log/MANIFEST");
    let mut bytes = fs::read(&manifest).unwrap();
    bytes[8] = 99;
    fs::write(&manifest, bytes).unwrap();
    assert!(failed_start(&server, &[]).contains("format version 99, which is newer"));
}

#[test]
fn a_damaged_index_is_rebuilt_while_a_client_waits() {
    let mut server = Server::start(&[]);
    let mut pipe = redis::pipe();
    (0..20_000).for_each(|n| _ = pipe.set(format!("key:{n}"), n));
    pipe.exec(&mut server.client().0).unwrap();
    server.stop();
    for path in files_under(&server.dir().join("index")).iter().filter(|path| path.extension().is_some()) {
        let mut bytes = fs::read(path).unwrap();
        // In a leaf in the middle of the keys, which a start does not read.
        let at = bytes.windows(5).rposition(|window| window == b"key:5").unwrap();
        bytes[at] ^= 1;
        fs::write(path, bytes).unwrap();
    }
    server.launch();
    let mut pipe = redis::pipe();
    (0..20_000).for_each(|n| _ = pipe.get(format!("key:{n}")));
    assert!(pipe.query::<Vec<u32>>(&mut server.client().0).unwrap().into_iter().eq(0..20_000));
    assert!(server.log().contains("Rebuilding the index"));
}

#[test]
fn after_a_failed_write_reads_go_on_and_show_only_what_was_acknowledged() {
    let mut server = Server::start(&["--segment-size", "1mb"]);
    server.stop();
    // The segment that is being filled is larger than the limit, so a write into it fails partway.
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -f 4096; exec \"$@\"", "sh"]).arg(binary().get_program());
    server.flags.clear();
    server.launch_with(limited);
    let (mut client, value) = (server.client(), "v".repeat(10_000));
    let count = (0..1000).take_while(|n| client.call(&["SET", &n.to_string(), &value]) == "OK").count();
    assert!(count < 1000);
    client.check(&format!("DBSIZE => {count}\nEXISTS 0 {count} => 1"));
    server.kill();
    server.launch();
    server.client().check(&format!("DBSIZE => {count}\nSET again 1 => OK"));
}
