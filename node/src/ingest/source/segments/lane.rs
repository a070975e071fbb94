//! Fetches, decrypts and unpacks the segments of one rendition.

use std::{sync::Arc, time::Duration};

use hindcast_proto::{
    basics::id::Hash,
    formats::origin::{
        Cursor, Listing, Lock, Piece, Rendition, Resource, Step, Unpacked, Unpacker,
    },
    media::remux::{Role, Secret, Unfit},
};
use percent_encoding::percent_decode_str;
use tokio::time::Instant;
use url::Url;

use super::manifest::join;
use crate::{
    base::{clock::uptime, downloader::Downloader},
    ingest::source::NETWORK_LEAD_MS,
};

const SEGMENT_BYTES: usize = 128 << 20;
const KEY_BYTES: usize = 1024;
/// A segment that fails is passed over after this many tries, and a segment and a half of time.
const TRIES: u32 = 3;
/// Nothing slides out of a listing that is complete, so its segments are tried for longer.
const FINITE_PATIENCE: Duration = Duration::from_secs(8);
/// The other renditions are joined this much earlier than the main one, as their segments may differ.
const MARGIN_MS: u64 = 6000;

/// A segment that was fetched.
#[derive(Default)]
pub(super) struct Got {
    pub unpacked: Unpacked,
    pub missing_ms: u64,
    pub is_break: bool,
}

pub(super) struct Lane {
    pub rendition: Rendition,
    pub cursor: Cursor,
    pub unpacker: Unpacker,
    /// The listing, and what its URLs are relative to, once it is loaded.
    pub listing: Option<(Arc<Listing>, Url)>,
    /// When it is to be loaded again.
    pub load_at: Instant,
    /// How much has been fetched since all lanes last had nothing to do.
    pub fetched_ms: u64,
    /// Why it has failed since it last gave a segment, and how often.
    pub trouble: Option<(String, u32)>,
    /// The segments that were passed over since then.
    pub misses: u32,
    /// The segments that were recorded though they came cut short, and whether the last was one.
    pub cut_short: (u32, bool),
    /// The header that the unpacker has, and the key that was used last.
    header: Option<Option<Arc<Resource>>>,
    key: Option<(String, [u8; 16])>,
}

/// The bytes of a `data:` URL, or else of a request.
async fn bytes(
    downloader: &Downloader,
    base: &Url,
    resource: &Resource,
    limit: usize,
) -> Result<Vec<u8>, String> {
    let Some((kind, data)) = resource.url.strip_prefix("data:").and_then(|it| it.split_once(','))
    else {
        return Ok(downloader
            .whole(join(base, &resource.url)?, resource.range.clone(), limit)
            .await?
            .0);
    };
    let data: Vec<u8> = percent_decode_str(data).collect();
    match kind.ends_with("base64") {
        true => data_encoding::BASE64_MIME_PERMISSIVE
            .decode(&data)
            .map_err(|_| "its playlist holds data that cannot be read".into()),
        false => Ok(data),
    }
}

impl Lane {
    pub(super) fn new(rendition: Rendition) -> Self {
        Self {
            cursor: Cursor::new(
                NETWORK_LEAD_MS + if rendition.role == Role::Main { 0 } else { MARGIN_MS },
            ),
            rendition,
            unpacker: Unpacker::default(),
            listing: None,
            load_at: Instant::now(),
            fetched_ms: 0,
            trouble: None,
            misses: 0,
            cut_short: (0, false),
            header: None,
            key: None,
        }
    }

    pub(super) fn set_listing(&mut self, (mut listing, base): (Listing, Url)) {
        self.cursor.place(&mut listing);
        self.listing = Some((listing.into(), base));
        self.load_at = Instant::now() + (self.target() / 2).min(Duration::from_secs(5));
    }

    /// How long its next segment may take to come.
    pub(super) fn target(&self) -> Duration {
        let target_ms = self.listing.as_ref().map(|(it, _)| it.target_ms).filter(|it| *it > 0);
        Duration::from_millis(target_ms.map_or(2000, |it| it.clamp(500, 60_000)))
    }

    pub(super) fn has_work(&mut self) -> bool {
        self.listing
            .as_ref()
            .is_some_and(|(listing, _)| self.cursor.step(listing, uptime()) != Step::Wait)
    }

    /// When its listing is to be loaded, unless it has all that there will be.
    pub(super) fn due_at(&self) -> Option<Instant> {
        (!self.is_over() || !self.cursor.is_finite()).then_some(self.load_at)
    }

    pub(super) fn is_over(&self) -> bool {
        self.listing.as_ref().is_some_and(|(listing, _)| listing.is_over)
    }

    pub(super) fn failures(&self) -> u32 {
        self.trouble.as_ref().map_or(0, |(_, count)| *count)
    }

    pub(super) fn has_finished(&self) -> bool {
        self.listing.as_ref().is_some_and(|(listing, _)| self.cursor.has_finished(listing))
    }

    /// A server that starts again may put other bytes under the old names.
    pub(super) fn forget_files(&mut self) {
        (self.header, self.key) = (None, None);
    }

