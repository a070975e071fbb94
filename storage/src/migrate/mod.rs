//! Opens what earlier releases stored. The rest of the crate knows only the newest forms.
//!
//! | Format | Differs from the next in that |
//! |---|---|
//! | 1, 1.1 | Slices have no packs, and at first no inventories. Items have an index. |
//! | 2 | The horizon has no former windows, and a diary is one file with no removals. Rulings have no holds or erasures. What has no grants is open to all. |
//! | 3 | It is the present one. |

mod access;
pub(crate) mod diary;
mod folder;
pub(crate) mod format;
pub(crate) mod horizon;
pub(crate) mod rulings;
pub(crate) mod slices;

pub use access::{Books, channel, close, item, lineup};
pub(crate) use folder::Folder;
