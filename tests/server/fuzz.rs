//! Requests made at random from each command's syntax, with hostile arguments. `SEEDS=first..end` runs more of them.

use fastrand::Rng;

use crate::harness::{Client, Server, binary};

const REFERENCE: &str = include_str!("../../docs/commands.md");
/// The other dangerous commands stop or reconfigure the server, or connect to another.
const HARMLESS: [&str; 7] = ["keys", "sort", "sort_ro", "restore", "flushdb", "swapdb", "info"];
/// These change what replies look like, or are themselves about transactions.
const DISRUPTIVE: [&str; 9] =
    ["subscribe", "client|reply", "client|tracking", "hello", "reset", "quit", "multi", "exec", "discard"];

const NUMBERS: &str = "0 1 1 2 2 3 -1 -2 5 64 129 300 -300 4096 70000 2147483647 2147483648 -2147483649 4294967296 \
    281474976710656 9223372036854775807 -9223372036854775807 -9223372036854775808 18446744073709551615 4611686018427387904";
const WORDS: &str = "a b m1 m2 m300 group reader 1.5 -0 1e308 -1e308 5e-324 inf -inf nan 180 -85.05112878 (1 (inf [a (b - + * $ > ~ = \
    0-0 1-1 5-* 0-18446744073709551615 18446744073709551615-18446744073709551615 (0-0 u1 i64 u63 i8 #1 #9999999999 km m [ \\ \
    *a*a*a*b [^a-]? m*->a # string return(KEYS[1]) return(redis.call(unpack(ARGV))) \r\n \0";
const KEYS: [&str; 9] = ["string", "bits", "list", "set", "zset", "hash", "stream", "sketch", "other"];

fn pick<'a>(from: &'a str, random: &mut Rng) -> &'a str {
    random.choice(from.split(' ').collect::<Vec<_>>()).unwrap()
}

/// `home` is the key whose type suits the command.
fn argument(name: &str, home: &str, random: &mut Rng) -> Vec<u8> {
    let is_key = ["key", "source", "destination"].iter().any(|word| name.contains(word)) && !name.starts_with("num");
    match random.u32(..40) {
        _ if name.chars().all(|letter| !letter.is_ascii_lowercase()) && random.u32(..30) > 0 => name.into(),
        0 => std::iter::repeat_with(|| random.u8(..))
            .take(1 << fastrand::Rng::with_seed(name.len() as u64).u32(..14))
            .collect(),
        1 => Vec::new(),
        2..8 if is_key => KEYS[random.usize(..KEYS.len())].into(),
        _ if is_key => format!("{home}{}", ["", "2"][random.usize(..2)]).into(),
        2..36 if name.starts_with("num") => random.u32(1..3).to_string().into(),
        2..30 if name == "group" || name == "consumer" => name.into(),
        2..30 if name == "unit" => b"km".into(),
        2..26 => pick(NUMBERS, random).into(),
        _ => pick(WORDS, random).into(),
    }
}

/// Takes the tokens up to the bracket that closes the current group.
fn expand(tokens: &mut std::str::SplitWhitespace, home: &str, random: &mut Rng) -> Vec<Vec<u8>> {
    let mut choices = vec![Vec::new()];
    while let Some(token) = tokens.next().filter(|&token| token != "]") {
        match token {
            "|" => choices.push(Vec::new()),
            "..." => {}
            "[" => choices
                .last_mut()
                .unwrap()
                .extend(Some(expand(tokens, home, random)).filter(|_| random.u32(..5) < 2).into_iter().flatten()),
            name => choices.last_mut().unwrap().push(argument(name, home, random)),
        }
    }
    choices.swap_remove(random.usize(..choices.len()))
}

/// Outside brackets a bar parts only its two neighbours.
fn request(syntax: &str, random: &mut Rng) -> Vec<Vec<u8>> {
    let homes = [
        ("H", "hash"),
        ("Z", "zset"),
        ("BZ", "zset"),
        ("GEO", "zset"),
        ("X", "stream"),
        ("PF", "sketch"),
        ("L", "list"),
        ("BL", "list"),
        ("R", "list"),
        ("BIT", "bits"),
        ("SET", "string"),
        ("S", "set"),
    ];
    let home = homes
        .iter()
        .find(|home| syntax.starts_with(home.0) && random.u32(..8) > 0)
        .map_or(KEYS[random.usize(..7)], |home| home.1);
    let (mut depth, mut spaced) = (0, String::new());
    for word in syntax.split(' ') {
        depth += word.matches('[').count();
        let options: Vec<_> = word.split("\\|").collect();
        spaced += &if depth == 0 { random.choice(options).unwrap().to_owned() } else { options.join(" | ") };
        spaced.push(' ');
        depth -= word.matches(']').count();
    }
    let mut args = expand(&mut spaced.replace('[', " [ ").replace(']', " ] ").split_whitespace(), home, random);
    if random.u32(..12) == 0 && args.len() > 1 {
        let (at, from) = (random.usize(1..args.len()), random.usize(1..args.len()));
        if random.bool() { drop(args.remove(at)) } else { args.insert(at, args[from].clone()) }
    }
    args
}

