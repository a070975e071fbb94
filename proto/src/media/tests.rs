//! The cutter against generated streams. `tests/` has the cases that ffmpeg encodes and judges.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::{
    packet::{self, Packet, SIZE},
    *,
};
use crate::{
    basics::{clock::Uptime, limits::SEGMENT_BYTES},
    fixtures::seeded,
    recording::{
        stamp::{Arrival, Stamper},
        takeover,
    },
};

pub(super) const VIDEO: u16 = 0x100;
pub(super) const AUDIO: u16 = 0x101;
pub(super) const PMT: u16 = 0x1000;
pub(super) const FRAME: u64 = 3600;
pub(super) const PARAMETERS: &[u8] = &[0, 0, 0, 1, 0x67, 66, 0, 30, 0, 0, 1, 0x68, 0xce];
pub(super) const IDR: &[u8] = &[0, 0, 1, 0x65, 0x88];
pub(super) const PREDICTED: &[u8] = &[0, 0, 1, 0x41, 0x9a];

/// H.264 at 25 frames a second with no delimiters and no random-access flags, and audio whose
/// PES packets straddle the starts of video frames.
pub(super) struct Feed {
    muxer: Muxer,
    pub(super) bytes: Vec<u8>,
    late_audio: Vec<u8>,
    pub(super) time: u64,
}

impl Feed {
    pub(super) fn at(time: u64) -> Self {
        Self::with_tracks(time, &[(VIDEO, 0x1b), (AUDIO, 0x0f)])
    }

    pub(super) fn with_tracks(time: u64, tracks: &[(u16, u8)]) -> Self {
        let mut feed = Self { muxer: Muxer::new(tracks), bytes: vec![], late_audio: vec![], time };
        feed.muxer.tables(&mut feed.bytes);
        feed
    }

    pub(super) fn frame(&mut self, start: &[&[u8]]) {
        let filler = [(self.time / FRAME % 200) as u8 + 4; 500];
        if !start.is_empty() {
            self.muxer.frame(
                &mut self.bytes,
                VIDEO,
                self.time,
                &[&start.concat(), &filler[..]].concat(),
            );
        }
        self.bytes.append(&mut self.late_audio);
        self.muxer.frame(&mut self.late_audio, AUDIO, self.time, &filler[..300]);
        self.bytes.extend(self.late_audio.drain(..SIZE));
        self.time += FRAME;
    }

    pub(super) fn gops(mut self, lengths: &[u64]) -> Self {
        for length in lengths {
            self.muxer.tables(&mut self.bytes);
            self.frame(&[PARAMETERS, IDR]);
            (1..*length).for_each(|_| self.frame(&[PREDICTED]));
        }
        self
    }

    pub(super) fn end(self) -> Vec<u8> {
        [self.bytes, self.late_audio].concat()
    }
}

fn cut_reads<'a>(reads: impl IntoIterator<Item = &'a [u8]>) -> Vec<Segment> {
    let mut cutter = Cutter::new(None);
    cutter.set_target(14);
    let mut segments: Vec<_> = reads.into_iter().flat_map(|read| cutter.push(read)).collect();
    segments.extend(cutter.flush());
    segments
}

pub(super) fn cut(bytes: &[u8]) -> Vec<Segment> {
    cut_reads([bytes])
}

pub(super) fn joined(segments: &[Segment]) -> Vec<u8> {
    segments.iter().flat_map(|segment| segment.bytes.to_vec()).collect()
}

/// The packets of every PID but the tables'.
pub(super) fn tracks(bytes: &[u8]) -> BTreeMap<u16, Vec<u8>> {
    let mut tracks: BTreeMap<u16, Vec<u8>> = BTreeMap::new();
    for packet in packet::packets(bytes).filter(|packet| ![0, PMT].contains(&packet.pid())) {
        tracks.entry(packet.pid()).or_default().extend(packet.0);
    }
    tracks
}

pub(super) fn counters_hold(bytes: &[u8]) -> bool {
    let mut last = BTreeMap::new();
    packet::packets(bytes).all(|packet| {
        last.insert(packet.pid(), packet.counter())
            .is_none_or(|last| (last + 1) % 16 == packet.counter())
    })
}

