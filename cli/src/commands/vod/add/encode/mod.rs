//! Encodes a video file as VP9 in spatial layers. Each unit has an encoder of its own, so units
//! are encoded side by side.

mod decode;
mod ladder;
mod libvpx;
mod probe;

use std::collections::VecDeque;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use hindcast_node::api::Upload;
use hindcast_proto::{
    media::TICKS_PER_MS,
    vod::item::{Format, vp9},
};

use self::{
    decode::{Pictures, Sound},
    ladder::Plan,
};
use super::{Args, Outbox, unusable};
use crate::output;

/// A unit of 1080p is 200 MB before it is encoded.
const MOST_WORKERS: usize = 8;
/// Where frames come rarely, a unit ends at the first one after this long.
const LONGEST_UNIT_TICKS: u64 = 5 * 90_000;

pub(super) fn encode(args: &Args, outbox: &Outbox) -> Result<()> {
    let source = probe::probe(&args.file).with_context(|| unusable(&args.file))?;
    let plan = &Plan::new(&source, args.ladder);
    let mut pictures = Pictures::start(&args.file, &source, plan)?;
    let mut sound =
        source.has_sound.then(|| Sound::start(&args.file, plan.sound_kbit)).transpose()?;
    let workers = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_WORKERS);
    let bar = output::bar("Encoding", source.duration_ms, "{percent}%, {eta} left");

    let (mut next, mut start_ticks, mut count) =
        (pictures.next()?.map(|(_, picture)| picture), 0, 0);
    std::thread::scope(|scope| -> Result<()> {
        let mut jobs = VecDeque::new();
        loop {
            let (mut frames, mut end_ticks) = (Vec::new(), start_ticks);
            while frames.len() < plan.unit_frames
                && end_ticks - start_ticks < LONGEST_UNIT_TICKS
                && let Some(picture) = next.take()
            {
                let following = pictures.next()?;
                let time =
                    following.as_ref().map_or(end_ticks + plan.frame_ticks, |(time, _)| *time);
                let ticks = time.saturating_sub(end_ticks).clamp(1, 3600 * 90_000);
                frames.push((ticks as u32, picture));
                (next, end_ticks) = (following.map(|(_, picture)| picture), end_ticks + ticks);
            }
            count += frames.len();
            if !frames.is_empty() {
                // The last unit takes the sound that outlasts the picture, and its last frame stays for that long.
                let until = next.as_ref().map(|_| end_ticks);
                let packets = sound.as_mut().map_or(Ok(Vec::new()), |sound| sound.until(until))?;
                let sound_end = (start_ticks.div_ceil(vp9::SOUND_TICKS) + packets.len() as u64)
                    * vp9::SOUND_TICKS;
                if let Some((ticks, _)) = frames
                    .last_mut()
                    .filter(|_| sound_end > end_ticks + plan.frame_ticks + 2 * vp9::SOUND_TICKS)
                {
                    *ticks += (sound_end - end_ticks) as u32;
                }
                jobs.push_back(scope.spawn(move || unit(plan, start_ticks, frames, packets)));
                start_ticks = end_ticks;
            }
            while (jobs.len() >= workers || next.is_none())
                && let Some(job) = jobs.pop_front()
            {
                let (ticks, parts) = job.join().map_err(|_| anyhow!("the encoder failed"))??;
                outbox.unit(ticks, parts)?;
                bar.inc(u64::from(ticks) / TICKS_PER_MS);
            }
            if next.is_none() {
                return Ok(());
            }
        }
    })?;
    ensure!(
        count > 1,
        "{}: it is no video, as it has fewer than two pictures",
        unusable(&args.file)
    );
    bar.finish_and_clear();
    pictures
        .damage()
        .into_iter()
        .for_each(|it| output::note(format_args!("warning: the file is damaged: {it}")));
    outbox.line(&Upload::End {
        format: Format::Vp9 { has_sound: source.has_sound },
        pictures: plan.pictures(),
    })
}

fn unit(
    plan: &Plan,
    start_ticks: u64,
    frames: Vec<(u32, Vec<u8>)>,
    sound: Vec<Bytes>,
) -> Result<(u32, Vec<Bytes>)> {
    let ticks: u32 = frames.iter().map(|(ticks, _)| ticks).sum();
    // The rate control is told the mean duration, which it copes with better than with each.
    // The last frame is left out of that, as it may stay for long.
    let others = &frames[..(frames.len() - 1).max(1)];
    let mean = others.iter().map(|(ticks, _)| ticks).sum::<u32>() / others.len() as u32;
    let mut encoder = libvpx::Encoder::new(plan, mean.clamp(375, 90_000))?;
    let encode = |(ticks, mut picture): (u32, Vec<u8>)| Ok((ticks, encoder.encode(&mut picture)?));
    let superframes: Vec<(u32, Bytes)> = frames.into_iter().map(encode).collect::<Result<_>>()?;
    let parts = vp9::split(start_ticks, &superframes, sound, plan.layers.len());
    Ok((ticks, parts.ok().context("libvpx left a layer out")?))
}
