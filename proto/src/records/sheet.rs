//! The channels of a large line-up that are *asleep*: they are listed, and made only when somebody wants one.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    channel::{Settings, check_name},
    episodes::Episodes,
    guide::Guide,
    lineup::{Lineup, Station},
    supply::SECRET_BYTES,
};
use crate::basics::{
    codec,
    id::ChannelId,
    limits::{LISTED, SHEETS},
    signed::{PublicKey, Record, SecretKey, Signed},
};

/// One channel's guide takes reading its sheet, so a sheet ends at this size.
const SHEET_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub id: ChannelId,
    pub name: String,
    pub station: Station,
    /// As in its [`Supply`](super::supply::Supply).
    pub secret: Bytes,
    /// How many its guide has.
    pub programmes: u32,
    /// The guide and its episodes, which stay encoded until they are wanted.
    pub guide: Bytes,
}

impl Row {
    /// The key is the channel's.
    pub fn set_guide(&mut self, key: &SecretKey, (guide, episodes): (Guide, Episodes)) {
        self.programmes = guide.programmes().len() as u32;
        self.guide =
            codec::encode(&(key.sign(&self.id, guide), key.sign(&self.id, episodes))).into();
    }

    pub fn guide(&self) -> Option<(Signed<Guide>, Signed<Episodes>)> {
        let (guide, episodes): (Signed<Guide>, Signed<Episodes>) =
            codec::decode(&self.guide).ok()?;
        (guide.is_sound() && episodes.is_sound()).then_some((guide, episodes))
    }
}

/// What all sheets of one revision have in common.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edition {
    pub revision: u64,
    pub sheets: u16,
    /// Of all the rows.
    pub digest: u64,
    /// What a channel is made with.
    pub settings: Settings,
    pub longest_ms: Option<u64>,
}

/// Some of the rows, signed by the line-up's key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sheet {
    pub edition: Edition,
    pub number: u16,
    pub rows: Vec<Row>,
}

impl Record for Sheet {
    const KIND: &'static str = "hindcast sheet";

    fn is_sound(&self) -> bool {
        let is_sound = |it: &Row| {
            check_name(&it.name).is_ok() && it.station.is_sound() && it.secret.len() <= SECRET_BYTES
        };
        self.number < self.edition.sheets
            && self.edition.sheets <= SHEETS
            && self.edition.settings.check().is_ok()
            && self.rows.len() <= LISTED
            && self.rows.iter().all(is_sound)
    }
}

impl Signed<Sheet> {
    pub fn is_of(&self, lineup: &PublicKey) -> bool {
        self.is_from(lineup, &Lineup::id_of(lineup))
    }
}

/// Shares rows out among sheets, of which there is one at least. It fills in the edition's count and digest.
pub fn sheets(mut edition: Edition, rows: Vec<Row>) -> Vec<Sheet> {
    let (mut all, mut bytes) = (vec![Vec::new()], 0);
    edition.digest = codec::digest(&Vec::from_iter(rows.iter().map(codec::digest)));
    for row in rows {
        let own = row.guide.len() + row.secret.len() + codec::encode(&row.station).len();
        if bytes > 0 && bytes + own > SHEET_BYTES {
            all.push(Vec::new());
            bytes = 0;
        }
        bytes += own;
        if let Some(rows) = all.last_mut() {
            rows.push(row);
        }
    }
    edition.sheets = all.len().try_into().unwrap_or(u16::MAX);
    (0..=u16::MAX).zip(all).map(|(number, rows)| Sheet { edition, number, rows }).collect()
}
