//! The rules of Hindcast. Nothing here opens a socket or a file, or reads a clock: callers pass
//! in bytes and the time, so nodes, tests and the simulator all run the same code.
//!
//! Times named `_ms` are Unix milliseconds on a channel's clock, or lengths.

// The subjects, from the top. Each uses only those below it. Their modules are public under their
// own names, so moving one to another subject breaks no program.

mod formats;

mod exchange;

mod vod;

mod recording;

pub mod media;

mod records;

mod basics;

#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod golden;

pub use basics::{clock, codec, id, limits, link, signed, units};
pub use exchange::{live, proof, transfer, wire};
pub use formats::{playlist, ppsp, rtp, srt};
pub use recording::{
    correction, placement, repair, retention, roster, rulings, stamp, takeover, trust,
};
pub use records::{access, channel, grid, header, ledger, summary, timeline};
pub use vod::{item, swarm};

/// What a publisher says of an item: one model, and a module for each format that it goes out or
/// comes in as.
pub mod catalogue {
    pub use crate::{
        formats::{atom, dia, did, mpeg7, syndication, torrent, tva},
        vod::catalogue::*,
    };
}

/// A channel's programme guide, as its source signs it and as XMLTV.
pub mod guide {
    pub use crate::{
        formats::xmltv::{ReadError, read_xmltv, write_xmltv},
        records::guide::*,
    };
}

/// Rules that only Hindcast's own node uses. They may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::{
        basics::{omissions::Omissions, text::fold},
        exchange::transfer::{
            moves::Moves,
            unconfirmed::Unconfirmed,
            uplink::{IN_USE_MS, Uplink},
        },
        formats::{
            feed_address::{SrtAddress, UdpAddress},
            low_latency, m3u, master, origin, rtmp,
            timeshift::Target,
            xmltv::{Found, Listed, Wanted, read_listings, write_listings},
        },
        recording::{
            bookings,
            burst::{Burst, Cut},
            capacity::{Demand, Forecast, LEAST_QUOTA, forecast},
            damper::Damper,
        },
        records::{episodes, lineup},
    };
}
