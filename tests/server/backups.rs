//! BACKUP, and the subcommands that work on what it writes.
//!
//! `NEW_FIXTURE=backup-4 cargo test backups` writes the fixture for a new version of the format.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use tempfile::TempDir;

use crate::harness::{Server, binary, copy_dir, eventually, files_under};
use crate::rdb::{add_noise, assert_holds, filled, is_private, tool};
use crate::removals::{assert_garbage_goes, leave_garbage};

const FIXTURES: [&str; 3] = ["backup-1", "backup-2", "backup-3"];

/// A backup's directory, which does not exist yet.
struct Place(PathBuf, #[expect(dead_code, reason = "it is kept to be dropped")] TempDir);

impl Place {
    fn new() -> Place {
        let home = tempfile::tempdir().unwrap();
        Place(home.path().join("backup"), home)
    }

    fn flags(&self) -> [&str; 2] {
        ["--backup-dir", self.0.to_str().unwrap()]
    }

    /// Runs `varvekv backup`, with the directory after the first of the words.
    fn run(&self, words: &str) -> Result<Vec<u8>, String> {
        let words: Vec<_> = words.split(' ').collect();
        let mut args: Vec<&dyn AsRef<std::ffi::OsStr>> = vec![&"backup", &words[0], &self.0];
        args.extend(words[1..].iter().map(|word| word as &dyn AsRef<_>));
        tool(&args)
    }

    fn text(&self, words: &str) -> String {
        String::from_utf8(self.run(words).unwrap()).unwrap()
    }

    fn restored(&self, point: u64) -> Server {
        let mut server = Server::prepare(&[]);
        self.run(&format!("restore --point {point} --dir {}", server.dir().display())).unwrap();
        server.launch();
        server
    }

    fn names(&self) -> Vec<String> {
        files_under(&self.0).iter().map(|path| path.file_name().unwrap().to_string_lossy().into_owned()).collect()
    }
}

/// The binary, under a limit on the size of each file, in units of 512 bytes.
fn with_file_limit(blocks: u32) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("ulimit -f {blocks} && exec \"$0\" \"$@\"")]).arg(binary().get_program());
    shell
}

#[test]
fn any_kept_point_restores_and_a_merge_gives_up_only_earlier_ones() {
    let place = Place::new();
    let (_server, mut client) = filled(&place.flags());
    let mut expected = Vec::new();
    for (point, change) in ["DEL set-large", "HSET hash-large f1 new", "RENAME stream moved"].iter().enumerate() {
        assert_eq!(client.run("BACKUP WAIT"), (point + 1).to_string());
        expected.push(client.dump());
        client.run(change);
    }
    assert_eq!([client.info("backup_last_point"), client.info("backup_in_progress")], [3, 0]);
    assert!(is_private(&place.0) && files_under(&place.0).iter().all(|path| is_private(path)));
    assert_holds(&place.restored(1), &expected[0]);
    assert_eq!(place.text("list").lines().count(), 4);
    place.run("merge --point 2").unwrap();
    assert_eq!(place.names(), ["LOCK", "PROPERTIES", "delta-000003.table", "main-000002.table"]);
    assert!(place.run("get stream --point 1").unwrap_err().contains("has the points 2 to 3"));
    client.check("BACKUP WAIT => 4");
    expected.push(client.dump());
    assert!(place.text("verify").contains("3 points"));
    (2..=4).for_each(|point| assert_holds(&place.restored(point), &expected[point as usize - 1]));
}

#[test]
fn a_restored_store_never_gives_a_new_value_the_parts_of_an_old_one() {
    let place = Place::new();
    let (_server, mut client) = filled(&place.flags());
    client.check("BACKUP WAIT => 1");
    let mut restored = place.restored(1);
    restored.kill();
    restored.delete_index();
    restored.launch();
    let churn = "for i = 1, 3000 do redis.call('SETRANGE', 'k', 5000, 'x') redis.call('DEL', 'k') end";
    assert_eq!(restored.client().call(&["EVAL", churn, "0"]), "nil");
    assert_holds(&restored, &client.dump());
}

