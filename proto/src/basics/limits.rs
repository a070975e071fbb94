//! Bounds on what a peer, a feed or a user can make a node hold. `docs/limits.md` lists them.

/// Largest segment: 14 s at 36 Mbit/s. The cutter closes a segment early to stay below it.
pub const SEGMENT_BYTES: u32 = 64 << 20;
/// Largest part of a live segment: whole packets, within 1 MiB.
pub const PART_BYTES: usize = 5577 * 188;

/// Longest HLS target duration, and with that the longest segment.
pub const TARGET_S: u8 = 30;
/// Headers of one channel in memory: 14 days in segments of 1.2 s.
pub const TIMELINE_HEADERS: usize = 1_000_000;
/// Longest window.
pub const WINDOW_MS: u64 = 400 * 24 * 3_600_000;
/// Longest window that one playlist lists.
pub const SHORT_WINDOW_MS: u64 = 14 * 24 * 3_600_000;
/// Longest slice.
pub const SLICE_MS: u64 = 3_600_000;
/// Segments in one summary. A slice that has more keeps its headers.
pub const SLICE_HEADERS: usize = 20_000;
/// Unbroken runs of them.
pub const RUNS: usize = 8192;
/// Characters in the name of a zone.
pub(crate) const ZONE_CHARS: usize = 32;
/// Longest maintenance.
pub const MAINTENANCE_MS: u64 = 7 * 24 * 3_600_000;
/// Slices in one window, at their present length.
pub(crate) const WINDOW_SLICES: u64 = 50_000;
/// Copies of a slice.
pub const REPLICAS: u8 = 16;
pub const SHARDS: u8 = 24;
/// Characters in a channel's name.
pub const NAME_CHARS: usize = 48;
/// Recorders of one channel.
pub const ROSTER: usize = 1024;
/// Channels that one node has joined, and separately, channels that it only plays.
pub const CHANNELS: usize = 1000;
/// Channels of one line-up, with those that are asleep.
pub const LISTED: usize = 20_000;
/// Sources of one feed, besides its first.
pub const BACKUPS: usize = 8;
/// Sheets of one line-up.
pub const SHEETS: u16 = 2048;
/// Viewers that a network has had, with those that were removed.
pub const VIEWERS: usize = 4096;
/// Addresses kept or passed on for one peer.
pub const ADDRESSES: usize = 8;
/// Bytes in one binary multiaddress.
pub const ADDRESS_BYTES: usize = 320;
/// Separate stretches of time that a full recorder can turn down.
pub(crate) const DECLINED_SPANS: usize = 64;
/// An encoded request.
pub const REQUEST_BYTES: usize = 64 << 10;
/// An encoded response, without its video.
pub const RESPONSE_BYTES: usize = 4 << 20;
/// A channel's programme guide: some two months of one with long descriptions.
pub(crate) const GUIDE_BYTES: usize = 2 << 20;
/// The episodes, categories and pictures that go with it.
pub(crate) const EPISODES_BYTES: usize = 3 << 19;
/// Items that one node keeps.
pub const ITEMS: usize = 10_000;
/// Layers of an item.
pub const LAYERS: usize = 8;
/// Pieces of an item: 55 GB.
pub const PIECES: usize = 1_000_000;
/// Units of an item: three days.
pub const UNITS: usize = 100_000;
/// Wider subjects that one is a part of.
pub(crate) const COVERS: usize = 16;
/// Passes to record one subject.
pub const GRANTS: usize = 4096;
/// Peers and invitations that are revoked for one subject.
pub const REVOCATIONS: usize = 16_384;
/// Files attached to an item.
pub const ATTACHMENTS: usize = 32;
/// One of them.
pub const ATTACHMENT_BYTES: usize = 8 << 20;
/// Removed and replaced items that a node remembers of its own, and separately, of others.
pub const ENDINGS: usize = 4096;
/// A gossip message.
pub const NOTICE_BYTES: usize = 8 << 10;
/// Slice keys in one withdrawal.
pub const WITHDRAWN_KEYS: usize = 1024;
/// How far a feed that comes too fast can get its stamps ahead of the channel's clock. Servers
/// begin with a burst of up to 30 s.
pub const LEAD_MS: u64 = 40_000;
/// Corrections of a channel's time that are remembered.
pub(crate) const CORRECTIONS: usize = 32;
/// Runs of a source whose video one correction moves.
pub(crate) const CORRECTED_TERMS: usize = 4096;
/// The latest time, in the year 9892. Keeps sums of times far from overflow.
pub const TIME_MS: u64 = 250_000_000_000_000;
/// A channel's holds and erasures.
pub const ORDERS: usize = 2048;
/// The hits of one search.
pub const HITS: usize = 2000;
