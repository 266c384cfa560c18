//! The load of a session store, for `benchmark.py`: `sessions PORT DEPTH VISITS`.
//!
//! A visit reads a random subscriber's session and creates it if it is absent. One visit in ten then deletes it. Each of
//! 50 connections keeps DEPTH visits under way. It prints the visits a second.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

const SUBSCRIBERS: u64 = 1_000_000;
const SESSION: [u8; 1481] = [b's'; 1481];
const CONNECTIONS: usize = 50;

struct Connection {
    socket: BufReader<TcpStream>,
    /// The replies to writes that come before those to the reads.
    writes: usize,
    reading: Vec<String>,
}

fn request(out: &mut Vec<u8>, words: &[&[u8]]) -> io::Result<()> {
    write!(out, "*{}\r\n", words.len())?;
    for word in words {
        write!(out, "${}\r\n", word.len())?;
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
    Ok(())
}

/// Says whether the reply is a session.
fn reply(socket: &mut BufReader<TcpStream>, line: &mut String) -> io::Result<bool> {
    line.clear();
    socket.read_line(line)?;
    match line.trim_end() {
        "$1481" => socket.read_exact(&mut [0; SESSION.len() + 2]).map(|()| true),
        "$-1" | "+OK" | ":0" | ":1" => Ok(false),
        other => Err(io::Error::other(format!("the server has answered {other:?}"))),
    }
}

fn main() -> io::Result<()> {
    let numbers: Vec<usize> = std::env::args().skip(1).filter_map(|word| word.parse().ok()).collect();
    let [port, depth, visits] = numbers[..] else { return Err(io::Error::other("usage: sessions PORT DEPTH VISITS")) };
    let mut state = u64::from(std::process::id());
    let mut random = |below: u64| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (state >> 33) % below
    };
    let connect = |_| {
        let socket = TcpStream::connect(("127.0.0.1", port as u16))?;
        socket.set_nodelay(true)?;
        Ok(Connection { socket: BufReader::with_capacity(64 << 10, socket), writes: 0, reading: Vec::new() })
    };
    let mut connections: Vec<_> = (0..CONNECTIONS).map(connect).collect::<io::Result<_>>()?;
    let (began, mut done, mut out, mut line) = (Instant::now(), 0, Vec::new(), String::new());
    while done < visits {
        for Connection { socket, writes, reading } in &mut connections {
            out.clear();
            (0..std::mem::take(writes)).try_for_each(|_| reply(socket, &mut line).map(drop))?;
            for key in reading.drain(..) {
                if !reply(socket, &mut line)? {
                    request(&mut out, &[b"SET", key.as_bytes(), &SESSION])?;
                    *writes += 1;
                }
                if random(10) == 0 {
                    request(&mut out, &[b"DEL", key.as_bytes()])?;
                    *writes += 1;
                }
                done += 1;
            }
            reading.extend((0..depth).map(|_| format!("{}", 447_000_000_000 + random(SUBSCRIBERS))));
            reading.iter().try_for_each(|key| request(&mut out, &[b"GET", key.as_bytes()]))?;
            socket.get_mut().write_all(&out)?;
        }
    }
    println!("{}", done as f64 / began.elapsed().as_secs_f64());
    Ok(())
}
