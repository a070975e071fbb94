//! HTTPS on the same port as HTTP, from a certificate and a key that are read again when they change.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use tokio::{
    net::TcpStream,
    sync::Mutex,
    time::{Instant, timeout},
};
use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        self, ServerConfig,
        crypto::aws_lc_rs,
        pki_types::{
            CertificateDer, PrivateKeyDer,
            pem::{self, PemObject},
        },
    },
};

use crate::base::{
    config::Config,
    dial::Stream,
    error::{Error, Result},
    tasks::blocking,
};

/// The files are read no more often than this.
const FRESH: Duration = Duration::from_secs(1);
const HANDSHAKE: Duration = Duration::from_secs(10);
/// The first byte of a TLS connection, with which no HTTP request begins.
const HELLO: u8 = 0x16;

struct Loaded {
    acceptor: TlsAcceptor,
    read_at: Instant,
    is_failing: bool,
}

pub(crate) struct Tls {
    files: (PathBuf, PathBuf),
    loaded: Mutex<Loaded>,
}

fn read(chain: &Path, key: &Path) -> Result<TlsAcceptor> {
    let unfit = |flag: &str, path: &Path, why: &dyn ToString| {
        Error::Invalid(format!("{flag}: {} cannot be used: {}", path.display(), why.to_string()))
    };
    let unread = |why: pem::Error| match why {
        pem::Error::NoItemsFound => "it has none in PEM".into(),
        other => other.to_string(),
    };
    let certificates = CertificateDer::pem_file_iter(chain)
        .and_then(Iterator::collect::<std::result::Result<Vec<_>, _>>)
        .map_err(|why| unfit("--tls-cert", chain, &unread(why)))?;
    let secret =
        PrivateKeyDer::from_pem_file(key).map_err(|why| unfit("--tls-key", key, &unread(why)))?;
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .and_then(|it| it.with_no_client_auth().with_single_cert(certificates, secret))
        .map_err(|why| match why {
            rustls::Error::InconsistentKeys(_) => {
                unfit("--tls-cert", chain, &"it is not the certificate of --tls-key")
            }
            other => unfit("--tls-cert", chain, &other),
        })?;
    Ok(Arc::new(config).into())
}

impl Tls {
    pub(crate) fn load(config: &Config) -> Result<Option<Arc<Self>>> {
        let files = match (config.tls_cert.clone(), config.tls_key.clone()) {
            (Some(chain), Some(key)) => (chain, key),
            (None, None) => return Ok(None),
            _ => return Err(Error::Invalid("--tls-cert and --tls-key go together".into())),
        };
        let acceptor = read(&files.0, &files.1)?;
        let loaded = Loaded { acceptor, read_at: Instant::now(), is_failing: false }.into();
        Ok(Some(Self { files, loaded }.into()))
    }

    /// A renewal writes one file and then the other, so the last pair that fitted stays in use.
    async fn acceptor(&self) -> TlsAcceptor {
        let mut loaded = self.loaded.lock().await;
        if loaded.read_at.elapsed() > FRESH {
            loaded.read_at = Instant::now();
            let (chain, key) = self.files.clone();
            match blocking(move || read(&chain, &key)).await {
                Ok(acceptor) => (loaded.acceptor, loaded.is_failing) = (acceptor, false),
                Err(why) if !loaded.is_failing => {
                    loaded.is_failing = true;
                    tracing::warn!("HTTPS keeps its old certificate. {why}");
                }
                Err(_) => {}
            }
        }
        loaded.acceptor.clone()
    }

    /// The connection, and whether the client has begun it with TLS.
    pub(super) async fn greet(&self, stream: TcpStream) -> Option<(Stream, bool)> {
        let mut first = [0];
        timeout(super::IDLE, stream.peek(&mut first)).await.ok()?.ok()?;
        if first != [HELLO] {
            return Some((Box::new(stream), false));
        }
        let secured = timeout(HANDSHAKE, async { self.acceptor().await.accept(stream).await });
        Some((Box::new(secured.await.ok()?.ok()?), true))
    }
}
