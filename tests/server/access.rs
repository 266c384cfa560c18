//! Passwords, users and what they may do.

use std::os::unix::fs::PermissionsExt;

use crate::harness::{Client, Server, binary, eventually};

/// Creates a user who needs no password, and logs in as that user.
fn user(server: &Server, name: &str, rules: &str) -> Client {
    assert_eq!(server.client().run(&format!("ACL SETUSER {name} reset on nopass {rules}")), "OK");
    let mut client = server.client();
    assert_eq!(client.run(&format!("AUTH {name} any")), "OK");
    client
}

/// The log of a start that is refused.
fn refusal(flags: &[&str]) -> String {
    let mut server = Server::prepare(&[]);
    assert!(
        !server.spawn(
            binary()
                .args(["--port", "0", "--unixsocket"])
                .arg(server.path("socket"))
                .arg("--dir")
                .arg(server.dir())
                .args(flags)
        )
    );
    server.log()
}

#[test]
fn a_password_is_asked_of_new_and_reset_connections() {
    let server = Server::start(&[]);
    let mut early = server.client();
    early.check("AUTH x => -ERR AUTH <password> called without...\nCONFIG SET requirepass secret => OK\nPING => PONG");
    server.client().check(
        "GET k => -NOAUTH Authentication required.
         HELLO 2 => -NOAUTH HELLO must be called...
         AUTH wrong => -WRONGPASS invalid username-password pair or user is disabled.
         AUTH nobody secret => -WRONGPASS...
         HELLO 2 AUTH default wrong SETNAME me => -WRONGPASS...
         PING => -NOAUTH...
         AUTH secret => OK
         CLIENT GETNAME => nil
         AUTH wrong => -WRONGPASS...
         PING => PONG
         RESET => RESET
         PING => -NOAUTH...
         HELLO 2 AUTH default secret => [\"server\"...
         ACL WHOAMI => \"default\"",
    );
    let mut waiting = server.client();
    waiting.check("PING => -NOAUTH...");
    assert_eq!(early.call(&["CONFIG", "SET", "requirepass", ""]), "OK");
    waiting.check("PING => PONG");
    assert_eq!(early.info("acl_access_denied_auth"), 4);
}

#[test]
fn rules_decide_commands_keys_and_channels() {
    let server = Server::start(&[]);
    let rules = "+@all -@dangerous -@hash +hget -select +select|1 +config|get +sort ~own:* %R~in:* %W~out:* &news.*";
    user(&server, "app", &format!("{rules} (+hset ~h)")).check(
        "SET own:1 v => OK
         SET out:1 v => OK
         SET out:1 v GET => -NOPERM No permissions to access a key
         STRLEN out:1 => 1
         GET out:1 => -NOPERM...
         SET in:1 v => -NOPERM...
         MGET own:1 other => -NOPERM...
         COPY in:1 out:2 => 0
         COPY out:1 own:2 => -NOPERM...
         BITFIELD in:1 GET u8 0 => [0]
         BITFIELD in:1 GET u8 0 SET u8 0 1 => -NOPERM...
         ZUNIONSTORE out:z 2 in:1 other => -NOPERM...
         XREAD STREAMS in:1 other 0 0 => -NOPERM...
         SORT in:1 STORE other => -NOPERM...
         SORT in:1 BY other:* => -ERR BY option of SORT denied due to insufficient ACL permissions.
         SORT in:1 GET other:* => -ERR GET option of SORT denied due to insufficient ACL permissions.
         SORT in:1 BY nosort => []
         SEGTREE GET in:1 out:1 => -NOPERM No permissions to access a key
         SEGTREE PATH out:1 => -NOPERM...
         SEGTREE PATH in:1 => [...
         FLUSHALL => -NOPERM User app has no permissions to run the 'flushall' command
         CONFIG GET databases => [\"databases\", \"16\"]
         CONFIG SET hz 1 => -NOPERM User app has no permissions to run the 'config|set' command
         SELECT 2 => -NOPERM...
         SELECT 1 => OK
         HSET own:h f v => -NOPERM...
         HSET h f v => 1
         HGET h f => -NOPERM...
         PUBLISH news.a m => 0
         PUBLISH other m => -NOPERM No permissions to access a channel
         PSUBSCRIBE news.a* => -NOPERM...
         PSUBSCRIBE news.* => [\"psubscribe\"...",
    );
    server.client().check(
        "ACL DRYRUN app GET out:1 => \"User app has no permissions to access the 'out:1' key\"
         ACL DRYRUN app GET in:1 => OK
         ACL SETUSER app -@all +nothing => -ERR Error in ACL SETUSER modifier '+nothing': Unknown command...
         ACL DRYRUN app GET in:1 => OK
         ACL LOG 1 => [[\"count\", 1, \"reason\", \"channel\", \"context\", \"toplevel\", \"object\", \"news.a*\"...",
    );
}

#[test]
fn rules_hold_in_transactions_scripts_and_after_blocking() {
    let server = Server::start(&[]);
    let (mut admin, mut app) = (server.client(), user(&server, "app", "+@all ~a ~b"));
    app.check("MULTI => OK\nSET a 1 => QUEUED\nSET c 1 => -NOPERM...\nEXEC => -EXECABORT...");
    app.check("MULTI => OK\nSET a 1 => QUEUED\nSET b 1 => QUEUED");
    admin.check("ACL SETUSER app resetkeys ~a ~list => OK");
    app.check("EXEC => [OK, -NOPERM ACLs rules changed between...");
    assert!(app.call(&["EVAL", "return redis.call('SET', 'b', 1)", "0"]).starts_with("-ERR ACL failure in script: No"));
    let asking =
        "return {redis.acl_check_cmd('GET', 'a'), redis.acl_check_cmd('GET', 'b'), redis.acl_check_cmd('SET')}";
    assert_eq!(app.call(&["EVAL", asking, "0"]), "[1, nil, nil]");
    app.call(&[
        "FUNCTION",
        "LOAD",
        "#!lua name=l\nredis.register_function('f', function() redis.call('DEL', 'b') end)",
    ]);
    app.check("FCALL f 0 => -ERR ACL failure in script...\nFCALL f 1 b => -NOPERM...");

    app.send(&["BLPOP", "list", "0"]);
    eventually("the client to block", || admin.info("blocked_clients") == 1);
    admin.check("ACL SETUSER app resetkeys => OK\nRPUSH list x => 1\nLLEN list => 1\nEXISTS b => 0");
    assert_eq!(app.receive(), "-NOPERM No permissions to access a key");
}

#[test]
fn clients_are_closed_with_their_user_or_their_channels() {
    let server = Server::start(&[]);
    let mut admin = server.client();
    admin.check("ACL SETUSER app on nopass +@all &a &b => OK");
    let [mut on_a, mut on_b] = ["a", "b"].map(|channel| {
        let mut raw = server.raw();
        raw.send(format!("AUTH app x\r\nSUBSCRIBE {channel}\r\n"));
        raw.expect(&format!("+OK\r\n*3\r\n$9\r\nsubscribe\r\n$1\r\n{channel}\r\n:1\r\n"));
        raw
    });
    admin.check("ACL SETUSER app resetchannels &b => OK\nPUBLISH a m => 0\nPUBSUB NUMSUB b => [\"b\", 1]");
    assert_eq!(on_a.rest(), "");
    let mut own = server.raw();
    own.send("AUTH app x\r\nMULTI\r\nACL DELUSER app\r\nDBSIZE\r\nEXEC\r\nPING\r\n");
    let replies = own.rest();
    assert!(replies.contains("*2\r\n:1\r\n-NOPERM") && !replies.contains("PONG"), "{replies}");
    assert_eq!(on_b.rest(), "");
}

#[test]
fn an_aclfile_is_saved_privately_and_loaded_whole_or_not_at_all() {
    let mut server = Server::prepare(&[]);
    let path = server.path("users.acl");
    std::fs::write(&path, "\u{feff}# Users\r\nuser app on >pw ~app:* +@read -debug +cluster|info (+set %W~log)\r\n")
        .unwrap();
    std::fs::write(server.path("redis.conf"), format!("aclfile {}\nrequirepass admin\n", path.display())).unwrap();
    server.launch_from_file();
    let mut admin = server.client();
    admin.check("PING => -NOAUTH...\nAUTH admin => OK\nACL SETUSER odd ~a %RW~* %R~b &\"x +select|0 => OK");
    for rule in ["+select|0\nuser evil on nopass", "~a\n", "(~a) +get)"] {
        assert!(admin.call(&["ACL", "SETUSER", "odd", rule]).ends_with("Syntax error"));
    }
    let users = admin.run("ACL LIST");
    admin.check("ACL SAVE => OK\nACL DELUSER odd app => 2\nACL LOAD => OK\nCONFIG SET aclfile x => -ERR...");
    assert_eq!(admin.run("ACL LIST"), users);
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    std::fs::write(&path, "user new on\nuser bad >two words\n").unwrap();
    let error = admin.run("ACL LOAD");
    assert!(error.contains("users.acl:2: Syntax error") && !error.contains("words"), "{error}");
    assert_eq!(admin.run("ACL LIST"), users);
}

#[test]
fn users_in_the_configuration_outlive_a_rewrite() {
    let mut server = Server::with_file("user app on >pw ~* +get\nuser gone on nopass\n");
    let mut admin = server.client();
    admin.check("ACL SETUSER app (+set ~\"k') => OK\nACL DELUSER gone => 1\nCONFIG REWRITE => OK");
    let users = admin.run("ACL LIST");
    server.stop();
    server.launch_from_file();
    assert_eq!(server.client().run("ACL LIST"), users);
    server.client().check("AUTH app pw => OK\nSET \"k' v => OK\nSET k v => -NOPERM...");
}

#[test]
fn bad_settings_stop_the_start_and_keep_their_secrets() {
    let log = refusal(&["--user", "app", "on", ">hunter2", "hunter3"]);
    assert!(log.contains("user declaration 'app': Syntax error") && !log.contains("hunter"), "{log}");
    assert!(refusal(&["--user", "app", "--aclfile", "x"]).contains("keep them in one place"));
    assert!(refusal(&["--aclfile", "missing.acl"]).contains("missing.acl"));
    assert!(refusal(&["--rename-command", "nothing", "x"]).contains("No such command"));
    assert!(refusal(&["--rename-command", "get", "set"]).contains("already exists"));
}

#[test]
fn a_renamed_command_has_only_its_new_name() {
    let long = "b840fc02d524045429941cc15f59e41cb7be6c52";
    let renames =
        "rename-command FLUSHALL \"\"\nrename-command DEBUG \"\"\nrename-command hscan hs\nrename-command AUTH in";
    let server = Server::with_file(format!("{renames}\nrename-command CONFIG {long}\n"));
    let mut client = server.client();
    client.check(&format!(
        "FLUSHALL => -ERR unknown command 'FLUSHALL'...
         CONFIG GET hz => -ERR unknown command...
         {long} GET databases => [\"databases\", \"16\"]
         HSET h f v => 1
         HS h 0 NOVALUES => [\"0\", [\"f\"]]
         AUTH hunter2 => -ERR unknown command 'AUTH', with args beginning with: '(redacted)'...
         COMMAND INFO flushall hscan => [nil, nil]
         COMMAND LIST FILTERBY PATTERN flush* => [\"flushdb\"]
         COMMAND GETKEYS hs h 0 => [\"h\"]
         EVAL redis.call('flushall') 0 => -ERR Unknown Redis command called from script...
         EVAL redis.call('hs','h',0) 0 => nil
         ACL SETUSER app on nopass ~* +@all -hscan => OK
         IN app x => OK
         HS h 0 => -NOPERM..."
    ));
}

#[test]
fn secrets_reach_no_log_monitor_or_error() {
    let server = Server::start(&["--slowlog-log-slower-than", "0", "--loglevel", "debug"]);
    let (mut client, mut monitor, mut seen) = (server.client(), server.raw(), String::new());
    monitor.send("MONITOR\r\n").expect("+OK\r\n");
    for request in [
        "AUTH hunter2",
        "AUTH app hunter2",
        "HELLO 2 AUTH app hunter2",
        "HELLO 9 AUTH hunter2",
        "ACL SETUSER app >hunter2",
        "ACL SETUSER app <hunter22",
        "ACL SETUSER app #hunter2",
        "ACL SETUSER app (+get >hunter2)",
        "CONFIG SET hz 10 masterauth hunter2 tls-key-file-pass",
        "CONFIG SET requirepass hunter2",
        "MIGRATE 127.0.0.1 port k 0 1 AUTH2 app hunter2",
        "SLOWLOG GET -1",
        "ACL LOG",
        "ACL LIST",
    ] {
        seen += &client.run(request);
    }
    seen += &(monitor.send("QUIT\r\n").rest() + &server.log());
    assert!(seen.contains("\"AUTH\" \"(redacted)\"") && seen.contains("\"requirepass\", \"(redacted)\""), "{seen}");
    assert!(!seen.contains("hunter2"), "{seen}");
}

#[test]
fn a_result_that_is_too_large_is_refused_and_changes_nothing() {
    let server = Server::start(&["--max-reply-size", "100kb"]);
    let (mut client, value) = (server.client(), "v".repeat(40_000));
    for request in [["SET", "k"], ["SADD", "s"], ["RPUSH", "l"], ["RPUSH", "l"], ["RPUSH", "l"]] {
        client.call(&[request[0], request[1], &value]);
    }
    for n in 0..3 {
        client.call(&["SADD", "many", &format!("{n}{value}")]);
        client.call(&["GEOADD", "places", "1", "1", &format!("{n}{value}")]);
    }
    let refused = "-ERR the result is larger than max-reply-size; ask for it in parts";
    client.check(&format!(
        "MGET k k k => {refused}
         LPOP l 3 => {refused}
         SORT l ALPHA STORE sorted => {refused}
         SORT s ALPHA GET # GET # GET # STORE sorted => {refused}
         SRANDMEMBER s -3 => {refused}
         SRANDMEMBER s -1000000 => {refused}
         SRANDMEMBER s -9223372036854775807 => -ERR value is out of range...
         EVAL return(redis.call('mget','k','k','k')) 0 => {refused}...
         EVAL return(('x'):rep(2e5)) 0 => {refused}
         SUNIONSTORE d many => {refused}
         SINTERSTORE d many many => {refused}
         SDIFFSTORE d many s => {refused}
         SINTERSTORE d many s => 0
         ZUNIONSTORE d 1 many => {refused}
         ZINTERSTORE d 2 many many => {refused}
         ZDIFFSTORE d 2 many s => {refused}
         ZRANGESTORE d places 0 -1 => {refused}
         GEOSEARCHSTORE d places FROMLONLAT 1 1 BYRADIUS 1 KM => {refused}
         EXISTS d sorted => 0
         LLEN l => 3
         MULTI => OK\nGET k => QUEUED\nGET k => QUEUED\nGET k => QUEUED\nINCR n => QUEUED"
    ));
    assert_eq!(client.run("EXEC"), format!("[\"{value}\", \"{value}\", {refused}, 1]"));
    assert_eq!(client.run("MGET k k"), format!("[\"{value}\", \"{value}\"]"));
}

#[test]
fn a_password_that_was_briefly_empty_lets_nobody_stay() {
    let server = Server::start(&["--requirepass", "secret"]);
    let mut admin = server.raw();
    let mut stranger = server.raw();
    stranger.send("PING\r\n").expect("-NOAUTH Authentication required.\r\n");
    admin.send("AUTH secret\r\nCONFIG SET requirepass \"\"\r\n").expect("+OK\r\n+OK\r\n");
    stranger.send("PING\r\n").expect("+PONG\r\n");
    admin.send("CONFIG SET requirepass secret\r\n").expect("+OK\r\n");
    stranger.send("GET key\r\n").expect("-NOAUTH");
}

#[test]
fn only_allkeys_and_the_empty_pattern_match_the_empty_key() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for (rule, is_allowed) in [("%R~*", false), ("~**", false), ("~*", true), ("%R~", true)] {
        client.check(&format!("ACL SETUSER app reset +@all {rule} => OK"));
        assert_eq!(client.call(&["ACL", "DRYRUN", "app", "GET", ""]) == "OK", is_allowed, "{rule}");
    }
}
