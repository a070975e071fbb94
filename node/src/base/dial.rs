//! Connections to other people's servers, with or without TLS. Certificates are always verified.

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::{FutureExt, future::select_ok};
use hindcast_proto::formats::syndication::is_public;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    time::{sleep, timeout},
};
use tokio_rustls::{
    TlsConnector,
    rustls::{self, ClientConfig, pki_types::ServerName},
};

use super::trust::Verifier;

const DEADLINE: Duration = Duration::from_secs(10);
/// A name's next address is tried this long after the one before.
const STAGGER: Duration = Duration::from_millis(1500);
const ADDRESSES: usize = 6;

pub(crate) const NO_ANSWER: &str = "the server does not answer; check its address and any firewall";
const PRIVATE: &str = "it is at a private address; add the feed with --allow-local to take it";

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

pub(crate) type Stream = Box<dyn Duplex>;

fn bare(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}

/// With `public_only` it fails for a name with any private address, and connects to what was checked.
pub(crate) async fn connect(host: &str, port: u16, public_only: bool) -> Result<Stream, String> {
    let connect = async {
        let found = lookup_host((bare(host), port))
            .await
            .map_err(|error| format!("its name cannot be looked up ({error}); check the URL"))?;
        let mut found: Vec<SocketAddr> = found.collect();
        if public_only && found.iter().any(|it| !is_public(it.ip())) {
            return Err(PRIVATE.into());
        }
        // The first of the other family comes second, in case one of the two has no route.
        let other = found.iter().position(|it| it.is_ipv4() != found[0].is_ipv4());
        other.into_iter().for_each(|at| found.swap(1, at));
        let attempt = |(turn, address)| {
            sleep(STAGGER * turn).then(move |()| TcpStream::connect(address)).boxed()
        };
        let attempts: Vec<_> = (0..).zip(found).take(ADDRESSES).map(attempt).collect();
        if attempts.is_empty() {
            return Err("its name has no address; check the URL".into());
        }
        let (stream, _) = select_ok(attempts)
            .await
            .map_err(|error| format!("{error}; check the address, and that the server runs"))?;
        let _ = stream.set_nodelay(true);
        Ok(Box::new(stream) as Stream)
    };
    timeout(DEADLINE, connect).await.map_err(|_| NO_ANSWER)?
}

fn connector() -> Result<TlsConnector, rustls::Error> {
    static MADE: OnceLock<Arc<ClientConfig>> = OnceLock::new();
    if let Some(config) = MADE.get() {
        return Ok(config.clone().into());
    }
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let verifier = Arc::new(Verifier::new(provider.clone())?);
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let config =
        builder.dangerous().with_custom_certificate_verifier(verifier).with_no_client_auth();
    Ok(MADE.get_or_init(|| config.into()).clone().into())
}

/// Starts TLS on a connection to `host`.
pub(crate) async fn secure(stream: Stream, host: &str) -> Result<Stream, String> {
    let advice = "name a file of certificates to trust in SSL_CERT_FILE";
    let connector = connector().map_err(|error| {
        format!("no certificate can be verified ({error}); install ca-certificates, or {advice}")
    })?;
    let name = ServerName::try_from(bare(host).to_owned()).map_err(|error| error.to_string())?;
    match timeout(DEADLINE, connector.connect(name, stream)).await.map_err(|_| NO_ANSWER)? {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) if error.to_string().contains("certificate") => {
            Err(format!("{error}; have the server's certificate mended, or {advice}"))
        }
        Err(error) => Err(format!("TLS fails ({error}); check the scheme and the port")),
    }
}
