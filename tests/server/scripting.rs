//! Scripts and functions.

use crate::harness::{Client, Raw, Server, eventually};

/// Runs lines of the form `script => reply`. In a reply, `...` stands for any text.
#[track_caller]
fn check_scripts(client: &mut Client, cases: &str) {
    for line in cases.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (script, expected) = line.rsplit_once(" => ").unwrap();
        let reply = client.call(&["EVAL", script, "0"]);
        let is_right = match expected.split_once("...") {
            Some((start, end)) => reply.starts_with(start) && reply.ends_with(end),
            None => reply == expected,
        };
        assert!(is_right, "{script}\n   gave {reply}\n    not {expected}");
    }
}

fn library(name: &str, function: &str, body: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{function}', function(keys, args) {body} end)")
}

fn load(client: &mut Client, name: &str, function: &str, body: &str) -> String {
    client.call(&["FUNCTION", "LOAD", "REPLACE", &library(name, function, body)])
}

fn wait_until_busy(client: &mut Client) {
    eventually("BUSY", || client.run("PING").starts_with("-BUSY"));
}

#[test]
fn values_and_errors_cross_between_lua_and_resp() {
    let server = Server::start(&[]);
    let mut client = server.client();
    assert_eq!(client.call(&["EVAL", "return {KEYS[1], ARGV[1], #ARGV}", "1", "k", "a", "b"]), r#"["k", "a", 2]"#);
    check_scripts(
        &mut client,
        r#"
        return {1.9, 'a', true, false, {ok='FINE'}, nil, 'unseen'} => [1, "a", 1, nil, FINE]
        return {redis.call('set', 'k', 0.1).ok, redis.call('get', 'k'), redis.call('get', 'no') == false} => ["OK", "0.1", 1]
        redis.setresp(3) return redis.call('get', 'no') == nil => 1
        return redis.call('get', 'no') == false => 1
        return {map={a={double=1.5}}} => ["a", "1.5"]
        redis.call('select', 1) return redis.call('set', 'k', 'other') => OK
        return redis.call('get', 'k') => "0.1"
        return redis.call('incr', 'k') => -ERR value is not an integer or out of range script: ..., on @user_script:1.
        return redis.pcall('incr', 'k').err => "ERR value is not an integer or out of range"
        return select(2, pcall(redis.call, 'nope')) => "ERR Unknown Redis command called from script"
        return redis.call('multi') => -ERR This Redis command is not allowed from script...
        redis.call('set', 'kept', 1) error('late') => -ERR user_script:1: late script: ...
        return redis.call('get', 'kept') => "1"
        error({}) => -ERR unknown error...
        return redis.error_reply('MINE no good') => -MINE no good
        return + => -ERR Error compiling script (new function): user_script:1: unexpected symbol near '+'
        "#,
    );
    check_scripts(
        &mut server.resp3_client(),
        r#"redis.setresp(3) return {map={a={{double=2}, true}}} => {"a": [2.0, true]}"#,
    );
    let refused = "-ERR Write commands are not allowed from read-only scripts";
    assert!(client.call(&["EVAL_RO", "redis.call('del', 'k')", "0"]).starts_with(refused));
    assert!(client.call(&["EVAL", "#!lua flags=no-writes\nredis.call('del', 'k')", "0"]).starts_with(refused));
}

#[test]
fn the_libraries_encode_as_redis_does() {
    let server = Server::start(&[]);
    check_scripts(
        &mut server.client(),
        r#"
        return cjson.encode({1, 0.1, 1734567890123, 2^53, 'a/"', {}, cjson.null, {[1]=1, [3]=3}}) => "[1,0.1,1734567890123,9.007199254741e+15,"a\/\"",{},null,[1,null,3]]"
        local t = cjson.decode('{"a":[1e3,null],"s":"\\ud83d\\ude00"}') return {t.a[1], t.a[2] == cjson.null, t.s} => [1000, 1, "😀"]
        return select(2, pcall(cjson.decode, '[1,]')) => "Expected value but found T_ARR_END at character 4"
        return cjson.encode({[20]=1}) => -ERR user_script:1: Cannot serialise table: excessively sparse array...
        return {cmsgpack.pack({}, -33, 1.5, {a=true}):byte(1, -1)} => [144, 208, 223, 202, 63, 192, 0, 0, 129, 161, 97, 195]
        local t = cmsgpack.unpack(cmsgpack.pack({2^40, -2^40, {k='v'}})) return {t[1], t[2], t[3].k} => [1099511627776, -1099511627776, "v"]
        return {cmsgpack.unpack_one('\1\2')} => [1, 1]
        return cmsgpack.unpack('\221\255\255\255\255') => -ERR user_script:1: Missing bytes in input....
        return {struct.unpack('>hBc0s', struct.pack('>hBc0s', -2, 2, 'ab', 'c'))} => [-2, "ab", "c", 8]
        return {bit.tohex(bit.rshift(-1, 4)), bit.bxor(5, 3), bit.tobit(2^32 + 1)} => ["0fffffff", 6, 1]
        return {('k1=v1, k2=v2'):gsub('(%w+)=(%w+)', '%2:%1')} => ["v1:k1, v2:k2", 2]
        local t = {} for at, x in ('f(a(b))c()'):gmatch('()(%b())') do t[#t+1] = at .. x end return t => ["2(a(b))", "9()"]
        return {('  trim me '):find('^%s*(.-)%s*$')} => [1, 10, "trim me"]
        math.randomseed(0) return math.random(1000) => 171
        "#,
    );
}

#[test]
fn a_script_reaches_nothing_outside_and_leaves_nothing_behind() {
    let server = Server::start(&[]);
    check_scripts(
        &mut server.client(),
        r#"
        return io => -ERR user_script:1: Script attempted to access nonexistent global variable 'io'...
        local t = {} for name in pairs(os) do t[#t+1] = name end return t => ["clock"]
        return loadstring(string.dump(function() end)) == nil => 1
        local code = string.dump(function() end) return load(function() local c = code code = nil return c end) == nil => 1
        x = 1 => -ERR user_script:1: Attempt to modify a readonly table...
        loadstring('x = 1')() => -ERR [string "x = 1"]:1: Attempt to modify a readonly table...
        rawset(string, 'len', 1) => -ERR Attempt to modify a readonly table...
        table.insert(redis, 1) => -ERR Attempt to modify a readonly table...
        setmetatable(_G, nil) => -ERR Attempt to modify a readonly table...
        getmetatable('').__index.len = 1 => -ERR user_script:1: Attempt to modify a readonly table...
        select(2, pairs(math)).pi = 3 => -ERR user_script:1: Attempt to modify a readonly table...
        cjson.encode_number_precision(2) return cjson.encode(math.pi) => "3.1"
        return cjson.encode(math.pi) => "3.1415926535898"
        "#,
    );
}

#[test]
fn memory_and_nesting_are_bounded() {
    let server = Server::start(&["--maxmemory", "32mb"]);
    let mut client = server.client();
    check_scripts(
        &mut client,
        r#"
        local s = 'x' while true do s = s .. s end => -ERR not enough memory: Lua may use at most 64 MiB
        local t = {} for i = 1, 1e9 do t[i] = {i} end => -ERR not enough memory...
        local t = {('x'):rep(1e6)} for i = 1, 40 do t = {t, t} end return t => -ERR not enough memory...
        local t = {('x'):rep(1e6)} for i = 1, 14 do t = {t, t} end return cmsgpack.pack(t) => -ERR not enough memory...
        return ('x'):rep(1e6):gsub('.+', ('%0'):rep(1e4)) => -ERR not enough memory...
        return #('x'):rep(1e7) => 10000000
        local function f() return 1 + f() end f() => -ERR user_script:1: stack overflow...
        local function f() ('a'):gsub('a', f) end f() => -ERR C stack overflow...
        local function f() table.sort({1, 2}, f) end f() => -ERR C stack overflow...
        local function f() return assert(coroutine.resume(coroutine.create(f))) end f() => -ERR ...
        return ('a'):rep(1e5):find(('a?'):rep(1e5)) => -ERR user_script:1: pattern too complex...
        return select(2, loadstring('return ' .. ('('):rep(1e5), '=s')) => "s:1: chunk has too many syntax levels"
        return unpack({}, 0, 2^31 - 1) => -ERR ...
        local t = {} t[1] = t return cjson.encode(t) => -ERR user_script:1: Cannot serialise, excessive nesting (1001)...
        cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6)) => -ERR user_script:1: Found too many nested...
        cmsgpack.unpack(('\145'):rep(1e6)) => -ERR user_script:1: Found too many nested...
        local s = ('['):rep(1000) .. '1' .. (']'):rep(1000) return cjson.encode(cjson.decode(s)) == s => 1
        "#,
    );
    let endless = "*1\r\n".repeat(1000) + "-ERR reached lua stack limit\r\n";
    server.raw().send("EVAL \"local t = {} t[1] = t return t\" 0\r\n").expect(&endless);
}

