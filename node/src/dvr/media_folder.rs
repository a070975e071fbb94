//! Writes finished recordings into the folder of a media server. It deletes only what it has written there and
//! nobody has changed since, and only when the diary says that the recording has ended, or it has erased video.

#[cfg(unix)]
use std::os::unix::fs::PermissionsExt;
use std::{
    collections::BTreeMap,
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use derive_new::new;
use futures::TryStreamExt;
use hindcast_proto::{
    basics::{clock::Uptime, id::ChannelId, units::timestamp},
    formats::nfo::{self, Filing},
    recording::bookings::{Recording, Take},
};
use hindcast_storage::Store;
use jiff::tz::TimeZone;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::{
    base::{
        clock::{since, uptime},
        error::{Error, Result},
        folder,
        tasks::{blocking, every},
    },
    channel::Channel,
    membership::Channels,
    vod::{self, Form, Opener},
};

const FILE: &str = "library.json";
const PERIOD: Duration = Duration::from_secs(2);
const RETRY_MS: u64 = 20_000;
/// Media servers pass over a file whose name begins so.
const DRAFT: &str = ".hindcast-";
/// So many names are tried where the usual one is taken.
const NAMES: usize = 100;

/// A file that this node has written, as it was then.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Written {
    path: PathBuf,
    stamp: (u64, SystemTime),
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Filed {
    item: String,
    files: Vec<Written>,
    /// The NFO file of its series, and what that says.
    show: Option<(PathBuf, String)>,
    /// The files are about to get their names.
    is_pending: bool,
}

/// By the folder, and then by the recording's id.
type Shelves = BTreeMap<PathBuf, BTreeMap<String, Filed>>;

#[derive(new)]
pub(crate) struct MediaFolder {
    root: Option<PathBuf>,
    store: Arc<Store>,
    data: PathBuf,
    channels: Arc<Channels>,
    opener: Arc<Opener>,
    /// By the recording's id: when it last failed, and why.
    #[new(default)]
    faults: Mutex<BTreeMap<String, (Uptime, String)>>,
    /// For each channel, the digest of the erasures that no file has anything of.
    #[new(default)]
    cleared: Mutex<BTreeMap<ChannelId, u64>>,
}

fn stamp(file: &fs::Metadata) -> io::Result<(u64, SystemTime)> {
    Ok((file.len(), file.modified()?))
}

fn is_unchanged(it: &Written) -> io::Result<bool> {
    match fs::symlink_metadata(&it.path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        file => Ok(stamp(&file?)? == it.stamp),
    }
}

/// The media server runs as another user, so what is made here is open to those who may use the folder.
fn open_like(root: &Path, path: &Path) {
    #[cfg(unix)]
    if let Ok(mode) = fs::metadata(root).map(|it| it.permissions().mode()) {
        // Some file systems have no modes.
        let _ = fs::set_permissions(
            path,
            fs::Permissions::from_mode(if path.is_dir() { mode } else { mode & 0o666 }),
        );
    }
}

fn draft(root: &Path, text: &str) -> io::Result<NamedTempFile> {
    let mut file = tempfile::Builder::new().prefix(DRAFT).tempfile_in(root)?;
    open_like(root, file.path());
    file.write_all(text.as_bytes()).map(|()| file)
}

fn make_folders(root: &Path, file: &Path) -> io::Result<()> {
    let new = Vec::from_iter(file.ancestors().skip(1).take_while(|it| *it != root && !it.exists()));
    new.into_iter().rev().try_for_each(|it| fs::create_dir(it).map(|()| open_like(root, it)))
}

fn with_ending(stem: &Path, count: usize, extension: &str) -> PathBuf {
    let mut path = stem.as_os_str().to_owned();
    path.push(if count == 1 { format!(".{extension}") } else { format!(" ({count}).{extension}") });
    path.into()
}

/// The number of the first name that is free. `None` if another node has written this very item there.
fn free_name(stem: &Path, item: &str) -> io::Result<Option<usize>> {
    for count in 1..=NAMES {
        let [video, nfo] = ["ts", "nfo"].map(|it| with_ending(stem, count, it));
        if fs::read(&nfo).is_ok_and(|it| String::from_utf8_lossy(&it).contains(item))
            && video.exists()
        {
            return Ok(None);
        } else if [video, nfo].iter().all(|it| fs::symlink_metadata(it).is_err()) {
            return Ok(Some(count));
        }
    }
    Err(io::ErrorKind::AlreadyExists.into())
}

/// Also removes the folders that this leaves empty.
fn remove(root: &Path, filed: &Filed) -> io::Result<()> {
    for file in &filed.files {
        if is_unchanged(file)? {
            fs::remove_file(&file.path)?;
        }
    }
    let folders = filed.files.iter().take(1).flat_map(|it| it.path.ancestors().skip(1));
    for folder in
        folders.take_while(|it| it.parent().is_some_and(|it| it != root && it.starts_with(root)))
    {
        if let Some((path, text)) =
            filed.show.as_ref().filter(|(it, _)| it.parent() == Some(folder))
            && fs::read_dir(folder).is_ok_and(|it| it.count() == 1)
            && fs::read(path).is_ok_and(|it| it == text.as_bytes())
        {
            fs::remove_file(path)?;
        }
        let _ = fs::remove_dir(folder);
    }
    Ok(())
}

/// The year of a film, while the guide has that.
fn year(channel: &Channel, take: &Take) -> Option<u16> {
    let (guide, episodes) = channel.programmes();
    let programme = guide?.starting(take.aired.start).next()?.clone();
    let marks = episodes?.of(&programme)?.marks.clone();
    marks.year.or_else(|| marks.first_aired.get(..4)?.parse().ok())
}

fn erasures(channel: &Channel) -> u64 {
    channel.state().rulings().erasures_digest(&(0..u64::MAX))
}

/// Whether a file may have erased video. One whose take the diary has forgotten is judged by those that replace it.
fn is_erased(channel: &Channel, recording: &Recording, filed: &Filed) -> bool {
    let (takes, state) = (
        Vec::from_iter(recording.takes().map(|it| it.0).chain(recording.dropped())),
        channel.state(),
    );
    let touches = |it: &Take| state.rulings().erasures_digest(&it.span) != 0;
    let own = takes.iter().find(|it| it.item().to_string() == filed.item);
    own.map_or(takes.iter().any(|it| touches(it)), |it| it.is_tainted(state.rulings()))
        || state.is_deleted()
}

impl MediaFolder {
    pub(crate) fn warnings(&self) -> Vec<String> {
        let faults = self.faults.lock();
        let warning = |(_, why): &(Uptime, String)| {
            format!("the library lacks {} changes, which are tried again: {why}", faults.len())
        };
        faults.values().take(1).map(warning).collect()
    }

    pub(crate) fn has_erased(&self, channel: &Channel) -> bool {
        let erasures = erasures(channel);
        self.root.is_none()
            || !channel.is_stored()
            || self.cleared.lock().get(&channel.id) == Some(&erasures)
    }

    async fn in_folder<T: Send + 'static>(
        root: &Path,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let root = root.to_owned();
        blocking(move || {
            work(&root).map_err(|error| hindcast_storage::Error::Io(root, error).into())
        })
        .await
    }

    async fn save(&self, all: &Shelves) -> Result<()> {
        let (store, path, bytes) =
            (self.store.clone(), self.data.join(FILE), serde_json::to_vec(all).unwrap_or_default());
        Ok(blocking(move || store.records().write(&path, &bytes)).await?)
    }

    /// Notes what a recording has in the folder.
    async fn note(
        &self,
        all: &mut Shelves,
        (root, id): (&Path, &str),
        filed: Option<Filed>,
    ) -> Result<()> {
        let own = all.entry(root.into()).or_default();
        own.remove(id);
        own.extend(filed.map(|it| (id.into(), it)));
        self.save(all).await
    }

    /// The video and its NFO file, whole and on disk under names that media servers pass over.
    async fn drafts(
        &self,
        root: &Path,
        channel: &Channel,
        take: &Take,
    ) -> Result<(Filing, [NamedTempFile; 2])> {
        let item = self.opener.open(&take.item().to_string()).await?;
        let aired = timestamp(take.aired.start).to_zoned_datetime(TimeZone::system());
        let filing = nfo::file(&item.id, &item.entry().metadata, &aired, year(channel, take));
        let (form, text) =
            (Form { layers: item.layout.layers(), is_sound: false }, filing.nfo.clone());
        vod::begin(&item, form.layers).await?;
        let mut files =
            Self::in_folder(root, move |root| Ok([draft(root, "")?, draft(root, &text)?])).await?;
        let mut units = std::pin::pin!(form.read(&item, None).1);
        while let Some(bytes) = units.try_next().await? {
            files =
                Self::in_folder(root, move |_| files[0].write_all(&bytes).map(|()| files)).await?;
        }
        let synced =
            move |_: &Path| files.iter().try_for_each(|it| it.as_file().sync_all()).map(|()| files);
        Ok((filing, Self::in_folder(root, synced).await?))
    }

    async fn write(
        &self,
        all: &mut Shelves,
        (root, id): (&Path, &str),
        channel: &Channel,
        take: &Take,
    ) -> Result<()> {
        let (Filing { stem, show, .. }, files) = self.drafts(root, channel, take).await?;
        let (old, item) =
            (all.get(root).and_then(|it| it.get(id)).cloned(), take.item().to_string());
        let place = move |root: &Path| {
            old.map_or(Ok(()), |it| remove(root, &it))?;
            let (stem, mut written) = (root.join(stem), Vec::new());
            let count = free_name(&stem, &item)?;
            for ((file, extension), count) in
                files.iter().zip(["ts", "nfo"]).zip(count.iter().cycle())
            {
                written.push(Written {
                    path: with_ending(&stem, *count, extension),
                    stamp: stamp(&file.as_file().metadata()?)?,
                });
            }
            let show = show.map(|(path, text)| (root.join(path), text));
            Ok((Filed { item, files: written, show, is_pending: true }, files))
        };
        let (filed, files) = Self::in_folder(root, place).await?;
        // So that no crash leaves a file that this node does not know to be its own.
        self.note(all, (root, id), Some(filed.clone())).await?;
        let name = move |root: &Path| {
            // The video comes last, as a media server reads its NFO file when it finds that.
            for (written, file) in filed.files.iter().zip(files).rev() {
                make_folders(root, &written.path)?;
                if let Some((path, text)) = filed.show.as_ref().filter(|(it, _)| !it.exists()) {
                    draft(root, text)?.persist_noclobber(path)?;
                }
                file.persist_noclobber(&written.path)?;
                written.path.parent().map_or(Ok(()), |it| fs::File::open(it)?.sync_all())?;
            }
            Ok(Filed { is_pending: false, ..filed })
        };
        let filed = Self::in_folder(root, name).await?;
        filed
            .files
            .iter()
            .take(1)
            .for_each(|it| tracing::info!("written to {}", it.path.display()));
        self.note(all, (root, id), Some(filed)).await
    }

    /// A file that the user has moved or deleted is not written again. Returns whether nothing more is to be done.
    async fn tend(
        &self,
        all: &mut Shelves,
        root: &Path,
        channel: &Channel,
        recording: &Recording,
    ) -> Result<bool> {
        let rulings = channel.state().rulings().clone();
        let (id, has_ended) =
            (recording.slot.id(), recording.is_gone() || recording.removed.is_some());
        let filed = all.get(root).and_then(|it| it.get(&id)).cloned();
        let is_filed = |take: &Take| {
            filed.as_ref().is_some_and(|it| !it.is_pending && it.item == take.item().to_string())
        };
        match (recording.result().filter(|it| it.failure.is_none() && !is_filed(it)), filed.clone())
        {
            (_, Some(filed)) if has_ended || is_erased(channel, recording, &filed) => {
                // A disk that is not mounted has no files either.
                Self::in_folder(root, move |root| {
                    fs::metadata(root).and_then(|_| remove(root, &filed))
                })
                .await?;
                self.note(all, (root, &id), None).await.map(|()| false)
            }
            (Some(take), _) if !has_ended && !take.is_tainted(&rulings) => {
                self.write(all, (root, &id), channel, take).await.map(|()| true)
            }
            _ => Ok(true),
        }
    }

    /// Reads what has been written, and clears away the drafts that a crash has left.
    async fn open(&self, root: &Path) -> Result<Shelves> {
        let (store, path) = (self.store.clone(), self.data.join(FILE));
        let all: Shelves = blocking(move || folder::mend_json(store.records(), &path)).await?;
        let is_new = all.get(root).is_none_or(BTreeMap::is_empty);
        let sweep = move |root: &Path| {
            if is_new {
                fs::create_dir_all(root)?;
            }
            for entry in fs::read_dir(root)?.flatten() {
                // Another node may be writing a newer one.
                let age = entry
                    .metadata()
                    .and_then(|it| it.modified())
                    .ok()
                    .and_then(|it| it.elapsed().ok());
                if entry.file_name().to_string_lossy().starts_with(DRAFT)
                    && age > Some(Duration::from_secs(3600))
                {
                    let _ = fs::remove_file(entry.path());
                }
            }
            Ok(())
        };
        Self::in_folder(root, sweep).await.map(|()| all)
    }

    fn note_outcome<T>(&self, id: &str, outcome: std::result::Result<T, Error>) -> Option<T> {
        let mut faults = self.faults.lock();
        let old = faults.remove(id).map(|(_, why)| why);
        if let Err(error) = &outcome {
            if old.is_none() {
                tracing::warn!("the library cannot be written: {error}");
            }
            faults.insert(id.into(), (uptime(), error.to_string()));
        }
        outcome.ok()
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let Some(root) = &self.root else { return };
        let (mut tick, mut opened, mut seen) = (every(PERIOD), None, BTreeMap::new());
        loop {
            tick.tick().await;
            if opened.is_none() {
                opened = self.note_outcome("", self.open(root).await);
            }
            let Some(all) = &mut opened else { continue };
            for channel in self.channels.memberships() {
                let (erasures, recordings) = (erasures(&channel), channel.recordings());
                let is_seen =
                    seen.remove(&channel.id).is_some_and(|it| Arc::ptr_eq(&it, &recordings));
                let (mut is_settled, mut is_clear) = (true, true);
                for recording in
                    recordings.iter().filter(|_| !is_seen || !self.has_erased(&channel))
                {
                    let id = recording.slot.id();
                    let is_due =
                        self.faults.lock().get(&id).is_none_or(|(at, _)| since(*at) > RETRY_MS);
                    is_settled &= is_due
                        && self.note_outcome(&id, self.tend(all, root, &channel, recording).await)
                            == Some(true);
                    is_clear &= all
                        .get(root)
                        .and_then(|it| it.get(&id))
                        .is_none_or(|it| !is_erased(&channel, recording, it));
                }
                self.cleared.lock().extend(is_clear.then_some((channel.id, erasures)));
                seen.extend(is_settled.then_some((channel.id, recordings)));
            }
            self.cleared.lock().retain(|id, _| self.channels.get(id).is_some());
            seen.retain(|id, _| self.channels.get(id).is_some());
        }
    }
}
