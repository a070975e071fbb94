//! TLS for readers that have none, or that verify no certificates: they connect to a port on
//! loopback, and this carries that one connection to the server.

use std::{net::Ipv4Addr, time::Duration};

use tokio::{net::TcpListener, time::timeout};
use tokio_util::task::AbortOnDropHandle;
use url::Url;

use crate::base::{
    dial::{self, Stream},
    location::Location,
};

const ACCEPT_DEADLINE: Duration = Duration::from_secs(15);

/// Dropping it closes it.
pub(super) struct Tunnel {
    _task: AbortOnDropHandle<()>,
}

/// Connects to the server of an RTMP or RTSP URL, with TLS if its scheme says so.
pub(super) async fn connect(location: &Location) -> Result<Stream, String> {
    let url = location.url();
    let (usual_port, is_secure) = match url.scheme() {
        "rtmps" => (443, true),
        "rtsps" => (322, true),
        _ => (1935, false),
    };
    let host = url.host_str().unwrap_or_default();
    let (stream, _) = dial::connect(host, url.port().unwrap_or(usual_port), location.reach).await?;
    if is_secure { dial::secure(stream, host).await } else { Ok(stream) }
}

impl Tunnel {
    /// The URL to use in place of one. There is a tunnel only if that one has TLS.
    pub(super) async fn to(location: &Location) -> Result<(Option<Self>, Url), String> {
        let url = location.url();
        let Some(plain) =
            url.scheme().strip_suffix('s').filter(|it| matches!(*it, "rtmp" | "rtsp"))
        else {
            return Ok((None, url.clone()));
        };
        let mut server = connect(location).await?;
        let listener =
            TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(|error| error.to_string())?;
        let (address, mut local) =
            (listener.local_addr().map_err(|error| error.to_string())?, url.clone());
        let _ = (
            local.set_scheme(plain),
            local.set_ip_host(address.ip()),
            local.set_port(Some(address.port())),
        );
        let task = tokio::spawn(async move {
            if let Ok(Ok((mut client, _))) = timeout(ACCEPT_DEADLINE, listener.accept()).await {
                drop(listener);
                let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
            }
        });
        Ok((Some(Self { _task: AbortOnDropHandle::new(task) }), local))
    }
}
