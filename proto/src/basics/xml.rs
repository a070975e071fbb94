//! A bounded tree of XML, which `roxmltree` reads. Nothing that a DOCTYPE names or defines is used.
//!
//! Names are matched without their prefixes, as documents in the wild have the wrong namespaces.

use std::{
    borrow::Cow,
    fmt::{Display, Write},
};

use encoding_rs::UTF_8;
use quick_xml::{
    Reader, XmlVersion,
    escape::escape,
    events::{BytesStart, Event},
};
use roxmltree::{Document, ParsingOptions};

use crate::basics::text::{Invalid, encoding_of, one_line};

const DEPTH: usize = 48;
const NODES: u32 = 1_000_000;
const UNDECLARED: usize = 8;
const ATTRIBUTES: usize = 64;
pub(crate) const XSI: &str = "http://www.w3.org/2001/XMLSchema-instance";

#[derive(Clone, Debug, Default)]
pub(crate) struct Element {
    /// With its prefix.
    pub name: String,
    attributes: Vec<(String, String)>,
    nodes: Vec<Node>,
}

#[derive(Clone, Debug)]
enum Node {
    Text(String),
    Element(Element),
}

/// How much of a mess is put up with.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rigour {
    /// It is well-formed, and has no DOCTYPE.
    Strict,
    /// It may have a DOCTYPE, and a `<` or an `&` that begins no markup.
    Lenient,
}

fn local(name: &str) -> &str {
    name.rsplit(':').next().unwrap_or(name)
}

impl Element {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    /// An element with only text, or none if there is no text.
    pub(crate) fn leaf(name: &str, text: impl Display) -> Option<Self> {
        let nodes = vec![Node::Text(Some(text.to_string()).filter(|it| !it.is_empty())?)];
        Some(Self { nodes, ..Self::new(name) })
    }

    /// The same for a number, of which 0 means unknown.
    pub(crate) fn number(name: &str, number: impl Into<u64>) -> Option<Self> {
        Self::leaf(name, Some(number.into()).filter(|it| *it > 0)?)
    }

    /// Puts some elements inside others, the outermost named first. There is none if they are none.
    pub(crate) fn nest(names: &[&str], inner: impl IntoIterator<Item = Self>) -> Option<Self> {
        let (last, outer) = names.split_last()?;
        let innermost = Some(Self::new(last).with(inner)).filter(|it| !it.nodes.is_empty())?;
        Some(outer.iter().rev().fold(innermost, |inner, name| Self::new(name).with([inner])))
    }

    pub(crate) fn set(mut self, name: &str, value: impl Display) -> Self {
        self.attributes.push((name.into(), value.to_string()));
        self
    }

    pub(crate) fn with(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.nodes.extend(children.into_iter().map(Node::Element));
        self
    }

    pub(crate) fn document(&self) -> String {
        let mut out = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
        self.write(&mut out, 0);
        out
    }

