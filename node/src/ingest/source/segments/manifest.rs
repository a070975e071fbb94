//! Loads what a server lists its segments in: HLS playlists, or a DASH manifest.

use std::time::Duration;

use hindcast_proto::{
    formats::origin::{
        Content, LISTING_BYTES, Listing, Playlist, Presentation, Rendition, Resource, Variables,
    },
    media::remux::Role,
};
use hyper::header;
use tokio::time::Instant;
use url::Url;

use crate::base::{
    clock::system_ms,
    downloader::{Downloader, Reply},
};

/// A manifest that is younger than this serves all renditions.
const FRESH: Duration = Duration::from_millis(200);
/// A server's date is in whole seconds and may be cached, so it counts only where it differs by more.
const SKEW_MS: u64 = 3000;
const INDEXES: usize = 64;

/// A playlist or a manifest as it came.
pub(crate) struct Fetched {
    /// What was asked for, and where that was redirected to.
    url: Url,
    pub base: Url,
    pub bytes: Vec<u8>,
    /// How far the server's clock is ahead of this machine's.
    lead_ms: i64,
}

impl Fetched {
    /// `head` is what has been read of the reply.
    pub(crate) async fn read(
        url: Url,
        reply: &mut Reply,
        head: Vec<u8>,
        limit: usize,
    ) -> Result<Self, String> {
        let date =
            jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(reply.header(header::DATE));
        let age_ms = 1000 * i64::from(reply.header(header::AGE).parse::<u32>().unwrap_or(0));
        let lead_ms = date.map_or(0, |it| it.as_millisecond() + age_ms - system_ms() as i64);
        let lead_ms = if lead_ms.unsigned_abs() > SKEW_MS { lead_ms } else { 0 };
        Ok(Self { url, bytes: reply.rest(head, limit).await?, base: reply.url.clone(), lead_ms })
    }

    async fn get(downloader: &Downloader, url: Url) -> Result<Self, String> {
        Self::read(url.clone(), &mut downloader.get(url, None).await?, Vec::new(), LISTING_BYTES)
            .await
    }
}

pub(super) fn join(base: &Url, url: &str) -> Result<Url, String> {
    base.join(url).map_err(|_| "its playlist holds a URL that cannot be read".into())
}

pub(super) enum Manifest {
    /// What renditions' URLs are relative to, and a media playlist that has come already.
    Hls {
        base: Url,
        variables: Variables,
        first: Option<Box<(Listing, Url)>>,
    },
    Dash(Box<Dash>),
}

pub(super) struct Dash {
    url: Url,
    presentation: Presentation,
    lead_ms: i64,
    loaded_at: Instant,
    indexes: Vec<(Resource, Vec<u8>)>,
}

impl Manifest {
    /// Also returns the variants, the best first.
    pub(super) fn new(
        fetched: Fetched,
        content: Content,
    ) -> Result<(Self, Vec<Vec<Rendition>>), String> {
        if content == Content::Dash {
            let dash = Dash::new(fetched)?;
            let renditions = dash.presentation.renditions().map_err(|why| why.to_string())?;
            return Ok((Self::Dash(dash.into()), vec![renditions]));
        }
        let (Fetched { url, base, bytes, .. }, mut variables) = (fetched, Variables::default());
        let (first, variants) =
            match Playlist::parse(&bytes, &base, &mut variables).map_err(|why| why.to_string())? {
                Playlist::Master(variants) => (None, variants),
                Playlist::Media(listing) => (
                    Some((listing, base.clone()).into()),
                    vec![vec![Rendition { role: Role::Main, language: None, name: url.into() }]],
                ),
            };
        Ok((Self::Hls { base, variables, first }, variants))
    }

    /// A rendition's segments, and what their URLs are relative to.
    pub(super) async fn load(
        &mut self,
        downloader: &Downloader,
        rendition: &Rendition,
    ) -> Result<(Listing, Url), String> {
        let (base, variables) = match self {
            Self::Dash(dash) => return dash.load(downloader, rendition).await,
            Self::Hls { first, base, variables } => match first.take() {
                Some(first) => return Ok(*first),
                None => (base, variables),
            },
        };
        let Fetched { base, bytes, .. } =
            Fetched::get(downloader, join(base, &rendition.name)?).await?;
        match Playlist::parse(&bytes, &base, &mut variables.clone())
            .map_err(|why| why.to_string())?
        {
            Playlist::Media(listing) => Ok((listing, base)),
            // Some providers wrap another's master in one of their own.
            Playlist::Master(variants) => {
                let Fetched { base, bytes, .. } =
                    Fetched::get(downloader, join(&base, &variants[0][0].name)?).await?;
                match Playlist::parse(&bytes, &base, &mut variables.clone()) {
                    Ok(Playlist::Media(listing)) => Ok((listing, base)),
                    _ => Err("its playlist leads to no segments".into()),
                }
            }
        }
    }
}

impl Dash {
    fn new(Fetched { url, base, bytes, lead_ms }: Fetched) -> Result<Self, String> {
        let presentation = Presentation::parse(&bytes, &base).map_err(|why| why.to_string())?;
        let url = presentation.location().unwrap_or(url);
        Ok(Self { url, presentation, lead_ms, loaded_at: Instant::now(), indexes: Vec::new() })
    }

    async fn load(
        &mut self,
        downloader: &Downloader,
        rendition: &Rendition,
    ) -> Result<(Listing, Url), String> {
        if self.loaded_at.elapsed() > FRESH {
            *self = Self::new(Fetched::get(downloader, self.url.clone()).await?)?;
        }
        self.indexes.clear();
        for index in self.presentation.indexes(rendition).into_iter().take(INDEXES) {
            let (bytes, _) = downloader
                .whole(join(&self.url, &index.url)?, index.range.clone(), LISTING_BYTES / 4)
                .await?;
            self.indexes.push((index, bytes));
        }
        let listing = self.presentation.listing(
            rendition,
            system_ms().saturating_add_signed(self.lead_ms),
            &self.indexes,
        );
        Ok((listing.map_err(|why| why.to_string())?, self.url.clone()))
    }
}
