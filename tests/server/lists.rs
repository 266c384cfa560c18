//! Lists, and the rules that all blocking commands follow.

use crate::harness::{Client, Server, eventually};

/// A new client that has sent `line` and is blocked by it.
pub fn blocked(server: &Server, line: &str) -> Client {
    let (mut observer, mut client) = (server.client(), server.client());
    let before = observer.info("blocked_clients");
    client.send(&line.split_whitespace().collect::<Vec<_>>());
    eventually("the block", || observer.info("blocked_clients") > before);
    client
}

#[test]
fn pushing_popping_and_editing() {
    Server::start(&[]).client().check(
        r#"LPUSHX l a => 0
           RPUSH l b a c a => 4
           LPUSH l a => 5
           LPOS l a RANK -2 COUNT 0 => [2, 0]
           LPOS l c MAXLEN 3 => nil
           LINSERT l AFTER b x => 6
           LINSERT l AFTER y x => -1
           LREM l -2 a => 2
           LSET l -1 z => OK
           LSET l 4 z => -ERR index out of range
           LRANGE l -9223372036854775808 9223372036854775807 => ["a", "b", "x", "z"]
           LINDEX l -9223372036854775808 => nil
           LMOVE l l LEFT RIGHT => "a"
           SET s text => OK
           RPOPLPUSH l s => -WRONGTYPE ...
           LPOP l -1 => -ERR value is out of range, must be positive
           LPOP l 0 => []
           LMPOP 2 none l RIGHT COUNT 2 => ["l", ["a", "z"]]
           LMPOP 9223372036854775807 l LEFT => -ERR syntax error
           LTRIM l 1 0 => OK
           EXISTS l => 0"#,
    );
}