/// Frames per segment, with `!` before a discontinuity and `~` before a dependent one.
pub(super) fn shape(segments: &[Segment]) -> String {
    let mark = |is: bool, mark| if is { mark } else { "" };
    let one = |it: &Segment| {
        format!("{}{}{}", mark(it.discontinuity, "!"), mark(!it.independent, "~"), it.ticks / FRAME)
    };
    segments.iter().map(one).collect::<Vec<_>>().join(" ")
}

fn problem(bytes: &[u8]) -> Option<Problem> {
    let mut cutter = Cutter::new(None);
    assert_eq!(cutter.push(bytes), []);
    cutter.health().problem
}

#[test]
fn segments_start_with_tables_hold_whole_frames_and_join_cleanly() {
    let feed = Feed::at(0).gops(&[50; 4]).end();
    let segments = cut(&feed);
    assert_eq!(shape(&segments), "!50 50 50 50");
    assert_eq!(tracks(&joined(&segments)), tracks(&feed));
    assert!(counters_hold(&joined(&segments)));
    for segment in &segments {
        let pids: Vec<_> = packet::packets(&segment.bytes).take(3).map(|it| it.pid()).collect();
        assert_eq!(pids, [0, PMT, VIDEO]);
        assert!(tracks(&segment.bytes).values().all(|track| track[1] & 0x40 != 0));
    }
}

#[test]
fn a_cutter_that_starts_later_makes_the_same_segments() {
    let feed = Feed::at(1234).gops(&[12; 40]).end();
    let (early, late) = (cut(&feed), cut(&feed[77_777..]));
    assert!(late.len() > 5 && early.ends_with(&late[1..]));
}

#[test]
fn the_clock_wrapping_is_no_discontinuity_and_a_restart_is_one() {
    let wrapping = Feed::at((1 << 33) - 75 * FRAME).gops(&[50; 3]).end();
    assert_eq!(shape(&cut(&wrapping)), "!50 50 50");
    let restarting = [Feed::at(0).gops(&[50, 49]).end(), Feed::at(0).gops(&[50]).end()].concat();
    let segments = cut(&restarting);
    assert_eq!(shape(&segments), "!50 49 !50");

    let mut splicer = Splicer::default();
    let spliced = segments.iter().flat_map(|it| splicer.pass(it.bytes.clone(), it.discontinuity));
    assert!(!counters_hold(&joined(&segments)) && counters_hold(&spliced.collect::<Vec<_>>()));
}

#[test]
fn long_gops_stay_whole_up_to_the_target_and_are_split_past_it() {
    assert_eq!(shape(&cut(&Feed::at(0).gops(&[300, 60, 500, 50]).end())), "!300 60 362 ~138 50");
}

#[test]
fn recovery_points_and_intra_pictures_start_segments_only_with_their_parameter_sets() {
    let long_sei = [&[0, 0, 1, 6, 5, 255, 45][..], &[9; 300], &[6, 1, 0xc4, 0x80]].concat();
    let intra: &[u8] = &[0, 0, 1, 0x41, 0x88];
    let starts: [(&[&[u8]], bool); 4] = [
        (&[PARAMETERS, &long_sei, PREDICTED], true),
        (&[PARAMETERS, intra], true),
        (&[PARAMETERS, PREDICTED], false),
        (&[intra], false),
    ];
    for (start, cuts) in starts {
        let mut feed = Feed::at(0).gops(&[50]);
        feed.frame(start);
        assert_eq!(shape(&cut(&feed.end())), if cuts { "!50 1" } else { "!51" });
    }
}

#[test]
fn a_stall_anywhere_loses_nothing() {
    let feed = Feed::at(0).gops(&[50; 2]).end();
    for at in (10_000..feed.len() - 2000).step_by(1013) {
        let mut cutter = Cutter::new(None);
        let parts =
            [cutter.push(&feed[..at]), cutter.flush(), cutter.push(&feed[at..]), cutter.flush()];
        let segments = parts.concat();
        assert_eq!(tracks(&joined(&segments)), tracks(&feed), "stall at {at}");
        assert_eq!(segments.iter().map(|it| it.ticks).sum::<u64>(), 100 * FRAME);
        assert!(segments[1..].iter().all(|segment| !segment.discontinuity));
    }
}

