//! Finds the accounts of a list with their limits, and decides which channels are always on.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures::future::join_all;
use hindcast_proto::{
    basics::{limits, text::some_of},
    formats::{
        m3u::{self, Placed},
        tuners,
        xtream::{Login, Standing},
    },
    recording::budget::LIKELY_CONNECTIONS,
};
use hindcast_storage::{Account, Feed, Plan};

use crate::{
    api,
    base::{
        error::{Error, Result},
        location::Location,
        place::Place,
        reach::Reach,
    },
    ingest,
    operate::lineup::list::List,
};

/// So many accounts of a list are asked for their limits, and each has that long to answer.
const ASKED: usize = 16;
const PATIENCE: Duration = Duration::from_secs(10);
/// Recording more than this all day is surely a mistake, unless they were chosen.
const UNASKED: usize = 500;

/// One account.
struct Group<'a> {
    /// One of its streams, and the list that names that.
    stream: (&'a List, &'a str),
    login: Option<Login>,
    /// The channels whose first source it has, by their place in the list.
    places: Vec<usize>,
    count: usize,
}

/// What an Xtream server says of the account, or a tuner of itself, and which of the two it is.
async fn ask(group: &Group<'_>) -> Option<(&'static str, Standing)> {
    let (list, stream) = group.stream;
    let reach = if list.reach == Reach::Public { Reach::Public } else { Reach::Named };
    let location = Location::parse(stream).ok()?.within(reach);
    let read = async |url: &str| Place::Web(location.at(url)?).read().await.ok();

    let own = if let Place::Web(it) = &list.place { Some(it.url()) } else { None };
    for url in tuners::count_urls(location.url(), own) {
        if let Some(count) = read(url.as_str()).await.and_then(|it| tuners::count(&it)) {
            return Some(("tuners", Standing { connections: Some(count), ..Standing::default() }));
        }
    }
    Some(("xtream", Standing::parse(&read(&group.login.as_ref()?.api()).await?)?))
}

/// The sources of a channel, each with the place of its list.
fn sources(it: &Placed) -> impl Iterator<Item = (usize, &str)> {
    [(it.entry.list, &*it.entry.source)]
        .into_iter()
        .chain(it.entry.spares.iter().map(|(list, it)| (*list, &**it)))
}

/// Each channel's plan, and what the user should know of the accounts. `feeds` are those that the members have had.
pub(super) async fn share_out(
    placed: &[Placed],
    feeds: &[Option<Feed>],
    request: &api::NewLineup,
    lists: &[List],
) -> Result<(Vec<Plan>, Vec<api::Account>)> {
    let (mut groups, mut firsts, mut names) =
        (BTreeMap::<String, Group<'_>>::new(), BTreeMap::new(), Vec::new());
    for (place, it) in placed.iter().enumerate() {
        let name = |(line, (list, source))| {
            let (name, login) = ingest::account(source).filter(|_| !it.is_idle)?;
            // A limit that is given is for all of a list that has one user, as an account may have several servers.
            let first = firsts
                .entry((list, login.as_ref().map(|it| it.user.clone())))
                .or_insert(name.clone());
            let name = if request.connections.is_some() { first.clone() } else { name };
            let group = groups.entry(name.clone()).or_insert(Group {
                stream: (&lists[list], source),
                login,
                places: Vec::new(),
                count: 0,
            });
            group.places.extend((line == 0).then_some(place));
            group.count += 1;
            Some(name)
        };
        names.push(Vec::from_iter(sources(it).enumerate().map(name)));
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, it)| (it.login.is_none(), std::cmp::Reverse(it.count)));
    let asked = groups
        .iter()
        .take(ASKED)
        .map(async |(_, it)| tokio::time::timeout(PATIENCE, ask(it)).await.ok()?);
    let mut standings = join_all(Vec::from_iter(asked)).await.into_iter();
    let earlier = feeds
        .iter()
        .flatten()
        .flat_map(|it| &it.plan.accounts)
        .filter_map(|it| Some((&it.name, it.connections?)));
    let (earlier, mut accounts, mut limits) =
        (BTreeMap::from_iter(earlier), Vec::new(), BTreeMap::new());
    for (name, _) in &groups {
        let standing = standings.next().flatten();
        let (found, connections) = match (request.connections, &standing) {
            (Some(given), _) => ("given", Some(given)),
            (_, Some((found, said))) => (*found, said.connections),
            // The account may only have failed to answer.
            _ => ("earlier", earlier.get(name).copied()),
        };
        limits.insert(name, connections);
        accounts.push(api::Account {
            server: name.split('/').next().unwrap_or_default().into(),
            connections,
            found: connections.map_or("unknown", |_| found).into(),
            expires_ms: standing.and_then(|(_, it)| it.expires_ms),
            ..api::Account::default()
        });
    }
    let limit = |name: &Option<String>| limits.get(name.as_ref()?).copied().flatten();
    let mark = |(list, it): (usize, &str)| {
        if lists[list].reach == Reach::Public { Reach::Public.mark(it) } else { it.into() }
    };
    let mut plans =
        Vec::from_iter(placed.iter().map(|it| Plan {
            backups: sources(it).skip(1).map(mark).collect(),
            ..Plan::default()
        }));
    for ((_, Group { places, .. }), account) in groups.iter().zip(&mut accounts) {
        let do_all_fit = places.len() <= account.connections.unwrap_or(LIKELY_CONNECTIONS).into();
        for place in places {
            let (it, names) = (&placed[*place], &names[*place]);
            let is_asked = request
                .always
                .iter()
                .flatten()
                .any(|pattern| m3u::is_like(pattern, &it.entry.station));
            // With no limit in sight, what has been recorded all day so far goes on.
            let old = it.member.and_then(|at| feeds[at].as_ref());
            let goes_on = account.connections.is_none()
                && old.is_some_and(|Feed { plan, .. }| {
                    let did_fit = !plan.is_on_demand && request.always.is_none();
                    plan.accounts.iter().all(|it| did_fit && it.connections.is_none())
                });
            let plan = &mut plans[*place];
            plan.is_on_demand = !(do_all_fit || is_asked || goes_on);
            account.on_demand += usize::from(plan.is_on_demand);
            account.always.extend((!plan.is_on_demand).then(|| it.name.clone()));
            if places.len() > 1 || names.iter().any(|it| limit(it).is_some()) {
                let part = |name: &Option<String>| Account {
                    name: name.clone().unwrap_or(it.name.clone()),
                    connections: limit(name),
                };
                plan.accounts = names.iter().map(part).collect();
            }
        }
        let used = BTreeSet::from_iter(places.iter().flat_map(|it| &names[*it]));
        let room = used.into_iter().filter_map(limit).map(usize::from).sum::<usize>();
        if account.connections.is_some() && account.always.len() > room {
            return Err(Error::Invalid(format!(
                "--always fits {} channels ({}), and the account allows {room} at a time; a pattern that begins with = fits one name exactly",
                account.always.len(),
                some_of(&account.always)
            )));
        }
    }
    accounts.retain(|it| it.connections.is_some() || it.on_demand > 0 || it.always.len() > 1);
    let all_day = plans.iter().filter(|it| !it.is_on_demand).count();
    let is_chosen = !request.only.is_empty() || request.always.is_some();
    if all_day > if is_chosen { limits::CHANNELS } else { UNASKED } {
        return Err(Error::Invalid(format!(
            "{all_day} channels of the list would be recorded all day; choose up to {} with --only, or have them on demand with --connections",
            limits::CHANNELS
        )));
    }
    Ok((plans, accounts))
}