#[test]
fn a_large_list_keeps_its_deadline_and_survives_a_copy_and_a_kill() {
    let mut server = Server::start(&[]);
    let (mut client, payload) = (server.client(), "x".repeat(100_000));
    client.check("RPUSH l first => 1 \n EXPIRE l 1000 => 1");
    client.run(&(0..5000).fold("RPUSH l".to_owned(), |line, number| format!("{line} {number}")));
    assert_eq!(client.call(&["LINSERT", "l", "BEFORE", "2500", &payload]), "5002");
    client.check("COPY l m => 1 \n LTRIM l 2499 2502 => OK \n PERSIST l => 1");
    server.kill();
    server.launch();
    let mut client = server.client();
    assert!(client.run("LRANGE l 0 -1") == format!(r#"["2498", "2499", "{payload}", "2500"]"#));
    assert_eq!(client.call(&["LPOS", "m", &payload]), "2501");
    client.check("LPOP m 2 => [\"first\", \"0\"] \n RPOP m => \"4999\" \n LINDEX m 3000 => \"3000\"");
}

#[test]
fn blocked_clients_are_served_in_the_order_in_which_they_came() {
    let server = Server::start(&[]);
    let lines = ["BLPOP other q 0", "BLMPOP 0 1 q RIGHT COUNT 2", "BRPOP q q 0", "BLPOP q 0"];
    let (mut waiting, mut client) = (lines.map(|line| blocked(&server, line)), server.client());
    client.check("RPUSH q a b c d => 4 \n EXISTS q => 0");
    assert_eq!(waiting[0].receive(), r#"["q", "a"]"#);
    assert_eq!(waiting[1].receive(), r#"["q", ["d", "c"]]"#);
    assert_eq!(waiting[2].receive(), r#"["q", "b"]"#);
    assert_eq!(client.info("blocked_clients"), 1);
    client.check("RPUSH q e f => 2 \n LLEN q => 1");
    assert_eq!(waiting[3].receive(), r#"["q", "e"]"#);
}

#[test]
fn a_moved_element_wakes_the_next_client_and_a_bad_destination_loses_nothing() {
    let server = Server::start(&[]);
    let lines = ["BRPOPLPUSH a text 0", "BLMOVE a b LEFT LEFT 0", "BLPOP b 0"];
    let mut waiting = lines.map(|line| blocked(&server, line));
    server.client().check("SET text 1 => OK \n RPUSH a job => 1 \n EXISTS a b => 0");
    assert!(waiting[0].receive().starts_with("-WRONGTYPE"));
    assert_eq!(waiting[1].receive(), r#""job""#);
    assert_eq!(waiting[2].receive(), r#"["b", "job"]"#);
}

#[test]
fn a_woken_client_never_runs_inside_a_transaction() {
    let server = Server::start(&[]);
    let (mut waiting, mut client) = (blocked(&server, "BLPOP q 0"), server.client());
    let mut transact = |lines: &[&str]| {
        client.run("MULTI");
        lines.iter().for_each(|line| assert_eq!(client.run(line), "QUEUED"));
        client.run("EXEC")
    };
    assert_eq!(transact(&["RPUSH q gone", "LLEN q", "SET q text"]), "[1, 1, OK]");
    assert_eq!(transact(&["DEL q", "LPUSH q a", "LPUSH q b", "LLEN q"]), "[1, 1, 2, 2]");
    assert_eq!(waiting.receive(), r#"["q", "b"]"#);
}

#[test]
fn nothing_blocks_inside_a_transaction() {
    let lines = "MULTI\r\nBLPOP q 0\r\nBLMOVE q r LEFT LEFT 0\r\nBLMPOP 0 1 q LEFT\r\nBZPOPMIN q 0\r\nEXEC\r\n";
    let server = Server::start(&[]);
    server
        .raw()
        .send(lines)
        .expect("+OK\r\n")
        .expect(&"+QUEUED\r\n".repeat(4))
        .expect("*4\r\n*-1\r\n$-1\r\n*-1\r\n*-1\r\n");
}

#[test]
fn a_client_that_disconnects_takes_no_element() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for round in 1..=20 {
        drop(blocked(&server, "BLPOP q 0"));
        client.check(&format!("RPUSH q job => 1 \n RPOPLPUSH q done => \"job\" \n LLEN done => {round}"));
        assert_eq!(client.info("blocked_clients"), 0);
    }
}

#[test]
fn a_timeout_gives_a_null_and_lets_the_pipeline_go_on() {
    let server = Server::start(&[]);
    server.raw().send("BLPOP q 0.01\r\nBRPOPLPUSH q r 0.0001\r\nPING\r\n").expect("*-1\r\n*-1\r\n+PONG\r\n");
    server.client().check(
        "BLPOP q -1 => -ERR timeout is negative
         BLPOP q soon => -ERR timeout is not a float or out of range
         BLPOP q 1e18 => -ERR timeout is out of range
         RPUSH q job => 1
         LLEN q => 1",
    );
}

#[test]
fn client_unblock_ends_a_wait() {
    let server = Server::start(&[]);
    let (mut waiting, mut client) = (server.client(), server.client());
    let id = waiting.run("CLIENT ID");
    for (how, reply) in [("TIMEOUT", "nil"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")] {
        waiting.send(&["BLPOP", "q", "0"]);
        eventually("the unblocking", || client.run(&format!("CLIENT UNBLOCK {id} {how}")) == "1");
        assert_eq!(waiting.receive(), reply);
    }
    client.check(&format!("CLIENT UNBLOCK {id} => 0"));
}

#[test]
fn a_list_that_arrives_whole_wakes_a_client() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for script in [
        "RPUSH other job => 1 \n RENAME other q => OK",
        "RPUSH other job => 1 \n COPY other q => 1",
        "SELECT 1 => OK \n RPUSH q job => 1 \n MOVE q 0 => 1",
        "RPUSH q job => 1 \n SWAPDB 0 1 => OK",
    ] {
        let mut waiting = blocked(&server, "BLPOP q 0");
        client.check(script);
        assert_eq!(waiting.receive(), r#"["q", "job"]"#, "{script}");
    }
}
