//! Writes guides as XMLTV.

use std::fmt::Write;

use quick_xml::escape::escape;

use crate::{
    basics::{id::ChannelId, limits::NAME_CHARS, text::one_line, units},
    records::guide::Programme,
};

/// One document for channels, each given as its id, its name and its programmes.
pub fn write_xmltv(channels: &[(ChannelId, &str, &[Programme])]) -> String {
    let mut xml = String::from(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<tv generator-info-name=\"Hindcast\">\n",
    );
    for (id, name, _) in channels {
        let name = escape(one_line(name, NAME_CHARS));
        let _ = writeln!(xml, "<channel id=\"{id}\"><display-name>{name}</display-name></channel>");
    }
    let time = |time_ms| units::timestamp(time_ms).strftime("%Y%m%d%H%M%S +0000");
    for (id, _, programmes) in channels {
        for Programme { start_ms, end_ms, title, description } in *programmes {
            let (start, stop, title) = (time(*start_ms), time(*end_ms), escape(title));
            let _ = write!(
                xml,
                "<programme start=\"{start}\" stop=\"{stop}\" channel=\"{id}\"><title>{title}</title>"
            );
            if !description.is_empty() {
                let _ = write!(xml, "<desc>{}</desc>", escape(description));
            }
            xml += "</programme>\n";
        }
    }
    xml + "</tv>\n"
}
