//! Reads an M3U list as it arrives, and keeps only the entries that are wanted.

use hindcast_proto::formats::m3u::{Choice, Chosen, Entry, Member, Reader};

use crate::{
    base::{
        error::{Error, Result},
        place::Place,
        reach::Reach,
        tasks::blocking,
    },
    ingest,
};

const LIST_BYTES: usize = 1 << 30;
const PATTERNS: usize = 1000;

fn offer(choice: &mut Choice, entry: Entry, reach: Reach) {
    choice.offer(entry, |source| ingest::flaw(source, reach));
}

/// Also returns the guides that the list names, and where the list may lead.
pub(super) async fn read(
    place: &Place,
    only: &[String],
    members: &[Member],
) -> Result<(Chosen, Vec<String>, Reach)> {
    if only.len() > PATTERNS {
        return Err(Error::Invalid(format!("--only can be given {PATTERNS} times at most")));
    }
    let read = async {
        let mut reading = place.open(LIST_BYTES).await?;
        let reach = reading.reach;
        let (mut reader, mut choice) =
            (Reader::new(reading.url.clone()), Choice::new(only, members));
        while let Some(bytes) = reading.next().await? {
            let push = move || {
                reader.push(&bytes, |it| offer(&mut choice, it, reach)).map(|()| (reader, choice))
            };
            (reader, choice) = blocking(push).await.map_err(|why| why.to_string())?;
        }
        let (guide, omissions) =
            reader.finish(|it| offer(&mut choice, it, reach)).map_err(|why| why.to_string())?;
        let mut chosen = choice.finish().map_err(|why| why.to_string())?;
        chosen.omissions.merge(&omissions);
        Ok::<_, String>((chosen, guide, reach))
    };
    read.await.map_err(|why| {
        Error::Invalid(format!("the list from {} cannot be used: {why}", place.name()))
    })
}
