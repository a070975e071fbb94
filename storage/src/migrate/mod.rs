//! Opens what earlier releases stored. The rest of the crate knows only the newest forms.
//!
//! | Format | Differs from the next in that |
//! |---|---|
//! | 1, 1.1 | Slices have no packs, and at first no inventories. Items have an index. |
//! | 2 | The horizon has no former windows, and a diary no removals. |
//! | 3 | It is the present one. |

mod folder;
pub(crate) mod format;
pub(crate) mod horizon;
pub(crate) mod slices;

pub(crate) use folder::Folder;