fn syntaxes(client: &mut Client) -> Vec<&'static str> {
    let dangerous: Vec<String> = redis::cmd("ACL").arg(&["CAT", "dangerous"]).query(&mut client.0).unwrap();
    let is_allowed = |syntax: &&str| {
        let name = syntax.to_lowercase().replace(' ', "|") + "|";
        let is = |other: &str| name.starts_with(&format!("{other}|"));
        let is_dangerous = dangerous.iter().any(|other| is(other)) && !HARMLESS.into_iter().any(is);
        !is_dangerous && !DISRUPTIVE.into_iter().any(is) && !name.contains("subscribe|")
    };
    let rows =
        REFERENCE.split("\n## ").skip_while(|section| !section.starts_with("Settings")).skip(1).flat_map(str::lines);
    let all: Vec<_> = rows.filter_map(|row| row.strip_prefix("| `")?.split('`').next()).filter(is_allowed).collect();
    assert!(all.len() > 200 && dangerous.iter().any(|name| name == "migrate"), "{}", all.len());
    all
}

/// A small and a large value of each type.
fn stock(client: &mut Client) {
    let script = "redis.call('FLUSHALL') for suffix, count in pairs{[''] = 3, ['2'] = 400} do for n = 1, count do
        local member = 'm' .. n
        redis.call('APPEND', 'string' .. suffix, n) redis.call('SETBIT', 'bits' .. suffix, n * 200, 1)
        redis.call('RPUSH', 'list' .. suffix, member) redis.call('SADD', 'set' .. suffix, member)
        redis.call('ZADD', 'zset' .. suffix, n, member) redis.call('HSET', 'hash' .. suffix, member, n)
        redis.call('XADD', 'stream' .. suffix, n .. '-1', 'f', member) redis.call('PFADD', 'sketch' .. suffix, member) end
        redis.call('XGROUP', 'CREATE', 'stream' .. suffix, 'group', 0)
        redis.call('XREADGROUP', 'GROUP', 'group', 'consumer', 'COUNT', 50, 'STREAMS', 'stream' .. suffix, '>') end";
    client.check("SELECT 0 => OK");
    assert_eq!(client.call(&["EVAL", script, "0"]), "nil");
}

#[test]
fn no_request_panics_or_leaves_a_value_malformed() {
    let seeds = std::env::var("SEEDS").unwrap_or_else(|_| "0..20".into());
    let (first, end) = seeds.split_once("..").unwrap();
    // The limit bounds strings and replies, which keeps each request quick.
    let mut server = Server::start(&["--proto-max-bulk-len", "1mb"]);
    let mut client = server.client();
    let syntaxes = syntaxes(&mut client);
    for seed in first.parse::<u64>().unwrap()..end.parse().unwrap() {
        let mut random = Rng::with_seed(seed);
        stock(&mut client);
        for _ in 0..500 {
            let request = request(syntaxes[random.usize(..syntaxes.len())], &mut random);
            // Inside a transaction nothing blocks.
            let mut pipe = redis::pipe();
            pipe.cmd("MULTI").add_command(redis::Cmd::new().arg(&request).clone()).cmd("EXEC");
            let shown: Vec<_> = request.iter().map(|arg| arg[..arg.len().min(40)].escape_ascii().to_string()).collect();
            client.0.send_packed_command(&pipe.get_packed_pipeline()).unwrap();
            for _ in 0..3 {
                let reply = client.0.recv_response().unwrap_or_else(|error| panic!("seed {seed}: {shown:?}: {error}"));
                let reply = crate::harness::show(&reply);
                assert!(
                    !reply.contains("internal error") && !reply.contains("stored value"),
                    "seed {seed}: {shown:?}: {reply}"
                );
            }
        }
    }
    server.stop();
    // An export reads every value to its end.
    for tool in [&["check"][..], &["export", "/dev/null", "--dir"]] {
        let output = binary().args(tool).arg(server.dir()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}
