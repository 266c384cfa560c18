//! What one client may take of the server.

use std::io::{Read, Write};
use std::process::Command;

use crate::harness::{Raw, Server, binary, eventually};

/// Sends `piece` until the server closes the connection, which must be before `most` bytes have gone.
fn flood(raw: &mut Raw, piece: &str, most: usize) {
    let piece = piece.repeat((64 << 10) / piece.len() + 1);
    assert!((0..most / piece.len()).any(|_| raw.0.write_all(piece.as_bytes()).is_err()));
}

#[test]
fn a_request_that_is_too_large_is_refused_when_it_is_announced() {
    let server = Server::start(&["--proto-max-bulk-len", "1mb"]);
    for (request, error) in [
        ("*2\r\n$3\r\nGET\r\n$1048577\r\n".to_owned(), "invalid bulk length"),
        ("*2147483648\r\n".to_owned(), "invalid multibulk length"),
        ("a".repeat(65_537), "too big inline request"),
        (format!("*{}", "1".repeat(65_536)), "too big mbulk count string"),
        (format!("*1\r\n${}", "1".repeat(65_536)), "too big bulk count string"),
    ] {
        assert_eq!(server.raw().send(request).rest(), format!("-ERR Protocol error: {error}\r\n"));
    }
    assert_eq!(server.client().call(&["SET", "k", &"v".repeat(1 << 20)]), "OK");
}

#[test]
fn an_announced_length_takes_no_memory() {
    let server = Server::start(&[]);
    let (mut client, request) = (server.client(), "*2147483647\r\n$536870912\r\nx");
    let (before, mut waiting) = (client.info("total_net_input_bytes"), Vec::new());
    waiting.resize_with(100, || server.raw());
    waiting.iter_mut().for_each(|raw| _ = raw.send(request));
    eventually("the reads", || client.info("total_net_input_bytes") > before + 100 * request.len() as u64);
    let list = client.run("CLIENT LIST");
    let sizes: Vec<u64> = list.split(' ').filter_map(|field| field.strip_prefix("tot-mem=")?.parse().ok()).collect();
    assert!(sizes.len() == 101 && sizes.iter().all(|&size| size < 64 << 10), "{list}");
}

#[test]
fn input_that_cannot_be_run_yet_is_bounded() {
    let server = Server::start(&["--client-query-buffer-limit", "1mb"]);
    let cases = [
        ("*1\r\n$500000000\r\n", "x"),
        ("*2000000000\r\n", "$0\r\n\r\n"),
        ("BLPOP jobs 0\r\n", "PING\r\n"),
        ("MULTI\r\n", "PING\r\n"),
    ];
    cases.iter().for_each(|(start, piece)| flood(server.raw().send(start), piece, 64 << 20));
    assert_eq!(server.client().info("client_query_buffer_limit_disconnections"), 4);
}

#[test]
fn output_that_is_not_read_is_bounded() {
    let server = Server::start(&[]);
    let (mut client, message) = (server.client(), "m".repeat(100_000));
    for (closed, limit) in [(1, "pubsub 1mb 0 0"), (2, "pubsub 0 1mb 1")] {
        assert_eq!(client.call(&["CONFIG", "SET", "client-output-buffer-limit", limit]), "OK");
        let mut subscriber = server.client();
        subscriber.run("SUBSCRIBE news");
        (0..200).for_each(|_| _ = client.call(&["PUBLISH", "news", &message]));
        eventually("the close", || client.info("client_output_buffer_limit_disconnections") == closed);
    }
    client.call(&["CONFIG", "SET", "client-output-buffer-limit", "normal 10 0 0"]);
    client.call(&["SET", "k", &message]);
    assert_eq!(server.raw().send("GET k\r\n").rest(), "");
    assert_eq!(client.info("client_output_buffer_limit_disconnections"), 3);
}

#[test]
fn before_authentication_only_a_little_is_taken() {
    let server = Server::start(&["--requirepass", "secret"]);
    assert_eq!(server.raw().send("*11\r\n").rest(), "-ERR Protocol error: unauthenticated multibulk length\r\n");
    assert_eq!(server.raw().send("*1\r\n$16385\r\n").rest(), "-ERR Protocol error: unauthenticated bulk length\r\n");
    flood(&mut server.raw(), "PING\r\n", 64 << 20);

    let large = format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$3000000\r\n{}\r\n", "v".repeat(3_000_000));
    server.raw().send(format!("AUTH secret\r\n{large}")).expect("+OK\r\n+OK\r\n");
    let rest = server.raw().send("AUTH wrong\r\n*1\r\n$16385\r\n").rest();
    assert!(rest.starts_with("-WRONGPASS") && rest.ends_with("unauthenticated bulk length\r\n"), "{rest}");
}