#[test]
fn only_scripts_from_eval_are_evicted() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let digest = |client: &mut Client, script| client.call(&["EVAL", "return redis.sha1hex(ARGV[1])", "0", script]);
    let [loaded, used, unused] = ["return 'l'", "return 0", "return 1"].map(|script| digest(&mut client, script));
    assert_eq!(client.call(&["SCRIPT", "LOAD", "return 'l'"]), loaded);
    for number in 0..600 {
        client.call(&["EVAL", &format!("return {number}"), "0"]);
        assert_eq!(client.call(&["EVALSHA", used.trim_matches('"'), "0"]), "0");
    }
    assert_eq!(client.run(&format!("SCRIPT EXISTS {loaded} {used} {unused}").replace('"', "")), "[1, 1, 0]");
    assert_eq!(client.info("number_of_cached_scripts"), 501);
    client.check(&format!("SCRIPT FLUSH => OK\nEVALSHA {} 0 => -NOSCRIPT...", loaded.trim_matches('"')));
}

#[test]
fn a_runaway_script_can_be_killed_however_it_resists() {
    let server = Server::start(&["--busy-reply-threshold", "10"]);
    let (mut runner, mut other) = (server.client(), server.client());
    for script in [
        "while true do end",
        "while true do pcall(function() while true do redis.pcall('get', 'k') end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) if n > 0 then coroutine.wrap(f)(n - 1) coroutine.wrap(f)(n - 1) end end f(80)",
        "while true do load(function() while true do end end) end",
        "local function f() while true do pcall(f) end end f()",
        "while true do pcall(string.gsub, 'a', 'a', function() while true do end end) end",
        "('a'):rep(100):find(('a*'):rep(30) .. 'b')",
    ] {
        runner.send(&["EVAL", script, "0"]);
        wait_until_busy(&mut other);
        // It arrives while its connection is out of the event loop's sight.
        runner.send(&["PING"]);
        server.raw().send("GET k\r\n").expect("-BUSY ");
        other.check("FUNCTION KILL => -BUSY...\nSHUTDOWN => -BUSY...\nSCRIPT KILL => OK");
        assert!(runner.receive().starts_with("-ERR Script killed by user"), "{script}");
        assert_eq!(runner.receive(), "PONG");
    }
    other.check("SCRIPT KILL => -NOTBUSY...");
}

