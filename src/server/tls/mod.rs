//! Turns the `tls-*` settings into rustls's terms.

mod client;
mod version1;

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, ServerSessionMemoryCache, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::{TLS12, TLS13};
use rustls::{RootCertStore, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion};

pub use self::client::client_config;
use crate::config::{TlsConfig, read_text};

/// What the error says about an authority's certificate that is shown as a peer's own.
const IS_AUTHORITY: &str = "CaUsedAsEndEntity";

/// The error names the setting that is at fault.
pub fn server_config(config: &TlsConfig) -> Result<Arc<ServerConfig>, String> {
    let versions = versions(&config.protocols)?;
    let provider = provider(config, &versions)?;
    let identity = identity("tls", [&config.cert_file, &config.key_file], &provider)?;
    let mut server = ServerConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)
        .map_err(|error| format!("tls-protocols: {error}"))?
        .with_client_cert_verifier(verifier(config, provider)?)
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
    server.ignore_client_order = config.prefers_server_ciphers;
    if config.caches_sessions && config.session_cache_size > 0 {
        // The cache allocates for its whole size at once.
        server.session_storage = ServerSessionMemoryCache::new(config.session_cache_size.min(1 << 20));
    } else {
        server.session_storage = Arc::new(NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
    }
    Ok(Arc::new(server))
}

fn provider(config: &TlsConfig, versions: &[&SupportedProtocolVersion]) -> Result<Arc<CryptoProvider>, String> {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is much lighter to build than AWS-LC")]
    Ok(Arc::new(CryptoProvider { cipher_suites: suites(config, versions)?, ..ring::default_provider() }))
}

/// `files` are the values of the two settings whose names start with `prefix`: a certificate's and its key's.
fn identity(prefix: &str, files: [&str; 2], provider: &CryptoProvider) -> Result<CertifiedKey, String> {
    let chain_setting = format!("{prefix}-cert-file");
    let key_setting = format!("{prefix}-key-file");
    let chain = certificates(&chain_setting, files[0].as_ref())?;
    let key = provider.key_provider.load_private_key(private_key(&key_setting, files[1].as_ref())?).map_err(|_| {
        format!("{key_setting} must hold an RSA key of 2048 to 4096 bits, or a P-256, P-384 or Ed25519 key")
    })?;
    // rustls's own comparison cannot read version 1 certificates, which OpenSSL's clients accept.
    if key.public_key().is_some_and(|public| memchr::memmem::find(&chain[0], &public).is_none()) {
        return Err(format!(
            "{chain_setting} and {key_setting} cannot be used together: the first certificate is for another key"
        ));
    }
    Ok(CertifiedKey::new(chain, key))
}

/// Says what to do about the certificates that OpenSSL takes from a client and rustls does not.
pub fn explain(error: &impl Display) -> String {
    let text = error.to_string();
    if text.contains("UnsupportedCertVersion") {
        "its certificate is X.509 version 1. Issue it again with an extension, such as extendedKeyUsage=clientAuth"
            .into()
    } else if text.contains(IS_AUTHORITY) {
        "its certificate is an authority's. Issue it one with basicConstraints=CA:FALSE".into()
    } else {
        text
    }
}

fn read(setting: &str, path: &Path) -> Result<Vec<u8>, String> {
    if path.as_os_str().is_empty() {
        return Err(format!("TLS needs {setting}"));
    }
    let shown = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    read_text(path).map_err(|error| format!("cannot read {setting} {}: {error}", shown.display()))
}

fn certificates(setting: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let found = CertificateDer::pem_slice_iter(&read(setting, path)?).collect::<Result<Vec<_>, pem::Error>>().ok();
    found
        .filter(|found| !found.is_empty())
        .ok_or_else(|| format!("{setting} {} holds no PEM certificate", path.display()))
}

fn private_key(setting: &str, path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    let text = read(setting, path)?;
    // The parser's own errors quote the file.
    PrivateKeyDer::from_pem_slice(&text).map_err(|_| match memchr::memmem::find(&text, b"ENCRYPTED") {
        Some(_) => format!("{setting} {} is encrypted. Decrypt it with `openssl pkey`", path.display()),
        None => format!("{setting} {} holds no PEM private key", path.display()),
    })
}

fn authorities(config: &TlsConfig) -> Result<Vec<CertificateDer<'static>>, String> {
    let mut found = Vec::new();
    if !config.ca_cert_file.is_empty() {
        found.extend(certificates("tls-ca-cert-file", config.ca_cert_file.as_ref())?);
    }
    if !config.ca_cert_dir.is_empty() {
        let entries = std::fs::read_dir(&config.ca_cert_dir);
        let entries =
            entries.map_err(|error| format!("cannot list tls-ca-cert-dir {}: {error}", config.ca_cert_dir))?;
        for path in entries.flatten().map(|entry| entry.path()).filter(|path| is_hashed_name(path) && path.is_file()) {
            found.extend(certificates("tls-ca-cert-dir", &path)?);
        }
    }
    Ok(found)
}