/// Connects until a client is turned away, and returns those that were not.
fn fill(server: &Server) -> Vec<Raw> {
    let connect = |_| {
        let (mut raw, mut reply) = (server.raw(), [0; 7]);
        raw.send("PING\r\n").0.read_exact(&mut reply).unwrap();
        if &reply != b"+PONG\r\n" {
            assert_eq!(String::from_utf8_lossy(&reply) + &*raw.rest(), "-ERR max number of clients reached\r\n");
        }
        (&reply == b"+PONG\r\n").then_some(raw)
    };
    (0..500).map_while(connect).collect()
}

#[test]
fn maxclients_is_lowered_to_leave_the_store_its_files() {
    let (mut server, mut limited) = (Server::prepare(&[]), Command::new("sh"));
    limited.args(["-c", "ulimit -n 128; exec \"$@\"", "sh"]).arg(binary().get_program());
    server.launch_with(limited);
    let mut clients = fill(&server);
    assert!(server.log().contains(&format!("maxclients is {}, because", clients.len())));
    clients[0].send("SET k 1\r\n").expect("+OK\r\n");
}

#[test]
fn without_a_descriptor_a_client_is_turned_away_at_once() {
    let server = Server::start(&[]);
    let limit = ["--nofile=60", "--pid", &server.pid().to_string()];
    assert!(Command::new("prlimit").args(limit).status().unwrap().success());
    let mut clients = fill(&server);
    assert!(clients.len() < 60);
    assert_eq!(server.raw().rest(), "-ERR max number of clients reached\r\n");
    clients.drain(..).for_each(|mut raw| assert_eq!(raw.send("QUIT\r\n").rest(), "+OK\r\n"));
    server.client().check("SET k 1 => OK");
}

#[test]
fn a_long_pipeline_lets_other_clients_in() {
    let server = Server::start(&[]);
    let (mut client, mut busy, mut other) = (server.client(), server.raw(), server.raw());
    // Both wait behind a blocked command, so that all they have sent is there when they are let go together.
    busy.send("BLPOP go 0\r\n").send("INCR n\r\n".repeat(50_000));
    other.send("BLPOP go 0\r\nGET n\r\nQUIT\r\n");
    eventually("the reads", || client.info("blocked_clients") == 2 && client.info("total_net_input_bytes") > 400_000);
    client.check("RPUSH go a a => 2");
    let seen = other.rest().lines().rev().nth(1).unwrap().parse().unwrap_or(0);
    assert!(seen <= 1024, "{seen}");
}

#[test]
fn an_idle_connection_takes_little_memory() {
    // Under a larger budget, each thread's memory grows by a huge page at a time.
    let server = Server::start(&["--maxmemory", "256mb"]);
    let before = server.memory();
    let clients = fill(&server);
    assert_eq!(clients.len(), 500);
    assert!(server.memory().saturating_sub(before) < 500 * 8000);
}

const LARGE: usize = 40 << 20;

/// Runs `load` on one server for each of the allocator's two settings, and waits until their memory is back. What
/// `load` returns is kept meanwhile.
fn gives_memory_back<T>(is_busy: bool, load: impl Fn(&Server, &str) -> T) {
    let value = "x".repeat(LARGE);
    // The first cold read fills in the table of read marks, which takes a 256th of the budget for good.
    let loaded = ["256mb", "2gb"].map(|budget| {
        let server = Server::start(&["--maxmemory", budget]);
        let before = server.memory();
        (load(&server, &value), server, before)
    });
    for (_, server, before) in &loaded {
        let mut client = server.client();
        eventually("the memory is given back", || {
            if is_busy {
                client.run("INCR counter");
            }
            server.memory() < before + LARGE as u64 / 2
        });
    }
}

#[test]
fn the_memory_of_a_large_value_is_given_back() {
    let load = |server: &Server, value: &str| {
        let mut client = server.client();
        assert_eq!(client.call(&["HSET", "hash", "field", value]), "1");
        assert!(client.run("HGET hash field").trim_matches('"') == value);
        client.check("DEL hash => 1");
        client
    };
    gives_memory_back(true, load);
    gives_memory_back(false, |server, value| drop(load(server, value)));
}

#[test]
fn the_memory_of_a_large_request_is_given_back_while_the_next_one_waits() {
    gives_memory_back(false, |server, value| {
        ["BLPOP jobs 0\r\nPING\r\n", "*2\r\n$3\r\nGET\r\n"].map(|next| {
            let mut raw = server.raw();
            raw.send(format!("*3\r\n$9\r\nSISMEMBER\r\n$1\r\nk\r\n${LARGE}\r\n{value}\r\n{next}")).expect(":0\r\n");
            raw
        })
    });
}

#[test]
fn the_memory_of_a_large_transaction_or_script_is_given_back() {
    gives_memory_back(false, |server, value| {
        let mut client = server.client();
        client.check("MULTI => OK");
        assert_eq!(client.call(&["EVAL", "return #(ARGV[1] .. 'x')", "0", value]), "QUEUED");
        client.check(&format!("EXEC => [{}]", LARGE + 1));
        client
    });
}
