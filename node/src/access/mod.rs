//! Closed channels and items, and invited recorders. `hindcast_proto::records::access` has the rules.

mod gate;
mod gates;
mod sync;

pub(crate) use gate::{Gate, refused};
pub(crate) use gates::{Gates, describe};
use hindcast_proto::records::access::Access;
pub(crate) use sync::{check, exchange, listen, run};

/// The word for it in the API.
pub(crate) fn word(access: Access) -> String {
    match access {
        Access::Open => "open",
        Access::Invited => "invited",
        _ => "closed",
    }
    .into()
}
