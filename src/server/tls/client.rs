//! TLS from a replica to its primary.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::version1::Version1;
use super::{IS_AUTHORITY, authorities, identity, provider, versions};
use crate::config::TlsConfig;

/// The error names the setting that is at fault.
pub fn client_config(config: &TlsConfig) -> Result<Arc<ClientConfig>, String> {
    let versions = versions(&config.protocols)?;
    let provider = provider(config, &versions)?;
    let trusted = authorities(config)?;
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(trusted.iter().cloned()).0 == 0 {
        return Err("tls-replication needs an authority in tls-ca-cert-file or tls-ca-cert-dir".into());
    }
    let verifier = Verifier { trusted, roots, algorithms: provider.signature_verification_algorithms };
    let builder = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)
        .map_err(|error| format!("tls-protocols: {error}"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let identity = match (config.client_cert_file.is_empty(), config.cert_file.is_empty()) {
        (false, _) => identity("tls-client", [&config.client_cert_file, &config.client_key_file], &provider)?,
        (true, false) => identity("tls", [&config.cert_file, &config.key_file], &provider)?,
        (true, true) => return Ok(Arc::new(builder.with_no_client_auth())),
    };
    Ok(Arc::new(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))))
}

/// Checks who has signed a certificate, and as Redis does not the name in it: Sentinel names primaries by their
/// addresses, which certificates seldom hold.
#[derive(Debug)]
struct Verifier {
    trusted: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(shown) = Version1::parse(shown) {
            return shown.verify(&self.trusted, &self.algorithms, now).map(|()| ServerCertVerified::assertion());
        }
        let parsed = ParsedCertificate::try_from(shown)?;
        match verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, self.algorithms.all) {
            // One self-signed certificate may serve as its own authority. Its dates have been checked by then.
            Err(error) if error.to_string().contains(IS_AUTHORITY) && self.trusted.contains(shown) => Ok(()),
            verdict => verdict,
        }
        .map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match Version1::parse(shown) {
            Some(shown) => shown.verify_tls12_signature(message, signature, &self.algorithms),
            None => verify_tls12_signature(message, shown, signature, &self.algorithms),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match Version1::parse(shown) {
            Some(shown) => shown.verify_tls13_signature(message, signature, &self.algorithms),
            None => verify_tls13_signature(message, shown, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