#[test]
fn get_prints_a_key_of_any_type_as_text_and_as_commands() {
    let (place, target) = (Place::new(), Server::start(&[]));
    let (_server, mut client) = filled(&place.flags());
    client.check("BACKUP WAIT => 1");
    let expected = client.dump();
    let names: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut client.0).unwrap();
    client.check("FLUSHALL => OK\nBACKUP WAIT => 2");
    assert!(place.run("get stream --db 5").unwrap_err().contains("had no key \"stream\""));
    for name in names {
        let commands = place.run(&format!("get {name} --db 5 --point 1 --format resp")).unwrap();
        target.raw().send(commands).expect("+OK\r\n+OK\r\n");
    }
    let mut copy = target.client();
    assert!(copy.run("SELECT 5") == "OK" && copy.dump() == expected);
    for (name, end) in [
        ("hash-small", "\"f1\" \"v1\" expires: 2286-11-20T17:46:39Z\n\"f2\" \"v2\"\n\"last\" \"last\"\n"),
        ("zset-small", "type: zset\n0 \"last\"\n0.5 \"m0\"\n1.5 \"m1\"\n2.5 \"m2\"\n"),
        ("string-large", "\\x00text\"\n"),
        ("stream", "\"120\"\ngroup: \"group\" delivered: 4-1\n  consumer: \"reader\" pending: 1-1 3-1 4-1\n"),
    ] {
        let text = place.text(&format!("get {name} --db 5 --point 1"));
        assert!(text.ends_with(end), "{text}");
    }
}

#[test]
fn a_backup_taken_during_transfers_has_their_sum() {
    let (place, is_done) = (Place::new(), AtomicBool::new(false));
    let server = Server::start(&place.flags());
    let mut client = server.client();
    add_noise(&mut client, 2);
    std::thread::scope(|scope| {
        let transfers = scope.spawn(|| {
            let (mut teller, mut random) = (server.client(), fastrand::Rng::with_seed(1));
            for _ in (0..20_000).take_while(|_| !is_done.load(Relaxed)) {
                let (mut batch, amount) = (redis::pipe(), random.i64(1..100));
                // The two sides lie at opposite ends of the backup, with the noise between them.
                batch.atomic().decr(format!("a:{}", random.u8(..)), amount).hincr("z", random.u8(..), amount);
                batch.exec(&mut teller.0).unwrap();
            }
        });
        eventually("a transfer", || client.run("EXISTS z") == "1");
        (1..=4).for_each(|point| assert_eq!(client.run("BACKUP WAIT"), point.to_string()));
        is_done.store(true, Relaxed);
        transfers.join().unwrap();
    });
    let sums = "local a, z = 0, 0 for i = 0, 255 do a = a + (redis.call('GET', 'a:' .. i) or 0) \
                z = z + (redis.call('HGET', 'z', i) or 0) end return {a + z, z > 0}";
    (1..=4).for_each(|point| assert_eq!(place.restored(point).client().call(&["EVAL", sums, "0"]), "[0, 1]"));
}

#[test]
fn a_killed_backup_or_merge_leaves_the_earlier_points_whole() {
    let place = Place::new();
    let (mut server, mut client) = filled(&place.flags());
    client.check("BACKUP WAIT => 1");
    let expected = client.dump();
    client.check("SELECT 1 => OK");
    add_noise(&mut client, 12);
    client.check("BACKUP => Background backup started");
    server.kill();
    place.run("verify").unwrap();
    assert_holds(&place.restored(1), &expected);
    server.launch();
    let newest: u64 = server.client().run("BACKUP WAIT").parse().unwrap();

    let mut merge = binary().args(["backup", "merge"]).arg(&place.0).spawn().unwrap();
    let has_begun = || place.names().iter().any(|name| name.starts_with("main-000002"));
    eventually("the merge", has_begun);
    merge.kill().unwrap();
    merge.wait().unwrap();
    place.run("verify").unwrap();
    assert_holds(&place.restored(newest), &expected);
    place.run("merge").unwrap();
    assert_eq!(place.names(), ["LOCK", "PROPERTIES", "main-000002.table"]);
}

#[test]
fn a_backup_or_merge_without_room_fails_and_harms_nothing() {
    let place = Place::new();
    let mut server = Server::prepare(&[&place.flags()[..], &["--segment-size", "256kb"]].concat());
    server.launch_with(with_file_limit(2048));
    let mut client = server.client();
    client.check("SET a 1 => OK\nBACKUP WAIT => 1");
    add_noise(&mut client, 2);
    client.check("BACKUP WAIT => -ERR the backup has failed: cannot write...\nSET a 2 => OK");
    assert!(client.run("INFO persistence").contains("backup_last_status:err\r\nbackup_last_error:cannot write"));
    assert_eq!(place.names(), ["LOCK", "PROPERTIES", "main-000001.table"]);
    server.kill();
    server.launch();
    server.client().check("BACKUP WAIT => 2");
    assert!(!with_file_limit(2048).args(["backup", "merge"]).arg(&place.0).output().unwrap().status.success());
    assert!(place.text("verify").contains("2 points") && place.text("get a --point 1") == "type: string\n\"1\"\n");
}

