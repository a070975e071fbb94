//! Decides who may play: the viewing token, and what it takes to see closed channels and items.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    io,
    sync::Arc,
};

use axum::{
    body::{Body, HttpBody},
    extract::{Request, State},
    http::{Extensions, HeaderMap, Method, header, request::Parts},
    middleware::Next,
    response::{IntoResponse, Response},
};
use futures::{FutureExt, StreamExt, stream};
use hindcast_proto::{
    basics::link::Link,
    formats::m3u,
    records::{access::Viewer, lineup::Station},
};

use super::{Client, guard};
use crate::{
    access::Gate,
    base::error::{Error, Result},
    catalogue::Site,
    channel::{Channel, Player},
    membership::Directory,
    operate::{Being, Tuned},
    transfer::Usage,
    vod::{Item, Library, Opener},
};

/// What a request for playback has shown.
#[derive(Clone)]
pub(crate) struct Pass {
    /// The viewing token, if it came in the URL. It goes on in every URL of the answer.
    pub token: Option<String>,
    /// It has the node's token, or none and comes from this machine's own users.
    is_trusted: bool,
    /// The person whose token it has, and whether that was added on this node.
    person: Option<(Arc<Viewer>, bool)>,
    /// It asks for no body, so it is to change nothing and count for nothing.
    pub is_head: bool,
    /// Tells one player from another, by its address and its name.
    pub viewer: u64,
}

impl Pass {
    /// For protocols that have the viewing token in their own place. They always need it.
    pub(super) fn with_token(site: &Site, token: &str, request: &Parts) -> Result<Self> {
        let pass = Self::new(
            site,
            [Some(token), None],
            (&request.method, &request.headers, &request.extensions),
        )?;
        site.is_token(token).then_some(pass).ok_or_else(|| {
            Error::Unauthorised(
                "the token is missing or wrong; `hindcast token` on the node prints it".into(),
            )
        })
    }

    /// The tokens are that in the URL and that in the header. A viewer's gives its rights and no more, wherever it is shown.
    fn new(
        site: &Site,
        tokens: [Option<&str>; 2],
        (method, headers, extensions): (&Method, &HeaderMap, &Extensions),
    ) -> Result<Self> {
        let player = (extensions.get::<Client>(), headers.get(header::USER_AGENT));
        let viewer = BuildHasherDefault::<DefaultHasher>::default().hash_one(player);
        let is_own = |it: &str| guard::is_same(it, &site.viewing_token);
        let person = tokens.into_iter().flatten().find(|it| Viewer::id_of(it).is_some() && !is_own(it)).map(|token| {
            let found = site.viewers.find(token).map(|it| (it.author == site.net.node, Arc::new(it)));
            found.map(|(is_own, it)| (it, is_own)).ok_or(Error::Unauthorised(
                "that viewer has been removed, or this node has not heard of it yet; see `hindcast viewer list`".into(),
            ))
        });
        let has_token = tokens.into_iter().flatten().any(is_own)
            || tokens[1].is_some_and(|it| guard::is_same(it, &site.endpoint.token));
        Ok(Self {
            token: tokens[0].filter(|it| site.is_token(it)).map(String::from),
            is_trusted: person.is_none() && (has_token || site.is_private()),
            person: person.transpose()?,
            is_head: method == Method::HEAD,
            viewer,
        })
    }

    pub(super) fn check_trust(&self) -> Result<()> {
        match &self.person {
            _ if self.is_trusted => Ok(()),
            Some(_) => Err(Error::Forbidden("this viewer's token does not open that".into())),
            None => Err(Error::Unauthorised(
                "the viewing token is missing or wrong; add ?token=TOKEN to the URL. `hindcast token` on the node prints it".into(),
            )),
        }
    }

    pub(super) fn check_booking(&self) -> Result<()> {
        match &self.person {
            Some((it, _)) if it.may_book => Ok(()),
            Some(_) => Err(Error::Forbidden("this viewer may not book or cancel".into())),
            None => self.check_trust(),
        }
    }

    /// `texts` are what a viewer's patterns are to fit.
    fn check(&self, gate: &Arc<Gate>, texts: &[&str]) -> Result<()> {
        let is_open = self.person.as_ref().map_or(gate.is_public(), |(it, is_own)| {
            (it.only.is_empty() || m3u::is_like_any(&it.only, texts))
                && (*is_own
                    || gate.may_record(&it.author)
                    || gate.is_public() && !gate.is_revoked(&it.author))
        });
        if is_open { Ok(()) } else { self.check_trust() }
    }

