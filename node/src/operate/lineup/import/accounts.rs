//! Finds the accounts of a list with their limits, and decides which channels are always on.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::future::join_all;
use hindcast_proto::{
    formats::{
        m3u::{self, Placed},
        xtream::{Login, Standing},
    },
    recording::budget::LIKELY_CONNECTIONS,
};
use hindcast_storage::Account;

use super::guides::some_of;
use crate::{
    api,
    base::{
        error::{Error, Result},
        place::Place,
        reach::Reach,
    },
    channel::Channel,
    ingest,
};

/// So many accounts of a list are asked for their limits, and each has that long and that much to answer.
const ASKED: usize = 16;
const PATIENCE: Duration = Duration::from_secs(10);
const ANSWER_BYTES: usize = 1 << 20;
/// Recording more than this all day is surely a mistake, unless they were chosen.
const UNASKED: usize = 500;

/// An account's channels, by their place in the list.
#[derive(Default)]
struct Group {
    login: Option<Login>,
    places: Vec<usize>,
}

async fn ask(login: Option<&Login>, reach: Reach) -> Option<Standing> {
    let url = login?.api();
    let place =
        Place::parse(&if reach == Reach::Public { reach.mark(&url) } else { url }, "an account")
            .ok()?;
    let read = async {
        let (mut reading, mut answer) = (place.open(ANSWER_BYTES).await.ok()?, Vec::new());
        while let Some(bytes) = reading.next().await.ok()? {
            answer.extend(bytes);
        }
        Standing::parse(&answer)
    };
    tokio::time::timeout(PATIENCE, read).await.ok()?
}

/// Each channel's part in its account, and what the user should know of the accounts. `members` are the
/// channels that the line-up has.
pub(super) async fn share_out(
    placed: &[Placed],
    members: &[Arc<Channel>],
    request: &api::NewLineup,
    reach: Reach,
) -> Result<(Vec<Option<Account>>, Vec<api::Account>)> {
    let mut groups = BTreeMap::<String, Group>::new();
    for (place, it) in placed.iter().enumerate().filter(|(_, it)| !it.is_idle) {
        let Some((name, login)) = ingest::account(&it.entry.source) else { continue };
        // A limit that is given is for the whole list, as one account may have several servers.
        let name =
            groups.keys().next().filter(|_| request.connections.is_some()).cloned().unwrap_or(name);
        let group = groups.entry(name).or_default();
        group.login = group.login.take().or(login);
        group.places.push(place);
    }
    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, it)| (it.login.is_none(), std::cmp::Reverse(it.places.len())));
    let asked = groups.iter().take(ASKED).map(|(_, it)| ask(it.login.as_ref(), reach));
    let mut standings = join_all(asked).await.into_iter();

    let feed = |place: &usize| placed[*place].member.and_then(|at| members[at].feed());
    let (mut parts, mut accounts) = (vec![None; placed.len()], Vec::new());
    for (name, Group { places, .. }) in groups {
        let standing = standings.next().flatten();
        let earlier = || places.iter().find_map(|it| feed(it)?.plan.account?.connections);
        let (found, connections) = match (request.connections, &standing) {
            (Some(given), _) => ("given", Some(given)),
            (_, Some(said)) => ("xtream", said.connections),
            // The account may only have failed to answer.
            _ => ("earlier", earlier()),
        };
        let do_all_fit = places.len() <= connections.unwrap_or(LIKELY_CONNECTIONS).into();
        if do_all_fit && connections.is_none() {
            continue;
        }
        let mut always = Vec::new();
        for place in &places {
            let it = &placed[*place];
            let is_asked = request
                .always
                .iter()
                .flatten()
                .any(|pattern| m3u::is_like(pattern, &it.entry.station));
            // With no limit in sight, what has been recorded all day so far goes on.
            let goes_on =
                connections.is_none() && feed(place).is_some_and(|it| it.plan.account.is_none());
            let is_on_demand = !(do_all_fit || is_asked || goes_on);
            always.extend((!is_on_demand).then(|| it.name.clone()));
            parts[*place] =
                (!goes_on).then(|| Account { name: name.clone(), connections, is_on_demand });
        }
        if let Some(limit) = connections.filter(|it| always.len() > usize::from(*it)) {
            let names = some_of(&Vec::from_iter(always.iter().map(String::as_str)));
            return Err(Error::Invalid(format!(
                "--always fits {} channels ({names}), and the account allows {limit} at a time; a pattern that begins with = fits one name exactly",
                always.len()
            )));
        }
        accounts.push(api::Account {
            server: name.split('/').next().unwrap_or_default().into(),
            connections,
            found: connections.map_or("unknown", |_| found).into(),
            expires_ms: standing.and_then(|it| it.expires_ms),
            on_demand: places.len() - always.len(),
            always,
        });
    }
    let all_day = placed.len() - accounts.iter().map(|it| it.on_demand).sum::<usize>();
    if all_day > UNASKED && request.only.is_empty() && request.always.is_none() {
        return Err(Error::Invalid(format!(
            "{all_day} channels of the list would be recorded all day; choose with --only, or have them on demand with --connections"
        )));
    }
    Ok((parts, accounts))
}
