//! Segments and streams in every container that the node takes apart, and then merged and cut.

#![no_main]

use hindcast_proto::{
    formats::origin::Unpacker,
    media::{
        Cutter,
        remux::{
            Codec, DecodeTimes, Flv, Frame, Layout, Merged, Merger, Movie, Role, Secret, Tags,
            Writer, move_index,
        },
    },
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = (Layout::of(bytes), move_index(bytes), Movie::index(bytes, 0));
    let (mut flv, mut writer, mut times) =
        (Flv::default(), Writer::default(), DecodeTimes::default());
    for tag in Tags::default().push(bytes).unwrap_or_default() {
        flv.read(&tag, &mut writer);
        times.push(tag.time_ms.into(), ());
    }
    let mut merger =
        Merger::new([Role::Main, Role::Sound, Role::Subtitles].map(|role| (role, None)));
    merger.push(0, Merged::Bytes(writer.finish()));
    for (lane, secret) in [(0, None), (1, Some(&Secret { key: [1; 16], iv: [2; 16] }))] {
        let Ok(unpacked) = Unpacker::default().unpack(bytes.to_vec(), (0, 0), secret) else {
            continue;
        };
        assert!(unpacked.packets.len().is_multiple_of(188));
        merger.push(lane, Merged::Bytes(unpacked.packets));
        merger.push_cues(2, unpacked.cues);
    }
    // Subtitles need a picture to go with.
    writer.set_track(0, Codec::Ac3, None);
    (0..4).for_each(|second| writer.write(0, &Frame::sound(90_000 * second, &[1])));
    merger.push(0, Merged::Bytes(writer.finish()));
    merger.give_up(1);
    let mut cutter = Cutter::new(None);
    for merged in merger.take(0, 0) {
        if let Merged::Bytes(bytes) = merged {
            cutter.push(&bytes);
        }
    }
    cutter.flush();
});
