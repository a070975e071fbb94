//! RTSP, as cameras speak it. `retina` reads H.264, HEVC, AAC and bare sound over TCP. A server with
//! anything else is left to ffmpeg.

use std::{collections::BTreeMap, time::Duration};

use futures::{FutureExt, StreamExt};
use hindcast_proto::{
    media::remux::{Codec, DecodeTimes, Frame, Pace, RawSound, SECOND},
    recording::manners,
};
use percent_encoding::percent_decode_str;
use retina::{
    Timestamp,
    client::{
        Credentials, Demuxed, Described, InitialSequenceNumberPolicy, InitialTimestampPolicy,
        PlayOptions, Session, SessionOptions, SetupOptions, Stream, TeardownPolicy,
    },
    codec::{CodecItem, FrameFormat, ParametersRef, aac::Framing},
};
use tokio::time::{Instant, timeout, timeout_at};

use super::{Ending, Input, Location, Outcome, Progress, packager::Packager, tunnel::Tunnel};
use crate::base::{
    clock::uptime,
    dial::{self, NO_ANSWER},
    downloader::Refusal,
    reach::Reach,
    tasks::nap,
};

const STALL: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(50);
/// Frames that are taken in one go.
const BATCH: usize = 64;
const TRACKS: usize = 8;
/// A server whose packets `retina` refuses this often, each time within moments, is left to ffmpeg.
const QUIRKS: u8 = 3;
/// `retina` fails on an unanswered keep-alive only when it has nothing else to read, and can go on.
const UNANSWERED: &str = "failed to respond to keepalive";
/// It then sends no more of them. A server that ends such a session within this time may need them.
const SESSION: Duration = Duration::from_secs(300);
/// Times begin here, which leaves room for frames from before the start.
const ORIGIN: i64 = 60 * SECOND as i64;
/// Sound that stays this far from the picture for this long is moved to it. Cameras' clocks drift.
const DRIFT: (u64, Duration) = (3 * SECOND / 2, Duration::from_secs(10));

