//! Writes the frames of a live source as MPEG-TS, and passes that on.

use std::collections::BTreeMap;

use hindcast_proto::media::remux::{Codec, Flv, RawSound, Tag, Unfit, Writer};

use super::{Input, ffmpeg::Converter};

#[derive(Default)]
pub(super) struct Packager {
    pub writer: Writer,
    flv: Flv,
    /// For each track of bare sound: what encodes it, or why nothing does.
    converters: BTreeMap<u8, Result<Converter, String>>,
}

impl Packager {
    pub(super) async fn take_tag(&mut self, tag: &Tag) {
        if let Some(sound) = self.flv.read(tag, &mut self.writer) {
            self.take_raw(Flv::RAW_TRACK, &sound).await;
        }
    }

    pub(super) async fn take_raw(&mut self, track: u8, sound: &RawSound<'_>) {
        let is_stale =
            |it: &Result<Converter, String>| it.as_ref().is_ok_and(|it| it.format != sound.format);
        if self.converters.get(&track).is_none_or(is_stale) {
            let started = Converter::start(sound.format).await;
            self.converters.insert(track, started.map_err(|error| error.to_string()));
            self.writer.set_track(track, Codec::Adts, None);
        }
        if let Some(Ok(converter)) = self.converters.get_mut(&track) {
            converter.push(sound);
        }
    }

    /// Passes on what is ready.
    pub(super) async fn pass_on(&mut self, input: &Input) {
        for (track, converter) in &mut self.converters {
            if let Ok(running) = converter {
                running.drain(&mut self.writer, *track);
                if running.has_ended {
                    *converter = Err("ffmpeg has ended; publish the channel again".into());
                }
            }
        }
        let left_out = self
            .flv
            .left_out
            .iter()
            .map(|codec| format!("a track is left out, as {}", Unfit::Codec(codec.clone())));
        let mute = self
            .converters
            .values()
            .filter_map(|it| Some(format!("its sound is left out: {}", it.as_ref().err()?)));
        input.warn(left_out.chain(mute));
        input.send_all(self.writer.take()).await;
    }

    /// Passes on all that is left.
    pub(super) async fn finish(&mut self, input: &Input) {
        for (track, converter) in &mut self.converters {
            if let Ok(converter) = converter {
                converter.finish(&mut self.writer, *track).await;
            }
        }
        input.send_all(self.writer.finish()).await;
    }
}
