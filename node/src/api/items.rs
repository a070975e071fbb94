//! The forms of video on demand.

use hindcast_proto::vod::{
    catalogue::{Facts, Metadata},
    item::{Format, Limits},
};
use serde::{Deserialize, Serialize};

super::forms! {
    /// An item, as one node knows it.
    pub struct Item {
        /// Its id.
        pub id: String,
        /// Its title.
        pub title: String,
        /// A link that seeds and watches, or does as much of that as this node may. Keep it secret.
        pub link: String,
        /// One that only watches, if this node can make one.
        pub watch_link: Option<String>,
        /// How long it plays.
        pub duration_ms: u64,
        /// How many seeders hold each part of it.
        pub replicas: u8,
        /// Whether watching it takes a link.
        pub closed: bool,
        /// When it was published.
        pub published_ms: u64,
        /// What its publisher says of it. `docs/catalogue.md` lists the fields.
        #[schema(value_type = Object)]
        pub metadata: Metadata,
        /// What was read from its media.
        #[schema(value_type = Object)]
        pub facts: Facts,
        /// The files that go with it.
        pub attachments: Vec<super::Attachment>,
        /// When it becomes available.
        pub available_from_ms: Option<u64>,
        /// When it stops being so.
        pub available_until_ms: Option<u64>,
        /// Why it is not available now.
        pub unavailable: Option<String>,
        /// Its layers, the base first.
        pub layers: Vec<ItemLayer>,
        /// `vp9`, `svc` or `temporal`, if the node has it open.
        pub format: Option<String>,
        /// `publisher`, `seeder`, `keeper` or `viewer`, if the node has it open.
        pub role: Option<String>,
        /// What the node holds of it.
        pub stored_bytes: u64,
        /// What it is to keep and has yet to fetch.
        pub backlog_bytes: u64,
        /// The peers that it exchanges pieces with.
        pub peers: usize,
        /// The seeders that it knows of, itself included.
        pub seeders: usize,
        /// Why the backlog does not shrink.
        pub problem: Option<String>,
        /// Why a player or a file went without a unit, since the last request for the file.
        pub interruption: Option<String>,
        /// For each layer, a character for each unit: `#` here, `+` on its way, `~` given up for
        /// now, `x` played without it, `.` not asked for. Only a single item has this.
        pub grid: Vec<String>,
        /// The players that are reading it.
        pub players: Vec<ItemPlayer>,
    }

    /// One layer of an item.
    pub struct ItemLayer {
        /// The width of its pictures, or 0 if that is not known.
        pub width: u16,
        /// Their height.
        pub height: u16,
        /// Its bits a second, with those of the layers below.
        pub bit_rate: u64,
        /// Its own size.
        pub bytes: u64,
        /// How much of that the node holds.
        pub stored_bytes: u64,
        /// How much distortion it takes away.
        pub utility: u16,
    }

    /// A player that is reading an item.
    pub struct ItemPlayer {
        /// Where the next unit that it will get starts.
        pub position_ms: u64,
        /// The layers of the last unit that it got.
        pub layers: usize,
    }

    /// Has a node fetch an item and keep it.
    #[serde(deny_unknown_fields)]
    pub struct Want {
        /// The layers to fetch; by default all.
        #[schema(value_type = super::LimitsForm)]
        pub limits: Limits,
        /// Keep this node's share among the seeders, in all layers.
        pub share: bool,
    }

    /// What a publisher chooses for a new item.
    #[derive(utoipa::IntoParams)]
    #[into_params(parameter_in = Query)]
    pub struct NewItem {
        /// Its title.
        pub title: Option<String>,
        /// How many seeders are to hold each part of it; 3 by default.
        pub replicas: Option<u8>,
        /// Let anybody watch it.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        pub public: bool,
        /// Make watching it take a link, as it does by default.
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        pub closed: bool,
        /// Its metadata and window, in a JSON body. An upload has them as a line.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[param(ignore)]
        pub description: Option<super::Description>,
    }
}

/// One line in the upload of an item.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Upload {
    /// The next unit. Its layers follow the line, the base first.
    Unit {
        /// Its duration on the 90 kHz clock.
        ticks: u32,
        /// The size of each layer.
        sizes: Vec<u32>,
    },
    /// The last line. Without it, nothing is published.
    End {
        /// What the layers hold.
        format: Format,
        /// The width and height of each layer's pictures.
        pictures: Vec<(u16, u16)>,
    },
    /// Its metadata and window, anywhere before the end.
    Describe(Box<super::Description>),
}
