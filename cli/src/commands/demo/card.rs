//! A test card with a clock, as H.264 in MPEG-TS.

use anyhow::Result;
use hindcast_proto::{
    basics::units,
    media::{Muxer, TICKS_PER_MS},
};
use jiff::tz::TimeZone;
use openh264::{
    OpenH264API,
    encoder::{Complexity, Encoder, EncoderConfig, FrameRate, IntraFramePeriod, RateControlMode},
    formats::YUVSlices,
};

/// Ten frames a second is enough for a clock, and lets minutes be encoded in seconds.
pub(super) const FRAME_MS: u64 = 100;
pub(super) const GOP_MS: u64 = 2000;
const WIDTH: usize = 640;
const HEIGHT: usize = 360;
const VIDEO_PID: u16 = 0x100;
const H264: u8 = 0x1b;
/// An access unit delimiter, which H.264 in MPEG-TS must have.
const DELIMITER: [u8; 6] = [0, 0, 0, 1, 9, 0xf0];

/// Y, Cb and Cr.
type Colour = [u8; 3];
const WHITE: Colour = [235, 128, 128];
const DARK: Colour = [24, 128, 128];
const DIM: Colour = [36, 128, 128];
const AMBER: Colour = [180, 44, 160];
/// The 75% colour bars.
const BARS: [Colour; 7] = [
    [180, 128, 128],
    [162, 44, 142],
    [131, 156, 44],
    [112, 72, 58],
    [84, 184, 198],
    [65, 100, 212],
    [35, 212, 114],
];

/// The strokes of a seven-segment digit: left, top, width and height, in units of a stroke.
const STROKES: [[usize; 4]; 7] = [
    [0, 0, 5, 1],
    [4, 0, 1, 5],
    [4, 4, 1, 5],
    [0, 8, 5, 1],
    [0, 4, 1, 5],
    [0, 0, 1, 5],
    [0, 4, 5, 1],
];
/// Which strokes each digit lights, the first stroke in the lowest bit.
const DIGITS: [u8; 10] = [0x3f, 0x06, 0x5b, 0x4f, 0x66, 0x6d, 0x7d, 0x07, 0x7f, 0x6f];
const STROKE: usize = 14;

pub(super) struct Card {
    planes: [Vec<u8>; 3],
    encoder: Encoder,
    muxer: Muxer,
    zone: TimeZone,
}

impl Card {
    pub(super) fn new() -> Result<Self> {
        let config = EncoderConfig::new()
            .rate_control_mode(RateControlMode::Off)
            .max_frame_rate(FrameRate::from_hz(1000.0 / FRAME_MS as f32))
            .intra_frame_period(IntraFramePeriod::from_num_frames((GOP_MS / FRAME_MS) as u32))
            .complexity(Complexity::Low)
            .skip_frames(false)
            .scene_change_detect(false)
            .adaptive_quantization(false)
            .background_detection(false);
        let mut card = Self {
            planes: [WIDTH * HEIGHT, WIDTH * HEIGHT / 4, WIDTH * HEIGHT / 4]
                .map(|size| vec![0; size]),
            encoder: Encoder::with_api_config(OpenH264API::from_source(), config)?,
            muxer: Muxer::new(&[(VIDEO_PID, H264)]),
            zone: TimeZone::system(),
        };
        card.fill([0, 0, WIDTH, HEIGHT], DARK);
        for (number, colour) in BARS.into_iter().enumerate() {
            let left = number * 92;
            card.fill([left, 0, 92.min(WIDTH - left), 112], colour);
        }
        Ok(card)
    }

    /// The packets of the frame that shows `time_ms`, at `media_ms` on the stream's clock.
    pub(super) fn frame(&mut self, time_ms: u64, media_ms: u64) -> Result<Vec<u8>> {
        self.draw(time_ms);
        let [y, u, v] = &self.planes;
        let picture = YUVSlices::new((y, u, v), (WIDTH, HEIGHT), (WIDTH, WIDTH / 2, WIDTH / 2));
        let mut frame = DELIMITER.to_vec();
        self.encoder.encode(&picture)?.write_vec(&mut frame);
        let mut packets = Vec::new();
        self.muxer.tables(&mut packets);
        self.muxer.frame(&mut packets, VIDEO_PID, media_ms * TICKS_PER_MS, &frame);
        Ok(packets)
    }

    fn draw(&mut self, time_ms: u64) {
        let time = self.zone.to_datetime(units::timestamp(time_ms));
        let (mut left, top) = (40, 150);
        for (place, number) in [time.hour(), time.minute(), time.second()].into_iter().enumerate() {
            if place > 0 {
                [2, 6]
                    .into_iter()
                    .for_each(|row| self.fill([left, top + row * STROKE, STROKE, STROKE], WHITE));
                left += 2 * STROKE + 2;
            }
            for digit in [number / 10, number % 10] {
                self.fill([left, top, 5 * STROKE, 9 * STROKE], DARK);
                for (_, [x, y, width, height]) in
                    (0..).zip(STROKES).filter(|(bit, _)| DIGITS[digit as usize] >> bit & 1 == 1)
                {
                    self.fill(
                        [left + x * STROKE, top + y * STROKE, width * STROKE, height * STROKE],
                        WHITE,
                    );
                }
                left += 6 * STROKE + 2;
            }
        }
        // A bar that crosses the card every ten seconds, so that a stall shows.
        self.fill([20, 312, 600, 16], DIM);
        self.fill([20, 312, (time_ms % 10_000 / FRAME_MS + 1) as usize * 6, 16], AMBER);
    }

    fn fill(&mut self, [left, top, width, height]: [usize; 4], colour: Colour) {
        for ((plane, value), scale) in self.planes.iter_mut().zip(colour).zip([1, 2, 2]) {
            for row in plane.chunks_mut(WIDTH / scale).skip(top / scale).take(height / scale) {
                row[left / scale..(left + width) / scale].fill(value);
            }
        }
    }
}
