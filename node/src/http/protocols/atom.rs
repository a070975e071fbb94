//! Atom feeds of the items that this node keeps and of channels. None has anything closed.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use axum::{
    Extension,
    extract::{Path, State},
    http::{HeaderMap, header},
    response::IntoResponse,
};
use derive_new::new;
use hindcast_proto::formats::atom;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    base::error::{Error, Result},
    catalogue::{Site, Subscriptions},
    http::{Routes, guard, pass::Pass},
    net::Net,
    operate::ChannelReport,
    vod::{Downloads, Form, Library},
};

/// The collection of the items that name none.
const LOOSE: &str = "items";
/// Each request spends this long on finding the lengths of enclosures, of items up to this size.
const MEASURING: Duration = Duration::from_secs(3);
const MEASURED_BYTES: u64 = 256 << 20;

#[derive(new)]
pub(crate) struct AtomRoutes {
    net: Net,
    library: Arc<Library>,
    downloads: Arc<Downloads>,
    site: Arc<Site>,
    subscriptions: Arc<Subscriptions>,
    channel_report: Arc<ChannelReport>,
}

type Handles = State<Arc<AtomRoutes>>;

impl AtomRoutes {
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new().routes(routes!(feed)).with_state(self)
    }
}

/// An Atom feed
///
/// The file is `discovery.xml`, `live.xml`, or a collection's name and `.xml`.
#[utoipa::path(
    get,
    path = "/feeds/{file}",
    params(("file" = String, Path, description = "See the description")),
    responses((status = OK, content_type = "application/atom+xml")),
)]
async fn feed(
    State(handles): Handles,
    Extension(pass): Extension<Pass>,
    Path(file): Path<String>,
    headers: HeaderMap,
) -> Result<impl IntoResponse> {
    let (base, query, peer) =
        (guard::base(&handles.site, &headers), pass.suffix('?'), handles.net.local.to_string());
    let site = atom::Site { base: &base, query: &query, peer: &peer };
    let mut items = handles.library.shown();
    items.retain(|it| {
        it.is_kept() && it.is_playable() && pass.check_item(&handles.library, it).is_ok()
    });
    let mut entries: Vec<_> = items.iter().map(|it| (it, it.entry())).collect();
    entries.sort_by_key(|(it, entry)| {
        std::cmp::Reverse((entry.metadata.released.clone(), it.card.published_ms))
    });
    let mut collections: BTreeMap<&str, Vec<_>> = BTreeMap::new();
    for (item, entry) in &entries {
        let name = Some(&*entry.metadata.collection).filter(|it| !it.is_empty()).unwrap_or(LOOSE);
        collections.entry(name).or_default().push((&*item.card, entry, item.manifest.format()));
    }
    let title = |name: &str| handles.subscriptions.title(name).unwrap_or(name.into());
    let channels = || {
        let all = handles.channel_report.shown().into_iter().filter(|it| pass.may_list(it));
        Vec::from_iter(all.map(|it| handles.channel_report.tuned(&it)))
    };

    let xml = match file.strip_suffix(".xml").unwrap_or_default() {
        "live" => {
            let channels = channels();
            let entries = channels.iter().filter_map(|it| {
                Some((
                    it.id.parse().ok()?,
                    &*it.name,
                    it.newest_ms.or(it.now_ms).unwrap_or(0),
                    it.on_now.as_ref().map_or("", |it| &*it.title),
                ))
            });
            site.live(&entries.collect::<Vec<_>>())
        }
        "discovery" => {
            let newest_ms = channels().iter().filter_map(|it| it.newest_ms).max().unwrap_or(0);
            let titles: Vec<String> = collections.keys().map(|name| title(name)).collect();
            let feeds = collections.iter().zip(&titles).map(|((name, items), title)| {
                let updated_ms = items
                    .iter()
                    .map(|(card, entry, _)| entry.revision.max(card.published_ms))
                    .max();
                let is_radio = items.iter().all(|(_, entry, _)| {
                    entry.facts.video.is_empty() && !entry.facts.audio.is_empty()
                });
                (*name, &**title, updated_ms.unwrap_or(0), is_radio)
            });
            site.discovery(
                &[("live", "Live channels", newest_ms, false)]
                    .into_iter()
                    .chain(feeds)
                    .collect::<Vec<_>>(),
            )
        }
        name => {
            // A feed that the node follows stays where readers know it while it is empty.
            let is_followed = name == LOOSE
                || handles
                    .subscriptions
                    .list()
                    .iter()
                    .any(|it| it.name == name && pass.may_see(it.closed));
            let items = collections.remove(name).or(is_followed.then(Vec::new));
            let items = items.ok_or(Error::NotFound(
                "there is no such feed; /feeds/discovery.xml lists them".into(),
            ))?;
            let (deadline, mut sizes) = (Instant::now() + MEASURING, BTreeMap::new());
            for (item, _) in entries
                .iter()
                .filter(|(it, _)| items.iter().any(|(card, ..)| std::ptr::eq(*card, &*it.card)))
            {
                let is_small =
                    item.card.layers.iter().map(|it| it.bytes).sum::<u64>() <= MEASURED_BYTES;
                let patience = deadline
                    .checked_duration_since(Instant::now())
                    .filter(|_| is_small && !pass.is_head);
                sizes.insert(
                    item.id,
                    handles.downloads.size(item, Form::whole(item), patience).await,
                );
            }
            site.measured_collection(name, &title(name), &items, |card| *sizes.get(&card.id())?)
        }
    };
    Ok((
        [
            (header::CONTENT_TYPE, "application/atom+xml; charset=utf-8"),
            (header::CONTENT_SECURITY_POLICY, "sandbox"),
        ],
        xml,
    ))
}