    fn check_station(&self, gate: &Arc<Gate>, name: &str, it: Option<&Station>) -> Result<()> {
        let texts = it.map_or([""; 3], |it| [&it.title, &it.group, &it.guide_id]);
        self.check(gate, &[name, texts[0], texts[1], texts[2]])
    }

    pub(super) fn check_channel(&self, it: &Channel) -> Result<()> {
        self.check_station(&it.gate, &it.name, it.station().as_deref().map(|it| &**it))
    }

    /// Whether a list may have a channel on it.
    pub(super) fn may_list(&self, it: &Tuned) -> bool {
        let is_open = match &it.being {
            Being::Awake(channel) => self.check_channel(channel),
            Being::Asleep(sleeper) => {
                self.check_station(it.gate(), it.name(), Some(&sleeper.station))
            }
        };
        is_open.and(it.gate().check_own(it.name())).is_ok()
    }

    /// A recording goes with its channel. Any other item goes by its title, its series and its collection.
    pub(super) fn check_item(&self, library: &Library, item: &Item) -> Result<()> {
        match library.channel_of(item) {
            _ if self.person.is_none() => self.check(&item.gate, &[]),
            Some(it) => {
                self.check_station(&item.gate, &it.name, it.station().as_deref().map(|it| &**it))
            }
            None if item.gate.is_recording() => self.check(&item.gate, &[]),
            None => {
                let it = item.entry().metadata;
                self.check(&item.gate, &[&it.title, &it.series, &it.collection])
            }
        }
    }

    /// A viewer who has only some channels is not told which others are on.
    pub(super) fn player(&self, is_polling: bool) -> Player {
        Player {
            is_polling,
            may_know: self.is_trusted
                || self.person.as_ref().is_some_and(|(it, _)| it.only.is_empty()),
        }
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
        if let Some(it) = directory.sleeper(text) {
            self.check_station(&it.roll.gate, &it.name, Some(&it.station))?;
        }
        let channel = directory.open(text).await.map_err(|error| self.screen(error))?;
        self.check_channel(&channel).map(|()| channel)
    }

    pub(super) async fn open_item(&self, opener: &Arc<Opener>, text: &str) -> Result<Arc<Item>> {
        refuse_link(text)?;
        let item = opener.open(text).await.map_err(|error| self.screen(error))?;
        self.check_item(&opener.library, &item).and(item.check_available()).map(|()| item)
    }

    /// Counts video that goes to this player.
    pub(super) fn count(&self, usage: &Usage, channel: &Channel, bytes: usize) {
        if !self.is_head {
            usage.played(channel, usage.is_new((channel.id, self.viewer)), bytes);
        }
    }

    /// Whether a list may have something on it that is not open on this node.
    pub(super) fn may_see(&self, is_closed: bool) -> bool {
        self.is_trusted
            || !is_closed && self.person.as_ref().is_none_or(|(it, _)| it.only.is_empty())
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
    let parts = (request.method(), request.headers(), request.extensions());
    let admitted = Pass::new(&site, [in_url, guard::bearer(&request)], parts).and_then(|pass| {
        match site.needs_token() && pass.person.is_none() {
            true => pass.check_trust().map(|()| pass),
            false => Ok(pass),
        }
    });
    let pass = match admitted {
        Ok(pass) => pass,
        Err(refusal) => return refusal.into_response(),
    };
    request.extensions_mut().insert(pass);
    next.run(request).await
}

/// Cuts off what is being sent to a viewer who is removed.
pub(super) async fn end_with_viewer(
    State(site): State<Arc<Site>>,
    request: Request,
    next: Next,
) -> Response {
    let viewer =
        guard::words(&request).chain(guard::bearer(&request)).find_map(|it| site.viewers.find(it));
    let response = next.run(request).await;
    let Some(viewer) = viewer.filter(|_| response.body().size_hint().exact().is_none()) else {
        return response;
    };
    let removal = site.viewers.removal(viewer.id).boxed().shared();
    let late = removal.clone();
    let failure = stream::once(async move { late.now_or_never() }).filter_map(async |it| {
        Some(Err(axum::Error::new(it.map(|()| io::Error::other("the viewer was removed"))?)))
    });
    response
        .map(|body| Body::from_stream(body.into_data_stream().take_until(removal).chain(failure)))
}

/// The routes for playback take no link, as that would let any viewer make the node dial.
pub(super) fn refuse_link(text: &str) -> Result<()> {
    (!Link::is_meant(text))
        .then_some(())
        .ok_or(Error::Invalid("give a name or an id here, not a link".into()))
}
