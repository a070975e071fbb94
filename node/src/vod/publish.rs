//! Makes new items: from an upload, or from segments.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use hindcast_proto::{basics::limits, media::Segment};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt},
    time::timeout,
};
use tokio_util::io::StreamReader;

use super::{
    draft::{Draft, Publisher},
    item::Item,
};
use crate::{
    api::{self, Upload},
    base::error::{Error, Result},
};

/// A line holds the parameter sets of H.264/SVC.
const LINE_BYTES: u64 = 1 << 20;
/// A slow machine takes minutes to encode a unit.
const UNIT_DEADLINE: Duration = Duration::from_secs(600);

impl Publisher {
    /// Publishes the units in a request's body.
    pub(crate) async fn receive(
        self: &Arc<Self>,
        request: &api::NewItem,
        body: &mut (impl Stream<Item = std::result::Result<Bytes, axum::Error>> + Unpin),
    ) -> Result<Arc<Item>> {
        let mut draft = Draft::new(self, request).await?;
        let mut body = StreamReader::new(body.map_err(io::Error::other));
        loop {
            let next = async {
                let mut line = Vec::new();
                (&mut body).take(LINE_BYTES).read_until(b'\n', &mut line).await.ok()?;
                let (upload, mut parts): (Upload, _) =
                    (serde_json::from_slice(&line).ok()?, Vec::new());
                if let Upload::Unit { sizes, .. } = &upload {
                    let total: u64 = sizes.iter().map(|size| u64::from(*size)).sum();
                    (sizes.len() <= limits::LAYERS && total <= limits::SEGMENT_BYTES.into())
                        .then_some(())?;
                    for size in sizes {
                        let mut part = vec![0; *size as usize];
                        body.read_exact(&mut part).await.ok()?;
                        parts.push(part.into());
                    }
                }
                Some((upload, parts))
            };
            match timeout(UNIT_DEADLINE, next).await.ok().flatten() {
                Some((Upload::Unit { ticks, .. }, parts)) => draft.add(ticks, false, parts).await?,
                Some((Upload::Describe(description), _)) => draft.describe(*description)?,
                Some((Upload::End { format, pictures }, _)) => {
                    return draft.sign(format, pictures).await;
                }
                None => {
                    return Err(Error::Invalid(
                        "the upload broke off or is malformed; nothing is published".into(),
                    ));
                }
            }
        }
    }

    /// Publishes MPEG-TS that is already cut.
    pub(crate) async fn from_segments(
        self: &Arc<Self>,
        request: &api::NewItem,
        segments: impl Stream<Item = Result<Segment>>,
    ) -> Result<Arc<Item>> {
        let mut draft = Draft::new(self, request).await?;
        let mut segments = std::pin::pin!(segments);
        while let Some(segment) = segments.try_next().await? {
            draft.gather(segment).await?;
        }
        if !draft.has_segments() {
            return Err(Error::Invalid("it has no video or sound that can be cut".into()));
        }
        draft.sign_segments().await
    }
}
