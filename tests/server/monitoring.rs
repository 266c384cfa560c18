//! INFO, the slow log, MONITOR, CLIENT and COMMAND.

use crate::harness::{Raw, Server, eventually};

/// What a monitor has been shown, without the times and addresses.
fn shown(mut monitor: Raw) -> Vec<String> {
    let text = monitor.send("QUIT\r\n").rest();
    let shorten = |line: &str| {
        let (head, request) = line.split_once("] ")?;
        Some(format!("{}{}", if head.ends_with("lua") { "lua: " } else { "" }, request.replace('"', "")))
    };
    text.lines().filter_map(shorten).filter(|line| !line.starts_with("INFO") && line != "QUIT").collect()
}

fn monitor(server: &Server) -> Raw {
    let mut raw = server.raw();
    raw.send("MONITOR\r\n").expect("+OK\r\n");
    raw
}

#[test]
fn a_monitor_sees_each_command_once_and_in_order() {
    let server = Server::start(&[]);
    let (mut client, mut waiter) = (server.client(), server.client());
    let mut monitor = monitor(&server);
    monitor.send("GET k\r\n").expect("-ERR Replica can't interact with the keyspace\r\n");
    client.call(&["SET", "k", "a\r\n+OK\x08\u{e9}"]);
    client.check("CONFIG GET hz => [...\nMULTI => OK\nEVAL redis.call('del','k') 0 => QUEUED\nEXEC => [nil]");
    waiter.send(&["BLPOP", "list", "0"]);
    eventually("the client to block", || client.info("blocked_clients") == 1);
    client.check("RPUSH list x => 1");
    assert_eq!(waiter.receive(), r#"["list", "x"]"#);
    let expected = [
        r"SET k a\r\n+OK\b\xc3\xa9",
        "MULTI",
        "EVAL redis.call('del','k') 0",
        "lua: del k",
        "EXEC",
        "BLPOP list 0",
        "RPUSH list x",
    ];
    assert_eq!(shown(monitor), expected);
}

#[test]
fn a_command_that_waits_for_the_disk_is_shown_and_counted_once() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    (0..200).for_each(|n| _ = client.call(&["SET", &format!("k{n}"), &"v".repeat(2000)]));
    server.stop();
    for file in crate::harness::files_under(&server.dir()) {
        let mut dd = std::process::Command::new("dd");
        assert!(
            dd.arg(format!("if={}", file.display()))
                .args(["iflag=nocache", "count=0", "status=none"])
                .status()
                .unwrap()
                .success()
        );
    }
    server.launch();
    let (mut client, monitor) = (server.client(), monitor(&server));
    client.check("GET k7 => \"vvv...\nEVAL redis.call('get',KEYS[1]) 1 k150 => nil");
    assert!(client.run("INFO commandstats").contains("cmdstat_get:calls=2,"));
    assert_eq!(shown(monitor), ["GET k7", "EVAL redis.call('get',KEYS[1]) 1 k150", "lua: get k150"]);
}

#[test]
fn the_slow_log_keeps_the_latest_entries_short() {
    let server = Server::start(&["--slowlog-log-slower-than", "0", "--slowlog-max-len", "2"]);
    let mut client = server.client();
    client.check("CLIENT SETNAME me => OK");
    client.run(&format!("RPUSH {} {}", "k".repeat(130), "x ".repeat(40)));
    let entry = client.run("SLOWLOG GET 1");
    assert!(entry.contains("k... (2 more bytes)") && entry.contains("\"... (11 more arguments)\"]"), "{entry}");
    assert!(entry.ends_with(", \"me\"]]"), "{entry}");
    client
        .check("SLOWLOG LEN => 2\nCONFIG SET slowlog-log-slower-than -1 => OK\nSLOWLOG RESET => OK\nSLOWLOG GET => []");
}

#[test]
fn calls_errors_and_latencies_are_counted_until_a_reset() {
    let server = Server::start(&["--latency-monitor-threshold", "1"]);
    let mut client = server.client();
    client.check("SET k v => OK\nINCR k => -ERR...\nINCR => -ERR...\nLPOP k => -WRONGTYPE...");
    let info = client.run("INFO everything");
    for part in ["cmdstat_incr:calls=1,", "rejected_calls=1,failed_calls=1", "errorstat_ERR:count=2", "_usec_set:p50="]
    {
        assert!(info.contains(part), "{part} in {info}");
    }
    client.check("LATENCY HISTOGRAM set set nothing get => [\"set\", [\"calls\", 1, \"histogram_usec\", [...");
    client.call(&["EVAL", "for i = 1, 5e6 do end", "0"]);
    client.check(
        "LATENCY LATEST => [[\"command\", ...
         LATENCY GRAPH command => \"command - high ...
         LATENCY RESET command nothing => 1
         CONFIG SET latency-tracking no => OK
         CONFIG RESETSTAT => OK
         SET k v => OK
         LATENCY HISTOGRAM => []",
    );
}

