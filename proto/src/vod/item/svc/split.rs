//! Sorts the NAL units of a stream into units and layers.

use std::collections::BTreeMap;

use bytes::Bytes;
use h264_reader::{
    Context,
    nal::{
        Nal as _, RefNal,
        pps::PicParameterSet,
        slice::{PicOrderCountLsb, SliceHeader},
        sps::{PicOrderCntType, SeqParameterSet},
        subset_sps::SubsetSps,
    },
    rbsp::{BitRead, BitReader, decode_nal},
};

use super::{Content, DELIMITER, Extra, H264, VIDEO_PID, annex_b, kind};
use crate::{
    basics::{
        codec,
        limits::{LAYERS, SEGMENT_BYTES},
    },
    media::Muxer,
    vod::item::Format,
};

/// A unit ends at the first IDR picture after this long.
const UNIT_TICKS: u64 = 180_000;
/// Frames are shown this many after they are decoded, which leaves room for any reordering.
const REORDER_FRAMES: u64 = 16;
const PARAMETER_SETS: usize = 1024;

/// Why a stream cannot be split.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SplitError(&'static str);

/// A picture of the base layer.
struct Picture {
    nals: Vec<u8>,
    /// Which IDR picture it follows, and its order count from there.
    order: (u32, i64),
}

/// Splits one stream, a NAL unit at a time.
pub struct Splitter {
    frame_ticks: Option<u64>,
    context: Context,
    parameter_sets: Vec<Bytes>,
    /// The latest parameter sets by their kind and id, and the pair that the base layer last had.
    latest: BTreeMap<(u8, u8), Bytes>,
    announced: Vec<u8>,
    /// Each enhancement layer's dependency and quality ids, and the size of every layer.
    ids: Vec<(u8, u8)>,
    sizes: Vec<(u16, u16)>,
    /// The SPS that each PPS names.
    sps_ids: BTreeMap<u32, u32>,
    muxer: Muxer,
    start_ticks: u64,
    pictures: Vec<Picture>,
    extras: Vec<Vec<Extra>>,
    /// The place of the next NAL unit, and the unit's size so far.
    place: (u32, u32),
    bytes: usize,
    /// What has come since the last slice, and so belongs to the next.
    pending: Vec<Bytes>,
}

/// A unit's duration, and its layers.
pub type Split = (u32, Vec<Bytes>);

/// The last unit, the item's format, and the size of each layer's pictures.
pub type Ending = (Split, Format, Vec<(u16, u16)>);

impl Splitter {
    /// With no frame duration, it is the stream's own, or that of 25 frames a second.
    pub fn new(frame_ticks: Option<u64>) -> Self {
        Self {
            frame_ticks,
            context: Context::new(),
            parameter_sets: Vec::new(),
            latest: BTreeMap::new(),
            announced: Vec::new(),
            ids: Vec::new(),
            sizes: Vec::new(),
            sps_ids: BTreeMap::new(),
            muxer: Muxer::new(&[(VIDEO_PID, H264)]),
            start_ticks: 0,
            pictures: Vec::new(),
            extras: Vec::new(),
            place: (0, 0),
            bytes: 0,
            pending: Vec::new(),
        }
    }

    /// Takes a NAL unit, and returns the unit that it ends, if any.
    pub fn push(&mut self, nal: &[u8]) -> Result<Option<Split>, SplitError> {
        self.bytes += nal.len() + 32;
        if self.bytes > SEGMENT_BYTES as usize / 2 {
            return Err(SplitError("its IDR pictures are too far apart"));
        }
        let nal = Bytes::copy_from_slice(nal);
        let (mut ended, layer) = (None, self.layer_of(&nal)?);
        match kind(&nal) {
            1 | 5 => ended = self.begin_slice(&nal)?,
            20 => {}
            _ => {
                self.learn(&nal)?;
                self.pending.push(nal);
                return Ok(None);
            }
        }
        self.place_pending();
        self.place(layer, nal);
        Ok(ended)
    }

