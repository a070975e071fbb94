//! Adds and removes viewers, and keeps them in step with the other nodes.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use derive_new::new;
use futures::future::join_all;
use hindcast_proto::{
    basics::{
        codec,
        id::{NodeId, abbreviates},
        limits,
        signed::{Record, SecretKey, Signed},
        text::{one_line, some_of},
    },
    exchange::wire::ask,
    formats::m3u,
    records::{access::Viewer, channel::check_name},
};

use super::lineup::stations;
use crate::{
    access::{Gates, Viewers},
    api,
    base::{
        clock::{since, uptime},
        error::{Error, Result},
        tasks::{Tasks, every},
    },
    membership::Channels,
    net::{self, CONTROL_DEADLINE, Net},
};

const TICK: Duration = Duration::from_secs(1);
/// Changes are told at once. Each recorder is also asked when it connects or rights change, and at least this often.
const ASKING_MS: u64 = 60_000;
/// So many peers are told of a change. The rest ask.
const TOLD: usize = 256;

#[derive(new)]
pub(crate) struct ViewerDesk {
    net: Net,
    tasks: Tasks,
    /// The node's own.
    key: SecretKey,
    gates: Arc<Gates>,
    channels: Arc<Channels>,
    viewers: Arc<Viewers>,
    #[new(default)]
    changing: tokio::sync::Mutex<()>,
}

fn describe(it: &Viewer) -> api::Viewer {
    api::Viewer {
        name: it.name.clone(),
        only: it.only.clone(),
        no_booking: !it.may_book,
        id: format!("{:.16}", it.id),
        added_by: net::peer_id(&it.author).to_string(),
        ..api::Viewer::default()
    }
}

fn digest(all: &[Signed<Viewer>]) -> u64 {
    all.iter().map(Signed::fingerprint).fold(0, u64::wrapping_add)
}

impl ViewerDesk {
    /// Whether one node records anything here to which another has been let in.
    fn serves(&self, recorder: &NodeId, guest: &NodeId) -> bool {
        let is_known = |node: &NodeId| {
            *node == self.net.node || self.net.peers().company.invited.contains(node)
        };
        is_known(recorder)
            && is_known(guest)
            && self
                .gates
                .all()
                .iter()
                .any(|(_, it)| it.may_record(recorder) && it.has_admitted(guest))
    }

    /// Those of some viewers that a peer is to know. A removal has no name, and goes to every peer that has a right.
    fn concerning(&self, node: &NodeId, mut all: Vec<Signed<Viewer>>) -> Vec<Signed<Viewer>> {
        let (mut known, mut bytes) = (BTreeMap::new(), 0);
        let is_invited = self.net.peers().company.invited.contains(node);
        all.sort_by_key(|it| !it.is_removed);
        all.retain(|it| {
            let concerns = is_invited
                && (it.is_removed
                    || *known.entry(it.author).or_insert_with(|| self.serves(&it.author, node)));
            bytes += if concerns { codec::encode(it).len() } else { 0 };
            concerns && bytes + 16 < limits::RESPONSE_BYTES
        });
        all
    }

    /// Returns once the peers that answer have them, with how many of those did not.
    async fn tell(&self, news: &[Signed<Viewer>]) -> usize {
        let mut requests = Vec::new();
        for (node, (peer, _)) in self.net.peers().sessions() {
            requests.extend(news.iter().map(|it| (node, peer, it)));
        }
        requests.retain(|(node, _, it)| !self.concerning(node, vec![(*it).clone()]).is_empty());
        let tell = |(_, peer, it): (_, _, &Signed<Viewer>)| {
            self.net.request(peer, ask::Viewers(vec![it.clone()], 0), CONTROL_DEADLINE)
        };
        join_all(Vec::from_iter(requests.into_iter().take(TOLD).map(tell)))
            .await
            .iter()
            .filter(|it| it.is_err())
            .count()
    }

    async fn take(self: &Arc<Self>, from: &NodeId, theirs: Vec<Signed<Viewer>>) -> Result<()> {
        if !theirs.is_empty() && self.serves(from, &self.net.node) {
            let (news, this) = (self.viewers.add(theirs).await?, self.clone());
            self.tasks.spawn(async move { _ = this.tell(&news).await });
        }
        Ok(())
    }

