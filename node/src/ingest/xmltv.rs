//! A source's XMLTV: read, signed as the channel's guide, and read again from time to time.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use derive_new::new;
use hindcast_proto::{
    guide::{self, Programme},
    units::Size,
    wire::Notice,
};
use hindcast_storage::Listings;
use tokio::time::Instant;

use super::source::Location;
use crate::{
    base::{
        clock,
        error::{Error, Result},
        tasks::{blocking, every},
    },
    channel::Channel,
    membership::Channels,
    net::Net,
};

/// The most XMLTV that is read, packed or unpacked.
const XMLTV_BYTES: usize = 256 << 20;
/// How often a file is looked at. It is read when it has changed.
const FILE_PERIOD: Duration = Duration::from_secs(2);
const REFRESH_PERIOD: Duration = Duration::from_secs(3600);
const RETRY_PERIOD: Duration = Duration::from_secs(60);

enum Place {
    File(PathBuf),
    Web(Location),
}

impl Place {
    fn parse(text: &str) -> Result<Self> {
        match text.split_once("://").map(|(scheme, _)| scheme.to_lowercase()).as_deref() {
            _ if Path::new(text).is_absolute() => Ok(Self::File(text.into())),
            Some("http" | "https") => Location::parse(text).map(Self::Web),
            _ => Err(Error::Invalid(
                "a guide is a file's absolute path, or an http or https URL".into(),
            )),
        }
    }

    fn name(&self) -> String {
        match self {
            Self::File(path) => path.display().to_string(),
            Self::Web(location) => location.to_string(),
        }
    }

    async fn bytes(&self) -> std::result::Result<Vec<u8>, String> {
        match self {
            Self::Web(location) => {
                Ok(location.downloader().whole(location.url().clone(), None, XMLTV_BYTES).await?.0)
            }
            Self::File(path) => {
                let path = path.clone();
                // Opening a named pipe would wait for ever.
                let read = move || match path.metadata()?.is_file() {
                    true => bounded(File::open(path)?),
                    false => Err(io::Error::other("it is not a file")),
                };
                blocking(read).await.map_err(|error| error.to_string())
            }
        }
    }
}

fn bounded(reader: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match reader.take(XMLTV_BYTES as u64 + 1).read_to_end(&mut bytes)? {
        ..=XMLTV_BYTES => Ok(bytes),
        _ => Err(io::Error::other(format!("it is larger than {}", Size(XMLTV_BYTES as u64)))),
    }
}

/// Where listings come from, without anything that could be a password.
pub(crate) fn describe(listings: &Listings) -> Option<String> {
    Place::parse(&listings.source).ok().map(|place| place.name())
}

async fn read(listings: &Listings, channel: &Channel) -> Result<Vec<Programme>> {
    let place = Place::parse(&listings.source)?;
    let failed =
        |why| Error::Invalid(format!("the guide from {} cannot be used: {why}", place.name()));
    let (mut bytes, id, name) =
        (place.bytes().await.map_err(failed)?, listings.id.clone(), channel.name.clone());
    let parse = move || {
        if bytes.starts_with(&[0x1f, 0x8b]) {
            bytes = bounded(flate2::read::MultiGzDecoder::new(&bytes[..]))
                .map_err(|it| it.to_string())?;
        }
        guide::read_xmltv(&bytes, id.as_deref(), &name).map_err(|error| error.to_string())
    };
    let programmes = blocking(parse).await.map_err(failed)?;
    match programmes.last().filter(|last| last.end_ms <= channel.state().window_start_ms) {
        Some(last) => {
            Err(failed(format!("it ends at {}, before the window", clock::spell(last.end_ms))))
        }
        None => Ok(programmes),
    }
}

#[derive(new)]
pub(crate) struct Guides {
    net: Net,
    channels: Arc<Channels>,
}

impl Guides {
    async fn sign(&self, channel: &Arc<Channel>, programmes: Vec<Programme>) {
        let current = channel.guide().map(|guide| (**guide).clone()).unwrap_or_default();
        let (key, horizon_ms, now_ms) = {
            let state = channel.state();
            (state.key.clone(), state.kept_from_ms(), state.now_ms())
        };
        if let Some((key, guide)) = key.zip(current.revised(programmes, horizon_ms, now_ms)) {
            channel.set_guide(key.sign(&channel.id, guide)).await;
            self.net.publish(channel.id, &Notice::Changed).await;
        }
    }

    /// Gives a channel a guide, or with `None` takes it away. One that cannot be read changes nothing.
    pub(crate) async fn attach(
        &self,
        channel: &Arc<Channel>,
        listings: Option<Listings>,
    ) -> Result<()> {
        if channel.state().key.is_none() {
            let name = &channel.name;
            return Err(Error::Conflict(format!(
                "this node is no source of `{name}`; change its guide on one that is"
            )));
        }
        let programmes = match &listings {
            Some(listings) => read(listings, channel).await?,
            None => Vec::new(),
        };
        let _admin = self.channels.admin.lock().await;
        channel.set_listings(listings).await?;
        channel.state().listings_fault = None;
        self.sign(channel, programmes).await;
        Ok(())
    }

    /// Keeps a guide fresh. While its listings cannot be read, the last good one stands.
    pub(crate) async fn run(self: Arc<Self>, channel: Arc<Channel>) {
        let (mut tick, mut due) = (every(FILE_PERIOD), Instant::now());
        let mut seen: Option<(SystemTime, u64)> = None;
        loop {
            tick.tick().await;
            let Some(listings) = channel.state().listings.clone() else {
                due = Instant::now() + REFRESH_PERIOD;
                continue;
            };
            let file = tokio::fs::metadata(&listings.source).await.ok();
            let file = file.and_then(|file| Some((file.modified().ok()?, file.len())));
            if std::mem::replace(&mut seen, file) == file && Instant::now() < due {
                continue;
            }
            let programmes = read(&listings, &channel).await;
            due = Instant::now() + if programmes.is_ok() { REFRESH_PERIOD } else { RETRY_PERIOD };
            let _admin = self.channels.admin.lock().await;
            if channel.state().listings.as_ref() != Some(&listings) {
                continue;
            }
            let fault = programmes.as_ref().err().map(Error::to_string);
            if std::mem::replace(&mut channel.state().listings_fault, fault.clone()) != fault {
                fault.iter().for_each(|fault| tracing::warn!(channel = channel.name, "{fault}"));
            }
            if let Ok(programmes) = programmes {
                self.sign(&channel, programmes).await;
            }
        }
    }
}