enum Content {
    Picture(Codec),
    Sound(Codec),
    Raw((&'static str, u8, u32, u8)),
}

/// Its track, whether it is a keyframe, and its bytes.
type Picture = (u8, bool, Vec<u8>);

struct Track {
    content: Content,
    /// What is added to its times, from its first frame on.
    shift: Option<i64>,
    /// When it was last seen near the picture's time.
    near_at: Instant,
    pace: Pace,
}

struct Camera {
    tracks: BTreeMap<usize, Track>,
    order: DecodeTimes<Picture>,
    packager: Packager,
    /// The latest time of the picture, or of any sound before the picture has come, and when that was.
    latest: Option<(i64, Instant)>,
    has_picture: bool,
    ignores_keepalives: bool,
}

fn content(stream: &Stream) -> Option<Content> {
    let channels = stream.channels().map_or(1, |it| it.get().min(8) as u8);
    let raw = |name, bits| Content::Raw((name, bits, stream.clock_rate_hz(), channels));
    Some(match (stream.encoding_name(), stream.parameters()) {
        (name @ ("h264" | "h265"), _) => Content::Picture(Codec::annex_b(name == "h265")),
        ("mpeg4-generic", Some(ParametersRef::Audio(it))) => {
            Content::Sound(Codec::aac(it.extra_data())?)
        }
        ("pcmu", _) => raw("mulaw", 8),
        ("pcma", _) => raw("alaw", 8),
        ("l16", _) => raw("s16be", 16),
        // Its clock runs at half its sample rate.
        ("g722", _) => raw("g722", 8),
        ("g726-16", _) => raw("g726le", 2),
        ("g726-24", _) => raw("g726le", 3),
        ("g726-32", _) => raw("g726le", 4),
        ("g726-40", _) => raw("g726le", 5),
        _ => return None,
    })
}

/// Why a session failed.
enum Failure {
    /// ffmpeg may do better.
    Unsupported,
    Quirk(String),
    /// The status that the server has answered, and advice.
    Status(u16, &'static str),
    Other(String),
}

impl From<retina::Error> for Failure {
    fn from(error: retina::Error) -> Self {
        let text = error.to_string();
        let first = text.lines().next().unwrap_or_default().to_owned();
        match error.status_code() {
            Some(200..=399 | 461) => Self::Unsupported,
            Some(status @ (401 | 403)) => {
                Self::Status(status, "check the user and the password in the URL")
            }
            Some(status) => Self::Status(status, "check the URL's path, and that the stream is on"),
            None if text.contains("\npkt: ") || text.contains("framing") => Self::Quirk(first),
            None => Self::Other(format!("{first}; check the address, and that the server runs")),
        }
    }
}

pub(super) async fn read(location: &Location, progress: &mut Progress, input: &Input) -> Outcome {
    if progress.quirks >= QUIRKS {
        return progress.foreign.read(location, input).await;
    }
    let ((tunnel, mut url), started_at) = (Tunnel::to(location).await?, Instant::now());
    let mut teardown = TeardownPolicy::Auto;
    if location.reach == Reach::Public {
        // `retina` would look a name up itself, and take a last request to any URL that the server names.
        teardown = TeardownPolicy::Never;
        if tunnel.is_none() {
            let server =
                dial::resolve(url.host_str().unwrap_or_default(), 0, location.reach).await?;
            url.set_ip_host(server.ip()).map_err(|()| "its URL has no host")?;
        }
    }
    let played = async {
        let (mut frames, mut camera) = timeout(STALL, start(url, teardown))
            .await
            .map_err(|_| Failure::Other(NO_ANSWER.into()))??;
        let played = camera.record(&mut frames, input).await;
        camera.finish(input).await;
        progress.quirks += u8::from(camera.ignores_keepalives && started_at.elapsed() < SESSION);
        played
    };
    match played.await {
        Ok(()) => Ok(Ending::Interrupted),
        Err(Failure::Unsupported) => {
            progress.quirks = QUIRKS;
            Ok(Ending::Interrupted)
        }
        Err(Failure::Quirk(why)) => {
            progress.quirks =
                if started_at.elapsed() < 4 * STALL { progress.quirks + 1 } else { 0 };
            Err(location.redact(&why))
        }
        Err(Failure::Status(status, advice)) => {
            progress.refusal =
                Some(Refusal { why: manners::Failure::of_status(status), until: None });
            Err(format!("the server answers {status}; {advice}"))
        }
        Err(Failure::Other(why)) => Err(location.redact(&why)),
    }
}

async fn start(mut url: url::Url, teardown: TeardownPolicy) -> Result<(Demuxed, Camera), Failure> {
    let [username, password] = [url.username(), url.password().unwrap_or_default()]
        .map(|it| percent_decode_str(it).decode_utf8_lossy().into_owned());
    let login = (!username.is_empty()).then_some(Credentials { username, password });
    let _ = (url.set_username(""), url.set_password(None));
    let options = SessionOptions::default()
        .creds(login)
        .teardown(teardown)
        .user_agent(concat!("hindcast/", env!("CARGO_PKG_VERSION")).into());
    let mut session: Session<Described> = Session::describe(url, options).await?;

    let (mut tracks, mut packager) = (BTreeMap::new(), Packager::default());
    let picture = session.streams().iter().position(|it| it.media() == "video");
    for (number, stream) in session.streams().iter().enumerate().take(TRACKS) {
        if Some(number) == picture || stream.media() == "audio" {
            let content = content(stream).ok_or(Failure::Unsupported)?;
            let codec = if let Content::Picture(codec) | Content::Sound(codec) = &content {
                codec
            } else {
                &Codec::Adts
            };
            packager.writer.set_track(number as u8, codec.clone(), None);
            tracks.insert(
                number,
                Track { content, shift: None, near_at: Instant::now(), pace: Pace::default() },
            );
        }
    }
    tracks.keys().next().ok_or(Failure::Unsupported)?;
    for number in tracks.keys() {
        let format = FrameFormat { aac_framing: Framing::Raw, ..FrameFormat::SIMPLE };
        session.setup(*number, SetupOptions::default().frame_format(format)).await?;
    }
    let options = PlayOptions::default()
        .initial_timestamp(InitialTimestampPolicy::Permissive)
        .initial_seq(InitialSequenceNumberPolicy::Ignore);
    let frames = session.play(options).await?.demuxed()?;
    Ok((
        frames,
        Camera {
            tracks,
            order: DecodeTimes::default(),
            packager,
            latest: None,
            has_picture: false,
            ignores_keepalives: false,
        },
    ))
}

impl Camera {
    async fn record(&mut self, frames: &mut Demuxed, input: &Input) -> Result<(), Failure> {
        let mut fed_at = Instant::now();
        loop {
            let silent =
                |_| Failure::Other("no video comes over the connection; check the camera".into());
            let (mut next, mut count) =
                (Some(timeout_at(fed_at + STALL, frames.next()).await.map_err(silent)?), 0);
            let mut is_fed = false;
            while let Some(item) = next {
                let Some(item) = item else { return Ok(()) };
                if item.as_ref().is_err_and(|it| it.to_string().contains(UNANSWERED))
                    && fed_at.elapsed() < STALL
                {
                    self.ignores_keepalives = true;
                    break;
                }
                is_fed |= self.take(item?, input).await;
                count += 1;
                next = if count < BATCH { frames.next().now_or_never() } else { None };
            }
            self.packager.pass_on(input).await;
            input.gauges().clock_rate = self.tracks.values().find_map(|it| it.pace.fault());
            fed_at = if is_fed { Instant::now() } else { fed_at };
            if count < BATCH {
                nap(POLL).await;
            }
        }
    }

    /// Returns whether it was a frame.
    async fn take(&mut self, item: CodecItem, input: &Input) -> bool {
        match item {
            CodecItem::VideoFrame(frame) => {
                input.gauges().lost_datagrams += u64::from(frame.loss());
                let (number, time) =
                    (frame.stream_id(), self.time(frame.stream_id(), frame.timestamp()));
                let ready = self
                    .order
                    .push(time, (number as u8, frame.is_random_access_point(), frame.into_data()));
                self.write_pictures(ready);
            }
            CodecItem::AudioFrame(frame) => {
                let (number, time) =
                    (frame.stream_id(), self.time(frame.stream_id(), frame.timestamp()));
                match self.tracks.get(&number).map(|it| &it.content) {
                    Some(&Content::Raw(format)) => {
                        self.packager
                            .take_raw(number as u8, &RawSound { format, time, data: frame.data() })
                            .await
                    }
                    _ => {
                        self.packager.writer.write(number as u8, &Frame::sound(time, frame.data()))
                    }
                }
            }
            _ => return false,
        }
        true
    }

    fn write_pictures(&mut self, ready: Vec<(u64, u64, Picture)>) {
        for (time, delay, (track, is_key, data)) in ready {
            self.packager.writer.write(track, &Frame { time, delay, is_key, data: &data });
        }
    }

    /// A frame's time on the clock that all tracks share. Where the server does not say how their
    /// clocks relate, each begins at 0, and is moved to where the others have got to.
    fn time(&mut self, number: usize, stamp: Timestamp) -> u64 {
        let own = (i128::from(stamp.elapsed()) * i128::from(SECOND)
            / i128::from(stamp.clock_rate().get())) as i64
            % (1 << 60);
        let Some(track) = self.tracks.get_mut(&number) else { return 0 };
        let own = track.pace.time(own, uptime().0);
        let (latest, seen_at) = self.latest.unwrap_or((0, Instant::now()));
        let is_adrift =
            own.abs_diff(latest) > 10 * SECOND || own == 0 && latest > SECOND as i64 / 3;
        let shift = track.shift.get_or_insert(if is_adrift { latest - own } else { 0 });
        let is_picture = matches!(track.content, Content::Picture(_));
        if is_picture || !self.has_picture {
            (self.latest, self.has_picture) = (Some((own + *shift, Instant::now())), is_picture);
        }
        if is_picture
            || (own + *shift).abs_diff(latest) < DRIFT.0 + seen_at.elapsed().as_millis() as u64 * 90
        {
            track.near_at = Instant::now();
        } else if track.near_at.elapsed() > DRIFT.1 {
            *shift = latest - own;
        }
        (ORIGIN + own + *shift).max(0) as u64
    }

    async fn finish(&mut self, input: &Input) {
        let ready = self.order.finish();
        self.write_pictures(ready);
        self.packager.finish(input).await;
    }
}
