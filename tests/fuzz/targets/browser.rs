//! Recorded segments, as they are taken apart for browsers: tracks, captions, teletext and joins.

#![no_main]

use hindcast_proto::media::browser::{self, Contents, Job};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (contents, earlier) = (Contents::of(bytes), [bytes.to_vec().into()]);
    for text in &contents.texts {
        assert!(browser::web_vtt(&earlier, &contents, Some(text)).starts_with("WEBVTT"));
    }
    if let Some(job) =
        Job::picture(&earlier, bytes, &contents, contents.texts.first().map(|it| it.pid))
    {
        job.finish_picture(&job.input);
    }
    for sound in contents.sounds.iter().take(2) {
        browser::alone(bytes, sound.pid);
        Job::sound(&earlier, bytes, sound.pid).and_then(|job| job.finish_sound(bytes));
    }
    browser::as_mp4(bytes, contents.span.start);
    browser::silence(&contents.span);
});
