//! Who may watch or record a *subject*: a channel, an item, a line-up, or all that a publisher has.
//!
//! A link carries a [`Ticket`]. Its holder makes a [`Pass`] of that for its own peer id, and shows the
//! pass to members, who check it against their [`Book`]s. Times here are those of the system clock,
//! which the peers that are checked have no say in.

mod book;
mod grant;
mod pass;
#[cfg(test)]
mod tests;
mod ticket;
mod viewer;

pub use book::{Book, Consent, Kind, Lineage};
pub use grant::{Grant, GrantFile, Revocation};
pub use pass::{Invitation, Pass, Refusal, Right};
pub use ticket::{Ticket, Tickets};

pub use viewer::Viewer;
