//! A replica's full sync.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::peer::{ID, Peer, encode, listen, snapshot_of};
use super::{assert_same, follow, settle, syncs, write_noise};
use crate::harness::{Server, eventually};

fn has_leftovers(server: &Server) -> bool {
    server.dir().read_dir().unwrap().any(|entry| entry.unwrap().file_name().to_string_lossy().starts_with("varvekv-"))
}

#[test]
fn a_full_sync_replaces_everything_in_either_form() {
    for is_diskless in ["yes", "no"] {
        let (primary, mut replica) = (Server::start(&["--repl-diskless-sync", is_diskless]), Server::start(&[]));
        crate::fixtures::fill(&mut primary.client());
        primary.client().check("SWAPDB 0 5 => OK");
        replica.client().check("SET old 1 => OK\nSWAPDB 0 1 => OK");
        replica.client().call(&["FUNCTION", "LOAD", "#!lua name=old\nredis.register_function('old', function() end)"]);
        follow(&replica, primary.port);
        assert_same(&primary, &replica);
        replica.client().check("FCALL answer 0 => -READONLY...\nFCALL old 0 => -ERR Function not found");
        eventually("the old files go", || !has_leftovers(&replica));
        replica.kill();
        replica.delete_index();
        replica.launch();
        follow(&replica, primary.port);
        assert_same(&primary, &replica);
        replica.client().check("SELECT 1 => OK\nDBSIZE => 0");
        assert_eq!(syncs(&primary), [1, 1]);
    }
}

#[test]
fn a_full_sync_that_fails_leaves_the_old_data_whole() {
    let (mut replica, (listener, port)) = (Server::start(&[]), listen());
    crate::fixtures::fill(&mut replica.client());
    replica.client().check("SWAPDB 0 5 => OK");
    let (before, good) = (replica.client().dump(), snapshot_of("SET new 1 => OK"));
    let mut damaged = good.clone();
    damaged[good.len() - 10] ^= 1;
    let full =
        |header: String, body: &[u8]| [format!("+FULLRESYNC {ID} 100\r\n{header}\r\n").as_bytes(), body].concat();
    let sized = |body: &[u8]| full(format!("${}", good.len()), body);
    follow(&replica, port);
    for (answer, cause) in [
        (sized(&good[..good.len() - 1]), "ends too early"),
        (sized(&damaged), "checksum"),
        (full(format!("$EOF:{ID}"), &[&good[..], &[b'x'; 40]].concat()), "does not end where"),
        (full("-ERR no room".into(), b""), "no room"),
        (b"+CONTINUE\r\n".to_vec(), "+CONTINUE"),
        (vec![b'x'; 5000], "protocol"),
    ] {
        Peer::accept(&listener).0.send(answer);
        eventually(cause, || replica.client().field("master_link_error").contains(cause));
        assert!(replica.client().dump() == before && !has_leftovers(&replica), "{cause}");
    }

    // It is served while a sync is under way, and is there after a promotion or a kill in the middle of one.
    for is_killed in [false, true] {
        let (mut primary, _) = Peer::accept(&listener);
        primary.send(sized(&good[..good.len() - 1]));
        eventually("the load", || has_leftovers(&replica));
        assert!(replica.client().info("master_sync_in_progress") == 1 && replica.client().dump() == before);
        if is_killed {
            replica.kill();
            replica.launch();
        } else {
            replica.client().check("REPLICAOF NO ONE => OK");
        }
        eventually("the files go", || !has_leftovers(&replica));
        assert!(replica.client().dump() == before);
        follow(&replica, port);
    }
    let (mut primary, _) = Peer::accept(&listener);
    primary.send(full(format!("$EOF:{ID}"), &[&good[..], ID.as_bytes(), &encode("INCR new")].concat()));
    eventually("the sync", || replica.client().run("GET new") == "\"2\"");
    replica.client().check("DBSIZE => 1");
}

#[test]
fn data_larger_than_the_budget_is_copied_under_steady_writes() {
    let flags = ["--maxmemory", "8mb", "--repl-backlog-size", "16kb"];
    let (primary, is_done) = (Server::start(&flags), AtomicBool::new(false));
    write_noise(&primary, "key", 3000, 10_000);
    let replica = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = primary.client();
            for number in (0..1_000_000).take_while(|_| !is_done.load(Relaxed)) {
                client.run(&format!("APPEND key{} {number}", number * 7 % 3000));
            }
        });
        let replica = Server::start(&flags);
        follow(&replica, primary.port);
        eventually("the sync", || replica.client().field("master_link_status") == "up");
        is_done.store(true, Relaxed);
        replica
    });
    settle(&primary, &replica);
    let digest =
        "local sum = '' for n = 0, 2999 do sum = redis.sha1hex(sum .. redis.call('GET', 'key' .. n)) end return sum";
    assert_eq!(primary.client().call(&["EVAL", digest, "0"]), replica.client().call(&["EVAL", digest, "0"]));
    assert_eq!((syncs(&primary), replica.client().info("maxmemory")), ([1, 0], 8 << 20));
}

#[test]
fn a_replica_logs_in_and_says_what_is_wrong_if_it_cannot() {
    let primary = Server::start(&[]);
    let mut admin = primary.client();
    admin.check("ACL SETUSER follower on >hunter2 +psync +replconf +ping => OK\nCONFIG SET requirepass other => OK");
    let replica = Server::start(&["--replicaof", "localhost", &primary.port.to_string()]);
    let mut client = replica.client();
    eventually("a refusal", || client.field("master_link_error").contains("Set masterauth"));
    client.check("CONFIG SET masterauth hunter2 => OK");
    eventually("a refusal", || client.field("master_link_error").contains("WRONGPASS"));
    // The replica's own rules are for its clients.
    client.check("CONFIG SET masteruser follower => OK\nACL SETUSER default -set => OK");
    eventually("the link", || client.field("master_link_status") == "up");
    client.check("ACL DELUSER nobody => 0");
    admin.check("SET k 1 => OK\nWAIT 1 0 => 1");
    client.check("GET k => \"1\"");
    assert!(admin.info("sync_partial_ok") == 0 && !replica.log().contains("hunter2"));
}

#[test]
fn backups_of_a_replica_go_on_after_a_full_sync_and_can_start_another_replica() {
    let (primary, place) = (Server::start(&[]), tempfile::tempdir().unwrap());
    let replica = Server::start(&["--backup-dir", place.path().to_str().unwrap()]);
    write_noise(&replica, "old", 100, 10);
    replica.client().check("BACKUP WAIT => 1");
    primary.client().check("SET a 1 => OK");
    follow(&replica, primary.port);
    settle(&primary, &replica);
    replica.client().check("BACKUP WAIT => 2");
    primary.client().check("SET b 1 => OK");

    let mut restored = Server::prepare(&["--replicaof", "127.0.0.1", &primary.port.to_string()]);
    let mut restore = crate::harness::binary();
    let output =
        restore.args(["backup", "restore"]).arg(place.path()).arg("--dir").arg(restored.dir()).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    restored.launch();
    assert_same(&primary, &restored);
    assert_eq!(syncs(&primary), [1, 1]);
}