#[test]
fn a_standby_adds_exactly_the_rest_wherever_the_leader_stopped() {
    use crate::{
        fixtures::sign,
        recording::{
            stamp::{Arrival, Stamper},
            takeover::{self, Join},
        },
        records::timeline::Timeline,
    };
    let feed = Feed::at(0).gops(&[50; 4]).end();
    for at in (SIZE * 495..SIZE * 765).step_by(SIZE) {
        let (led, mut kept) = (cut(&feed[..at]), cut(&feed));
        let (mut timeline, mut stamper) = (Timeline::default(), Stamper::first(1, 0, None));
        led.iter().for_each(|it| drop(timeline.insert(sign(stamper.stamp(it, Arrival::Stored)))));
        if let Some((place, parts)) = takeover::align(&timeline, &kept.iter().collect::<Vec<_>>()) {
            kept.splice(place, parts);
        }
        let Join::Continue { last, from } =
            takeover::join(&timeline, &kept.iter().collect::<Vec<_>>())
        else {
            panic!("no join at {at}");
        };
        assert_eq!(last, **timeline.newest().unwrap(), "nothing is replaced at {at}");
        let all = [&led, &kept[from..]].concat();
        assert!(tracks(&joined(&all)) == tracks(&feed) && counters_hold(&joined(&all)), "at {at}");
        assert_eq!(all.iter().map(|it| it.ticks).sum::<u64>(), 200 * FRAME);
    }
}

/// The pictures of some segments, as packets.
fn pictures(segments: &[Segment]) -> Vec<u8> {
    tracks(&joined(segments)).remove(&VIDEO).unwrap_or_default()
}

#[test]
fn no_frame_is_doubled_or_lost_where_either_source_began_in_mid_segment() {
    let feed = Feed::at(0).gops(&[25; 6]).end();
    let (whole, late) = (cut(&feed), SIZE * 280);
    assert_eq!(cut(&feed[late..])[0].ticks, 25 * FRAME, "the late one gets half a segment");
    let stops = (SIZE * 400..SIZE * 500).step_by(SIZE * 7).map(Some).chain([None]);
    for (stop, (led_from, kept_from)) in stops.flat_map(|it| [(it, (0, late)), (it, (late, 0))]) {
        let mut led = cut(&feed[led_from..stop.unwrap_or(feed.len())]);
        led.truncate(if led_from == 0 { 2 } else { 1 });
        let kept = cut(&feed[kept_from..]);
        let (place, parts) = takeover::graft(led.last().unwrap(), &kept).unwrap();
        let all = [&led, &parts[1..], &kept[place.end..]].concat();
        assert!(pictures(&all) == pictures(&cut(&feed[led_from..])), "{stop:?} {led_from}");
    }
    assert_eq!(takeover::graft(&whole[0], &whole[1..]), None);
}

#[test]
fn a_segment_keeps_only_the_frames_that_its_neighbours_lack() {
    let feed = Feed::at(0).gops(&[25; 6]).end();
    let (whole, half) = (cut(&feed), cut(&feed[SIZE * 280..]).remove(0));
    let Left::Part(head) = between(&whole[1], Some(&whole[0].bytes), Some(&half.bytes)) else {
        panic!("its first half is left");
    };
    assert!(head.independent && head.ticks == 25 * FRAME);
    assert!(pictures(&[head, half.clone()]) == pictures(&whole[1..2]));
    assert_eq!(between(&half, Some(&whole[1].bytes), None), Left::Nothing);
    assert_eq!(between(&half, None, Some(&whole[1].bytes)), Left::Nothing);
    assert_eq!(between(&whole[1], Some(&whole[0].bytes), Some(&whole[2].bytes)), Left::All);
    assert_eq!(between(&whole[1], Some(b"no video"), Some(&[0x47; SIZE])), Left::All);
}

