//! Chooses the layers' sizes and bit rates.

use super::probe::Source;
use crate::commands::vod::add::Ladder;

const UNIT_SECONDS: f64 = 2.56;
/// The top layer's kbit/s for 640x480 at 25 frames a second. It grows with this power of the pixels.
const REFERENCE_KBIT: f64 = 2000.0;
const GROWTH: f64 = 0.7;
/// Each layer's divisor of the size, and its own part of the bit rate. Above 540 lines, half the
/// size would make the base layer too heavy for a slow link.
const HALVES: [(u16, f64); 4] = [(2, 0.14), (2, 0.16), (1, 0.25), (1, 0.45)];
const QUARTERS: [(u16, f64); 4] = [(4, 0.07), (2, 0.15), (1, 0.30), (1, 0.48)];

pub(super) struct Plan {
    pub width: u16,
    pub height: u16,
    /// The size of the picture within that, which the classic ladder frames in black.
    pub inner: (u16, u16),
    /// Each layer's divisor of the size, and its own kbit/s.
    pub layers: [(u16, u32); 4],
    pub sound_kbit: u32,
    pub unit_frames: usize,
    pub frame_ticks: u64,
    /// As libvpx numbers them.
    pub colour_space: i32,
}

impl Plan {
    pub(super) fn new(source: &Source, ladder: Ladder) -> Self {
        let fit = |scale: f64, step: f64| {
            let side = |side: f64| ((side * scale / step).round() * step).max(32.0) as u16;
            (side(source.width), side(source.height))
        };
        let frame_ticks = (90_000.0 / source.frame_rate).round() as u64;
        let colour_space = match source.colour_space.as_str() {
            _ if source.is_hdr => 2,
            "bt470bg" | "smpte170m" => 1,
            "bt709" => 2,
            "bt2020nc" => 5,
            _ => 0,
        };
        if ladder == Ladder::Classic {
            let inner = fit((640.0 / source.width).min(480.0 / source.height), 2.0);
            let layers =
                [(2, if source.has_sound { 384 } else { 512 }), (2, 512), (1, 512), (1, 1536)];
            return Self {
                width: 640,
                height: 480,
                inner,
                layers,
                sound_kbit: 128,
                unit_frames: 64,
                frame_ticks,
                colour_space,
            };
        }
        let (long, short) = (source.width.max(source.height), source.width.min(source.height));
        let scale = (1920.0 / long).min(1080.0 / short).min(1.0);
        let (steps, is_large) =
            if short * scale > 540.0 { (QUARTERS, true) } else { (HALVES, false) };
        // Every layer must have whole, even sides.
        let (width, height) = fit(scale, 2.0 * f64::from(steps[0].0));
        let pixels =
            f64::from(width) * f64::from(height) * source.frame_rate / (640.0 * 480.0 * 25.0);
        let top_kbit = (REFERENCE_KBIT * pixels.powf(GROWTH)).max(150.0);
        Self {
            width,
            height,
            inner: (width, height),
            layers: steps.map(|(divisor, part)| (divisor, (top_kbit * part) as u32)),
            sound_kbit: if is_large { 96 } else { 64 },
            unit_frames: (UNIT_SECONDS * source.frame_rate).round() as usize,
            frame_ticks,
            colour_space,
        }
    }

    pub(super) fn pictures(&self) -> Vec<(u16, u16)> {
        self.layers
            .iter()
            .map(|(divisor, _)| (self.width / divisor, self.height / divisor))
            .collect()
    }

    /// The size of a picture in I420.
    pub(super) fn picture_bytes(&self) -> usize {
        usize::from(self.width) * usize::from(self.height) * 3 / 2
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ladder_keeps_the_shape_stops_at_1080p_and_never_enlarges() {
        let plan = |width, height, ladder| {
            let source = Source {
                width,
                height,
                frame_rate: 50.0,
                duration_ms: 0,
                has_sound: true,
                is_hdr: false,
                colour_space: String::new(),
            };
            Plan::new(&source, ladder)
        };
        assert_eq!(
            plan(2160.0, 3840.0, Ladder::Auto).pictures(),
            [(270, 480), (540, 960), (1080, 1920), (1080, 1920)]
        );
        assert_eq!(
            plan(321.0, 181.0, Ladder::Auto).pictures(),
            [(160, 90), (160, 90), (320, 180), (320, 180)]
        );
        assert_eq!(plan(1280.0, 720.0, Ladder::Auto).unit_frames, 128);
        assert_eq!(plan(1280.0, 720.0, Ladder::Classic).inner, (640, 360));
    }
}
