//! What all channels and items of a data folder have in common.

use std::{path::PathBuf, sync::Arc};

use crate::{
    Records,
    slice::{Sizes, Slice},
    space::Space,
    volume::Volumes,
};

pub(crate) struct Shared {
    pub space: Arc<Space>,
    pub records: Arc<Records>,
    pub volumes: Volumes,
}

impl Shared {
    pub(crate) fn slice(&self, path: PathBuf, sizes: Sizes) -> Slice {
        Slice::new(path.clone(), self.space.share(), self.volumes.at(path), sizes)
    }
}
