//! The files of an item's torrent, for BitTorrent clients (BEP 19).

use std::sync::Arc;

use axum::{
    extract::{Path, State},
    http::HeaderMap,
    response::Response,
};
use derive_new::new;
use hindcast_proto::{formats::torrent::file_of, vod::item::ItemId};
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    base::error::{Error, Result},
    catalogue::{Site, torrent},
    http::{Routes, guard, ranges},
    vod::Opener,
};

#[derive(new)]
pub(crate) struct WebSeedRoutes {
    opener: Arc<Opener>,
    site: Arc<Site>,
}

type Handles = State<Arc<WebSeedRoutes>>;

impl WebSeedRoutes {
    /// A client adds to the path, so the viewing token cannot follow it.
    pub(crate) fn routes(self: Arc<Self>) -> Routes {
        OpenApiRouter::new()
            .routes(routes!(web_seed))
            .routes(routes!(lone_web_seed))
            .with_state(self)
    }

    async fn serve(
        self: Arc<Self>,
        (id, key): (&str, &str),
        file: Option<&str>,
        headers: &HeaderMap,
    ) -> Result<Response> {
        let id = id.parse::<ItemId>().ok().filter(|id| {
            !self.site.needs_token()
                || guard::is_same(key, &torrent::key(&self.site.viewing_token, id))
        });
        let id = id.ok_or(Error::Unauthorised(
            "this node is no web seed of that torrent; export it again".into(),
        ))?;
        let absent =
            || Error::NotFound("the torrent has no such file, or its item is not open".into());
        let item = self
            .opener
            .open(&id.to_string())
            .await
            .map_err(|error| if let Error::Forbidden(_) = error { absent() } else { error })?;
        item.check_public()?;
        let mut files =
            (0..item.layout.layers()).map(|layer| (layer, file_of(item.manifest.format(), layer)));
        let (layer, (_, kind)) = files
            .find(|(_, (name, _))| {
                file.map_or(item.layout.layers() == 1, |it| it == name) && item.id == id
            })
            .ok_or_else(absent)?;
        let offsets = torrent::offsets(&item, layer).await?;
        let size = offsets.last().copied().unwrap_or(0);
        let version = format!("{id:.16}-{layer}");
        Ok(ranges::respond(headers, (kind, size, &version), |range| {
            torrent::read(item, layer, offsets, range)
        }))
    }
}

/// A file of an item's torrent
///
/// It takes a `Range`. The torrent has the key, which stands for the viewing token.
#[utoipa::path(
    get,
    path = "/seed/{item}/{key}/{folder}/{file}",
    params(("item" = String, Path, description = "An id"), ("key" = String, Path), ("folder" = String, Path), ("file" = String, Path)),
    responses((status = OK, content_type = "*/*"), (status = PARTIAL_CONTENT, content_type = "*/*")),
)]
async fn web_seed(
    State(handles): Handles,
    Path((id, key, _, file)): Path<(String, String, String, String)>,
    headers: HeaderMap,
) -> Result<Response> {
    handles.serve((&id, &key), Some(&file), &headers).await
}

/// The only file of an item's torrent
///
/// libtorrent leaves out its name.
#[utoipa::path(
    get,
    path = "/seed/{item}/{key}/{folder}",
    params(("item" = String, Path, description = "An id"), ("key" = String, Path), ("folder" = String, Path)),
    responses((status = OK, content_type = "*/*"), (status = PARTIAL_CONTENT, content_type = "*/*")),
)]
async fn lone_web_seed(
    State(handles): Handles,
    Path((id, key, _)): Path<(String, String, String)>,
    headers: HeaderMap,
) -> Result<Response> {
    handles.serve((&id, &key), None, &headers).await
}
