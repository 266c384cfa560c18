//! Bytes on the wire.

use std::io::Read;
use std::net::Shutdown;

use crate::harness::{Server, eventually};

#[test]
fn inline_pipelined_and_split_requests() {
    let server = Server::start(&[]);
    let mut raw = server.raw();
    raw.send("\r\nset k \"a b\"\n*0\r\nGET k\r\n").expect("+OK\r\n$3\r\na b\r\n");
    b"*2\r\n$4\r\nECHO\r\n$2\r\n\r\n\r\n".iter().for_each(|&byte| _ = raw.send([byte]));
    raw.expect("$2\r\n\r\n\r\n");
    raw.send("GET absent\r\nHELLO 4\r\n").expect("$-1\r\n-NOPROTO unsupported protocol version\r\n");
    raw.send("HELLO 3\r\nGET absent\r\nRESET\r\nGET absent\r\nQUIT\r\nPING\r\n");
    let rest = raw.rest();
    assert!(rest.starts_with("%7\r\n$6\r\nserver\r\n$5\r\nredis\r\n$7\r\nversion\r\n$5\r\n7.4.0\r\n"), "{rest}");
    assert!(rest.ends_with("*0\r\n_\r\n+RESET\r\n$-1\r\n+OK\r\n"), "{rest}");
}

#[test]
fn a_protocol_error_ends_the_connection_after_the_earlier_requests() {
    let server = Server::start(&[]);
    let rest = server.raw().send("SET kept 1\r\n*1\r\n$-5\r\nSET lost 1\r\n").rest();
    assert_eq!(rest, "+OK\r\n-ERR Protocol error: invalid bulk length\r\n");
    assert_eq!(server.raw().send("POST / HTTP/1.1\r\nSET lost 1\r\n").rest(), "");
    server.client().check(r#"KEYS * => ["kept"]"#);
}

#[test]
fn a_users_line_breaks_cannot_forge_a_reply() {
    let server = Server::start(&[]);
    let mut client = server.client();
    assert!(client.call(&["x\r\n+OK", "y\r\n+OK"]).starts_with("-ERR unknown command 'x  +OK'"));
    assert!(client.call(&["CLIENT", "SETNAME", "a\nid=7"]).starts_with("-ERR Client names cannot"));
    client.check("PING => PONG");
}

#[test]
fn a_client_that_closes_its_side_still_gets_every_reply() {
    let server = Server::start(&["--appendfsync", "always"]);
    let mut raw = server.raw();
    raw.send("INCR n\r\n".repeat(20_000)).0.shutdown(Shutdown::Write).unwrap();
    assert!(raw.rest() == (1..=20_000).map(|n| format!(":{n}\r\n")).collect::<String>());
}

#[test]
fn a_slow_reader_holds_up_only_itself_and_its_whole_pipeline_is_taken_in() {
    let server = Server::start(&[]);
    let (mut client, mut slow, value) = (server.client(), server.raw(), "v".repeat(50_000));
    client.call(&["SET", "large", &value]);
    // 100 MB of replies, and 20 MB of requests behind them, are written before anything is read.
    slow.send("GET large\r\n".repeat(2000)).send(format!("SET last {value}\r\n").repeat(400));
    eventually("the requests to be read", || client.info("total_net_input_bytes") > 20_000_000);
    assert!(client.info("keyspace_hits") < 1000);
    client.check("EXISTS last => 0");
    let mut replies = vec![0; 2000 * (value.len() + 10) + 400 * 5];
    slow.0.read_exact(&mut replies).unwrap();
    assert!(replies.ends_with(b"+OK\r\n+OK\r\n"));
}

#[test]
fn a_request_may_have_a_million_arguments() {
    let server = Server::start(&[]);
    server.raw().send("*1000001\r\n$6\r\nEXISTS\r\n").send("$1\r\nk\r\n".repeat(1_000_000)).expect(":0\r\n");
}

#[test]
fn clients_are_named_listed_limited_and_killed() {
    let server = Server::start(&["--maxclients", "2"]);
    let (mut client, mut other) = (server.client(), server.raw());
    other.send("CLIENT SETNAME other\r\nCLIENT REPLY SKIP\r\nECHO unseen\r\nCLIENT ID\r\n").expect("+OK\r\n:2\r\n");
    assert_eq!(server.raw().rest(), "-ERR max number of clients reached\r\n");
    assert!(client.run("CLIENT LIST ID 2").contains(" name=other "));
    client.check("CLIENT KILL ID 2 => 1\nCLIENT NOSUCH => -ERR unknown subcommand 'NOSUCH'. Try CLIENT HELP.");
    assert_eq!(other.rest(), "");
}

#[test]
fn commands_and_settings_describe_themselves() {
    Server::start(&["--save", "", "--appendonly", "no"]).client().check(
        r#"COMMAND INFO get nosuch => [["get", 2, [readonly, fast], 1, 1, 1, [@read, @string, @fast], ...
           COMMAND GETKEYS mset a 1 b 2 => ["a", "b"]
           CONFIG GET appendfs* appendonl? save => ["appendfsync", "everysec", "appendonly", "no", "save", ""]
           CONFIG SET appendfsync always maxmemory lots => -ERR CONFIG SET failed (possibly related to argument 'maxmemory')...
           CONFIG SET dir /tmp => -ERR CONFIG SET failed (possibly related to argument 'dir') - can't set protected config
           CONFIG SET nosuch 1 => -ERR Unknown option or number of arguments for CONFIG SET - 'nosuch'
           CONFIG SET maxmemory 1gb => OK
           CONFIG GET appendfsync maxmemory => ["appendfsync", "everysec", "maxmemory", "1073741824"]"#,
    );
}

#[test]
fn every_request_that_has_arrived_runs_though_no_reply_is_read() {
    let server = Server::start(&[]);
    let mut client = server.client();
    assert_eq!(client.call(&[b"SET", &b"large"[..], &vec![b'x'; 8 << 20]]), "OK");
    let mut arrives = |key: &str, value: &str| {
        crate::harness::eventually(key, || client.call(&["GET", key]) == format!("{value:?}"));
    };

    // Closing with replies unread resets the connection.
    let mut leaver = server.raw();
    leaver.send("GET large\r\n".repeat(30) + "SET left 1\r\n").expect("$8388608");
    drop(leaver);
    arrives("left", "1");

    let mut stayer = server.raw();
    stayer.send("GET large\r\nGET large\r\nSET stayed 1\r\n");
    arrives("stayed", "1");

    let mut counter = server.raw();
    counter.send("*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n".repeat(1_500_000));
    arrives("n", "1500000");
}
