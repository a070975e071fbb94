//! Who may have what on this node. `hindcast_proto::records::access` has the rules.

mod books;
mod gate;
mod gates;
mod keyring;
mod links;
mod refusal;
mod viewers;

pub(crate) use books::heed;
pub(crate) use gate::Gate;
pub(crate) use gates::Gates;
pub(crate) use keyring::describe;
pub(crate) use links::Links;
pub(crate) use viewers::Viewers;

/// The word for it in the API.
pub(crate) fn word(is_public: bool) -> String {
    if is_public { "public" } else { "closed" }.into()
}
