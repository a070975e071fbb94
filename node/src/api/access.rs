//! The forms of invitations, grants and tokens.

use serde::{Deserialize, Serialize};

super::forms! {
    /// Has a publisher make a further link.
    #[serde(deny_unknown_fields)]
    pub struct NewInvitation {
        /// A channel, an item or a line-up that the node has the key of. With none, all that it publishes, now and later.
        pub subject: Option<String>,
        /// Its holder may record, seed and book, besides watching.
        pub record: bool,
        /// Its holder may do that, and gets the keys of the channels.
        pub source: bool,
        /// How long it works. By default it has no end.
        pub for_ms: Option<u64>,
        /// What to call it.
        pub name: Option<String>,
    }

    /// An invitation.
    pub struct Invitation {
        /// Its id.
        pub id: String,
        /// Its name.
        pub name: String,
        /// The name or title of what it is to. With none, it is to all that the node publishes.
        pub subject: Option<String>,
        /// The id of that.
        pub subject_id: String,
        /// What that is: `channel`, `item`, `lineup` or `publisher`.
        pub kind: String,
        /// `watch`, `record` or `source`.
        pub right: String,
        /// When it ends, by the system clock.
        pub expires_ms: Option<u64>,
        /// `active`, `expired` or `revoked`.
        pub state: String,
        /// The recorders that came by it, and the viewers that have shown it to this node since it started.
        pub peers: Vec<String>,
        /// Only in the answer that makes it: the link. Keep it secret.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub link: Option<String>,
    }

    /// All that a publisher has.
    pub struct Publisher {
        /// The id in its links.
        pub id: String,
        /// How many channels it has now, besides those of its line-ups.
        pub channels: usize,
        /// How many line-ups.
        pub lineups: usize,
        /// How many items.
        pub items: usize,
        /// What could not be joined yet.
        pub notices: Vec<String>,
    }

    /// Lets anybody watch, or ends that.
    #[serde(deny_unknown_fields)]
    pub struct Access {
        /// A channel, an item or a line-up that the node has the key of.
        pub subject: String,
        /// Whether anybody may.
        pub public: bool,
    }

    /// A peer that is connected.
    pub struct Connection {
        /// Its id.
        pub peer_id: String,
        /// The most that it may do with anything here: `watch`, `record` or `source`. A stranger has none.
        pub right: Option<String>,
        /// The names of the invitations that it came by. One that has a right and none of these has a grant or a key.
        pub invitations: Vec<String>,
        /// It runs another version of Hindcast, with which this node cannot speak.
        pub other_version: bool,
    }

    /// Has a publisher sign a grant.
    #[serde(deny_unknown_fields)]
    pub struct NewGrant {
        /// A channel, an item or a line-up that the node has the key of: its name, title, id or link.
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
        /// From the publisher: `public` or `closed`.
        pub access: Option<String>,
    }

    /// Ends an invitation, or all that a peer has been given so far.
    #[serde(deny_unknown_fields)]
    pub struct Revocation {
        /// As in `NewGrant`. Left out, it is that of the invitation, or for a peer all that the node publishes.
        /// The answer has the id.
        pub subject: String,
        /// The peer.
        pub peer_id: String,
        /// In place of a peer: an invitation's name or id.
        pub invitation: Option<String>,
        /// Go on even if the recorders that it shuts out have the only copies of some video.
        pub force: bool,
        /// Say what it would cost, and revoke nothing.
        pub dry_run: bool,
        /// In the answer: the recorders that it shuts out.
        pub recorders: Vec<String>,
        /// In the answer: what it does not end.
        pub notices: Vec<String>,
        /// In the answer, as in `Grant`.
        pub access: Option<String>,
    }

    /// One person's viewing token. To add one, only the first three fields are needed.
    #[serde(deny_unknown_fields)]
    pub struct Viewer {
        /// What to call it.
        pub name: String,
        /// Its channels, in the form of a line-up's `only`. With none, it has all.
        pub only: Vec<String>,
        /// It may not book or cancel.
        pub no_booking: bool,
        /// Its id.
        pub id: String,
        /// The peer id of the node on which it was added.
        pub added_by: String,
        /// Only in the answer that adds it. Keep it secret.
        #[serde(skip_serializing_if = "Option::is_none")]
        pub token: Option<String>,
        /// In the answer to a change: what the operator should know.
        #[serde(skip_serializing_if = "Vec::is_empty")]
        pub notices: Vec<String>,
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
