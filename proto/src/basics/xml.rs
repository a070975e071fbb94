//! A bounded tree of XML, to read and to write. Nothing that a DOCTYPE names or defines is used.
//!
//! Names are matched without their prefixes, as documents in the wild leave those undeclared.

use std::{
    borrow::Cow,
    fmt::{Display, Write},
};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use quick_xml::{
    Reader, XmlVersion,
    escape::escape,
    events::{BytesRef, BytesStart, Event},
};

use crate::basics::text::Invalid;

const DEPTH: usize = 48;
const NODES: usize = 1_000_000;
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
    /// An end tag closes all that was opened inside it, and a document may break off.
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
        let (text, is_strict) = (decode(bytes), rigour == Rigour::Strict);
        let mut reader = Reader::from_str(&text);
        let config = reader.config_mut();
        (config.allow_dangling_amp, config.allow_unmatched_ends) = (!is_strict, !is_strict);
        (config.check_end_names, config.expand_empty_elements) = (is_strict, true);
        let damage = |position: u64| {
            let line =
                1 + text.bytes().take(position as usize).filter(|byte| *byte == b'\n').count();
            Invalid(format!("it is not well-formed XML at line {line}"))
        };
        let mut open = vec![Self::default()];
        for _ in 0..NODES {
            let text = match reader.read_event() {
                Ok(Event::Start(tag)) => {
                    let (element, is_sound) = Self::opened(&tag);
                    if is_strict && !(is_sound && open.len() < DEPTH) {
                        return Err(damage(reader.buffer_position()));
                    }
                    close(&mut open, DEPTH - 1);
                    open.push(element);
                    continue;
                }
                Ok(Event::End(tag)) => {
                    let depth = open.iter().rposition(|it| it.name == tag.name().as_ref());
                    depth.into_iter().for_each(|depth| close(&mut open, depth));
                    continue;
                }
                Ok(Event::Text(text)) => text.to_string(),
                Ok(Event::CData(text)) => text.to_string(),
                Ok(Event::GeneralRef(reference)) => resolve(&reference),
                Ok(Event::DocType(_)) if is_strict => {
                    return Err(Invalid("it has a DOCTYPE; take that out".into()));
                }
                Ok(Event::Eof) if open.len() == 1 => break,
                Ok(Event::Eof) | Err(_) if is_strict => {
                    return Err(damage(reader.buffer_position()));
                }
                Ok(Event::Eof) | Err(quick_xml::Error::Syntax(_)) => break,
                _ => continue,
            };
            open.last_mut().into_iter().for_each(|it| it.nodes.push(Node::Text(text.clone())));
        }
        close(&mut open, 1);
        let nodes = open.pop().unwrap_or_default().nodes.into_iter();
        let mut roots =
            nodes.filter_map(|it| if let Node::Element(root) = it { Some(root) } else { None });
        let root = roots.next().filter(|_| !is_strict || roots.next().is_none());
        root.ok_or(Invalid("it is not XML".into()))
    }

    /// Also says whether its attributes were sound.
    fn opened(tag: &BytesStart<'_>) -> (Self, bool) {
        let (mut element, mut is_sound) = (Self::new(tag.name().as_ref()), true);
        for attribute in tag.attributes().take(ATTRIBUTES) {
            is_sound &= attribute.is_ok();
            let Ok(it) = attribute else { continue };
            // URLs often have a bare `&` beside an escaped one.
            let mended = || it.value.replace("&amp;", "&").into();
            let value = it.normalized_value(XmlVersion::Implicit1_0).unwrap_or_else(|_| mended());
            element = element.set(it.key.as_ref(), value.trim());
        }
        (element, is_sound)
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

/// Closes open elements until this many are left. The first stands for the document.
fn close(open: &mut Vec<Element>, depth: usize) {
    while open.len() > depth.max(1)
        && let Some(child) = open.pop()
        && let Some(parent) = open.last_mut()
    {
        parent.nodes.push(Node::Element(child));
    }
}

/// Files are often saved anew without their declaration being changed, so the bytes count first.
pub(crate) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let label = head.split_once("encoding").and_then(|(_, rest)| rest.split(['"', '\'']).nth(1));
    let declared = label.and_then(|label| Encoding::for_label(label.as_bytes()));
    let encoding = match bytes {
        [1..=0x7f, 0, ..] => UTF_16LE,
        [0, 1..=0x7f, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => match declared.filter(|it| it.output_encoding() != UTF_8) {
            Some(declared) => declared,
            None if bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) => UTF_8,
            None => WINDOWS_1252,
        },
    };
    encoding.decode(bytes).0
}

/// An entity that neither XML nor HTML defines stays as it is written.
pub(crate) fn resolve(reference: &BytesRef<'_>) -> String {
    match reference.resolve_char_ref() {
        Ok(Some(character)) => character.into(),
        _ => html_escape::decode_html_entities(&format!("&{};", &**reference)).into(),
    }
}