    /// Answers a peer's request.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        node: &NodeId,
        ask::Viewers(theirs, known): ask::Viewers,
    ) -> Option<Vec<Signed<Viewer>>> {
        let own =
            if theirs.is_empty() { self.concerning(node, self.viewers.all()) } else { Vec::new() };
        self.take(node, theirs).await.ok()?;
        Some(if digest(&own) == known { Vec::new() } else { own })
    }

    pub(crate) fn list(&self) -> Vec<api::Viewer> {
        let mut all = Vec::from_iter(
            self.viewers.all().iter().filter(|it| !it.is_removed).map(|it| describe(it)),
        );
        all.sort_by(|one, other| one.name.cmp(&other.name));
        all
    }

    /// Stores a record of this node's, and tells the others. Returns what the operator should know.
    async fn write(&self, viewer: Viewer) -> Result<Option<String>> {
        let news = self.viewers.add(vec![viewer.sign(&self.key)]).await?;
        if news.is_empty() {
            return Err(Error::Conflict(format!(
                "a network has {} viewers at most, with those that were removed",
                limits::VIEWERS
            )));
        }
        let is_missing = self.tell(&news).await > 0
            || self
                .channels
                .joined()
                .iter()
                .any(|it| it.state().roster().absent().next().is_some());
        Ok(is_missing
            .then(|| "some nodes have not answered, and hear of it when they are back".into()))
    }

    pub(crate) async fn add(&self, request: &api::Viewer) -> Result<api::Viewer> {
        let (_in_order, token) = (self.changing.lock().await, Viewer::token(rand::random()));
        let only = Vec::from_iter(request.only.iter().map(|it| one_line(it, 200)));
        let id =
            Viewer::id_of(&token).ok_or(Error::Unavailable("no token could be made".into()))?;
        let viewer = Viewer {
            author: self.net.node,
            id,
            name: request.name.clone(),
            only,
            may_book: !request.no_booking,
            is_removed: false,
        };
        if check_name(&viewer.name).is_err()
            || viewer.name != one_line(&viewer.name, limits::NAME_CHARS)
        {
            return Err(Error::Invalid(format!(
                "a viewer's name has 1 to {} characters, with no slashes and only single spaces between words",
                limits::NAME_CHARS
            )));
        } else if !viewer.is_sound() {
            return Err(Error::Invalid(
                "--only takes patterns that are not empty, and 16 kB of them in all".into(),
            ));
        } else if self.list().iter().any(|it| it.name == viewer.name) {
            return Err(Error::Conflict(format!(
                "there is a viewer `{}`; choose another name, or remove that one first",
                viewer.name
            )));
        }
        let all = stations(&self.channels);
        let is_unfitted = |pattern: &&String| {
            let fits = |it: &super::Tuned| {
                m3u::is_like_any(
                    std::slice::from_ref(pattern),
                    &[it.name(), &it.station.title, &it.station.group, &it.station.guide_id],
                )
            };
            !all.iter().any(fits)
        };
        let unfitted = Vec::from_iter(viewer.only.iter().filter(is_unfitted));
        let mut notices = Vec::from_iter(
            (!unfitted.is_empty())
                .then(|| format!("no channel of this node fits --only {}", some_of(unfitted))),
        );
        let described = describe(&viewer);
        notices.extend(self.write(viewer).await?);
        tracing::info!(viewer = request.name, "added");
        Ok(api::Viewer { token: Some(token), notices, ..described })
    }

    pub(crate) async fn remove(&self, text: &str) -> Result<api::Viewer> {
        let (_in_order, mut all) = (self.changing.lock().await, self.viewers.all());
        let is_name = all.iter().any(|it| !it.is_removed && it.name == text);
        all.retain(|it| {
            !it.is_removed && if is_name { it.name == text } else { abbreviates(text, it.id) }
        });
        let [old] = &all[..] else {
            let fault = if all.is_empty() { "no viewer has" } else { "several viewers have" };
            return Err(Error::NotFound(format!(
                "{fault} the name or id `{}`; `hindcast viewer list` shows them",
                text.escape_debug()
            )));
        };
        if old.author != self.net.node && !self.serves(&self.net.node, &old.author) {
            return Err(Error::Forbidden(
                "this node may only watch; remove the viewer on one that may record".into(),
            ));
        }
        let removal = Viewer {
            author: self.net.node,
            id: old.id,
            name: String::new(),
            only: Vec::new(),
            may_book: false,
            is_removed: true,
        };
        let notices = Vec::from_iter(self.write(removal).await?);
        tracing::info!(viewer = old.name, "removed");
        Ok(api::Viewer { notices, ..describe(old) })
    }

    pub(crate) async fn run(self: Arc<Self>) {
        // For each peer: its session and the revision of rights when it was last asked, when that was, and its digest.
        let (mut tick, mut asked) = (every(TICK), BTreeMap::new());
        loop {
            tick.tick().await;
            let (sessions, revision) = (self.net.peers().sessions(), self.gates.revision());
            asked.retain(|node, _| sessions.contains_key(node));
            for (node, (peer, session)) in sessions {
                let (basis, at, known) = asked.entry(node).or_insert((None, uptime(), 0));
                if basis.replace((session, revision)) == Some((session, revision))
                    && since(*at) < ASKING_MS
                {
                    continue;
                }
                *at = uptime();
                if self.serves(&node, &self.net.node) {
                    match self
                        .net
                        .request(peer, ask::Viewers(Vec::new(), *known), CONTROL_DEADLINE)
                        .await
                    {
                        Ok(theirs) if theirs.is_empty() => {}
                        Ok(theirs) => {
                            *known = digest(&theirs);
                            self.take(&node, theirs)
                                .await
                                .unwrap_or_else(|error| tracing::warn!("{error}"));
                        }
                        Err(_) => *basis = None,
                    }
                }
            }
        }
    }
}
