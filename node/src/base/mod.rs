//! What every floor uses: errors, clocks, tasks, settings and small tools. It knows nothing of video.

pub(crate) mod bucket;
pub(crate) mod cache;
pub(crate) mod clock;
pub(crate) mod config;
pub(crate) mod dial;
pub(crate) mod disk;
pub(crate) mod downloader;
pub(crate) mod error;
pub(crate) mod folder;
pub(crate) mod location;
pub(crate) mod opening;
pub(crate) mod place;
pub(crate) mod reach;
pub(crate) mod tasks;
mod trust;
