//! Decides who may play: the viewing token, and what it takes to see closed channels and items.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::Arc,
};

use axum::{
    extract::{Request, State},
    http::{Extensions, HeaderMap, Method, header, request::Parts},
    middleware::Next,
    response::{IntoResponse, Response},
};
use hindcast_proto::basics::link::Link;

use super::{Client, guard};
use crate::{
    access::Gate,
    base::error::{Error, Result},
    catalogue::Site,
    channel::Channel,
    membership::Directory,
    transfer::Usage,
    vod::{Item, Opener},
};

/// What a request for playback has shown.
#[derive(Clone)]
pub(crate) struct Pass {
    /// The viewing token, if it came in the URL. It goes on in every URL of the answer.
    pub token: Option<String>,
    /// It has a token, or comes from this machine's own users.
    is_trusted: bool,
    /// It asks for no body, so it is to change nothing and count for nothing.
    pub is_head: bool,
    /// Tells one player from another, by its address and its name.
    pub viewer: u64,
}

impl Pass {
    /// For protocols that have the viewing token in their own place. They always need it.
    pub(super) fn with_token(site: &Site, token: &str, request: &Parts) -> Result<Self> {
        let pass = Self::new(
            Some(token.into()),
            true,
            (&request.method, &request.headers, &request.extensions),
        );
        guard::is_same(token, &site.viewing_token).then_some(pass).ok_or_else(|| {
            Error::Unauthorised(
                "the token is missing or wrong; `hindcast token` on the node prints it".into(),
            )
        })
    }

    fn new(
        token: Option<String>,
        is_trusted: bool,
        (method, headers, extensions): (&Method, &HeaderMap, &Extensions),
    ) -> Self {
        let player = (extensions.get::<Client>(), headers.get(header::USER_AGENT));
        let viewer = BuildHasherDefault::<DefaultHasher>::default().hash_one(player);
        Self { token, is_trusted, is_head: method == Method::HEAD, viewer }
    }

    pub(super) fn check_trust(&self) -> Result<()> {
        self.is_trusted.then_some(()).ok_or_else(|| {
            Error::Unauthorised(
                "the viewing token is missing or wrong; add ?token=TOKEN to the URL. `hindcast token` on the node prints it".into(),
            )
        })
    }

    pub(super) fn check(&self, gate: &Gate) -> Result<()> {
        if gate.is_closed() { self.check_trust() } else { Ok(()) }
    }

    /// Why the node itself is shut out of something is for its own users to know.
    pub(super) fn screen(&self, error: Error) -> Error {
        match (error, self.check_trust()) {
            (Error::Forbidden(_), Err(refusal)) => refusal,
            (error, _) => error,
        }
    }

    pub(super) async fn open_channel(
        &self,
        directory: &Arc<Directory>,
        text: &str,
    ) -> Result<Arc<Channel>> {
        refuse_link(text)?;
        let channel = directory.open(text).await.map_err(|error| self.screen(error))?;
        self.check(&channel.gate).map(|()| channel)
    }

    pub(super) async fn open_item(&self, opener: &Arc<Opener>, text: &str) -> Result<Arc<Item>> {
        refuse_link(text)?;
        let item = opener.open(text).await.map_err(|error| self.screen(error))?;
        self.check(&item.gate).and(item.check_available()).map(|()| item)
    }

    /// Counts video that goes to this player.
    pub(super) fn count(&self, usage: &Usage, channel: &Channel, bytes: usize) {
        if !self.is_head {
            usage.played(channel, usage.is_new((channel.id, self.viewer)), bytes);
        }
    }

    /// Whether a list may have a channel or an item on it.
    pub(super) fn may_see(&self, is_closed: bool) -> bool {
        self.is_trusted || !is_closed
    }

    /// What follows a URL, with `joint` before it: `?`, or `&` if the URL has a query.
    pub(super) fn suffix(&self, joint: char) -> String {
        self.token.as_ref().map(|token| format!("{joint}token={token}")).unwrap_or_default()
    }
}

pub(super) async fn check(
    State(site): State<Arc<Site>>,
    mut request: Request,
    next: Next,
) -> Response {
    // Some TV boxes add `?utc=…` to a URL that has a query already.
    let query = request.uri().query().unwrap_or_default().replace('?', "&");
    if request.uri().query().is_some_and(|it| it != query)
        && let Ok(mended) = format!("{}?{query}", request.uri().path()).parse()
    {
        *request.uri_mut() = mended;
    }
    let in_url = query.split('&').find_map(|pair| pair.strip_prefix("token="));
    let token = in_url.filter(|it| guard::is_same(it, &site.viewing_token)).map(String::from);
    let is_trusted = token.is_some() || guard::has_bearer(&site, &request) || site.is_private();
    let pass =
        Pass::new(token, is_trusted, (request.method(), request.headers(), request.extensions()));
    if let Err(refusal) = pass.check_trust()
        && site.needs_token()
    {
        return refusal.into_response();
    }
    request.extensions_mut().insert(pass);
    next.run(request).await
}

/// The routes for playback take no link, as that would let any viewer make the node dial.
pub(super) fn refuse_link(text: &str) -> Result<()> {
    (!Link::is_meant(text))
        .then_some(())
        .ok_or(Error::Invalid("give a name or an id here, not a link".into()))
}