/// Starts a script that writes, publishes and never ends. Returns a subscriber, and the script's client.
fn start_endless_writer(server: &Server) -> (Raw, Raw) {
    let (mut subscriber, mut runner, mut other) = (server.raw(), server.raw(), server.client());
    other.check("SET before 1 => OK");
    subscriber.send("SUBSCRIBE c\r\n").expect("*3\r\n$9\r\nsubscribe\r\n$1\r\nc\r\n:1\r\n");
    let script = "redis.call('set', 'half', 1) redis.call('publish', 'c', 'm') while true do end";
    runner.send(format!("MULTI\r\nDEL before\r\nEVAL \"{script}\" 0\r\n")).expect("+OK\r\n+QUEUED\r\n+QUEUED\r\n");
    runner.send("EXEC\r\n");
    wait_until_busy(&mut other);
    other.check("SCRIPT KILL => -UNKILLABLE...");
    (subscriber, runner)
}

#[test]
fn no_way_of_stopping_keeps_or_reveals_half_a_script() {
    let stops: [fn(&mut Server); 3] = [
        |server| {
            assert_eq!(server.raw().send("SHUTDOWN NOSAVE\r\n").rest(), "");
            assert!(server.wait().success());
        },
        |server| {
            let pid = server.pid().to_string();
            assert!(std::process::Command::new("sh").args(["-c", "kill $0", &pid]).status().unwrap().success());
            assert!(server.wait().success());
        },
        Server::kill,
    ];
    for stop in stops {
        let mut server = Server::start(&["--busy-reply-threshold", "10"]);
        let (mut subscriber, mut runner) = start_endless_writer(&server);
        stop(&mut server);
        assert_eq!((subscriber.rest(), runner.rest()), (String::new(), String::new()));
        server.launch();
        server.client().check(r#"MGET before half => ["1", nil]"#);
    }
}

#[test]
fn functions_outlive_flushes_crashes_and_failed_changes() {
    let mut server = Server::start(&[]);
    let mut client = server.client();
    assert_eq!(load(&mut client, "one", "put", "return redis.call('set', keys[1], args[1])"), r#""one""#);
    assert_eq!(load(&mut client, "two", "answer", "return 1"), r#""two""#);
    assert_eq!(load(&mut client, "two", "answer", "return 2"), r#""two""#);
    assert_eq!(load(&mut client, "gone", "gone", ""), r#""gone""#);
    assert_eq!(load(&mut client, "two", "PUT", ""), "-ERR Function PUT already exists");
    assert!(load(&mut client, &"n".repeat(40_000), "unstored", "").starts_with("-ERR"));
    let endless = client.call(&["FUNCTION", "LOAD", "#!lua name=slow\nwhile true do end"]);
    assert_eq!(endless, "-ERR Error registering functions: ERR FUNCTION LOAD timeout");
    client.check("FUNCTION DELETE gone => OK\nFLUSHALL => OK");
    for _ in 0..2 {
        client.check(
            "FCALL PUT 1 k v => OK
             FCALL answer 0 => 2
             FCALL_RO answer 0 => -ERR Can not execute a script with write flag using *_ro command.
             FCALL gone 0 => -ERR Function not found
             FCALL unstored 0 => -ERR Function not found",
        );
        assert_eq!(client.info("number_of_libraries"), 2);
        server.kill();
        server.launch();
        client = server.client();
    }

    let dump: Vec<u8> = redis::cmd("FUNCTION").arg("DUMP").query(&mut client.0).unwrap();
    let restore = |client: &mut Client, policy: &[u8]| client.call(&[b"FUNCTION", &b"RESTORE"[..], &dump, policy]);
    assert_eq!(restore(&mut client, b"APPEND"), "-ERR Library one already exists");
    load(&mut client, "three", "extra", "");
    assert_eq!(restore(&mut client, b"FLUSH"), "OK");
    server.stop();
    server.launch();
    server.client().check("FCALL answer 0 => 2\nFCALL extra 0 => -ERR Function not found\nFUNCTION FLUSH => OK");
    server.kill();
    server.launch();
    server.client().check("FUNCTION LIST => []");
}

#[test]
fn a_full_disk_refuses_a_script_before_its_first_write_or_not_at_all() {
    let server = Server::start(&["--maxdisk", "4mb"]);
    let (mut client, value) = (server.client(), "v".repeat(20_000));
    let refusal = (0..1000).map(|key| client.call(&["SET", &key.to_string(), &value])).find(|reply| reply != "OK");
    assert!(refusal.unwrap().starts_with("-OOM"));
    let mut eval = |script: &str| client.call(&["EVAL", script, "0"]);
    assert!(eval("return redis.call('set', 'a', 1)").starts_with("-OOM"));
    assert!(eval("#!lua\nreturn 1").starts_with("-OOM"));
    assert_eq!(eval("#!lua flags=no-writes\nreturn redis.call('strlen', 0)"), "20000");
    assert_eq!(eval("#!lua flags=allow-oom\nreturn redis.call('set', 'a', 1)"), "OK");
    assert_eq!(eval("redis.call('del', 'a') return redis.call('set', 'b', 1)"), "OK");
}

#[test]
fn unpack_gives_a_command_as_many_values_as_in_redis() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let mut add = |count: u32| {
        let start = ["EVAL", "return redis.call('SADD', KEYS[1], unpack(ARGV))", "1", "set"].map(String::from);
        client.call(&start.into_iter().chain((0..count).map(|number| format!("m{number}"))).collect::<Vec<_>>())
    };
    assert_eq!(add(7999), "7999");
    assert!(add(8000).contains("too many results to unpack"));
}

/// With a hash of only some bytes, each of these strings is compared with all before it, and the reply never comes.
#[test]
fn long_strings_that_differ_in_any_one_place_are_interned_in_constant_time() {
    let server = Server::start(&["--maxmemory", "2gb"]);
    let script = "local all, before, after = {}, string.rep('a', 1003), string.rep('z', 20)
                  for id = 100000, 299999 do all[before .. id .. after] = true end
                  return 1";
    assert_eq!(server.client().call(&["EVAL", script, "0"]), "1");
}
