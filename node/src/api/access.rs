//! The forms of grants and tokens.

use serde::{Deserialize, Serialize};

super::forms! {
    /// Has a publisher sign a grant.
    #[serde(deny_unknown_fields)]
    pub struct NewGrant {
        /// A channel or an item that the node has the key of: its name, title, id or link.
        pub subject: String,
        /// Whom it is for.
        pub peer_id: String,
        /// The peer may record or seed, besides watching.
        pub record: bool,
        /// How long it lasts; a year by default.
        pub for_ms: Option<u64>,
    }

    /// A grant. To give a node its own, only `grant` is needed.
    pub struct Grant {
        /// The text of the grant file.
        pub grant: String,
        /// The id of the channel or item.
        pub id: String,
        /// Its name or title.
        pub name: String,
        /// Whom it is for.
        pub peer_id: String,
        /// The peer may record or seed.
        pub record: bool,
        /// When it ends, by the system clock.
        pub expires_ms: u64,
        /// From the publisher: `open`, `invited` or `closed`. Where it is open, grants do not count yet.
        pub access: Option<String>,
    }

    /// Ends all the grants that a peer has been given so far.
    #[serde(deny_unknown_fields)]
    pub struct Revocation {
        /// As in `NewGrant`. The answer has the id.
        pub subject: String,
        /// The peer.
        pub peer_id: String,
        /// In the answer, as in `Grant`.
        pub access: Option<String>,
    }

    /// The token that lets a player in, and gives no control.
    pub struct Viewing {
        /// It goes in a URL as `token=`, or in an `Authorization: Bearer` header.
        pub token: String,
        /// Whether all playback needs it.
        pub required: bool,
        /// Whether closed channels and items do.
        pub required_if_closed: bool,
        /// The URLs at which players reach the node, as far as it can tell.
        pub urls: Vec<String>,
    }
}
