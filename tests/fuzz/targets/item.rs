//! Items: a publisher's files on the way in, and a stranger's manifest and layers on the way out.

#![no_main]

use hindcast_proto::{
    basics::codec,
    formats::rtp::Sender,
    media,
    vod::{
        catalogue::Facts,
        item::{self, Format, Layout, Manifest, Piece, Unit, svc, vp9},
    },
};

fn manifest(format: Format, layers: usize) -> Manifest {
    let unit = Unit { ticks: 1, discontinuity: false, parts: vec![vec![Piece::of(b"a")]] };
    Manifest::new(format, &vec![(640, 480); layers], vec![unit]).unwrap()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((mode, bytes)) = bytes.split_first() else { return };
    match mode % 5 {
        0 => {
            let mut splitter = svc::Splitter::new(None);
            let ended = svc::nal_units(bytes).try_for_each(|nal| splitter.push(nal).map(drop));
            if let Ok(((_, parts), format, _)) = ended.and_then(|()| splitter.finish()) {
                let _ = manifest(format, 1).merge(0, &parts);
            }
        }
        1 => {
            let parts = media::thin(bytes.to_vec().into());
            Facts::read(&manifest(Format::Temporal, 2), &parts);
            let merged = manifest(Format::Temporal, 2).merge(0, &parts).unwrap();
            assert!(bytes.starts_with(&merged) || bytes.chunks(188).any(|it| it[0] != 0x47));
        }
        2 => {
            if let Ok(parts) = vp9::split(0, &[(1, bytes.to_vec().into())], Vec::new(), 2) {
                let _ = manifest(Format::Vp9 { has_sound: false }, 2).merge(0, &parts);
            }
        }
        3 => {
            if let Ok((format, parts)) = codec::decode::<(Format, Vec<Vec<u8>>)>(bytes) {
                let parts: Vec<_> = parts.into_iter().take(4).map(Into::into).collect();
                parts.iter().for_each(|part| assert!(item::pieces(part).count() <= 1));
                let manifest = manifest(format, 4);
                let _ = (manifest.merge(0, &parts), manifest.merge_as_matroska(0, &parts));
                Facts::read(&manifest, &parts);
                let _ = Sender::new(manifest, 4, 0).unit(0, &parts);
            }
        }
        _ => {
            if let Ok((sizes, units)) = codec::decode::<(Vec<(u16, u16)>, Vec<Unit>)>(bytes)
                && let Ok(manifest) = Manifest::new(Format::Temporal, &sizes, units)
            {
                let layout = Layout::new(&manifest);
                assert!(!layout.cell(layout.units() - 1, 0).is_empty());
            }
        }
    }
});
