//! Tells the user why this node may not have something, and how to mend that.

use hindcast_proto::records::access::{Refusal, Right};

use crate::base::{clock::spell, error::Error};

const ASK: &str = "ask its publisher for a new link, which `hindcast invite` prints";

/// `what` is the subject as the user knows it.
pub(crate) fn refused(what: &str, refusal: Refusal) -> Error {
    Error::Forbidden(match refusal {
        Refusal::Stranger => {
            format!("{what} is closed, and this node has no link to it; get one from its publisher")
        }
        Refusal::Expired(at_ms) => {
            format!("this node's invitation to {what} expired at {}; {ASK}", spell(at_ms))
        }
        Refusal::Revoked(at_ms) => {
            format!("this node's invitation to {what} was revoked at {}; {ASK}", spell(at_ms))
        }
        Refusal::Lesser(Right::Watch) => format!(
            "this node may only watch {what}. To record, seed, book or delete, ask its publisher for the link that \
             records; to join it only to watch, add --no-record"
        ),
        Refusal::Lesser(_) => format!(
            "this node may not be a source of {what}; its publisher prints a link for that with `hindcast invite --source`"
        ),
    })
}