#[test]
fn a_pause_holds_back_what_may_write() {
    let server = Server::start(&[]);
    let mut admin = server.client();
    admin.check("CLIENT PAUSE 9000000000000000 WRITE => OK\nCLIENT PAUSE 0 WRITE => OK");
    let mut held: Vec<_> = [&["SET", "k", "v"], &["PUBLISH", "c", "m"], &["EVAL", "return 1", "0"]]
        .map(|request| {
            let mut client = server.client();
            client.send(request);
            client
        })
        .into();
    eventually("the writers to wait", || admin.info("blocked_clients") == 3);
    assert_eq!(admin.call(&["EVAL", "#!lua flags=no-writes\nreturn 2", "0"]), "2");
    admin.check("MULTI => OK\nGET k => QUEUED\nEXEC => [nil]\nCLIENT UNPAUSE => OK");
    assert_eq!(held.iter_mut().map(|client| client.receive()).collect::<Vec<_>>(), ["OK", "0", "1"]);
    admin.check("CLIENT PAUSE 20 => OK\nGET k => \"v\"");
}

#[test]
fn clients_and_commands_describe_themselves() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.check("CLIENT NO-EVICT ON => OK\nCLIENT NO-TOUCH ON => OK");
    assert!(client.run("CLIENT INFO").contains(" flags=eT "));
    client.check(
        r#"COMMAND INFO get => [["get", 2, [readonly, fast], 1, 1, 1, [@read, @string, @fast], [], [["flags", [RO, access]...
           COMMAND GETKEYSANDFLAGS lmove a b LEFT LEFT => [["a", [RW, access, delete]], ["b", [RW, insert]]]
           COMMAND DOCS echo => ["echo", ["summary", "Returns the message.", "group", "connection", "arguments", [["name", "message"...
           ROLE => ["master", 0, []]
           WAIT 0 0 => 0
           WAIT 1 10 => 0
           CLUSTER INFO => -ERR This instance has cluster support disabled
           MODULE LIST => []
           MEMORY STATS => ["peak.allocated"..."#,
    );
}

#[test]
fn debug_helps_test_suites_where_it_is_enabled() {
    Server::start(&[]).client().check(
        "DEBUG SLEEP 0 => -ERR DEBUG command not allowed...
         CONFIG SET enable-debug-command yes => -ERR CONFIG SET failed...",
    );
    let server = Server::start(&["--enable-debug-command", "local"]);
    let mut client = server.client();
    client.check(
        "DEBUG SLEEP 0.01 => OK
         DEBUG SLEEP inf => -ERR value is not a valid float
         DEBUG JMAP => -ERR unknown subcommand or wrong number of arguments for 'JMAP'. Try DEBUG HELP.
         DEBUG OBJECT name => -ERR no such key
         SET name varve => OK
         DEBUG OBJECT name => Value at:0x0 refcount:1 encoding:embstr serializedlength:6 lru:...
         DEBUG RELOAD NOSAVE => -ERR DEBUG RELOAD takes no options...
         DEBUG RELOAD => OK
         GET name => \"varve\"
         DEBUG SET-ACTIVE-EXPIRE 0 => OK
         SET brief 1 PX 1 => OK
         DEBUG SLEEP 0.3 => OK",
    );
    assert_eq!(client.call(&["DEBUG", "ERROR", "MINE one\r\n+line"]), "-MINE one  +line");
    assert!(server.log().contains("rebuilt") && server.dir().join("dump.rdb").exists());
    std::thread::sleep(std::time::Duration::from_millis(300));
    client.check("DBSIZE => 2\nDEBUG SET-ACTIVE-EXPIRE 1 => OK");
    crate::harness::eventually("expiry", || client.run("DBSIZE") == "1");
}

#[test]
fn memory_figures_have_redis_names_and_leave_out_dead_bytes() {
    let server = Server::start(&["--maxmemory", "256mb"]);
    let mut client = server.resp3_client();
    for _ in 0..4 {
        client.fill(0..10_000);
    }
    crate::harness::eventually("the index", || (10_000_000..20_000_000).contains(&client.info("used_memory")));
    assert!(client.info("used_memory_reclaimable") > 0);
    let stats = client.run("MEMORY STATS");
    for name in ["dataset.percentage", "overhead.total", "startup.allocated", "fragmentation.bytes"] {
        assert!(stats.contains(&format!("{name:?}: ")), "{name} in {stats}");
    }
    assert!(stats.contains(r#""db.0": {"overhead.hashtable.main": "#) && !stats.contains("db.1"), "{stats}");
}

#[test]
fn shard_channels_have_the_positions_of_keys() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for (name, positions) in
        [("spublish", "], 1, 1, 1, ["), ("ssubscribe", "], 1, -1, 1, ["), ("sunsubscribe", "], 1, -1, 1, [")]
    {
        let info = client.call(&["COMMAND", "INFO", name]);
        assert!(info.contains(positions) && info.contains("not_key"), "{info}");
    }
    client.check("COMMAND GETKEYS SPUBLISH news hello => -ERR The command has no key arguments");
}
