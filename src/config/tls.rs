//! The settings about TLS. The server checks the files and the names of ciphers when it opens the port.

use super::settings::Setting;
use super::values::{Parsed, choice, integer, path, text};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsConfig {
    /// The TLS port. 0 disables TLS.
    pub port: u16,
    pub cert_file: String,
    pub key_file: String,
    pub is_for_replication: bool,
    pub client_cert_file: String,
    pub client_key_file: String,
    pub ca_cert_file: String,
    pub ca_cert_dir: String,
    pub auth_clients: &'static str,
    pub protocols: String,
    pub ciphers: String,
    pub ciphersuites: String,
    pub prefers_server_ciphers: bool,
    pub caches_sessions: bool,
    pub session_cache_size: usize,
    /// How many times CONFIG SET has asked for the files to be read again.
    pub reloads: u64,
}

impl Default for TlsConfig {
    fn default() -> TlsConfig {
        TlsConfig {
            port: 0,
            cert_file: String::new(),
            key_file: String::new(),
            is_for_replication: false,
            client_cert_file: String::new(),
            client_key_file: String::new(),
            ca_cert_file: String::new(),
            ca_cert_dir: String::new(),
            auth_clients: "yes",
            protocols: String::new(),
            ciphers: String::new(),
            ciphersuites: String::new(),
            prefers_server_ciphers: false,
            caches_sessions: true,
            session_cache_size: 20480,
            reloads: 0,
        }
    }
}

#[rustfmt::skip]
pub static SETTINGS: &[Setting] = &[
    field!("tls-port", tls.port, |text| integer(text, 0..=65535), "the TLS port; 0 opens none"),
    field!("tls-cert-file", tls.cert_file, path, "the server's certificate and its chain, in PEM").reloadable(),
    field!("tls-key-file", tls.key_file, path, "its private key, in PEM and not encrypted").reloadable(),
    switch!("tls-replication", tls.is_for_replication, "whether a replica reaches its primary over TLS"),
    field!("tls-client-cert-file", tls.client_cert_file, path, "the certificate that it shows, if not the server's")
        .reloadable(),
    field!("tls-client-key-file", tls.client_key_file, path, "that certificate's private key").reloadable(),
    field!("tls-ca-cert-file", tls.ca_cert_file, path, "the authorities that sign clients' and primaries' certificates")
        .reloadable(),
    field!("tls-ca-cert-dir", tls.ca_cert_dir, path, "a directory of more such authorities").reloadable(),
    field!("tls-auth-clients", tls.auth_clients, |text| choice(text, &["no", "yes", "optional"]),
        "whether a client must show a certificate: yes, no or optional"),
    field!("tls-protocols", tls.protocols, protocols, "TLSv1.2, TLSv1.3, or by default both"),
    field!("tls-ciphers", tls.ciphers, text, "the ciphers for TLS 1.2, as an OpenSSL list"),
    field!("tls-ciphersuites", tls.ciphersuites, text, "the cipher suites for TLS 1.3, with colons between them"),
    switch!("tls-prefer-server-ciphers", tls.prefers_server_ciphers, "whether the server's order of ciphers decides"),
    switch!("tls-session-caching", tls.caches_sessions, "whether clients may resume sessions"),
    field!("tls-session-cache-size", tls.session_cache_size, |text| integer(text, 0..=i32::MAX.into()),
        "how many sessions are kept for that"),
];

fn protocols(text: &str) -> Parsed<String> {
    let known = |word| choice(word, &["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"]);
    Ok(text.split_whitespace().map(known).collect::<Parsed<Vec<_>>>()?.join(" "))
}
