//! Reads an M3U list as it arrives, and keeps only the entries that are wanted. What the API of an Xtream server or
//! of a tuner says is read as such a list.

use bytes::Bytes;
use hindcast_proto::formats::{
    m3u::{Choice, Chosen, Entry, Member, Reader},
    tuners,
    xtream::Login,
};
use url::Url;

use crate::{
    base::{
        error::{Error, Result},
        location::Location,
        place::Place,
        reach::Reach,
        tasks::blocking,
    },
    ingest,
};

const LIST_BYTES: usize = 1 << 30;
const PATTERNS: usize = 1000;

/// One of an import's lists, once it has been read.
pub(super) struct List {
    pub place: Place,
    /// Where it may lead.
    pub reach: Reach,
    pub guides: Vec<String>,
}

/// What has been read of a list so far.
struct Progress {
    reader: Reader,
    sieve: Sieve,
}

struct Sieve {
    choice: Choice,
    /// The list's place among those of the import, and its URL.
    list: (usize, Url),
    reach: Reach,
    guide: Option<Url>,
}

impl Sieve {
    fn offer(&mut self, mut entry: Entry) {
        let ((list, url), reach) = (&self.list, self.reach);
        entry.list = *list;
        entry.spares.iter_mut().for_each(|it| it.0 = *list);
        if let Some(source) = tuners::without_ticket(&entry.source, url) {
            entry.source = source;
        }
        self.guide = self.guide.take().or_else(|| tuners::guide_url(url, &entry.source));
        self.choice.offer(entry, |source| ingest::flaw(source, reach));
    }
}

impl Progress {
    async fn push(mut self, bytes: Bytes) -> std::result::Result<Self, String> {
        let push = move || self.reader.push(&bytes, |it| self.sieve.offer(it)).map(|()| self);
        blocking(push).await.map_err(|why| why.to_string())
    }
}

/// The channels that a server's API names, and where those may lead.
async fn from_api(location: &Location) -> Option<(String, Reach)> {
    let ask = async |url: &str| Place::Web(location.at(url)?).read_within().await.ok();
    let Some(login) = Login::of(location.url()) else {
        let (answer, reach) = ask(tuners::list_url(location.url())?.as_str()).await?;
        return Some((blocking(move || tuners::to_list(&answer)).await?, reach));
    };
    let (streams, reach) = ask(&login.streams()).await?;
    let groups = ask(&login.groups()).await.map(|it| it.0).unwrap_or_default();
    Some((blocking(move || login.to_list(&streams, &groups)).await?, reach))
}

async fn read_one(
    place: Place,
    number: usize,
    choice: Choice,
) -> std::result::Result<(List, Choice), String> {
    let location = if let Place::Web(location) = &place { Some(location.clone()) } else { None };
    let login = location.as_ref().and_then(|it| Login::of(it.url()));
    let is_api = |it: &&Location| {
        !it.url().path().ends_with("get.php") && (login.is_some() || it.url().query().is_none())
    };
    let mut told = match location.as_ref().filter(is_api) {
        Some(location) => from_api(location).await,
        None => None,
    };
    let mut reading = None;
    if told.is_none() {
        let is_account = |it: &&Location| it.url().path().ends_with("player_api.php");
        let listed = location
            .as_ref()
            .filter(is_account)
            .zip(login.as_ref())
            .and_then(|(it, login)| it.at(&login.list()));
        match (listed.map(Place::Web).as_ref().unwrap_or(&place).open(LIST_BYTES).await, &location)
        {
            (Ok(opened), _) => reading = Some(opened),
            // Many servers have turned `get.php` off.
            (Err(why), Some(location)) if !is_api(&location) => {
                told = Some(from_api(location).await.ok_or(why)?)
            }
            (Err(why), _) => return Err(why),
        }
    }
    let own = location.as_ref().map(|it| it.url().clone());
    let (base, reach) = (reading.as_ref().map(|it| (it.url.clone(), it.reach)))
        .or(own.clone().zip(told.as_ref().map(|it| it.1)))
        .ok_or("it is empty")?;
    let sieve = Sieve { choice, list: (number, own.unwrap_or(base.clone())), reach, guide: None };
    let mut progress = Progress { reader: Reader::new(base), sieve };
    if let Some((text, _)) = told {
        progress = progress.push(text.into()).await?;
    }
    while let Some(reading) = &mut reading
        && let Some(bytes) = reading.next().await?
    {
        progress = progress.push(bytes).await?;
    }
    let Progress { reader, mut sieve } = progress;
    let (mut guides, omissions) =
        reader.finish(|it| sieve.offer(it)).map_err(|why| why.to_string())?;
    if guides.is_empty() {
        guides.extend(login.map(|it| it.guide()).or(sieve.guide.map(String::from)));
    }
    sieve.choice.note(&omissions);
    Ok((List { place, reach, guides }, sieve.choice))
}

pub(super) async fn read(
    places: Vec<Place>,
    only: &[String],
    members: &[Member],
) -> Result<(Chosen, Vec<List>)> {
    if only.len() > PATTERNS {
        return Err(Error::Invalid(format!("--only can be given {PATTERNS} times at most")));
    }
    let unusable =
        |name: &str, why| Error::Invalid(format!("the list from {name} cannot be used: {why}"));
    let (mut choice, mut lists) = (Choice::new(only, members), Vec::<List>::new());
    for (number, place) in places.into_iter().enumerate() {
        let name = place.name();
        let (list, rest) =
            read_one(place, number, choice).await.map_err(|why| unusable(&name, why))?;
        lists.push(list);
        choice = rest;
    }
    let names = Vec::from_iter(lists.iter().map(|it| it.place.name())).join(" and ");
    Ok((choice.finish().map_err(|why| unusable(&names, why.to_string()))?, lists))
}