#[test]
fn a_segment_fills_only_a_hole_that_its_frames_belong_in() {
    let all = cut(&Feed::at(0).gops(&[25; 10]).end());
    let fits = |[own, earlier, later]: [usize; 3]| {
        fills(&all[own].bytes, &all[earlier].bytes, &all[later].bytes)
    };
    assert!(fits([1, 0, 2]) && fits([2, 0, 4]));
    assert_eq!([[0, 0, 2], [2, 0, 2], [3, 0, 2], [3, 1, 2], [1, 2, 0]].map(fits), [false; 5]);
    assert!(!fills(b"no video", &all[0].bytes, &all[2].bytes));
}

#[test]
fn seconds_that_a_new_connection_repeats_are_left_out_unless_it_starts_over() {
    let feed = Feed::at(0).gops(&[50; 4]).end();
    let reconnected = |stop: usize, resume: usize| {
        let mut cutter = Cutter::new(None);
        let first = cutter.push(&feed[..stop]);
        cutter.reconnect();
        let segments = [first, cutter.push(&feed[resume..]), cutter.flush()].concat();
        assert_eq!(cutter.health().continuity_errors, 0);
        segments
    };
    for (stop, resume) in
        [(SIZE * 600 + 9, 20_001), (SIZE * 601, SIZE * 590), (SIZE * 602, SIZE * 602)]
    {
        assert!(reconnected(stop, resume) == cut(&feed), "{stop} {resume}");
    }
    assert_eq!(shape(&reconnected(feed.len(), 0)), "!50 50 50 50 !50 50 50 50");
}

#[test]
fn after_an_outage_recording_resumes_at_a_random_access_point() {
    let (feed, mut cutter) = (Feed::at(0).gops(&[50; 4]).end(), Cutter::new(None));
    let (stop, resume) = (SIZE * 160, SIZE * 611);
    let parts =
        [cutter.push(&feed[..stop]), cutter.flush(), cutter.push(&feed[resume..]), cutter.flush()];
    assert_eq!(shape(&parts.concat()), "!32 !50");
    assert!(cutter.health().continuity_errors > 0);
}

#[test]
fn a_track_added_in_mid_gop_loses_nothing_and_is_announced_at_the_next_keyframe() {
    let mut feed = Feed::at(0).gops(&[20]);
    // Forty more tracks also make the PMT span packets.
    let all =
        [vec![(VIDEO, 0x1b), (AUDIO, 0x0f)], (0x200..0x228).map(|pid| (pid, 6)).collect()].concat();
    let mut wider = Muxer::new(&all);
    wider.tables(&mut feed.bytes);
    feed.frame(&[PREDICTED]);
    wider.frame(&mut feed.bytes, 0x227, feed.time, b"subtitle");
    feed.frame(&[PARAMETERS, IDR]);
    let feed = feed.end();
    let segments = cut(&feed);
    assert_eq!(shape(&segments), "!20 ~1 !1");
    assert_eq!(tracks(&joined(&segments)), tracks(&feed));
    assert_eq!(cut(&segments[2].bytes)[0].bytes, segments[2].bytes);
}

#[test]
fn sound_that_outlives_the_picture_is_still_cut() {
    let mut feed = Feed::at(0).gops(&[50]);
    (0..500).for_each(|_| feed.frame(&[]));
    let feed = feed.end();
    let segments = cut(&feed);
    assert!(segments.len() >= 4 && segments.iter().all(|it| it.duration_ms() < 6000));
    assert_eq!(tracks(&joined(&segments)), tracks(&feed));
}

