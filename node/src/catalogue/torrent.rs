//! Makes an item's torrent, and reads its files for a web seed.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use hindcast_proto::{
    formats::torrent::{self, Builder},
    vod::item::ItemId,
};
use url::Url;

use super::site::Site;
use crate::{
    api::Use,
    base::{
        error::{Error, Result},
        tasks::blocking,
    },
    vod::{Item, exact_parts},
};

/// Stands for the viewing token in a web seed's path, and opens only one item.
pub(crate) fn key(viewing_token: &str, id: &ItemId) -> String {
    let secret = blake3::derive_key("hindcast web seed", viewing_token.as_bytes());
    blake3::keyed_hash(&secret, &id.0).to_hex()[..32].into()
}

impl Site {
    /// A node's URL, which may have its viewing token, as a web seed.
    fn web_seed(&self, node: &str, id: &ItemId) -> Result<String> {
        let url = Url::parse(node).ok().filter(|it| matches!(it.scheme(), "http" | "https"));
        let url = url.ok_or(Error::Invalid(
            "a web seed is a node's URL, like http://tv.example.org:4780".into(),
        ))?;
        let token = url
            .query_pairs()
            .find(|(name, _)| name == "token")
            .map_or(self.viewing_token.clone(), |(_, token)| token.into());
        Ok(format!(
            "{}{}/seed/{id}/{}/",
            url.origin().ascii_serialization(),
            url.path().trim_end_matches('/'),
            key(&token, id)
        ))
    }

    /// With no nodes given, this one is the web seed.
    pub(crate) async fn torrent(&self, item: &Arc<Item>, nodes: Vec<String>) -> Result<Vec<u8>> {
        item.check_public()?;
        let nodes = if nodes.is_empty() { self.own_urls() } else { nodes };
        let seeds =
            nodes.iter().map(|node| self.web_seed(node, &item.id)).collect::<Result<Vec<_>>>()?;
        let mut builder = Builder::new(&item.card);
        for layer in 0..item.layout.layers() {
            for unit in 0..item.layout.units() {
                builder.push(layer, &stretch(item, unit, layer).await?);
            }
        }
        Ok(builder.finish(&item.card, &item.entry(), item.manifest.format(), &seeds))
    }
}

async fn stretch(item: &Arc<Item>, unit: usize, layer: usize) -> Result<Bytes> {
    let (parts, item) = (exact_parts(item, unit, layer + 1).await?, item.clone());
    Ok(blocking(move || torrent::stretch(&item.manifest, unit, &parts)).await?.into())
}

/// Where each unit starts in a layer's file, and where the file ends.
pub(crate) async fn offsets(item: &Arc<Item>, layer: usize) -> Result<Vec<u64>> {
    let sums = |sizes: Vec<u64>| {
        let ends = sizes.into_iter().scan(0, |end, size| {
            *end += size;
            Some(*end)
        });
        [0].into_iter().chain(ends).collect()
    };
    let measure = async || {
        let mut sizes = Vec::new();
        for unit in 0..item.layout.units() {
            sizes.push(stretch(item, unit, 0).await?.len() as u64);
        }
        Ok(sums(sizes))
    };
    match torrent::sizes(&item.manifest, layer) {
        Some(sizes) => Ok(sums(sizes)),
        None => item.base_offsets.get_or_try_init(measure).await.cloned(),
    }
}

/// Some bytes of a layer's file.
pub(crate) fn read(
    item: Arc<Item>,
    layer: usize,
    offsets: Vec<u64>,
    range: Range<u64>,
) -> impl Stream<Item = Result<Bytes>> {
    let first = offsets.partition_point(|start| *start <= range.start).saturating_sub(1);
    let units = offsets
        .into_iter()
        .enumerate()
        .skip(first)
        .take_while(move |(_, start)| *start < range.end);
    stream::iter(units).then(move |(unit, start)| {
        let item = item.clone();
        async move {
            let bytes = stretch(&item, unit, layer).await?;
            let [from, to] = [range.start, range.end]
                .map(|it| it.saturating_sub(start).min(bytes.len() as u64) as usize);
            item.count(&Use { bytes: (to - from) as u64, ..Use::default() });
            Ok(bytes.slice(from..to))
        }
    })
}
