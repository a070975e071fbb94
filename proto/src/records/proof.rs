//! The proof of a clip: the channel, the signed header of each segment, and the erasures between those. It is a line of
//! text for each, and is checked with no node.

use serde::{Deserialize, Serialize};

use super::{channel::Descriptor, header::Header, order::Order};
use crate::basics::{
    codec,
    signed::Signed,
    spans::{self, Span},
};

/// No line is longer.
pub const LINE_BYTES: usize = 4096;
const PREFIX: &str = "hindcast-proof:";
/// A shorter gap is a seam between two sources, unless their numbers show that video is missing.
const SEAM_MS: u64 = 200;

#[derive(Serialize, Deserialize)]
pub enum Entry {
    /// It comes first.
    Channel(Signed<Descriptor>),
    /// These come before the headers.
    Erasure(Signed<Order>),
    Header(Signed<Header>),
}

impl Entry {
    pub fn line(&self) -> String {
        format!("{PREFIX}{}\n", codec::encode_as_text(self))
    }

    pub fn parse(line: &str) -> Option<Self> {
        codec::decode_from_text(line.trim().strip_prefix(PREFIX)?)
    }
}

/// What the lines that have been read show.
pub struct Testimony {
    pub channel: Signed<Descriptor>,
    erasures: Vec<Signed<Order>>,
    last: Option<Header>,
    pub start_ms: u64,
    pub segments: u64,
    pub imported: Vec<Span>,
    /// The signed numbers show no video missing here.
    pub gaps: Vec<Span>,
    /// They show that the channel had video here, and the clip has none.
    pub left_out: Vec<Span>,
}

impl Testimony {
    pub fn begin(entry: Entry) -> Result<Self, &'static str> {
        let Entry::Channel(channel) = entry else {
            return Err("it does not begin with its channel");
        };
        channel.is_authentic().then_some(()).ok_or("its channel's signature is wrong")?;
        let (erasures, last, start_ms, segments, imported, gaps, left_out) = Default::default();
        Ok(Self { channel, erasures, last, start_ms, segments, imported, gaps, left_out })
    }

    /// Takes the next line. If that is a header, it returns it, and the clip's next bytes must match it.
    pub fn hear(&mut self, entry: Entry) -> Result<Option<&Header>, &'static str> {
        let header = match entry {
            Entry::Erasure(it) if !it.is_hold() && self.channel.vouches_for(&it) => {
                self.erasures.push(it);
                return Ok(None);
            }
            Entry::Header(it) if self.channel.vouches_for(&it) => (*it).clone(),
            _ => return Err("the channel has not signed it"),
        };
        match &self.last {
            None => self.start_ms = header.start_ms,
            Some(last) if header.start_ms < last.end_ms() => return Err("it is out of order"),
            Some(last) => {
                let (hole, is_same_run) =
                    (last.end_ms()..header.start_ms, last.term == header.term);
                let is_cut = is_same_run && last.seq != 0 && header.seq > last.seq + 1
                    || !header.discontinuity && (is_same_run || hole.end - hole.start >= SEAM_MS);
                let erased = spans::join(self.erasures.iter().map(|it| it.span.clone()), 0);
                let rest = spans::around(&erased, hole.clone()).into_iter();
                let least_ms = if is_cut && rest.clone().eq([hole]) { 1 } else { SEAM_MS };
                let all = if is_cut { &mut self.left_out } else { &mut self.gaps };
                all.extend(rest.filter(|it| it.end - it.start >= least_ms));
            }
        }
        match self.imported.last_mut() {
            _ if !header.is_imported() => {}
            Some(last) if last.end + SEAM_MS > header.start_ms => last.end = header.end_ms(),
            _ => self.imported.push(header.span()),
        }
        self.segments += 1;
        Ok(Some(self.last.insert(header)))
    }

    pub fn span(&self) -> Span {
        self.start_ms..self.last.as_ref().map_or(0, Header::end_ms)
    }

    /// Those within the clip, or at its ends.
    pub fn erasures(&self) -> impl Iterator<Item = &Signed<Order>> {
        let span = self.span();
        self.erasures
            .iter()
            .filter(move |it| it.span.start <= span.end && span.start <= it.span.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        basics::signed::SecretKey,
        fixtures::{descriptor, key, plain, sign},
        records::{header::Making, order::Verb},
    };

    fn header(number: u64) -> Header {
        Header { seq: 7 + number, discontinuity: false, ..plain(2000 * number, 2000, 1) }
    }

    fn testify(entries: impl IntoIterator<Item = Entry>) -> Result<Testimony, &'static str> {
        let mut testimony = Testimony::begin(Entry::Channel(descriptor()))?;
        for entry in entries {
            testimony.hear(Entry::parse(&entry.line()).unwrap())?;
        }
        Ok(testimony)
    }

    #[test]
    fn a_hole_is_told_from_an_erasure_and_from_time_off_air() {
        let verb = Verb::Erase { term: 2, epoch: 0 };
        let order = Order { id: 1, span: 2000..4000, reason: "x".into(), at_ms: 9, verb };
        let late = Header { seq: 12, discontinuity: true, making: Making::Imported, ..header(8) };
        let headers = [header(0), header(2), header(4), late].map(|it| Entry::Header(sign(it)));
        let it = testify(
            [Entry::Erasure(key().sign(&descriptor().id(), order))].into_iter().chain(headers),
        )
        .unwrap();
        assert_eq!((it.span(), it.erasures().count()), (0..18_000, 1));
        let all = [it.left_out, it.gaps, it.imported].concat();
        assert_eq!(all, [6000..8000, 10_000..16_000, 16_000..18_000]);
    }

    #[test]
    fn headers_that_are_swapped_doubled_or_a_strangers_fail() {
        for numbers in [[1, 0], [0, 0]] {
            assert!(testify(numbers.map(|it| Entry::Header(sign(header(it))))).is_err());
        }
        let forged = SecretKey::from_seed([9; 32]).sign(&descriptor().id(), header(0));
        assert!(testify([Entry::Header(forged)]).is_err());
    }
}
