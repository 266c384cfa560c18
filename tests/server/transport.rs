//! Unix sockets, IPv6 and TLS, and how long connections last.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion};

use crate::harness::{PATIENCE, Raw, Server, binary, eventually, free_port};
use crate::replication::settle;

fn failed_start(server: &Server, flags: &[&str]) -> String {
    let output = binary().arg("--dir").arg(server.path("second")).args(["--port", "0"]).args(flags).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn port_0_leaves_only_the_unix_socket() {
    let mut server = Server::start(&["--port", "0", "--unixsocket", "../socket", "--unixsocketperm", "660"]);
    let path = server.path("socket");
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o660);
    assert_eq!(server.log().matches("Ready to accept").count(), 1);
    assert!(failed_start(&server, &["--unixsocket", "../socket"]).contains("Address already in use"));
    assert!(failed_start(&server, &["--unixsocket", "../log"]).contains("another file has that name"));
    assert!(failed_start(&server, &[]).contains("nowhere to listen"));
    Raw(UnixStream::connect(&path).unwrap()).send("SET k 1\r\n").expect("+OK\r\n");

    server.kill();
    server.launch();
    let rest = Raw(UnixStream::connect(&path).unwrap()).send("GET k\r\nCLIENT INFO\r\nSHUTDOWN\r\n").rest();
    assert!(rest.starts_with("$1\r\n1\r\n") && rest.contains(" addr=../socket:0 "), "{rest}");
    assert!(server.wait().success() && !path.exists());
}

