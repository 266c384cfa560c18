//! Damaged directories: serving from them, checking them and repairing them.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use crate::harness::{Client, Server, binary, copy_dir, files_under};

/// Large values of every type, and small strings, in two databases that have been swapped.
const FILL: &str = "for n = 1, 600 do
    local member = 'member-' .. n .. '.'
    redis.call('SET', 'small' .. n % 40, 'value-' .. n .. '.')
    redis.call('APPEND', 'string', 'piece-' .. n .. '.' .. string.rep('x', 40))
    redis.call('RPUSH', 'list', 'element-' .. n .. '.') redis.call('SADD', 'set', member)
    redis.call('ZADD', 'zset', n, member) redis.call('HSET', 'hash', member, 'field-' .. n .. '.')
    redis.call('XADD', 'stream', n .. '-1', 'f', 'entry-' .. n .. '.') end
    redis.call('HPEXPIREAT', 'hash', 9999999999999, 'FIELDS', 1, 'member-7.') redis.call('PEXPIREAT', 'set', 9999999999999)
    redis.call('XGROUP', 'CREATE', 'stream', 'group', 0)
    redis.call('XREADGROUP', 'GROUP', 'group', 'reader', 'COUNT', 90, 'STREAMS', 'stream', '>')";

/// Each key's line of a dump.
fn contents(client: &mut Client) -> BTreeMap<String, String> {
    let line = |line: &str| line.split_once(' ').map(|(key, rest)| (key.to_owned(), rest.to_owned()));
    client.dump().lines().filter_map(line).collect()
}

/// A stopped server, and what it holds.
fn filled() -> (Server, BTreeMap<String, String>) {
    let mut server = Server::start(&["--segment-size", "32kb"]);
    let mut client = server.client();
    client.check("SELECT 1 => OK");
    assert_eq!(client.call(&["EVAL", FILL, "0"]), "nil");
    client.check(
        "SWAPDB 0 1 => OK
         SELECT 0 => OK
         SET twice earlier-value => OK
         SET twice later-value => OK
         SET gone deleted-value => OK
         DEL gone => 1",
    );
    let held = contents(&mut client);
    server.stop();
    (server, held)
}

/// Whether it succeeded, and all that it printed.
fn tool(name: &str, dirs: &[&Path]) -> (bool, String) {
    let output = binary().arg(name).args(dirs).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(!text.contains("panicked"), "{text}");
    (output.status.success(), text)
}

fn segments(server: &Server) -> Vec<PathBuf> {
    files_under(&server.dir()).into_iter().filter(|path| path.extension().is_some_and(|end| end == "log")).collect()
}

/// Spoils the first byte of `text`, wherever it is in the log, and returns the last such file.
fn spoil(server: &Server, text: &str) -> PathBuf {
    let spoil = |path: &PathBuf| {
        let mut bytes = fs::read(path).unwrap();
        let places: Vec<_> = memchr::memmem::find_iter(&bytes, text).collect();
        places.iter().for_each(|&at| bytes[at] ^= 1);
        fs::write(path, bytes).unwrap();
        !places.is_empty()
    };
    segments(server).into_iter().filter(spoil).collect::<Vec<_>>().pop().unwrap()
}

/// A running server on the repaired directory, and the report.
fn repaired(damaged: &Server) -> (Server, String) {
    let (mut server, before) = (Server::prepare(&[]), snapshot(&damaged.dir()));
    let (is_repaired, report) = tool("repair", &[&damaged.dir(), &server.dir()]);
    assert!(is_repaired && tool("check", &[&server.dir()]).0, "{report}");
    assert!(snapshot(&damaged.dir()) == before, "the damaged directory is left as it is");
    server.launch();
    (server, report)
}

fn snapshot(dir: &Path) -> Vec<(Vec<u8>, PathBuf)> {
    files_under(dir).into_iter().map(|path| (fs::read(&path).unwrap(), path)).collect()
}

#[test]
fn a_sound_directory_passes_and_is_copied_whole() {
    let (mut server, held) = filled();
    let (is_sound, report) = tool("check", &[&server.dir()]);
    assert!(is_sound && report.contains(&format!("is sound: {} keys", held.len())), "{report}");
    let (copy, report) = repaired(&server);
    assert!(report.contains("0 lost, 0 rolled back, 0 incomplete") && contents(&mut copy.client()) == held);
    assert!(!tool("repair", &[&server.dir(), &server.dir()]).0 && !tool("repair", &[&server.dir(), &copy.dir()]).0);
    assert!(tool("check", &[&server.dir().join("nowhere")]).1.contains("holds no store"));
    server.launch();
    assert!(matches!(tool("check", &[&server.dir()]), (false, text) if text.contains("is in use")));
}

#[test]
fn a_bad_record_is_an_error_for_its_key_alone_until_the_key_is_written() {
    let (mut server, _) = filled();
    let path = spoil(&server, "later-value");
    spoil(&server, "field-9.");
    spoil(&server, "entry-600.");
    server.launch();
    let mut client = server.client();
    for read in ["GET twice", "HGET hash member-9.", "XLEN stream"] {
        let error = client.run(read);
        assert!(error.starts_with('-') && error.contains(".log is damaged at offset "), "{error}");
    }
    assert!(server.log().contains(&format!("{} is damaged at offset ", path.display())));
    client.check(
        "GET small1 => \"value-561.\"
         HGET hash member-8. => \"field-8.\"
         SET twice again => OK
         GET twice => \"again\"
         DEL stream => 1",
    );
}

