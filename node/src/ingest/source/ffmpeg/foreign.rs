//! Protocols that are left to ffmpeg. It gets the URL on its standard input, as a list of one, because
//! every user of the machine can read a program's arguments.

use tokio::io::AsyncWriteExt;

use super::{
    LIVE_OUTPUT, Remuxer,
    plan::{LIVE_PICTURE, NEW_PICTURE, converted},
};
use crate::{
    base::reach::Reach,
    ingest::source::{Ending, Input, Location, Outcome, tunnel::Tunnel},
};

/// The protocols that only ffmpeg reads.
pub(crate) const SCHEMES: [&str; 6] = ["rtmpe", "rtmpt", "tcp", "rist", "mmsh", "mmst"];
/// ffmpeg follows a server's redirects and playlists to any address.
pub(crate) const UNCONFINED: &str = "only ffmpeg reads it, which could be led to a private address, \
    so a public list may name it only with --allow-local";
const OPTIONS: &str = "-f concat -safe 0 -auto_convert 0 -analyzeduration 1000000 \
    -protocol_whitelist pipe,tcp,udp,rtp,http,rtmp,rtmpe,rtmpt,ffrtmpcrypt,ffrtmphttp,rist,mmsh,mmst";
/// A codec's headers may be in the SDP alone, and ffmpeg gives the first frame of H.264 no time to be shown at.
const RTP_PICTURE: &str = r"-bsf:v dump_extra,setts=pts=if(eq(PTS\,NOPTS)\,DTS\,PTS):dts=DTS";
/// ffmpeg's own deadline for the network, in microseconds.
const NETWORK_STALL: &str = "15000000";
/// How ffmpeg's names for pictures begin, of those that these protocols carry and MPEG-TS does not.
const PICTURES: [&str; 11] =
    ["av1", "flash", "flv", "h261", "h263", "mjpeg", "msmpeg", "rawvideo", "theora", "vp", "wmv"];

/// What is known of a source from earlier connections. None is opened just to look.
#[derive(Default)]
pub(crate) struct Foreign {
    /// The codecs that have to be converted.
    picture: Option<String>,
    sound: Option<String>,
}

impl Foreign {
    pub(crate) async fn read(&mut self, location: &Location, input: &Input) -> Outcome {
        if location.reach == Reach::Public {
            return Err(UNCONFINED.into());
        }
        let (_tunnel, url) = Tunnel::to(location).await?;
        let options = match url.scheme() {
            "rtsp" => format!(
                "option rtsp_flags prefer_tcp\noption timeout {NETWORK_STALL}\noption analyzeduration 1000000"
            ),
            _ => format!("option rw_timeout {NETWORK_STALL}"),
        };
        let list = format!(
            "ffconcat version 1.0\nfile '{}'\n{options}\n",
            location.spell(&url).replace('\'', r"'\''")
        );
        let copying = if url.scheme() == "rtsp" { RTP_PICTURE } else { "" };
        let picture = self
            .picture
            .as_ref()
            .map_or(copying.into(), |_| format!("{NEW_PICTURE} {LIVE_PICTURE}"));
        let sound = self.sound.as_ref().map_or("", |_| "-c:a aac");
        let output =
            format!("-map 0:V:0? -map 0:a? -map 0:s? -c copy {picture} {sound} {LIVE_OUTPUT}");
        let [options, output] =
            [OPTIONS, &output].map(|it| it.split_whitespace().collect::<Vec<_>>());
        let secrets = location.clone();
        let started =
            Remuxer::start(&options, "pipe:0".as_ref(), &output, move |line| secrets.redact(line))
                .await;
        let mut remuxer = started.map_err(|error| error.to_string())?;
        if let Some(mut stdin) = remuxer.child.process.stdin.take() {
            stdin
                .write_all(list.as_bytes())
                .await
                .map_err(|error| format!("ffmpeg does not listen: {error}"))?;
        }
        let notes = [(&self.picture, "H.264"), (&self.sound, "AAC")];
        remuxer.plan.notes = notes
            .into_iter()
            .filter_map(|(codec, into)| Some(converted(codec.as_ref()?, into)))
            .collect();
        while let Some(bytes) = remuxer.read().await.map_err(|error| error.to_string())? {
            if self.learn(&remuxer) {
                break;
            }
            input.warn(remuxer.warnings());
            input.send(bytes).await;
        }
        Ok(Ending::Interrupted)
    }

    /// Returns whether more has to be converted than is.
    fn learn(&mut self, remuxer: &Remuxer) -> bool {
        let mut is_news = false;
        for codec in std::mem::take(&mut remuxer.said.lock().unplaced) {
            let is_picture = PICTURES.iter().any(|it| codec.starts_with(it));
            is_news |= if is_picture { &mut self.picture } else { &mut self.sound }
                .replace(codec)
                .is_none();
        }
        is_news
    }
}
