//! Closed channels and items, and invited recorders. `hindcast_proto::access` has the rules.

mod gate;
mod grants;
mod sync;

pub(crate) use gate::Gate;
pub(crate) use grants::{accept, find, grant, own_grant, restore, revoke};
use hindcast_proto::{access::Refusal, id::ChannelId};
pub(crate) use sync::{answer, exchange, run};

use crate::{clock::spell, error::Error, hub::Hub};

/// Tells the user why this node may not have something, and how to mend that.
pub(crate) fn refused(hub: &Hub, id: &ChannelId, name: Option<&str>, refusal: &Refusal) -> Error {
    let known = hub.net.wallet.get(id).map(|file| file.name);
    let name = name.or(known.as_deref()).map_or("that item".into(), |name| format!("`{name}`"));
    let (why, option) = match refusal {
        Refusal::Expired(at_ms) => {
            (format!("this node's grant for {name} expired at {}", spell(*at_ms)), "")
        }
        Refusal::Revoked(it) => {
            (format!("this node's grant for {name} was revoked at {}", spell(it.at_ms)), "")
        }
        Refusal::WatchOnly => (
            format!(
                "this node may only watch {name}, as it takes invited recorders only (`join --no-record` needs no more)"
            ),
            " --record",
        ),
        Refusal::NoGrant => (format!("{name} is closed, and this node has no grant for it"), ""),
        _ => (format!("this node's grant is not valid for {name}"), ""),
    };
    let peer = match hub.config.temporary && known.is_none() {
        true => "PEER_ID".into(),
        false => hub.net.local.to_string(),
    };
    let more =
        if option.is_empty() { " (and --record, if the node is to record or seed)" } else { "" };
    Error::Forbidden(format!(
        "{why}; its publisher makes a grant with `hindcast grant {id} {peer}{option} -o FILE`{more}, which you \
         then give with --grant FILE. `hindcast id` prints the peer id"
    ))
}