#[test]
fn a_repair_names_what_is_lost_rolled_back_or_incomplete() {
    let (server, mut held) = filled();
    for text in ["later-value", "small3value", "field-9.", "element-300.", "entry-1.", "piece-300."] {
        spoil(&server, text);
    }
    let (is_sound, report) = tool("check", &[&server.dir()]);
    assert!(!is_sound && report.contains("incomplete: database 0 key \"hash\" ("), "{report}");
    let (copy, report) = repaired(&server);
    let mut client = copy.client();
    let [list, stream] = ["LLEN list", "XLEN stream"].map(|length| client.run(length));
    for line in [
        "rolled back: database 0 key \"twice\"".to_owned(),
        "lost: database 0 key \"small3\"".to_owned(),
        "incomplete: database 0 key \"hash\", 599 of 600 elements".to_owned(),
        "incomplete: database 0 key \"string\", with zeros".to_owned(),
        format!("incomplete: database 0 key \"list\", {list} of 600 elements"),
        format!("incomplete: database 0 key \"stream\", {stream} of 600 elements"),
        "1 lost, 1 rolled back, 4 incomplete".to_owned(),
    ] {
        assert!(report.contains(&line), "{line}\n{report}");
    }
    assert!([list, stream].iter().all(|left| (300..600).contains(&left.parse().unwrap())), "{report}");
    client.check(
        "GET twice => \"earlier-value\"
         HPEXPIRETIME hash FIELDS 2 member-7. member-9. => [9999999999999, -2]
         LINDEX list -1 => \"element-600.\"
         XPENDING stream group => [90, \"1-1\", \"90-1\", [[\"reader\", \"90\"]]]",
    );
    let mut found = contents(&mut client);
    for harmed in ["twice", "small3", "hash", "string", "list", "stream"] {
        (_, _) = (found.remove(harmed), held.remove(harmed));
    }
    assert!(found == held);
}

#[test]
fn a_bad_index_is_reported_by_a_check_and_rebuilt_by_a_start() {
    let (mut server, held) = filled();
    let tree = server.dir().join("index/0.tree");
    let mut bytes = fs::read(&tree).unwrap();
    bytes.iter_mut().skip(4096 + 20).step_by(4096).step_by(3).for_each(|byte| *byte ^= 1);
    fs::write(&tree, bytes).unwrap();
    assert!(matches!(tool("check", &[&server.dir()]), (false, text) if text.contains("Only the index is damaged")));
    server.launch();
    assert!(contents(&mut server.client()) == held);
    server.stop();
    assert!(tool("check", &[&server.dir()]).0);
}

#[test]
fn a_missing_or_cut_segment_stops_the_start_with_its_name_and_advice() {
    let mut original = Server::start(&["--segment-size", "32kb", "--appendfsync", "always"]);
    assert_eq!(original.client().call(&["EVAL", FILL, "0"]), "nil");
    original.kill();
    let is_written = |path: &PathBuf| fs::read(path).unwrap()[100..200].iter().any(|&byte| byte != 0);
    for (path, cut) in
        segments(&original).into_iter().filter(is_written).zip([None, Some(0), Some(150)].into_iter().cycle())
    {
        let server = Server::prepare(&[]);
        copy_dir(&original.dir(), &server.dir());
        let path = server.dir().join("log").join(path.file_name().unwrap());
        match cut {
            None => fs::remove_file(&path).unwrap(),
            Some(size) => fs::File::options().write(true).open(&path).unwrap().set_len(size).unwrap(),
        }
        // Even if recovery went through, it could not listen there and would end.
        let (has_started, log) = tool(
            "--unixsocket",
            &[&server.dir().join("nowhere/socket"), "--dir".as_ref(), &server.dir(), "--port".as_ref(), "0".as_ref()],
        );
        assert!(!has_started && log.contains(path.to_str().unwrap()) && log.contains("varvekv repair"), "{log}");
    }
}

#[test]
fn after_any_damage_a_repair_gives_a_working_store_and_names_every_key_that_differs() {
    let (original, held) = filled();
    for seed in 0..12 {
        let (server, mut random) = (Server::prepare(&[]), Rng::with_seed(seed));
        copy_dir(&original.dir(), &server.dir());
        for path in random.choose_multiple(segments(&server), 3) {
            let mut bytes = fs::read(&path).unwrap();
            let (start, len) = (random.usize(..bytes.len()), [1, 4096, 1 << 20][random.usize(..3)]);
            bytes[start..].iter_mut().take(len).for_each(|byte| *byte ^= 0x55);
            fs::write(path, bytes).unwrap();
        }
        if seed % 3 == 0 {
            server.delete_index();
        }
        if seed % 6 == 0 {
            fs::remove_file(server.dir().join("log/MANIFEST")).unwrap();
        }
        let (copy, report) = repaired(&server);
        let mut found = BTreeMap::new();
        for db in 0..2 {
            let mut client = copy.client();
            client.run(&format!("SELECT {db}"));
            found.extend(contents(&mut client));
        }
        assert!(found.values().all(|line| !line.contains("-ERR")), "seed {seed}: {report}");
        let is_named = |key: &String| found.get(key) == held.get(key) || report.contains(&format!("key \"{key}\""));
        assert!(report.contains("unknown:") || held.keys().chain(found.keys()).all(is_named), "seed {seed}: {report}");
    }
}
