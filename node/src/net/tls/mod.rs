//! libp2p's TLS, for QUIC and TCP. `libp2p-tls` speaks the same, but always chooses ChaCha20, which
//! takes several times the CPU of AES where the processor has instructions for that.

#[cfg(test)]
mod tests;
mod verifier;

use std::{io, sync::Arc};

use futures::{
    AsyncRead, AsyncWrite, FutureExt,
    future::BoxFuture,
    io::{BufReader, BufWriter},
};
use futures_rustls::{
    TlsAcceptor, TlsConnector, TlsStream,
    pki_types::{CertificateDer, ServerName},
    rustls::{
        CipherSuite, ClientConfig, ServerConfig,
        crypto::{CryptoProvider, aws_lc_rs},
        sign::{CertifiedKey, SingleCertAndKey},
        version::TLS13,
    },
};
use libp2p::{
    PeerId,
    core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade, UpgradeInfo},
    identity::Keypair,
    tls::certificate,
};
use verifier::Verifier;

use super::{BuildError, muxer::FRAME_BYTES};

/// Room for a frame and its records' overhead. rustls reads 4 kB at a time, and would send each
/// frame's header by itself.
const BUFFER_BYTES: usize = FRAME_BYTES + 1024;

type Stream<T> = TlsStream<BufReader<BufWriter<T>>>;
type Handshake<T> = BoxFuture<'static, io::Result<(PeerId, Stream<T>)>>;

#[derive(Clone)]
pub(super) struct Tls {
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
    own: CertificateDer<'static>,
}

fn has_fast_aes() -> bool {
    #[cfg(target_arch = "x86_64")]
    return std::arch::is_x86_feature_detected!("aes");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes");
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    false
}

/// AWS-LC takes 40 ms to gather entropy for its first random bytes, which would hold up the first handshake.
pub(crate) fn warm_up() {
    tokio::task::spawn_blocking(|| aws_lc_rs::default_provider().secure_random.fill(&mut [0]));
}

impl Tls {
    pub(super) fn new(key: &Keypair) -> Result<Self, BuildError> {
        let (own, secret) = certificate::generate(key)?;
        let signer = aws_lc_rs::sign::any_supported_type(&secret)?;
        Self::with(CertifiedKey::new(vec![own], signer), has_fast_aes())
    }

    /// Two ends take AES only if it is fast on both.
    fn with(identity: CertifiedKey, has_fast_aes: bool) -> Result<Self, BuildError> {
        let best = match has_fast_aes {
            true => CipherSuite::TLS13_AES_128_GCM_SHA256,
            false => CipherSuite::TLS13_CHACHA20_POLY1305_SHA256,
        };
        let mut provider: CryptoProvider = aws_lc_rs::default_provider();
        provider.cipher_suites.sort_by_key(|it| it.suite() != best);
        let (provider, own) = (Arc::new(provider), identity.end_entity_cert()?.to_vec());
        let identity = Arc::new(SingleCertAndKey::from(identity));
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier))
            .with_client_cert_resolver(identity.clone());
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(Arc::new(Verifier))
            .with_cert_resolver(identity);
        client.alpn_protocols = vec![b"libp2p".into()];
        server.alpn_protocols = client.alpn_protocols.clone();
        // All peers go by one server name, so a session would be offered to the wrong one.
        client.resumption = futures_rustls::rustls::client::Resumption::disabled();
        (server.ignore_client_order, server.send_tls13_tickets) = (!has_fast_aes, 0);
        Ok(Self { client: client.into(), server: server.into(), own: own.into() })
    }
}

/// Whose certificate this is. The handshake has shown that the peer has its key.
pub(super) fn peer_of(chain: Option<&[CertificateDer<'_>]>) -> io::Result<PeerId> {
    let own = chain.and_then(|it| certificate::parse(it.first()?).ok());
    own.map(|it| it.peer_id()).ok_or(io::Error::other("the peer has no libp2p certificate"))
}

fn buffered<T: AsyncRead + AsyncWrite>(socket: T) -> BufReader<BufWriter<T>> {
    BufReader::with_capacity(BUFFER_BYTES, BufWriter::with_capacity(BUFFER_BYTES, socket))
}

fn established<T>(stream: TlsStream<T>) -> io::Result<(PeerId, TlsStream<T>)> {
    Ok((peer_of(stream.get_ref().1.peer_certificates())?, stream))
}

impl UpgradeInfo for Tls {
    type Info = &'static str;
    type InfoIter = Option<&'static str>;

    /// Certificates are valid from 1975. A machine whose clock says 1970 would refuse them all, so it
    /// leaves TCP to Noise.
    fn protocol_info(&self) -> Self::InfoIter {
        certificate::parse(&self.own).ok().map(|_| "/tls/1.0.0")
    }
}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> InboundConnectionUpgrade<T> for Tls {
    type Output = (PeerId, Stream<T>);
    type Error = io::Error;
    type Future = Handshake<T>;

    fn upgrade_inbound(self, socket: T, _: Self::Info) -> Self::Future {
        let accepting = TlsAcceptor::from(self.server).accept(buffered(socket));
        accepting.map(|stream| established(stream?.into())).boxed()
    }
}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> OutboundConnectionUpgrade<T> for Tls {
    type Output = (PeerId, Stream<T>);
    type Error = io::Error;
    type Future = Handshake<T>;

    fn upgrade_outbound(self, socket: T, _: Self::Info) -> Self::Future {
        // libp2p sends no server name, and rustls sends none for an address.
        let nobody = ServerName::from(std::net::Ipv4Addr::UNSPECIFIED);
        let connecting = TlsConnector::from(self.client).connect(nobody, buffered(socket));
        connecting.map(|stream| established(stream?.into())).boxed()
    }
}