    /// Ends the stream.
    pub fn finish(mut self) -> Result<Ending, SplitError> {
        self.place_pending();
        let last = self.end_unit().ok_or(SplitError("it has no base layer"))?;
        Ok((last, Format::Svc { parameter_sets: self.parameter_sets }, self.sizes))
    }

    fn learn(&mut self, nal: &Bytes) -> Result<(), SplitError> {
        let bits = || RefNal::new(nal, &[], true).rbsp_bits();
        match kind(nal) {
            7 => {
                let sps = SeqParameterSet::from_bits(bits())
                    .map_err(|_| SplitError("an SPS cannot be read"))?;
                self.latest.insert((7, sps.id().id()), nal.clone());
                self.context.put_seq_param_set(sps);
            }
            8 => {
                let mut ids = bits();
                self.sps_ids.extend(
                    ids.read_ue("pps").ok().filter(|id| *id < 256).zip(ids.read_ue("sps").ok()),
                );
                // One that only a subset SPS explains is of no use to the base layer.
                if let Ok(pps) = PicParameterSet::from_bits(&self.context, bits()) {
                    self.latest.insert((8, pps.pic_parameter_set_id.id()), nal.clone());
                    self.context.put_pic_param_set(pps);
                }
            }
            15 => SubsetSps::from_bits(bits())
                .into_iter()
                .for_each(|it| self.context.put_subset_seq_param_set(it)),
            _ => return Ok(()),
        }
        if !self.parameter_sets.contains(nal) {
            self.parameter_sets.push(nal.clone());
        }
        (self.parameter_sets.len() <= PARAMETER_SETS)
            .then_some(())
            .ok_or(SplitError("it has too many parameter sets"))
    }

    fn layer_of(&mut self, nal: &[u8]) -> Result<usize, SplitError> {
        let [_, _, ids, _, slice @ ..] = nal else { return Ok(0) };
        if kind(nal) != 20 {
            return Ok(0);
        }
        let ids = (ids >> 4 & 7, ids & 15);
        if let Some(known) = self.ids.iter().position(|known| *known == ids) {
            return Ok(known + 1);
        }
        if self.sizes.is_empty() || self.ids.last() > Some(&ids) || self.sizes.len() == LAYERS {
            return Err(SplitError(
                "it must start with an IDR picture of its base layer, and have up to 8 layers in order",
            ));
        }
        // A slice header names its PPS third.
        let head = [&[1], &slice[..slice.len().min(16)]].concat();
        let head = decode_nal(&head).unwrap_or_default();
        let mut bits = BitReader::new(&head[..]);
        let sps_id = (0..3)
            .map(|_| bits.read_ue("field").ok())
            .last()
            .flatten()
            .and_then(|pps| self.sps_ids.get(&pps));
        let sps = self.context.subset_sps().find(|it| Some(&it.sps.id().id().into()) == sps_id);
        self.sizes.push(sps.map_or((0, 0), |it| size(&it.sps)));
        self.ids.push(ids);
        Ok(self.ids.len())
    }

    /// Starts a picture if the slice is the first of one, and before that a unit if one is due.
    fn begin_slice(&mut self, nal: &[u8]) -> Result<Option<Split>, SplitError> {
        let (is_idr, unread) =
            (kind(nal) == 5, || SplitError("a slice of its base layer cannot be read"));
        let nal = RefNal::new(nal, &[], true);
        let header = nal.header().map_err(|_| unread())?;
        let (slice, sps, pps) =
            SliceHeader::from_bits(&self.context, &mut nal.rbsp_bits(), header, None)
                .map_err(|_| unread())?;
        if self.pictures.is_empty() && !(is_idr && slice.first_mb_in_slice == 0) {
            return Err(SplitError("it does not start with an IDR picture"));
        }
        let frame_ticks = sps
            .fps()
            .filter(|fps| (1.0..=240.0).contains(fps))
            .map_or(3600, |fps| (90_000.0 / fps) as u64);
        let frame_ticks = *self.frame_ticks.get_or_insert(frame_ticks);
        self.sizes.extend(self.sizes.is_empty().then(|| size(sps)));
        let sets = [(7, sps.id().id()), (8, pps.pic_parameter_set_id.id())];
        let sets: Vec<u8> =
            sets.iter().filter_map(|id| self.latest.get(id)).flat_map(|it| annex_b(it)).collect();

        let mut ended = None;
        if slice.first_mb_in_slice == 0 {
            let (period, last) = self.pictures.last().map_or((0, 0), |picture| picture.order);
            let order =
                if is_idr { (period + 1, 0) } else { (period, order_count(&slice, sps, last)) };
            if is_idr && self.pictures.len() as u64 * frame_ticks >= UNIT_TICKS {
                ended = self.end_unit();
            }
            self.pictures.push(Picture { nals: annex_b(&DELIMITER), order });
            self.announced.retain(|_| !is_idr);
        }
        if let Some(picture) = self.pictures.last_mut().filter(|_| sets != self.announced) {
            picture.nals.extend(&sets);
            self.announced = sets;
        }
        Ok(ended)
    }

