//! Tells an entry that is new from one that only looks new, and a whole file from one that is
//! still being copied.

use std::{
    fs::File,
    path::{Path, PathBuf},
    time::SystemTime,
};

use hindcast_proto::formats::syndication::Episode;

use super::{Subscription, Taken, read};
use crate::{base::tasks::blocking, vod::Library};

/// What stands for one version of an entry. Of a URL only the name counts, as the rest changes
/// with its host's tracking and tokens.
pub(super) fn version(episode: &Episode, is_folder: bool) -> String {
    let name = episode.enclosure.as_ref().and_then(|it| it.path_segments()?.next_back());
    match is_folder {
        true => episode.time_ms.unwrap_or(0).to_string(),
        false => name.unwrap_or_default().into(),
    }
}

pub(super) fn path(episode: &Episode) -> Option<PathBuf> {
    episode.enclosure.as_ref()?.to_file_path().ok()
}

/// A file's size and the time of its last change.
pub(super) fn stamp(path: &Path) -> Option<(u64, SystemTime)> {
    let facts = path.metadata().ok()?;
    Some((facts.len(), facts.modified().ok()?))
}

/// A file's size, and a hash of its bytes.
pub(super) async fn digest(episode: &Episode) -> Option<String> {
    let path = path(episode)?;
    blocking(move || {
        let mut hasher = blake3::Hasher::new();
        hasher.update_reader(File::open(path).ok()?).ok()?;
        Some(format!("{} {}", hasher.count(), hasher.finalize()))
    })
    .await
}

/// Whether a file has the size of one that was taken, and so may be the same.
fn may_be(taken: &Taken, episode: &Episode) -> bool {
    let size = taken.digest.as_deref().and_then(|it| it.split(' ').next()?.parse().ok());
    size.is_some() && size == path(episode).and_then(|it| Some(stamp(&it)?.0))
}

/// Has each item follow its entry to a new guid, and its file through a rename or a touch.
pub(super) async fn follow_changes(
    library: &Library,
    subscription: &Subscription,
    episodes: &[Episode],
) {
    let (mut taken, is_folder) = {
        let saved = subscription.saved.lock();
        (saved.taken.clone(), read::is_folder(&saved.source))
    };
    for episode in episodes {
        let version = version(episode, is_folder);
        let known = taken.iter().position(|it| it.guid == episode.guid);
        if let Some(same) = known.map(|at| &mut taken[at]).filter(|it| it.version == version) {
            if is_folder && same.digest.is_none() {
                same.digest = digest(episode).await;
            }
            continue;
        }
        let is_rival = |(at, it): &(usize, &Taken)| match known {
            Some(known) => *at == known,
            None => episodes.iter().all(|other| other.guid != it.guid),
        };
        let mut rivals = taken.iter().enumerate().filter(is_rival);
        let found = if is_folder {
            let rivals: Vec<_> = rivals.filter(|(_, it)| may_be(it, episode)).collect();
            let digest = if rivals.is_empty() { None } else { digest(episode).await };
            rivals.into_iter().find(|(_, it)| it.digest == digest).map(|(at, _)| at)
        } else {
            // Any one of these may be shared by all entries, as a title like "News" is.
            let is_same = |it: &Taken| {
                let title = it.item(library).map(|item| item.entry().metadata.title);
                let signs = [
                    it.version == version,
                    Some(it.time_ms) == episode.time_ms,
                    title.as_ref() == Some(&episode.metadata.title),
                ];
                let is_later = episode.time_ms.is_some_and(|at| at > it.time_ms);
                known.is_none() && !is_later && signs.into_iter().filter(|it| *it).count() >= 2
            };
            rivals.find(|(_, it)| is_same(it)).map(|(at, _)| at)
        };
        if let Some(same) = found.map(|at| &mut taken[at]) {
            (same.guid, same.version) = (episode.guid.clone(), version);
        }
    }
    subscription.saved.lock().taken = taken;
}
