//! The node as an HTTP server: where it is, and what it takes to use it.

use std::{net::SocketAddr, sync::Arc};

use crate::{
    access::Viewers,
    base::folder::Endpoint,
    net::{self, Net},
};

pub(crate) struct Site {
    pub net: Net,
    pub endpoint: Endpoint,
    pub viewing_token: String,
    pub viewers: Arc<Viewers>,
    /// Where it listens, as the configuration has that.
    pub address: String,
    /// Whether that is a loopback address.
    pub is_loopback: bool,
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
    pub open_playback: bool,
}

impl Site {
    /// Whether a word is the viewing token, or that of a viewer. BLAKE3 hashes compare in constant time.
    pub(crate) fn is_token(&self, word: &str) -> bool {
        word.len() == self.viewing_token.len()
            && blake3::hash(word.as_bytes()) == blake3::hash(self.viewing_token.as_bytes())
            || self.viewers.find(word).is_some()
    }

    /// Whether requests come from this machine's own users.
    pub(crate) fn is_private(&self) -> bool {
        self.is_loopback && self.allowed_hosts.is_empty()
    }

    /// Whether even public channels and items take the viewing token.
    pub(crate) fn needs_token(&self) -> bool {
        !self.is_loopback && !self.open_playback
    }

    /// The URLs at which other machines can reach this node's HTTP.
    pub(crate) fn own_urls(&self) -> Vec<String> {
        let is_wildcard =
            self.address.parse::<SocketAddr>().is_ok_and(|it| it.ip().is_unspecified());
        let (port, own) = (
            self.endpoint.url.rsplit(':').next().and_then(|it| it.parse().ok()),
            self.net.peers().advertised(),
        );
        let hosts = own.iter().filter_map(net::socket).filter(|(ip, _)| {
            is_wildcard && !ip.is_loopback() && ip.is_ipv6() == self.address.starts_with('[')
        });
        let mut urls: Vec<String> = hosts
            .filter_map(|(ip, _)| Some(format!("http://{}", SocketAddr::new(ip, port?))))
            .collect();
        urls.sort();
        urls.dedup();
        if urls.is_empty() { vec![self.endpoint.url.clone()] } else { urls }
    }
}