#[test]
fn framing_padding_and_garbage_change_nothing() {
    let feed = Feed::at(0).gops(&[50; 2]).end();
    let null = [&[0x47, 0x1f, 0xff, 0x10][..], &[0xff; 184]].concat();
    let framed = |before: &[u8], after: &[u8]| -> Vec<u8> {
        feed.chunks(SIZE).flat_map(|packet| [before, packet, after].concat()).collect()
    };
    let garbled = [&[0x47; 3][..], &feed[..SIZE * 99], &[1; 777], &feed[SIZE * 99..]].concat();
    for variant in
        [framed(&[0x47, 0, 0, 0x10], &[]), framed(&[], &[0; 16]), framed(&null, &[]), garbled]
    {
        assert_eq!(cut(&variant), cut(&feed));
    }
}

#[test]
fn a_keyframe_before_the_first_tables_is_kept() {
    let feed = Feed::at(0).gops(&[50; 2]).end();
    assert_eq!(cut(&feed[4 * SIZE..]), cut(&feed));
}

#[test]
fn feeds_that_cannot_be_cut_say_why() {
    assert_eq!(problem(&b"<html>".repeat(2000)), Some(Problem::NotTs));
    let mut keyless = Feed::at(0);
    (0..100).for_each(|_| keyless.frame(&[PREDICTED]));
    let keyless = keyless.end();
    assert_eq!(problem(&keyless), Some(Problem::NoCutPoint));
    assert_eq!(problem(&keyless[2 * SIZE..]), Some(Problem::NoTables));
    let mut scrambled = Feed::at(0).gops(&[50; 2]).end();
    scrambled.chunks_mut(SIZE).filter(|it| it[1] & 0x1f == 1).for_each(|packet| packet[3] |= 0x80);
    assert_eq!(problem(&scrambled), Some(Problem::Scrambled));
}

#[test]
fn an_endless_frame_makes_bounded_segments() {
    let mut cutter = Cutter::new(None);
    cutter.push(&Feed::at(0).gops(&[5]).end());
    let endless: Vec<u8> = (0..16 * 512)
        .flat_map(|n| [&[0x47, 1, 0, 0x10 | n as u8 & 15][..], &[7; 184]].concat())
        .collect();
    let segments: Vec<_> = (0..50).flat_map(|_| cutter.push(&endless)).collect();
    assert!(matches!(&segments[..], [one] if one.bytes.len() <= SEGMENT_BYTES as usize));
}

#[test]
fn playout_hides_jumps_and_pauses_in_mid_gop_and_across_the_wrap() {
    let segments = cut(&Feed::at((1 << 33) - 60 * FRAME).gops(&[50; 4]).end());
    let (mut playout, mut out, mut ticks) = (Playout::default(), Vec::new(), 0);
    for (number, frames, is_jump) in [(0, 50, true), (1, 17, false), (0, 3, true), (3, 50, true)] {
        if is_jump {
            playout.jump();
        }
        for beat in playout.beats(&segments[number].bytes).iter().take(frames) {
            let played = playout.play(beat);
            ticks += played.after_ticks;
            out.extend(played.packets);
            out.extend(playout.tables());
        }
    }
    assert!(counters_hold(&out));
    assert_eq!(ticks, (120 - 3) * FRAME, "only the first frame after a jump is not waited for");
    let steps = |time: &dyn Fn(Packet<'_>) -> Option<u64>| -> Vec<i64> {
        let times: Vec<u64> = packet::packets(&out).filter_map(time).collect();
        times.windows(2).map(|pair| packet::ticks_between(pair[0], pair[1])).collect()
    };
    assert_eq!(steps(&|packet| packet.pcr()), [FRAME as i64; 119]);
    for pid in [VIDEO, AUDIO] {
        let time = |it: Packet<'_>| it.pes().filter(|_| it.pid() == pid)?.decode_time();
        assert_eq!(steps(&time), [FRAME as i64; 119]);
    }
    assert_eq!(tracks(&out)[&AUDIO].len(), 120 * 2 * SIZE, "every unit of sound is whole");
}

fn unwrapped(datagrams: impl IntoIterator<Item = Vec<u8>>) -> (Vec<u8>, u64) {
    let (mut unwrapper, mut out) = (Unwrapper::default(), Vec::new());
    datagrams.into_iter().for_each(|datagram| unwrapper.push(&datagram, Uptime(0), &mut out));
    unwrapper.expire(Uptime(1000), &mut out);
    (out, unwrapper.lost())
}