    fn place_pending(&mut self) {
        for nal in std::mem::take(&mut self.pending) {
            // SEI messages from type 24 on are those of SVC.
            let is_plain_sei = kind(&nal) == 6 && nal.get(1).is_some_and(|message| *message < 24);
            self.place(usize::from(!is_plain_sei), nal);
        }
    }

    fn place(&mut self, layer: usize, nal: Bytes) {
        match (layer, self.pictures.last_mut()) {
            (0, Some(picture)) => {
                picture.nals.extend(annex_b(&nal));
                self.place.0 += 1;
            }
            _ => {
                let number = self.parameter_sets.iter().position(|set| *set == nal);
                let content =
                    number.map_or(Content::Nal(nal), |number| Content::ParameterSet(number as u32));
                self.extras.resize_with(self.extras.len().max(layer.max(1)), Vec::new);
                self.extras[layer.max(1) - 1].push(Extra { place: self.place, content });
            }
        }
        self.place.1 += 1;
    }

    fn end_unit(&mut self) -> Option<Split> {
        let (pictures, frame_ticks) = (std::mem::take(&mut self.pictures), self.frame_ticks?);
        let (mut shown, mut base): (Vec<_>, _) =
            (pictures.iter().map(|it| it.order).zip(0..).collect(), Vec::new());
        shown.sort_unstable();
        for (number, picture) in (0..).zip(&pictures) {
            let rank = shown.partition_point(|other| *other < (picture.order, number)) as u64;
            let delay = (rank + REORDER_FRAMES).saturating_sub(number) * frame_ticks;
            if number % 8 == 0 {
                self.muxer.tables(&mut base);
            }
            self.muxer.reordered_frame(
                &mut base,
                VIDEO_PID,
                self.start_ticks + number * frame_ticks,
                delay,
                &picture.nals,
            );
        }
        let ticks = pictures.len() as u64 * frame_ticks;
        (self.start_ticks, self.place, self.bytes) = (self.start_ticks + ticks, (0, 0), 0);
        let extras = std::mem::take(&mut self.extras);
        let parts = [base].into_iter().chain(extras.iter().map(codec::encode)).map(Bytes::from);
        Some((u32::try_from(ticks).ok().filter(|ticks| *ticks > 0)?, parts.collect()))
    }
}

fn size(sps: &SeqParameterSet) -> (u16, u16) {
    sps.pixel_dimensions().map_or((0, 0), |(width, height)| (width as u16, height as u16))
}

/// The count nearest to the last that has the slice's low bits. Other kinds are taken to be in order.
fn order_count(slice: &SliceHeader, sps: &SeqParameterSet, last: i64) -> i64 {
    use PicOrderCountLsb::{FieldsAbsolute, Frame};
    match (&slice.pic_order_cnt_lsb, &sps.pic_order_cnt) {
        (
            Some(Frame(low) | FieldsAbsolute { pic_order_cnt_lsb: low, .. }),
            PicOrderCntType::TypeZero { log2_max_pic_order_cnt_lsb_minus4: bits },
        ) => {
            let wrap = 16i64 << (*bits).min(12);
            last + (i64::from(*low) - last + wrap / 2).rem_euclid(wrap) - wrap / 2
        }
        _ => last + 2,
    }
}