fn verifier(config: &TlsConfig, provider: Arc<CryptoProvider>) -> Result<Arc<dyn ClientCertVerifier>, String> {
    if config.auth_clients == "no" {
        return Ok(WebPkiClientVerifier::no_client_auth());
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities(config)?);
    if roots.is_empty() {
        return Err(
            "tls-auth-clients needs an authority in tls-ca-cert-file, or in tls-ca-cert-dir under the name that \
                    `openssl rehash` gives it. To take clients without certificates, set tls-auth-clients to no"
                .into(),
        );
    }
    let builder = WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider);
    let builder = if config.auth_clients == "optional" { builder.allow_unauthenticated() } else { builder };
    builder.build().map_err(|error| format!("tls-auth-clients: {error}"))
}

/// OpenSSL trusts only the files with names such as `1a2b3c4d.0`, so a directory may hold others that are not trusted.
fn is_hashed_name(path: &Path) -> bool {
    let parts = path.file_name().and_then(|name| name.to_str()?.split_once('.'));
    parts.is_some_and(|(hash, n)| hash.len() == 8 && u32::from_str_radix(hash, 16).is_ok() && n.parse::<u32>().is_ok())
}

fn versions(protocols: &str) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let is_wanted = |name| protocols.is_empty() || protocols.split(' ').any(|wanted| wanted == name);
    let known = [("TLSv1.3", &TLS13), ("TLSv1.2", &TLS12)];
    let versions: Vec<_> = known.into_iter().filter(|known| is_wanted(known.0)).map(|known| known.1).collect();
    if versions.is_empty() { Err("tls-protocols must allow TLSv1.2 or TLSv1.3".into()) } else { Ok(versions) }
}

fn suites(config: &TlsConfig, versions: &[&SupportedProtocolVersion]) -> Result<Vec<SupportedCipherSuite>, String> {
    let mut chosen = Vec::new();
    for (version, setting, list) in
        [(&TLS13, "tls-ciphersuites", &config.ciphersuites), (&TLS12, "tls-ciphers", &config.ciphers)]
    {
        let offered = named_suites().into_iter().filter(|named| named.0.version() == version).collect::<Vec<_>>();
        let selected = select(list, &offered);
        if selected.is_empty() && versions.contains(&version) {
            let names: Vec<_> = offered.iter().map(|named| named.1).collect();
            return Err(format!("{setting} allows none of those that varvekv has: {}", names.join(":")));
        }
        chosen.extend(selected.iter().map(|named| named.0));
    }
    Ok(chosen)
}

/// A suite, OpenSSL's name for it, and the words by which OpenSSL groups it with others.
type Named = (SupportedCipherSuite, &'static str, &'static str);

/// The groups that every suite here is in.
const COMMON_GROUPS: [&str; 8] = ["ALL", "DEFAULT", "HIGH", "TLSv1.2", "ECDH", "ECDHE", "EECDH", "kECDHE"];

#[rustfmt::skip]
fn named_suites() -> [Named; 9] {
    use ring::cipher_suite::*;
    [
        (TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384", ""),
        (TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256", ""),
        (TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256", ""),
        (TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384", "ECDSA aECDSA AES AES256 AESGCM"),
        (TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384", "aRSA AES AES256 AESGCM"),
        (TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305", "ECDSA aECDSA CHACHA20"),
        (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305", "aRSA CHACHA20"),
        (TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256", "ECDSA aECDSA AES AES128 AESGCM"),
        (TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256", "aRSA AES AES128 AESGCM"),
    ]
}

/// Follows an OpenSSL cipher list: an item adds suites, or after `-` removes, after `!` bans and after `+` demotes
/// them. `A+B` is those in both groups. A word that is not known here names no suite that is offered here.
fn select(list: &str, offered: &[Named]) -> Vec<Named> {
    let mut selected = Vec::<Named>::new();
    let mut banned = Vec::new();
    for item in if list.is_empty() { "DEFAULT" } else { list }.split([':', ',', ' ']).filter(|item| !item.is_empty()) {
        let is_meant = |named: &Named| {
            item.trim_start_matches(['!', '-', '+']).split('+').all(|word| {
                word == named.1
                    || COMMON_GROUPS.contains(&word)
                    || named.2.split_whitespace().any(|group| group == word)
            })
        };
        match item.as_bytes()[0] {
            b'!' => banned.extend(offered.iter().copied().filter(is_meant)),
            b'-' => selected.retain(|named| !is_meant(named)),
            b'+' => selected.sort_by_key(is_meant),
            _ => {
                let added = offered.iter().filter(|named| is_meant(named) && !selected.contains(named));
                selected.extend(added.copied().collect::<Vec<_>>());
            }
        }
    }
    selected.retain(|named| !banned.contains(named));
    selected
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_openssl_cipher_lists() {
        let names = |list| select(list, &named_suites()[3..]).iter().map(|named| named.1).collect::<Vec<_>>();
        assert_eq!(names("DEFAULT:!MEDIUM:!aNULL").len(), 6);
        assert_eq!(
            names("!ECDSA:EECDH+AESGCM:+AES256"),
            ["ECDHE-RSA-AES128-GCM-SHA256", "ECDHE-RSA-AES256-GCM-SHA384"]
        );
        assert_eq!(names("HIGH:-ALL:ECDHE-RSA-CHACHA20-POLY1305"), ["ECDHE-RSA-CHACHA20-POLY1305"]);
        assert!(names("RC4:AES128-SHA").is_empty());
    }
}
