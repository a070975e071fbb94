//! Decides whether a server's certificate is to be trusted.

use std::sync::Arc;

use tokio_rustls::rustls::{
    DigitallySignedStruct, Error, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    crypto::CryptoProvider,
    pki_types::{CertificateDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

/// The machine's own verifier, but that a certificate in `SSL_CERT_FILE` may also be a server's own.
/// `openssl req -x509` marks what it makes as an authority, and webpki refuses that from a server.
#[derive(Debug)]
pub(super) struct Verifier {
    machine: rustls_platform_verifier::Verifier,
    named: Vec<CertificateDer<'static>>,
}

impl Verifier {
    pub(super) fn new(provider: Arc<CryptoProvider>) -> Result<Self, Error> {
        let file = std::env::var_os("SSL_CERT_FILE");
        let named = file.and_then(|path| CertificateDer::pem_file_iter(path).ok());
        Ok(Self {
            machine: rustls_platform_verifier::Verifier::new(provider)?,
            named: named.into_iter().flatten().flatten().collect(),
        })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.machine.verify_server_cert(own, chain, name, ocsp, now) {
            // webpki has checked its dates by then, but not yet its name.
            Err(error)
                if format!("{error:?}").contains("CaUsedAsEndEntity")
                    && self.named.iter().any(|it| it.as_ref() == own.as_ref()) =>
            {
                verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.machine.verify_tls12_signature(message, own, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.machine.verify_tls13_signature(message, own, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.machine.supported_verify_schemes()
    }
}