    fn write(&self, out: &mut String, depth: usize) {
        let safe = |text: &str| {
            escape(
                text.replace(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'), " "),
            )
            .into_owned()
        };
        let (name, indent) = (&self.name, "  ".repeat(depth));
        let _ = write!(out, "{indent}<{name}");
        for (name, value) in &self.attributes {
            let _ = write!(out, " {name}=\"{}\"", safe(value));
        }
        let _ = match &self.nodes[..] {
            [] => writeln!(out, "/>"),
            [Node::Text(text)] => writeln!(out, ">{}</{name}>", safe(text)),
            _ => {
                *out += ">\n";
                self.children().for_each(|child| child.write(out, depth + 1));
                writeln!(out, "{indent}</{name}>")
            }
        };
    }

    pub(crate) fn read(bytes: &[u8], rigour: Rigour) -> Result<Self, Invalid> {
        let (text, is_lenient) = (decode(bytes), rigour == Rigour::Lenient);
        let mut text =
            if is_lenient { escape_strays(text.trim_start(), "<&") } else { (&*text).into() };
        for _ in 0..UNDECLARED {
            // All references to a DOCTYPE's entities are escaped by now.
            let options =
                ParsingOptions { allow_dtd: is_lenient, nodes_limit: NODES, ..Default::default() };
            text = match Document::parse_with_options(&text, options) {
                Ok(document) => return Self::of(document.root_element(), 1),
                Err(roxmltree::Error::UnknownNamespace(prefix, _)) => {
                    declare(&text, &prefix).into()
                }
                Err(roxmltree::Error::DtdDetected) => {
                    return Err(Invalid("it has a DOCTYPE; take that out".into()));
                }
                Err(error) => {
                    return Err(Invalid(format!(
                        "it is not well-formed XML: {}",
                        one_line(&error.to_string(), 200)
                    )));
                }
            };
        }
        Err(Invalid("it uses many prefixes that it does not declare".into()))
    }

    fn of(node: roxmltree::Node<'_, '_>, depth: usize) -> Result<Self, Invalid> {
        if depth > DEPTH {
            return Err(Invalid(format!("its elements lie more than {DEPTH} deep")));
        }
        let tag = &node.document().input_text()[node.range()];
        let name = tag.split(|c: char| c.is_whitespace() || "<>/".contains(c)).nth(1);
        let mut element = Self::new(name.unwrap_or_default());
        for it in node.attributes().take(ATTRIBUTES) {
            element = element.set(it.name(), it.value().trim());
        }
        for child in node.children().filter(|it| it.is_element() || it.is_text()) {
            element.nodes.push(match child.is_text() {
                true => Node::Text(child.text().unwrap_or_default().into()),
                false => Node::Element(Self::of(child, depth + 1)?),
            });
        }
        Ok(element)
    }

    pub(crate) fn is(&self, name: &str) -> bool {
        local(&self.name) == name
    }

    /// Its value, or nothing.
    pub(crate) fn attribute(&self, name: &str) -> &str {
        self.attributes.iter().find(|(key, _)| local(key) == name).map_or("", |(_, value)| value)
    }

    pub(crate) fn children(&self) -> impl Iterator<Item = &Self> {
        self.nodes
            .iter()
            .filter_map(|it| if let Node::Element(child) = it { Some(child) } else { None })
    }

    /// Of several children with a name, one with no prefix goes first.
    pub(crate) fn child(&self, name: &str) -> Option<&Self> {
        self.children().filter(|it| it.is(name)).min_by_key(|it| it.name != name)
    }

    /// The elements of a name, at any depth and itself included, in order.
    pub(crate) fn all(&self, name: &str) -> Vec<&Self> {
        let own = self.is(name).then_some(self).into_iter();
        own.chain(self.children().flat_map(|child| child.all(name))).collect()
    }

    /// Goes down by names, each at any depth below the one before.
    pub(crate) fn find(&self, path: &[&str]) -> Option<&Self> {
        path.iter().try_fold(self, |element, name| element.all(name).first().copied())
    }

    /// All the text in it, without white space around it.
    pub(crate) fn text(&self) -> String {
        let text = |node: &Node| match node {
            Node::Text(text) => text.clone(),
            Node::Element(child) => format!(" {} ", child.text()),
        };
        self.nodes.iter().map(text).collect::<String>().trim().into()
    }

    /// The text of what [`Self::find`] finds, or nothing.
    pub(crate) fn text_at(&self, path: &[&str]) -> String {
        self.find(path).map(Self::text).unwrap_or_default()
    }
}

/// Declares a prefix at the root. Podcasts often leave that out, and so do the examples of PPSP.
fn declare(text: &str, prefix: &str) -> String {
    let mut reader = Reader::from_str(text);
    while !matches!(
        reader.read_event(),
        Ok(Event::Start(_) | Event::Empty(_) | Event::Eof) | Err(_)
    ) {}
    let head =
        text.get(..reader.buffer_position() as usize).unwrap_or(text).trim_end_matches(['>', '/']);
    format!("{head} xmlns:{prefix}='{prefix}'{}", &text[head.len()..])
}

/// Editors save a file as UTF-8 and leave its declaration as it was, so that counts only for other bytes.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let declared = match Reader::from_reader(&bytes[..bytes.len().min(200)]).read_event() {
        Ok(Event::Decl(it)) => it.encoding().and_then(Result::ok).map(String::from),
        _ => None,
    };
    let declared = declared.and_then(|it| encoding_rs::Encoding::for_label(it.as_bytes()));
    let found = encoding_of(bytes);
    declared.filter(|_| found != UTF_8).map_or(found, |it| it.output_encoding()).decode(bytes).0
}

/// Escapes each of these marks that begins no markup, as in "I <3 TV" and "Q&A". No parser takes those.
pub(crate) fn escape_strays<'a>(text: &'a str, marks: &str) -> Cow<'a, str> {
    let (mut escaped, mut copied, mut literal_end) = (String::new(), 0, 0);
    for (at, mark) in text.match_indices(|c| marks.contains(c)) {
        let rest = &text[at + 1..];
        let entity = match mark {
            _ if at < literal_end => continue,
            "<" if rest.starts_with("![CDATA[") => {
                literal_end = rest.find("]]>").map_or(text.len(), |it| at + it);
                continue;
            }
            "<" if rest.starts_with(|c: char| !c.is_alphabetic() && !"/!?_".contains(c)) => "&lt;",
            "&" if !["#", "amp;", "lt;", "gt;", "quot;", "apos;"]
                .iter()
                .any(|it| rest.starts_with(it)) =>
            {
                "&amp;"
            }
            _ => continue,
        };
        escaped.extend([&text[copied..at], entity]);
        copied = at + 1;
    }
    if copied == 0 { text.into() } else { (escaped + &text[copied..]).into() }
}

/// The value of a tag's attribute in any case, or nothing. URLs often have a bare `&` beside an escaped one.
pub(crate) fn attribute(tag: &BytesStart<'_>, name: &str) -> String {
    let found =
        tag.html_attributes().flatten().find(|it| it.key.as_ref().eq_ignore_ascii_case(name));
    let value = found.map(|it| {
        it.normalized_value(XmlVersion::Implicit1_0)
            .map_or_else(|_| it.value.replace("&amp;", "&"), String::from)
    });
    value.unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_need_no_declaration_and_depth_is_bounded() {
        let feed = b"<?xml version='1.0'?><!-- a --><rss a='1'><itunes:title media:b='2'>One</itunes:title></rss>";
        let root = Element::read(feed, Rigour::Strict).unwrap();
        assert_eq!(
            (&*root.text_at(&["title"]), root.child("title").unwrap().attribute("b")),
            ("One", "2")
        );
        let deep = "<a>".repeat(200_000) + &"</a>".repeat(200_000);
        assert!(Element::read(deep.as_bytes(), Rigour::Lenient).unwrap_err().0.contains("deep"));
    }
}
