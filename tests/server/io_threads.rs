//! Sockets move to the I/O threads and back. `IO_THREADS=2` runs the other tests with threads.

use std::io::{BufRead, BufReader, Write};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::harness::{Server, eventually};

const CLIENTS: usize = 12;
const DEPTH: u64 = 3;

/// Counts up a key of its own until `must_stop`, and expects each reply in its place.
fn count_up(reader: &mut BufReader<std::net::TcpStream>, name: usize, count: &mut u64, must_stop: &AtomicBool) {
    while !must_stop.load(Relaxed) {
        reader.get_mut().write_all(format!("INCR n{name}\r\n").repeat(DEPTH as usize).as_bytes()).unwrap();
        for _ in 0..DEPTH {
            let mut line = String::new();
            reader.read_line(&mut line).unwrap();
            *count += 1;
            assert_eq!(line, format!(":{count}\r\n"));
        }
    }
}

#[test]
fn replies_keep_their_order_while_the_load_comes_and_goes() {
    let server = Server::start(&["--io-threads", "3", "--io-threads-always-active", "no", "--appendfsync", "always"]);
    let mut watcher = server.client();
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| (BufReader::new(server.raw().0), 0)).collect();
    for _ in 0..2 {
        let must_stop = &AtomicBool::new(false);
        std::thread::scope(|scope| {
            for (name, (reader, count)) in clients.iter_mut().enumerate() {
                scope.spawn(move || count_up(reader, name, count, must_stop));
            }
            let waited = scope.spawn(|| eventually("the threads", || watcher.info("io_threads_active") == 1)).join();
            must_stop.store(true, Relaxed);
            waited.unwrap();
        });
        eventually("a rest", || watcher.info("io_threads_active") == 0);
    }
    for (name, (_, count)) in clients.iter().enumerate() {
        watcher.check(&format!("GET n{name} => \"{count}\""));
    }
}

#[test]
fn a_long_reply_arrives_whole_before_the_connection_is_closed() {
    let server = Server::start(&["--io-threads", "2", "--io-threads-always-active", "yes"]);
    server.client().check("SETRANGE long 19999999 x => 20000000");
    let replies = server.raw().send("GET long\r\nQUIT\r\n").rest();
    assert!(replies.len() > 20_000_000 && replies.ends_with("x\r\n+OK\r\n"));
}
