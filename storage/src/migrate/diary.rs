//! Format 2 has a channel's diary in one file.

use std::path::Path;

use hindcast_proto::{
    basics::signed::Signed,
    recording::bookings::{Diary, Note},
};

use crate::{
    Records, Result, files,
    records::{COPY, decode},
};

/// Returns the notes of the pages with those of that file. It goes once all are in pages, and after a
/// failure the next start tries again.
pub(crate) fn split(
    records: &Records,
    channel: &Path,
    paged: Vec<Signed<Note>>,
    save: impl Fn(usize, &[Signed<Note>]) -> Result<()>,
) -> Result<Vec<Signed<Note>>> {
    let path = channel.join("diary");
    let Some(old) = records.read(&path, decode::<Vec<Signed<Note>>>)? else { return Ok(paged) };
    let (notes, mut diary) = ([paged, old].concat(), Diary::default());
    let is_whole = diary.merge(notes.iter().cloned()).is_ok();
    if is_whole && diary.pages_unlike(&[]).into_iter().all(|it| save(it, &diary.page(it)).is_ok()) {
        let _ = files::remove_file(&files::suffixed(&path, COPY))
            .and_then(|()| files::remove_file(&path));
    }
    Ok(notes)
}