#[test]
fn a_directory_of_another_store_or_of_a_later_history_is_refused() {
    let place = Place::new();
    let (mut server, mut copy) = (Server::start(&place.flags()), Server::prepare(&place.flags()));
    server.stop();
    copy_dir(&server.dir(), &copy.dir());
    server.launch();
    server.client().check("SET a 1 => OK\nBACKUP WAIT => 1\nCONFIG SET backup-dir elsewhere => -ERR...");
    copy.launch();
    assert!(copy.client().run("BACKUP").contains("is ahead of this store"));
    assert!(Server::start(&place.flags()).client().run("BACKUP").contains("another store"));
    assert!(Server::start(&[]).client().run("BACKUP").contains("--backup-dir"));
    assert!(place.run(&format!("restore --dir {}", copy.dir().display())).unwrap_err().contains("in use"));
    assert!(place.text("verify").contains("1 point,"));
}

#[test]
fn a_rebuild_of_the_index_ends_a_backup_and_repeats_a_background_save() {
    let place = Place::new();
    let mut server = Server::start(&place.flags());
    let mut client = server.client();
    add_noise(&mut client, 20);
    let fill = "for n = 1, 150000 do redis.call('SET', 'other:' .. n, n) end";
    assert_eq!(client.call(&["EVAL", fill, "0"]), "nil");
    server.stop();
    server.launch();
    // The leaves are spoilt once the start has read them, and are then pushed out of memory. The backup reaches them
    // only after the noise, and so does demotion.
    let mut client = server.client();
    eventually("the index to be read", || {
        let before = client.info("index_nodes_read");
        std::thread::sleep(std::time::Duration::from_millis(200));
        client.info("index_cached_bytes") > 3 << 20 && client.info("index_nodes_read") == before
    });
    for path in files_under(&server.dir().join("index")).iter().filter(|path| path.extension().is_some()) {
        let file = fs::File::options().write(true).open(path).unwrap();
        for at in memchr::memmem::find_iter(&fs::read(path).unwrap(), "other:") {
            file.write_all_at(b"?", at as u64).unwrap();
        }
    }
    client.check("CONFIG SET maxmemory 4mb => OK");
    eventually("eviction", || client.info("index_cached_bytes") <= 2 << 20);
    server.raw().send("BACKUP\r\nBGSAVE\r\nQUIT\r\n").rest();
    eventually("the rebuild", || server.log().contains("has been rebuilt"));
    assert_eq!(client.info("backup_in_progress"), 0);
    eventually("the save", || client.info("rdb_saves") == 1);
    let log = server.log();
    assert!(log.find("The backup has failed").unwrap() < log.find("Rebuilding the index").unwrap());
    let error = client.field("backup_last_error");
    assert!(error.contains("because the index is being rebuilt") || error.contains("the index file"), "{error}");
    client.check("BACKUP WAIT => 1");
}

#[test]
fn a_damaged_backup_restores_to_nothing() {
    let (place, target) = (Place::new(), Server::prepare(&[]));
    filled(&place.flags()).1.check("BACKUP WAIT => 1");
    let table = place.0.join("main-000001.table");
    let mut bytes = fs::read(&table).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(table, bytes).unwrap();
    for words in ["verify".to_owned(), format!("restore --dir {}", target.dir().display())] {
        assert!(place.run(&words).unwrap_err().contains("main-000001.table is damaged at offset"));
    }
    assert_eq!(files_under(&target.dir()), [target.dir().join("LOCK")]);
}

#[test]
fn a_backup_of_every_format_version_restores() {
    let fixture = |version: &str| Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(version);
    let fresh = Place::new();
    let (_server, mut client) = filled(&fresh.flags());
    client.check("BACKUP WAIT => 1");
    let first = client.dump();
    client.check("DEL set-large deleted => 2\nSET late 1 => OK\nSELECT 6 => OK");
    leave_garbage(&mut client);
    client.check("BACKUP WAIT => 2\nSELECT 5 => OK");
    if let Some(version) = std::env::var("NEW_FIXTURE").ok().filter(|version| version.starts_with("backup-")) {
        copy_dir(&fresh.0, &fixture(&version));
    }
    for version in FIXTURES {
        let place = Place::new();
        copy_dir(&fixture(version), &place.0);
        assert!(place.text("verify").contains("2 points") && place.text("get late --db 5").ends_with("\"1\"\n"));
        assert_holds(&place.restored(1), &first);
        let restored = place.restored(2);
        assert_holds(&restored, &client.dump());
        if version != "backup-1" {
            let mut client = restored.client();
            client.check("SELECT 6 => OK");
            assert_garbage_goes(&mut client);
        }
    }
}
