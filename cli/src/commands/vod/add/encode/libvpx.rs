//! libvpx's VP9 encoder with spatial layers, which neither ffmpeg nor any safe wrapper offers.

#![allow(unsafe_code)]

use std::{
    ffi::{CStr, c_int},
    mem::MaybeUninit,
};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use vpx_sys::{vp8e_enc_control_id::*, *};

use super::ladder::Plan;

const SPEED: c_int = 7;
const QUANTIZERS: [c_int; 2] = [2, 56];

/// Encodes one unit. Its first frame is the only keyframe.
pub(super) struct Encoder<'a> {
    plan: &'a Plan,
    /// Boxed, as libvpx keeps pointers to them.
    context: Box<MaybeUninit<vpx_codec_ctx_t>>,
    _config: Box<vpx_codec_enc_cfg_t>,
    frame_ticks: u32,
    time: i64,
}

fn check(status: vpx_codec_err_t) -> Result<()> {
    if status == vpx_codec_err_t::VPX_CODEC_OK {
        return Ok(());
    }
    // SAFETY: libvpx has a static string for every status.
    bail!(
        "libvpx failed: {}",
        unsafe { CStr::from_ptr(vpx_codec_err_to_string(status)) }.to_string_lossy()
    )
}

fn config(plan: &Plan) -> Result<vpx_codec_enc_cfg_t> {
    let mut config = MaybeUninit::zeroed();
    // SAFETY: on success the call has filled in the whole struct.
    let mut config = unsafe {
        check(vpx_codec_enc_config_default(vpx_codec_vp9_cx(), config.as_mut_ptr(), 0))?;
        config.assume_init()
    };
    (config.g_w, config.g_h) = (plan.width.into(), plan.height.into());
    (config.g_timebase.num, config.g_timebase.den) = (1, 90_000);
    (config.g_threads, config.g_lag_in_frames, config.rc_dropframe_thresh) = (1, 0, 0);
    // Without this the whole stream looks fine, and every shorter prefix of its layers is corrupt.
    config.g_error_resilient = 1;
    // VBR overshoots several times over.
    config.rc_end_usage = vpx_rc_mode::VPX_CBR;
    (config.rc_buf_initial_sz, config.rc_buf_optimal_sz, config.rc_buf_sz) = (600, 600, 1000);
    [config.rc_min_quantizer, config.rc_max_quantizer] = QUANTIZERS.map(|it| it as u32);
    (config.kf_min_dist, config.kf_max_dist) = (100_000, 100_000);
    (config.ss_number_layers, config.ts_number_layers) = (plan.layers.len() as u32, 1);
    (config.ts_rate_decimator[0], config.rc_target_bitrate) = (1, 0);
    for (number, (_, kbit)) in plan.layers.iter().enumerate() {
        (config.ss_target_bitrate[number], config.layer_target_bitrate[number]) = (*kbit, *kbit);
        config.rc_target_bitrate += kbit;
    }
    Ok(config)
}

impl<'a> Encoder<'a> {
    pub(super) fn new(plan: &'a Plan, frame_ticks: u32) -> Result<Self> {
        let (config, mut context) = (Box::new(config(plan)?), Box::new(MaybeUninit::zeroed()));
        let version = VPX_ENCODER_ABI_VERSION as c_int;
        // SAFETY: both pointers are to boxes that live as long as the encoder.
        check(unsafe {
            vpx_codec_enc_init_ver(context.as_mut_ptr(), vpx_codec_vp9_cx(), &*config, 0, version)
        })?;
        let mut encoder = Self { plan, context, _config: config, frame_ticks, time: 0 };

        // SAFETY: the struct is integers alone.
        let mut layers: vpx_svc_extra_cfg_t = unsafe { std::mem::zeroed() };
        for (number, (divisor, _)) in plan.layers.iter().enumerate() {
            [layers.min_quantizers[number], layers.max_quantizers[number]] = QUANTIZERS;
            (layers.scaling_factor_num[number], layers.scaling_factor_den[number]) =
                (1, (*divisor).into());
            layers.speed_per_layer[number] = SPEED;
        }
        let context = encoder.context.as_mut_ptr();
        // SAFETY: the context is open, and each control gets the type that vp8cx.h names for it.
        unsafe {
            for (control, value) in [
                (VP9E_SET_SVC, 1),
                (VP8E_SET_CPUUSED, SPEED),
                (VP9E_SET_COLOR_SPACE, plan.colour_space),
            ] {
                check(vpx_codec_control_(context, control as c_int, value))?;
            }
            check(vpx_codec_control_(context, VP9E_SET_SVC_PARAMETERS as c_int, &raw mut layers))?;
        }
        Ok(encoder)
    }

    /// Turns a picture in I420 into a superframe.
    pub(super) fn encode(&mut self, picture: &mut [u8]) -> Result<Bytes> {
        ensure!(picture.len() == self.plan.picture_bytes(), "a picture has the wrong size");
        let (context, mut image, mut cursor) =
            (self.context.as_mut_ptr(), MaybeUninit::zeroed(), std::ptr::null());
        let (width, height, mut superframe) =
            (self.plan.width.into(), self.plan.height.into(), None);
        // SAFETY: the picture has the size that the image says, and outlives the calls. A packet
        // is valid until the next call, and is copied before that.
        unsafe {
            let image = vpx_img_wrap(
                image.as_mut_ptr(),
                vpx_img_fmt::VPX_IMG_FMT_I420,
                width,
                height,
                1,
                picture.as_mut_ptr(),
            );
            check(vpx_codec_encode(
                context,
                image,
                self.time,
                self.frame_ticks.into(),
                0,
                VPX_DL_REALTIME.into(),
            ))?;
            while let Some(packet) = vpx_codec_get_cx_data(context, &mut cursor).as_ref() {
                if packet.kind == vpx_codec_cx_pkt_kind::VPX_CODEC_CX_FRAME_PKT {
                    let frame = packet.data.frame;
                    superframe = Some(
                        std::slice::from_raw_parts(frame.buf.cast::<u8>(), frame.sz as _).to_vec(),
                    );
                }
            }
        }
        self.time += i64::from(self.frame_ticks);
        superframe.map(Bytes::from).context("libvpx dropped a frame")
    }
}

impl Drop for Encoder<'_> {
    fn drop(&mut self) {
        // SAFETY: the context was opened, and is not used again.
        unsafe { vpx_codec_destroy(self.context.as_mut_ptr()) };
    }
}