fn rtp(feed: &[u8], size: usize) -> Vec<Vec<u8>> {
    let header = |n: usize| {
        [&[0x80, 33][..], &(n as u16).wrapping_sub(20).to_be_bytes(), &[0; 4], &[7; 4]].concat()
    };
    feed.chunks(size).enumerate().map(|(n, chunk)| [&header(n), chunk].concat()).collect()
}

#[test]
fn every_wrapping_is_recognised_at_every_size() {
    let feed = Feed::at(0).gops(&[50; 2]).end();
    for size in [1316, 188, 1000, 1324, 1328] {
        let stamped = |chunk: &[u8]| [&1_800_000_000_000u64.to_be_bytes(), chunk].concat();
        assert!(unwrapped(feed.chunks(size).map(Vec::from)).0 == feed, "bare {size}");
        assert!(unwrapped(feed.chunks(size).map(stamped)).0 == feed, "stamped {size}");
        assert!(unwrapped(rtp(&feed, size)).0 == feed, "RTP {size}");
    }
}

#[test]
fn rtp_is_put_in_order_with_duplicates_dropped_and_losses_counted() {
    let feed = Feed::at(0).gops(&[50; 2]).end();
    let mut datagrams = rtp(&feed, 1316);
    for (a, b) in [(0, 1), (19, 20), (30, 37)] {
        datagrams.swap(a, b);
    }
    datagrams.insert(25, datagrams[10].clone());
    assert!(unwrapped(datagrams.clone()) == (feed.clone(), 0));
    datagrams.remove(5);
    assert!(unwrapped(datagrams) == ([&feed[..5 * 1316], &feed[6 * 1316..]].concat(), 1));
}

proptest! {
    #![proptest_config(seeded(48))]

    /// Damage included, which also shows that no input makes the cutter panic.
    #[test]
    fn segments_do_not_depend_on_how_the_bytes_are_split(
        sizes in prop::collection::vec(1..3000usize, 1..40),
        damage in prop::collection::vec((0..130_000usize, any::<u8>(), 0..300usize), 0..30),
    ) {
        let mut feed = Feed::at(0).gops(&[30, 50, 7, 70]).end();
        for (at, byte, lost) in damage {
            feed[at] = byte;
            feed.drain(at + 1..at + 1 + lost * usize::from(byte < 64));
        }
        let mut rest = &feed[..];
        let reads = sizes.iter().cycle().map_while(|size| rest.split_off(..rest.len().min(*size)).filter(|read| !read.is_empty()));
        prop_assert!(cut_reads(reads) == cut(&feed));
    }
}

#[test]
fn fragments_stand_in_for_their_segment_and_rebuild_it() {
    let (feed, mut cutter) = (Feed::at(0).gops(&[50, 50, 120, 25, 50]).end(), Cutter::new(None));
    assert_eq!(cutter.fragments(), []);
    let segments = [cutter.push(&feed), cutter.flush()].concat();
    assert_eq!(shape(&segments), shape(&cut(&feed)));
    let (fragments, mut stamper) = (cutter.fragments(), Stamper::first(1, 0, None));
    let (mut stream, mut counts) = (Vec::new(), Vec::new());
    for (number, segment) in (0..).zip(&segments) {
        let own = fragments.iter().filter(|it| it.segment == number);
        let mut sent: Vec<Bytes> = own.map(|it| it.bytes.clone()).collect();
        counts.push(sent.len());
        assert!(sent.is_empty() || rest(&sent, &segments[0].bytes).is_none());
        sent.push(rest(&sent, &segment.bytes).unwrap());
        let header = stamper.stamp(segment, Arrival::Stored);
        assert_eq!(rebuild(&sent, &header).as_ref(), Some(&segment.bytes));
        assert_eq!(rebuild(&sent[1..], &header), None);
        stream.extend(sent.concat());
    }
    assert_eq!(counts, [0, 9, 23, 4, 9]);
    assert!(tracks(&stream) == tracks(&joined(&segments)) && counters_hold(&stream));
}
