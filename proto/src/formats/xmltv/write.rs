//! Writes guides as XMLTV.

use std::fmt::Write;

use quick_xml::escape::escape;

use crate::{
    basics::{id::ChannelId, text::one_line, units},
    records::{
        episodes::{Episode, Episodes, Marks},
        guide::{Programme, TITLE_CHARS},
    },
};

/// A channel in listings.
#[derive(Default)]
pub struct Listed<'a> {
    /// No other channel of the document has it.
    pub id: String,
    /// Clients match their channels by any of these.
    pub names: Vec<String>,
    /// A URL, or nothing.
    pub logo: &'a str,
    /// In order.
    pub programmes: &'a [Programme],
    /// Those that go with the programmes.
    pub episodes: Option<&'a Episodes>,
}

/// One document for channels, each given as its id, its name and its programmes.
pub fn write_xmltv(channels: &[(ChannelId, &str, &[Programme])]) -> String {
    let listed = channels.iter().map(|(id, name, programmes)| Listed {
        id: id.to_string(),
        names: vec![(*name).into()],
        programmes,
        ..Listed::default()
    });
    write_listings(&listed.collect::<Vec<_>>())
}

fn element(name: &str, attributes: &str, text: &str) -> String {
    if text.is_empty() {
        String::new()
    } else {
        format!("<{name}{attributes}>{}</{name}>", escape(text))
    }
}

fn icon(url: &str) -> String {
    if url.is_empty() { String::new() } else { format!("<icon src=\"{}\"/>", escape(url)) }
}

fn marks(it: &Marks) -> String {
    let attribute = |name: &str, value: &str| match value {
        "" => String::new(),
        _ => format!(" {name}=\"{}\"", escape(value)),
    };
    let shown = it
        .shown_before
        .iter()
        .map(|start| format!("<previously-shown{}/>", attribute("start", start)));
    let flags = [(it.is_premiere, "<premiere/>"), (it.is_new, "<new/>")];
    let flags = flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, it)| it.into());
    let ratings = it.ratings.iter().map(|[system, value]| ("rating", &**system, value));
    let ratings =
        ratings.chain([("star-rating", "", &it.stars)]).filter(|(.., value)| !value.is_empty());
    let ratings = ratings.map(|(name, system, value)| {
        format!("<{name}{}>{}</{name}>", attribute("system", system), element("value", "", value))
    });
    shown.chain(flags).chain(ratings).collect()
}

/// The elements stand in the order of XMLTV's DTD.
pub fn write_listings(channels: &[Listed<'_>]) -> String {
    let mut xml = String::from(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<tv generator-info-name=\"Hindcast\">\n",
    );
    for Listed { id, names, logo, .. } in channels {
        let names: String = names
            .iter()
            .map(|it| element("display-name", "", &one_line(it, TITLE_CHARS)))
            .collect();
        let _ = writeln!(xml, "<channel id=\"{}\">{names}{}</channel>", escape(id), icon(logo));
    }
    let (time, none) =
        (|time_ms| units::timestamp(time_ms).strftime("%Y%m%d%H%M%S +0000"), Episode::default());
    for channel in channels {
        for it in channel.programmes {
            let (start, stop, id) = (time(it.start_ms), time(it.end_ms), escape(&channel.id));
            let _ = write!(
                xml,
                "<programme start=\"{start}\" stop=\"{stop}\" channel=\"{id}\"><title>{}</title>",
                escape(&it.title)
            );
            let episode = channel.episodes.and_then(|all| all.of(it)).unwrap_or(&none);
            xml += &element("sub-title", "", &episode.title);
            xml += &element("desc", "", &it.description);
            xml.extend(episode.marks.year.map(|it| element("date", "", &format!("{it:04}"))));
            xml.extend(episode.categories.iter().map(|it| element("category", "", it)));
            xml += &icon(&episode.picture);
            let from_0 = [episode.season, episode.number, episode.part]
                .map(|it| {
                    it.and_then(|it| it.checked_sub(1)).map(|it| it.to_string()).unwrap_or_default()
                })
                .join(".");
            let from_0 = if from_0 == ".." { "" } else { &from_0 };
            for (system, text) in [
                ("xmltv_ns", from_0),
                ("onscreen", &episode.numbers()),
                ("dd_progid", episode.programme_code().unwrap_or_default()),
                ("original-air-date", &episode.marks.first_aired),
            ] {
                xml.extend(
                    (!text.is_empty())
                        .then(|| element("episode-num", &format!(" system=\"{system}\""), text)),
                );
            }
            xml += &marks(&episode.marks);
            xml += "</programme>\n";
        }
    }
    xml + "</tv>\n"
}
