//! Connections to other people's servers, with or without TLS. Certificates are always verified.

use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures::{FutureExt, TryFutureExt, future::select_ok};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, lookup_host},
    time::{sleep, timeout},
};
use tokio_rustls::{
    TlsConnector,
    rustls::{self, ClientConfig, pki_types::ServerName},
};

use super::{
    reach::{PRIVATE, Reach},
    trust::Verifier,
};

const DEADLINE: Duration = Duration::from_secs(10);
/// A name's next address is tried this long after the one before.
const STAGGER: Duration = Duration::from_millis(1500);
const ADDRESSES: usize = 6;

pub(crate) const NO_ANSWER: &str = "the server does not answer; check its address and any firewall";

pub(crate) trait Duplex: AsyncRead + AsyncWrite + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Duplex for T {}

pub(crate) type Stream = Box<dyn Duplex>;

fn bare(host: &str) -> &str {
    host.trim_matches(['[', ']'])
}

/// A host's addresses, of which there is at least one. It fails if any is out of reach. A name may
/// give others the next time, so use these and not the name.
async fn look_up(host: &str, port: u16, reach: Reach) -> Result<Vec<SocketAddr>, String> {
    let found = timeout(DEADLINE, lookup_host((bare(host), port)))
        .await
        .map_err(|_| NO_ANSWER)?
        .map_err(|error| format!("its name cannot be looked up ({error}); check the URL"))?;
    match found.collect::<Vec<_>>() {
        all if all.is_empty() => Err("its name has no address; check the URL".into()),
        all if all.iter().any(|it| !reach.allows(it.ip())) => Err(PRIVATE.into()),
        all => Ok(all),
    }
}

/// One address of a host, IPv4 before IPv6.
pub(crate) async fn resolve(host: &str, port: u16, reach: Reach) -> Result<SocketAddr, String> {
    let all = look_up(host, port, reach).await?;
    Ok(all.iter().copied().find(SocketAddr::is_ipv4).unwrap_or(all[0]))
}

/// Also returns the address that has answered.
pub(crate) async fn connect(
    host: &str,
    port: u16,
    reach: Reach,
) -> Result<(Stream, IpAddr), String> {
    let connect = async {
        let mut found = look_up(host, port, reach).await?;
        // The first of the other family comes second, in case one of the two has no route.
        let other = found.iter().position(|it| it.is_ipv4() != found[0].is_ipv4());
        other.into_iter().for_each(|at| found.swap(1, at));
        let attempt = |(turn, address): (u32, SocketAddr)| {
            let connect =
                move |()| TcpStream::connect(address).map_ok(move |it| (it, address.ip()));
            sleep(STAGGER * turn).then(connect).boxed()
        };
        let attempts: Vec<_> = (0..).zip(found).take(ADDRESSES).map(attempt).collect();
        let ((stream, server), _) = select_ok(attempts)
            .await
            .map_err(|error| format!("{error}; check the address, and that the server runs"))?;
        let _ = stream.set_nodelay(true);
        Ok((Box::new(stream) as Stream, server))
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
