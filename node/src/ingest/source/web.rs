//! HTTP and HTTPS as a feed. What comes decides how it is read, over the connection that it came on.

use bytes::Bytes;
use hindcast_proto::{
    formats::origin::{Content, LISTING_BYTES, Pointer},
    media::remux::Tags,
};
use url::Url;

use super::{
    Ending, Input, Outcome, Progress, Source,
    download::Download,
    ffmpeg,
    packager::Packager,
    radio::Radio,
    segments::{Fetched, Follower},
};
use crate::base::downloader::{Downloader, Refusal};
use crate::base::location::{Location, header_map};

/// Lists that point at lists.
const DEPTH: usize = 4;

/// What lasts from one connection to the next.
#[derive(Default)]
pub(super) struct Visit {
    /// It has the cookies.
    downloader: Option<Downloader>,
    follower: Follower,
    radio: Radio,
    /// The last reply with a length that was read to its end.
    last_file: Option<(u64, Vec<u8>)>,
    /// Which of a list's servers to try.
    mirror: usize,
    /// The next connection goes on where the last one stopped.
    pub is_seamless: bool,
}

enum Reached {
    End(Ending),
    /// The stream is elsewhere.
    Link(Url),
}

pub(super) async fn read(location: &Location, progress: &mut Progress, input: &Input) -> Outcome {
    let (mut url, before) = (location.url().clone(), input.gauges().received_bytes);
    for _ in 0..DEPTH {
        let outcome =
            match progress.visit.open(location, url, input).await {
                Ok(Reached::Link(next)) if matches!(next.scheme(), "http" | "https") => {
                    url = next;
                    continue;
                }
                Ok(Reached::Link(next)) => match Source::parse(next.as_str()) {
                    // A list from a server is given no file to read and no port to listen on.
                    Ok(Source::Pulled(it)) if !matches!(next.scheme(), "tcp" | "rist") => {
                        Box::pin(super::pull(&it.within(location.reach), progress, input)).await
                    }
                    _ => Err("it points at something other than an HTTP, RTMP, RTSP or MMS stream"
                        .into()),
                },
                Ok(Reached::End(ending)) => Ok(ending),
                Err(why) => Err(why),
            };
        progress.visit.mirror +=
            usize::from(outcome.is_err() && input.gauges().received_bytes == before);
        return outcome;
    }
    Err("it is a list that leads to further lists, and to no stream".into())
}

impl Visit {
    /// How the server has refused the last request, if it has.
    pub(super) fn refusal(&self) -> Option<Refusal> {
        self.downloader.as_ref()?.refusal()
    }

    /// Whether the last connection was meant to last.
    pub(super) fn is_endless(&self) -> bool {
        !self.is_seamless && self.last_file.is_none()
    }

    async fn open(
        &mut self,
        location: &Location,
        url: Url,
        input: &Input,
    ) -> Result<Reached, String> {
        let downloader = &*self.downloader.get_or_insert_with(|| location.downloader());
        let mut reply = downloader.ask(url.clone(), None).await?;
        if let Some(next) = reply.moved_to() {
            reply.close().await;
            return Ok(Reached::Link(next));
        }
        let (mut reply, mut head) = (reply.accepted().await?, Vec::new());
        while head.len() < Content::HEAD_BYTES
            && let Some(chunk) = reply.chunk().await?
        {
            head.extend_from_slice(&chunk);
        }
        let is_packed = reply.is_packed() && head.starts_with(&[0x1f, 0x8b]);
        if is_packed || matches!(Content::of(&head), Content::List | Content::Dash) {
            let fetched = Fetched::read(url, &mut reply, head, LISTING_BYTES).await?;
            let content = Content::of(&fetched.bytes);
            if content == Content::Dash || Content::is_hls(&fetched.bytes) {
                self.is_seamless = true;
                return self
                    .follower
                    .follow(downloader, fetched, content, input)
                    .await
                    .map(Reached::End);
            }
            let pointer = Pointer::parse(&fetched.bytes).map_err(|why| why.to_string())?;
            downloader.add_headers(header_map(pointer.headers).unwrap_or_default());
            downloader.hang_up().await;
            let next = fetched.base.join(&pointer.urls[self.mirror % pointer.urls.len()]);
            return next
                .map(Reached::Link)
                .map_err(|_| "its list holds a URL that cannot be read".into());
        }

        self.is_seamless = false;
        downloader.hang_up().await;
        let mut download = Download::new(downloader, input, url, reply, &head);
        let likeness = download.likeness();
        if likeness.is_some() && likeness == self.last_file {
            return Ok(Reached::End(Ending::Finished));
        }
        match Content::of(&head) {
            _ if head.is_empty() => return Err("the server sent nothing".into()),
            Content::Text => return Err("the server sends a web page or a message, and no stream; check the URL and the account".into()),
            Content::Other => ffmpeg::pipe(head, &mut download, input).await?,
            content => copy(content, head.into(), &mut download, &mut self.radio, input).await?,
        }
        self.last_file = likeness;
        Ok(Reached::End(if download.may_be_live() {
            Ending::Interrupted
        } else {
            Ending::Finished
        }))
    }
}

/// Passes on a stream that needs no ffmpeg.
async fn copy(
    content: Content,
    head: Bytes,
    download: &mut Download<'_>,
    radio: &mut Radio,
    input: &Input,
) -> Result<(), String> {
    let (mut tags, mut packager, mut next) = (Tags::default(), Packager::default(), Some(head));
    radio.reconnect();
    let copied = async {
        while let Some(bytes) = next {
            match content {
                Content::Flv => {
                    for tag in tags.push(&bytes).map_err(|why| why.to_string())? {
                        packager.take_tag(&tag).await;
                    }
                    packager.pass_on(input).await;
                }
                Content::Packed => input.send_all(radio.push(&bytes)).await,
                _ => drop(input.send(bytes).await),
            }
            next = download.next().await?;
        }
        Ok(())
    };
    let copied = copied.await;
    packager.finish(input).await;
    input.send_all(radio.push(&[])).await;
    copied
}
