//! Where Jellyfin, Plex and Kodi look for a recording, and the NFO files that describe it.

use std::path::PathBuf;

use jiff::ZonedDateTime;

use crate::{
    basics::{
        id::ChannelId,
        text::{fold, one_line},
        xml::Element,
    },
    vod::catalogue::Metadata,
};

/// Of a series' name, and of a title. With both, a file's name stays within 255 bytes.
const NAME_BYTES: usize = 90;
const FILM: [&str; 3] = ["film", "movie", "cine"];

/// One recording in a media server's folder.
pub struct Filing {
    /// Within that folder, and with no extension.
    pub stem: PathBuf,
    pub nfo: String,
    /// The NFO file of its series.
    pub show: Option<(PathBuf, String)>,
}

/// One part of a path, which any file system takes and none hides.
fn plain(text: &str) -> String {
    let text = one_line(&text.replace(|it| "/\\:*?\"<>|".contains(it), " "), NAME_BYTES);
    let name = text[..text.floor_char_boundary(NAME_BYTES)].trim_matches(['.', ' ']);
    if name.is_empty() { "Untitled".into() } else { name.into() }
}

/// The season, the number and the title in what [`Episode::label`](crate::records::episodes::Episode::label) gives.
fn split(label: &str) -> (Option<u32>, Option<u32>, &str) {
    let (first, rest) = label.split_once(' ').unwrap_or((label, ""));
    let numbers = || {
        let (season, number) = first.split_at(first.find('E').unwrap_or(first.len()));
        let read = |text: &str, letter| match text {
            "" => Some(None),
            _ => text.strip_prefix(letter).filter(|it| it.len() >= 2)?.parse().ok().map(Some),
        };
        Some((read(season, 'S')?, read(number, 'E')?, rest))
    };
    numbers().unwrap_or((None, None, label))
}

/// `year` is that of a film. An episode with no number is known by its day, in a season of its year.
pub fn file(
    id: &ChannelId,
    metadata: &Metadata,
    aired: &ZonedDateTime,
    year: Option<u16>,
) -> Filing {
    let Metadata { title, series, episode, synopsis, genre, originator, .. } = metadata;
    let common = |root: &str, title: &str| {
        let own = Element::leaf("uniqueid", id).map(|it| it.set("type", "hindcast"));
        let leaves =
            [("title", title), ("plot", synopsis), ("genre", genre), ("studio", originator)];
        Element::new(root)
            .with(leaves.iter().filter_map(|(name, it)| Element::leaf(name, it)).chain(own))
    };
    if series.is_empty() || FILM.iter().any(|it| fold(genre).contains(it)) {
        let title = if series.is_empty() { title } else { series };
        let name = plain(title) + &year.map(|it| format!(" ({it})")).unwrap_or_default();
        let nfo = common("movie", title).with(year.and_then(|it| Element::number("year", it)));
        return Filing {
            stem: ["Movies", &name, &name].iter().collect(),
            nfo: nfo.document(),
            show: None,
        };
    }
    let (folder, (season, number, own_title)) =
        (PathBuf::from("Shows").join(plain(series)), split(episode));
    let day = aired.strftime("%Y-%m-%d").to_string();
    let (season, number, mark) = match (season.unwrap_or(1), number) {
        (season, Some(number)) => (season, number, format!("S{season:02}E{number:02}")),
        _ => {
            let number = aired.strftime("%m%d%H%M").to_string().parse().unwrap_or(0);
            (
                aired.year().unsigned_abs().into(),
                number,
                format!("{day} {}", aired.strftime("%H.%M")),
            )
        }
    };
    let ending =
        if own_title.is_empty() { String::new() } else { format!(" - {}", plain(own_title)) };
    let more = [
        Element::leaf("showtitle", series),
        Element::leaf("season", season),
        Element::leaf("episode", number),
        Element::leaf("aired", &day),
    ];
    let nfo = common("episodedetails", if own_title.is_empty() { &mark } else { own_title });
    let show = Element::new("tvshow").with(Element::leaf("title", series));
    Filing {
        stem: folder.join(format!("Season {season:02}/{} - {mark}{ending}", plain(series))),
        nfo: nfo.with(more.into_iter().flatten()).document(),
        show: Some((folder.join("tvshow.nfo"), show.document())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filing(series: &str, episode: &str, genre: &str) -> Filing {
        let (series, episode, genre) = (series.into(), episode.into(), genre.into());
        let metadata =
            Metadata { title: "One off".into(), series, episode, genre, ..Metadata::default() };
        file(&ChannelId([1; 32]), &metadata, &"2027-01-02T20:15[UTC]".parse().unwrap(), Some(1999))
    }

    #[test]
    fn episodes_and_films_get_the_names_that_media_servers_read() {
        for (series, episode, genre, stem) in [
            ("Quiz", "S02E05 Final", "", "Shows/Quiz/Season 02/Quiz - S02E05 - Final"),
            ("Quiz", "E12", "", "Shows/Quiz/Season 01/Quiz - S01E12"),
            ("Quiz", "Eggs", "", "Shows/Quiz/Season 2027/Quiz - 2027-01-02 20.15 - Eggs"),
            ("Heat", "Part one", "Spielfilm", "Movies/Heat (1999)/Heat (1999)"),
            ("", "", "", "Movies/One off (1999)/One off (1999)"),
        ] {
            assert_eq!(filing(series, episode, genre).stem, PathBuf::from(stem));
        }
    }

    #[test]
    fn a_title_stays_text_in_a_path_and_in_xml() {
        let it = filing("../../<x>", &format!("S01E01 /a&{}", "ä".repeat(200)), "");
        let parts = Vec::from_iter(it.stem.iter().map(|it| it.to_str().unwrap()));
        assert!(parts.len() == 4 && parts[1] == "x" && parts[3].len() < 240, "{parts:?}");
        assert!(it.nfo.contains("<showtitle>../../&lt;x&gt;</showtitle>"), "{}", it.nfo);
        assert!(filing("..", "", "").stem.starts_with("Shows/Untitled"));
    }
}
