//! The other end of a link, played by a test.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use crate::harness::{PATIENCE, Server};

pub const ID: &str = "0123456789012345678901234567890123456789";

pub struct Peer {
    input: BufReader<TcpStream>,
    /// Where it is in the stream.
    pub offset: u64,
}

/// Requests whose arguments hold no spaces, with `;` between them.
pub fn encode(requests: &str) -> Vec<u8> {
    let pack =
        |request: &str| redis::Cmd::new().arg(request.split_whitespace().collect::<Vec<_>>()).get_packed_command();
    requests.split(';').flat_map(pack).collect()
}

/// An RDB file of what these lines lead to.
pub fn snapshot_of(script: &str) -> Vec<u8> {
    let server = Server::start(&[]);
    server.client().check(&format!("{script}\nSAVE => OK"));
    std::fs::read(server.dir().join("dump.rdb")).unwrap()
}

pub fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

impl Peer {
    fn new(socket: TcpStream) -> Peer {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.set_nodelay(true).unwrap();
        Peer { input: BufReader::new(socket), offset: 0 }
    }

    /// As a primary: answers a replica's greeting, and returns its PSYNC.
    pub fn accept(listener: &TcpListener) -> (Peer, String) {
        listener.set_nonblocking(true).unwrap();
        let mut accepted = None;
        crate::harness::eventually("a connection", || {
            accepted = listener.accept().ok();
            accepted.is_some()
        });
        let mut peer = Peer::new(accepted.unwrap().0);
        loop {
            match peer.request() {
                request if request.starts_with("PSYNC") => return (peer, request),
                _ => peer.send("+OK\r\n"),
            }
        }
    }

    /// As a primary: makes `replica` follow it from a snapshot at offset 100.
    pub fn lead(replica: &Server, listener: &TcpListener, snapshot: &[u8]) -> Peer {
        super::follow(replica, listener.local_addr().unwrap().port());
        let (mut peer, _) = Peer::accept(listener);
        peer.send([format!("\n+FULLRESYNC {ID} 100\r\n\n\n${}\r\n", snapshot.len()).as_bytes(), snapshot].concat());
        assert_eq!(peer.request(), "REPLCONF ACK 100 FACK 100");
        peer.offset = 100;
        peer
    }

    /// As a primary: adds to the stream, and waits until the replica has applied it.
    pub fn apply(&mut self, requests: &str) {
        let bytes = encode(requests);
        let expected = format!("REPLCONF ACK {} ", self.offset + bytes.len() as u64);
        let bytes = [bytes, encode("REPLCONF GETACK *")].concat();
        let end = self.offset + bytes.len() as u64;
        self.send(bytes);
        while !self.request().starts_with(&expected) {}
        self.offset = end;
    }

    /// As a replica: sends `greeting`, of which all but the last request are answered with OK.
    pub fn greet(primary: &Server, greeting: &str) -> Peer {
        let mut peer = Peer::new(primary.raw().0);
        peer.send(encode(greeting));
        greeting.split(';').skip(1).for_each(|_| assert_eq!(peer.line(), "+OK"));
        peer
    }

    /// As a replica: takes a full sync, and returns the stream's id too.
    pub fn attach(primary: &Server) -> (Peer, String) {
        primary.client().check("CONFIG SET repl-ping-replica-period 3600 => OK");
        let mut peer = Peer::greet(primary, "PSYNC ? -1");
        let answer = peer.line();
        let ["+FULLRESYNC", id, offset] = answer.split(' ').collect::<Vec<_>>()[..] else { panic!("{answer}") };
        assert!(peer.sized().starts_with(b"REDIS"));
        peer.offset = offset.parse().unwrap();
        (peer, id.to_owned())
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.input.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// The next line that is not empty.
    pub fn line(&mut self) -> String {
        let mut line = String::new();
        while line.trim().is_empty() {
            line.clear();
            self.offset += Some(self.input.read_line(&mut line).unwrap()).filter(|&len| len > 0).expect("more") as u64;
        }
        line.trim_end().to_owned()
    }

    /// A length, and that many bytes.
    pub fn sized(&mut self) -> Vec<u8> {
        let mut bytes = vec![0; self.line().strip_prefix('$').unwrap().parse().unwrap()];
        self.input.read_exact(&mut bytes).unwrap();
        self.offset += bytes.len() as u64;
        bytes
    }

    pub fn words(&mut self) -> Vec<Vec<u8>> {
        let count = self.line().strip_prefix('*').unwrap().parse().unwrap();
        let word = |_| {
            let word = self.sized();
            self.input.read_exact(&mut [0; 2]).unwrap();
            self.offset += 2;
            word
        };
        (0..count).map(word).collect()
    }

    pub fn request(&mut self) -> String {
        String::from_utf8_lossy(&self.words().join(&b' ')).into_owned()
    }

    /// `expected` has `;` between requests, and `?` for any one word.
    #[track_caller]
    pub fn expect(&mut self, expected: &str) {
        for expected in expected.split(';').map(str::trim).filter(|expected| !expected.is_empty()) {
            let (found, wanted) = (self.words(), expected.split(' ').collect::<Vec<_>>());
            let fits = |(found, wanted): (&Vec<u8>, &&str)| *wanted == "?" || found == wanted.as_bytes();
            let is_right = found.len() == wanted.len() && found.iter().zip(&wanted).all(fits);
            assert!(is_right, "{} is not {expected}", found.join(&b' ').escape_ascii());
        }
    }

    /// Everything up to the end of the connection.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.input.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
        }
        bytes
    }
}