#[test]
fn ipv6_is_served_where_the_machine_has_it() {
    let server = Server::start(&["--bind", "localhost", "-::1"]);
    server.client().check(r#"CONFIG GET bind => ["bind", "localhost -::1"]"#);
    if TcpListener::bind("[::1]:0").is_ok() {
        let rest = Raw(TcpStream::connect(("::1", server.port)).unwrap()).send("CLIENT INFO\r\nQUIT\r\n").rest();
        assert!(rest.contains(" addr=[::1]:"), "{rest}");
    } else {
        assert!(server.log().contains("Not listening on [::1]"));
    }
}

#[test]
fn the_port_and_the_addresses_change_or_stay_as_they_were() {
    let mut server = Server::start(&[]);
    let (mut client, old) = (server.client(), server.port);
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let reply = client.run(&format!("CONFIG SET hz 99 port {}", taken.local_addr().unwrap().port()));
    assert!(reply.contains("'port') - Unable to listen on this port"), "{reply}");
    server.client().check(r#"CONFIG GET hz => ["hz", "10"]"#);

    server.port = free_port();
    client.check(&format!("CONFIG SET port {} => OK", server.port));
    assert_eq!(client.call(&["CONFIG", "SET", "bind", "127.0.0.1 127.0.0.2"]), "OK");
    server.client().check("PING => PONG");
    Raw(TcpStream::connect(("127.0.0.2", server.port)).unwrap()).send("PING\r\n").expect("+PONG\r\n");
    assert!(TcpListener::bind(("127.0.0.1", old)).is_ok());
}

#[test]
fn only_clients_that_wait_for_nothing_time_out() {
    let server = Server::start(&["--timeout", "1"]);
    let (mut subscriber, mut blocked, mut monitor) = (server.client(), server.client(), server.client());
    subscriber.run("SUBSCRIBE news");
    blocked.send(&["BLPOP", "jobs", "0"]);
    monitor.check("MONITOR => OK");
    assert_eq!(server.raw().rest(), "");
    server.client().check("PUBLISH news 1 => 1\nRPUSH jobs 1 => 1");
    assert_eq!(blocked.receive(), r#"["jobs", "1"]"#);
    while !monitor.receive().contains("RPUSH") {}
}

struct Authority(CertifiedIssuer<'static, KeyPair>);

type Tls = Raw<StreamOwned<ClientConnection, TcpStream>>;

impl Authority {
    fn new() -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Authority(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self) -> (rcgen::Certificate, KeyPair) {
        let key = KeyPair::generate().unwrap();
        (CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &self.0).unwrap(), key)
    }

    fn install(&self, server: &Server) {
        let (certificate, key) = self.issue();
        for (name, pem) in [("ca", self.0.pem()), ("cert", certificate.pem()), ("key", key.serialize_pem())] {
            fs::write(server.path(name), pem).unwrap();
        }
    }

    /// A server, and its TLS port.
    fn serve(&self, flags: &[&str]) -> (Server, u16) {
        let port = free_port();
        let mut server = Server::prepare(&[&FILES, flags, &["--tls-port", &port.to_string()]].concat());
        self.install(&server);
        server.launch();
        (server, port)
    }

    /// A client that trusts this authority, with a certificate from `issuer`.
    fn connect(&self, port: u16, issuer: Option<&Authority>, version: &'static SupportedProtocolVersion) -> Tls {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        #[allow(deprecated, reason = "it is the provider that the server has")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(&[version]).unwrap();
        let builder = builder.with_root_certificates(roots);
        let config = match issuer.map(Authority::issue) {
            Some((certificate, key)) => {
                let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
                builder.with_client_auth_cert(vec![certificate.into()], key).unwrap()
            }
            None => builder.with_no_client_auth(),
        };
        let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Raw(StreamOwned::new(ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap(), socket))
    }
}

const FILES: [&str; 6] = ["--tls-cert-file", "../cert", "--tls-key-file", "../key", "--tls-ca-cert-file", "../ca"];

fn is_served(mut client: Tls) -> bool {
    client.0.write_all(b"PING\r\n").and_then(|()| client.0.read_exact(&mut [0; 7])).is_ok()
}

#[test]
fn tls_carries_large_values_and_long_pipelines_past_stalled_handshakes() {
    let authority = Authority::new();
    let (_server, port) = authority.serve(&[]);
    let mut stalled = Raw(TcpStream::connect(("127.0.0.1", port)).unwrap());
    stalled.send(b"\x16\x03\x01\x02\x00\x01");
    assert!(!Raw(TcpStream::connect(("127.0.0.1", port)).unwrap()).send("PING\r\n").rest().contains("PONG"));
    let value: String = (0..1_000_000).map(|n| format!("{n:08}")).collect();
    let bulk = format!("${}\r\n{value}\r\n", value.len());
    for version in [&TLS12, &TLS13] {
        let mut client = authority.connect(port, Some(&authority), version);
        client.send(format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n{bulk}")).expect("+OK\r\n");
        client.send("GET k\r\n".repeat(3)).send("PING\r\n".repeat(100_000)).send("GET k\r\n");
        // The last replies are still on their way when the server learns that no more requests will come.
        client.0.conn.send_close_notify();
        client.0.flush().unwrap();
        assert!(client.rest() == [bulk.repeat(3), "+PONG\r\n".repeat(100_000), bulk.clone()].concat());
    }
}

#[test]
fn tls_clients_need_what_the_settings_ask_for() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (server, port) = authority.serve(&[]);
    let mut client = server.client();
    for (setting, expected) in [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])] {
        client.check(&format!("CONFIG SET tls-auth-clients {setting} => OK"));
        for version in [&TLS12, &TLS13] {
            let issuers = [Some(&authority), None, Some(&stranger)];
            assert_eq!(
                issuers.map(|issuer| is_served(authority.connect(port, issuer, version))),
                expected,
                "{setting}"
            );
        }
    }
    client.check("CONFIG SET tls-protocols TLSv1.3 tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256 => OK");
    assert!(!is_served(authority.connect(port, None, &TLS12)));
    let mut secure = authority.connect(port, None, &TLS13);
    secure.send("PING\r\n").expect("+PONG\r\n");
    let suite = secure.0.conn.negotiated_cipher_suite().unwrap().suite();
    assert_eq!(suite, rustls::CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
    client.check("CONFIG SET tls-protocols TLSv1.1 => -ERR CONFIG SET failed...");

    secure.send("BLPOP jobs 0\r\n");
    eventually("the block", || client.info("blocked_clients") == 1);
    drop(secure);
    eventually("the others to be closed", || client.info("connected_clients") == 1);
}

#[test]
fn certificates_are_renewed_without_a_restart() {
    let (old, new) = (Authority::new(), Authority::new());
    let (server, port) = old.serve(&[]);
    let (mut client, mut early) = (server.client(), old.connect(port, Some(&old), &TLS13));
    early.send("PING\r\n").expect("+PONG\r\n");
    fs::write(server.path("key"), "half written").unwrap();
    client.check("CONFIG SET tls-cert-file ../cert => -ERR CONFIG SET failed...\nCONFIG SET hz 5 => OK");
    assert!(is_served(old.connect(port, Some(&old), &TLS13)));
    new.install(&server);
    client.check("CONFIG SET tls-cert-file ../cert => OK");
    assert!(is_served(new.connect(port, Some(&new), &TLS13)) && is_served(early));
    assert!(!is_served(new.connect(port, Some(&old), &TLS13)));
}

#[test]
fn bad_tls_settings_stop_the_start() {
    let server = Server::prepare(&[]);
    Authority::new().install(&server);
    fs::write(server.path("other"), KeyPair::generate().unwrap().serialize_pem()).unwrap();
    for (flag, value, said) in [
        ("--tls-cert-file", "", "TLS needs tls-cert-file"),
        ("--tls-cert-file", "../key", "holds no PEM certificate"),
        ("--tls-key-file", "../absent", "cannot read tls-key-file"),
        ("--tls-key-file", "../other", "cannot be used together"),
        ("--tls-ca-cert-file", "", "tls-auth-clients needs an authority"),
        ("--tls-ciphers", "RC4", "tls-ciphers allows none"),
    ] {
        let error =
            failed_start(&server, &[&FILES[..], &["--tls-port", &free_port().to_string(), flag, value]].concat());
        assert!(error.contains(said), "{error}");
    }
}

#[test]
fn a_replica_follows_over_tls_only_a_primary_that_its_authority_has_signed() {
    let (authority, stranger) = (Authority::new(), Authority::new());
    let (primary, port) = authority.serve(&[]);
    primary.client().check("SET key 1 => OK");
    let flags = ["--tls-replication", "yes", "--replicaof", "127.0.0.1", &port.to_string()];
    let ((replica, own_port), (misled, _)) = (authority.serve(&flags), stranger.serve(&flags));
    settle(&primary, &replica);
    primary.client().check("SET key 2 => OK\nWAIT 1 0 => 1");
    replica.client().check(r#"GET key => "2""#);
    assert!(primary.client().field("slave0").contains(&format!("port={own_port},")));
    eventually("the refusal", || misled.client().field("master_link_error").contains("invalid peer certificate"));
    assert!(failed_start(&primary, &flags).contains("tls-replication needs an authority"));
}

#[test]
fn a_self_signed_certificate_may_be_its_own_authority_for_a_replica() {
    let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let (certificate, port) = (params.self_signed(&key).unwrap().pem(), free_port().to_string());
    let start = |flags: &[&str]| {
        let mut server = Server::prepare(&[&FILES, flags].concat());
        for (name, pem) in [("ca", &certificate), ("cert", &certificate), ("key", &key.serialize_pem())] {
            fs::write(server.path(name), pem).unwrap();
        }
        server.launch();
        server
    };
    let primary = start(&["--tls-port", &port, "--tls-auth-clients", "no"]);
    settle(&primary, &start(&["--tls-replication", "yes", "--replicaof", "localhost", &port]));
}

/// `rcgen` makes only version 3, so this takes the version out of a certificate without extensions, and signs it again.
fn version_1(authority: &Authority, key: &KeyPair, last_year: i32) -> String {
    const VERSION: &[u8] = b"\xa0\x03\x02\x01\x02";
    const ECDSA_WITH_SHA256: &[u8] = b"\x30\x0a\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x02";
    let wrap = |tag: u8, body: &[u8]| match (body.len() as u16).to_be_bytes() {
        [0, len @ ..0x80] => [&[tag, len], body].concat(),
        [0, len] => [&[tag, 0x81, len], body].concat(),
        [high, low] => [&[tag, 0x82, high, low], body].concat(),
    };
    let mut params = CertificateParams::default();
    params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
    let modern = params.signed_by(key, &authority.0).unwrap();
    let (_, parsed) = x509_parser::parse_x509_certificate(modern.der()).unwrap();
    let fields = parsed.tbs_certificate.as_ref();
    let signed = wrap(0x30, &fields[memchr::memmem::find(fields, VERSION).unwrap() + VERSION.len()..]);
    let signature = wrap(0x03, &[vec![0], rcgen::SigningKey::sign(authority.0.key(), &signed).unwrap()].concat());
    pem::encode(&pem::Pem::new("CERTIFICATE", wrap(0x30, &[&signed, ECDSA_WITH_SHA256, &signature].concat())))
}

#[test]
fn a_primary_may_have_a_version_1_certificate() {
    let authority = Authority::new();
    let namesake = Authority::new();
    let key = KeyPair::generate().unwrap();
    for (issuer, last_year, protocol, error) in [
        (&authority, 4000, "TLSv1.3", ""),
        (&authority, 4000, "TLSv1.2", ""),
        (&namesake, 4000, "TLSv1.3", "Add its issuer to tls-ca-cert-file"),
        (&authority, 2000, "TLSv1.3", "Expired"),
    ] {
        let port = free_port().to_string();
        let files = ["--tls-cert-file", "../cert", "--tls-key-file", "../key", "--tls-auth-clients", "no"];
        let mut primary = Server::prepare(&[&files[..], &["--tls-port", &port, "--tls-protocols", protocol]].concat());
        fs::write(primary.path("cert"), version_1(issuer, &key, last_year)).unwrap();
        fs::write(primary.path("key"), key.serialize_pem()).unwrap();
        primary.launch();
        let mut replica = Server::prepare(&[
            "--tls-replication",
            "yes",
            "--tls-ca-cert-file",
            "../ca",
            "--replicaof",
            "127.0.0.1",
            &port,
        ]);
        authority.install(&replica);
        replica.launch();
        let mut client = replica.client();
        eventually("an outcome", || {
            client.field("master_link_status") == "up" || !client.field("master_link_error").is_empty()
        });
        let found = client.field("master_link_error");
        assert!(found.contains(error) && found.is_empty() == error.is_empty(), "{protocol}, {last_year}: {found}");
    }
}
