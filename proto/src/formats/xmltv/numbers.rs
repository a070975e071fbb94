//! What an `<episode-num>` says. One that could be read in two ways says nothing.

use crate::records::episodes::Episode;

/// `xmltv_ns` counts from 0, and outranks what is shown on the screen.
pub(super) fn number(episode: &mut Episode, text: &str, system: &str) {
    match system {
        "xmltv_ns" => {
            let count = |it: &str| {
                u32::try_from(it.split('/').next()?.trim().parse::<i64>().ok()?.checked_add(1)?)
                    .ok()
            };
            let mut parts = text.split('.').map(count);
            let [season, number, part] = [(); 3].map(|()| parts.next().flatten());
            (episode.season, episode.number) =
                (season.or(episode.season), number.or(episode.number));
            episode.part = part.filter(|it| *it > 1);
        }
        "dd_progid" => episode.code = text.into(),
        "original-air-date" => episode.marks.first_aired = text.into(),
        "" | "onscreen" | "sxxexx" | "common" => {
            let [season, number, part] = on_screen(&text.to_lowercase());
            (episode.season, episode.number) =
                (episode.season.or(season), episode.number.or(number));
            episode.part = episode.part.or(part.filter(|it| *it > 1));
        }
        _ => {}
    }
    // `S00E00` stands for an episode that is not known.
    if episode.number == Some(0) {
        episode.number = None;
        episode.season.take_if(|it| *it == 0);
    }
}

/// The season, the episode and the part in `S2 E5`, `T2/8 E5/10`, `2x05`, `Ep. 5` or `5`. A date has none.
fn on_screen(text: &str) -> [Option<u32>; 3] {
    let runs = Vec::from_iter(
        text.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit()),
    );
    // Each number with the first letter before it, but for the totals that follow a slash.
    let (mut numbers, mut totals) = (Vec::new(), 0);
    for (at, run) in runs.iter().enumerate().filter(|(_, it)| it[0].is_ascii_digit()) {
        let before = at.checked_sub(1).map_or(&[][..], |at| runs[at]);
        match before.trim_ascii() {
            b"/" | b"of" => totals += 1,
            word => numbers.push((
                word.iter().copied().find(u8::is_ascii_alphabetic),
                str::from_utf8(run)
                    .ok()
                    .and_then(|it| it.parse::<u32>().ok())
                    .filter(|it| *it < 100_000),
            )),
        }
    }
    // As in `S1E5b`.
    if let Some([letter @ b'a'..=b'z']) = runs.last().filter(|_| numbers.len() == 2) {
        numbers.push((Some(*letter), Some(u32::from(letter - b'a') + 1)));
    }
    match numbers[..] {
        _ if totals > numbers.len() => [None; 3],
        [(Some(b's' | b't'), season)] => [season, None, None],
        [(_, number)] => [None, number, None],
        [(None, season), (Some(b'x'), number)]
        | [(Some(b's' | b't'), season), (Some(_), number)] => [season, number, None],
        [(Some(b's' | b't'), season), (Some(_), number), (Some(_), part)] => [season, number, part],
        _ => [None; 3],
    }
}
