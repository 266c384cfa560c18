//! X.509 version 1 certificates, which rustls does not read. `openssl x509 -req` makes them unless it is given an
//! extension, so many Redis servers have one.

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use rustls::{CertificateError, DigitallySignedStruct, Error, PeerMisbehaved};
use x509_parser::prelude::{FromDer, X509Certificate, X509Version};

const UNTRUSTED: &str = "its certificate is X.509 version 1, and is not signed by an authority that is trusted here. \
                                Add its issuer to tls-ca-cert-file, or issue it again with extendedKeyUsage=serverAuth";

pub struct Version1<'a>(X509Certificate<'a>);

fn parse<'a>(der: &'a CertificateDer) -> Option<X509Certificate<'a>> {
    X509Certificate::from_der(der).ok().filter(|(rest, _)| rest.is_empty()).map(|(_, parsed)| parsed)
}

fn has_signed(
    signer: &X509Certificate,
    algorithms: &[&dyn SignatureVerificationAlgorithm],
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.public_key().subject_public_key.data;
    algorithms.iter().any(|algorithm| algorithm.verify_signature(key, message, signature).is_ok())
}

impl<'a> Version1<'a> {
    /// `None` for a certificate of any other version.
    pub fn parse(der: &'a CertificateDer) -> Option<Version1<'a>> {
        parse(der).filter(|parsed| parsed.version() == X509Version::V1).map(Version1)
    }

    /// Checks the dates, and that one of `trusted` has signed the certificate.
    pub fn verify(
        &self,
        trusted: &[CertificateDer],
        algorithms: &WebPkiSupportedAlgorithms,
        now: UnixTime,
    ) -> Result<(), Error> {
        let Version1(shown) = self;
        let now = now.as_secs() as i64;
        let is_issuer = |authority: X509Certificate| {
            authority.subject().as_raw() == shown.issuer().as_raw()
                && has_signed(&authority, algorithms.all, shown.tbs_certificate.as_ref(), &shown.signature_value.data)
        };
        if now < shown.validity().not_before.timestamp() {
            Err(CertificateError::NotValidYet.into())
        } else if now > shown.validity().not_after.timestamp() {
            Err(CertificateError::Expired.into())
        } else if trusted.iter().filter_map(parse).any(is_issuer) {
            Ok(())
        } else {
            Err(Error::General(UNTRUSTED.into()))
        }
    }

    pub fn verify_tls12_signature(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> Result<HandshakeSignatureValid, Error> {
        let offered = algorithms.mapping.iter().find(|(scheme, _)| *scheme == signed.scheme);
        let (_, algorithms) = offered.ok_or(PeerMisbehaved::SignedHandshakeWithUnadvertisedSigScheme)?;
        let is_valid = has_signed(&self.0, algorithms, message, signed.signature());
        is_valid.then(HandshakeSignatureValid::assertion).ok_or(CertificateError::BadSignature.into())
    }

    pub fn verify_tls13_signature(
        &self,
        message: &[u8],
        signed: &DigitallySignedStruct,
        algorithms: &WebPkiSupportedAlgorithms,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &self.0.public_key().raw.into(), signed, algorithms)
    }
}