    /// Takes one step. That gives nothing if the segment was recorded before, or is passed over.
    pub(super) async fn advance(
        &mut self,
        downloader: &Downloader,
        shift: i64,
    ) -> Result<Option<Got>, String> {
        let Some((listing, base)) = self.listing.clone() else { return Ok(None) };
        let piece = match self.cursor.step(&listing, uptime()) {
            Step::Wait => return Ok(None),
            Step::Compare(piece) => {
                self.key = None;
                let fetched = self.fetch(downloader, &base, &piece.media, piece).await;
                self.cursor.compare(piece, fetched.ok().map(|(bytes, _)| Hash::of(&bytes)));
                return Ok(None);
            }
            Step::Fetch(piece) if piece.is_gap => {
                self.cursor.miss(piece);
                return Ok(None);
            }
            Step::Fetch(piece) => piece,
        };
        let got = self.take(downloader, &base, piece, shift).await;
        if got.is_ok() {
            (self.fetched_ms, self.misses) = (self.fetched_ms + piece.duration_ms, 0);
            return got;
        }
        let (tries, failed_ms) = self.cursor.fail(piece, uptime());
        let failed = Duration::from_millis(failed_ms);
        let patience = match (listing.is_over, self.rendition.role) {
            (true, Role::Main) => FINITE_PATIENCE,
            (true, _) => Duration::ZERO,
            (false, _) => self.target() * 3 / 2,
        };
        // The next is worth more than one that is about to slide out of the listing.
        let is_last_chance =
            !listing.is_over && listing.pieces.len() > 1 && listing.pieces.first() == Some(piece);
        let has_hung = !listing.is_over && failed > patience.max(FINITE_PATIENCE / 2);
        if has_hung || tries >= TRIES && (failed > patience || is_last_chance) {
            self.cursor.miss(piece);
            self.misses += 1;
            // A segment or two that are missing do not make a lane a dead one.
            self.trouble.take_if(|_| self.misses < TRIES);
        }
        got
    }

    async fn take(
        &mut self,
        downloader: &Downloader,
        base: &Url,
        piece: &Piece,
        shift: i64,
    ) -> Result<Option<Got>, String> {
        let unfit = |why: Unfit| format!("a segment cannot be read: {why}");
        let is_break = piece.is_break || self.cursor.has_restarted();
        if is_break {
            self.forget_files();
        }
        if self.header.as_ref() != Some(&piece.header) {
            let header = match &piece.header {
                Some(header) => self.fetch(downloader, base, header, piece).await?.0,
                None => Vec::new(),
            };
            self.unpacker.set_header(header).map_err(unfit)?;
            self.header = Some(piece.header.clone());
        }
        let (bytes, secret) = self.fetch(downloader, base, &piece.media, piece).await?;
        // It may be being written. If it comes so again, what there is of it is better than a gap.
        let is_short = Unpacker::is_cut_short(&bytes);
        if is_short && !self.cursor.has_failed(piece) && !self.cut_short.1 {
            return Err("a segment is cut short".into());
        }
        self.cut_short = (self.cut_short.0.saturating_add(is_short.into()), is_short);
        let hash = Hash::of(&bytes);
        let is_repeat = self.cursor.is_repeat(piece, hash);
        let place = (
            piece.media.range.as_ref().map_or(0, |it| it.start),
            piece.shift_ticks.wrapping_add(shift),
        );
        let unpacked =
            match bytes.is_empty() {
                _ if is_repeat => None,
                true if self.rendition.role == Role::Subtitles => Some(Unpacked::default()),
                true => return Err("a segment is empty".into()),
                false => Some(self.unpacker.unpack(bytes, place, secret.as_ref()).map_err(
                    |why| match (&piece.media.lock, why) {
                        (Some(_), Unfit::Damaged) => {
                            "a segment is damaged, or its key does not fit".into()
                        }
                        (_, why) => unfit(why),
                    },
                )?),
            };
        let missing_ms = self.cursor.take(piece, hash, uptime());
        Ok(unpacked.map(|unpacked| Got { unpacked, missing_ms, is_break }))
    }

    /// The bytes, decrypted unless that takes their frames apart. Then the secret comes with them.
    async fn fetch(
        &mut self,
        downloader: &Downloader,
        base: &Url,
        resource: &Resource,
        piece: &Piece,
    ) -> Result<(Vec<u8>, Option<Secret>), String> {
        let lock = match resource.lock.as_deref() {
            None => None,
            Some(Lock::Drm(name)) => return Err(Unfit::Drm(name.clone()).to_string()),
            Some(Lock::Key { url, iv, is_by_frame }) => {
                let iv = iv.unwrap_or(u128::from(piece.span.start).to_be_bytes());
                Some((Secret { key: self.key(downloader, base, url).await?, iv }, *is_by_frame))
            }
        };
        let fetched = bytes(downloader, base, resource, SEGMENT_BYTES).await;
        let mut bytes = fetched.map_err(|why| format!("a segment cannot be fetched: {why}"))?;
        if let Some((secret, false)) = lock {
            secret.decrypt(&mut bytes);
        }
        Ok((bytes, lock.filter(|(_, is_by_frame)| *is_by_frame).map(|(secret, _)| secret)))
    }

    async fn key(
        &mut self,
        downloader: &Downloader,
        base: &Url,
        url: &str,
    ) -> Result<[u8; 16], String> {
        if let Some((_, key)) = self.key.as_ref().filter(|(known, _)| known == url) {
            return Ok(*key);
        }
        let fetched = bytes(
            downloader,
            base,
            &Resource { url: url.into(), ..Resource::default() },
            KEY_BYTES,
        )
        .await;
        let bytes = fetched.map_err(|why| format!("a segment's key cannot be fetched: {why}"))?;
        let key = bytes.first_chunk().filter(|_| bytes[16..].trim_ascii().is_empty());
        Ok(self
            .key
            .insert((
                url.into(),
                *key.ok_or(
                    "a segment's key is not 16 bytes; the stream may need a login or a DRM",
                )?,
            ))
            .1)
    }
}
