//! The PPSP tracker: its users, and its answers from registered peers and from the DHT.

use std::{collections::BTreeMap, net::IpAddr, path::PathBuf, sync::Arc};

use data_encoding::HEXLOWER;
use derive_new::new;
use hindcast_proto::formats::ppsp::{self, PeerInfo, Request, Status};
use hindcast_storage::Store;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::subjects::Subjects;
use crate::{
    access::Gates,
    api,
    base::{
        clock::uptime,
        error::{Error, Result},
        folder,
        tasks::blocking,
    },
    vod::Item,
};

/// Has a hash of each user's token.
const FILE: &str = "ppsp-users.json";
const USERS: usize = 4096;
const LOOKUPS: usize = 32;

type Users = BTreeMap<String, String>;

#[derive(new)]
pub(crate) struct Tracker {
    store: Arc<Store>,
    data: PathBuf,
    gates: Arc<Gates>,
    subjects: Arc<Subjects>,
    pub is_enabled: bool,
    peers: Arc<Mutex<ppsp::Tracker>>,
    #[new(value = "Semaphore::new(LOOKUPS)")]
    lookups: Semaphore,
    #[new(default)]
    saving: Mutex<()>,
}

impl Tracker {
    /// Mends the file of users, if that is damaged.
    pub(crate) fn resume(&self) {
        if let Err(error) = folder::mend_json::<Users>(self.store.records(), &self.data.join(FILE))
        {
            tracing::error!("{error}");
        }
    }

    pub(crate) async fn users(&self) -> Result<Users> {
        let path = self.data.join(FILE);
        blocking(move || folder::read_json(&path)).await
    }

    /// Gives a user a new token, or with `false` takes the user away. Either way its peers are forgotten.
    pub(crate) async fn enrol(
        self: Arc<Self>,
        user: String,
        is_welcome: bool,
    ) -> Result<api::TrackerUser> {
        if !(1..=64).contains(&user.len())
            || !user.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@".contains(c))
        {
            return Err(Error::Invalid(
                "a user's name is up to 64 of a-z, A-Z, 0-9 and -_.@".into(),
            ));
        }
        blocking(move || {
            let (path, _in_order) = (self.data.join(FILE), self.saving.lock());
            let (mut users, token): (Users, _) = (
                folder::read_json(&path)?,
                is_welcome.then(|| HEXLOWER.encode(&rand::random::<[u8; 24]>())),
            );
            if users.remove(&user).is_none() && !is_welcome {
                return Err(Error::NotFound(
                    "there is no such user; see `hindcast ppsp list`".into(),
                ));
            }
            users.extend(
                token
                    .iter()
                    .map(|token| (user.clone(), blake3::hash(token.as_bytes()).to_string())),
            );
            if users.len() > USERS {
                return Err(Error::Conflict(format!("a tracker has {USERS} users; remove one")));
            }
            self.store
                .records()
                .write(&path, &serde_json::to_vec_pretty(&users).unwrap_or_default())?;
            self.peers.lock().expel(&user);
            Ok(api::TrackerUser { user, token })
        })
        .await
    }

    pub(crate) async fn answer(
        self: &Arc<Self>,
        request: &Request,
        from: IpAddr,
    ) -> std::result::Result<Option<(String, Vec<PeerInfo>)>, Status> {
        let users = self
            .users()
            .await
            .inspect_err(|error| tracing::error!("{error}"))
            .map_err(|_| Status::InternalError)?;
        let known = users.get(&request.user).and_then(|hash| blake3::Hash::from_hex(hash).ok());
        (known == Some(blake3::hash(request.token.as_bytes())))
            .then_some(())
            .ok_or(Status::AuthenticationRequired)?;
        let is_closed = |swarm: &&str| {
            swarm.parse().ok().and_then(|id| self.gates.get(&id)).is_some_and(|it| it.is_closed())
        };
        if request.swarms().iter().any(is_closed) {
            return Err(Status::Forbidden);
        }
        let mut peers = self.peers.lock().handle(request, from, uptime())?;
        let Some((swarm, chunk)) = request.wanted() else { return Ok(None) };
        if let Ok(id) = swarm.parse() {
            let _looking = self.lookups.try_acquire().map_err(|_| Status::Overloaded)?;
            match self.subjects.find(id).await {
                Ok(subject) => {
                    peers.get_or_insert_default().extend(self.subjects.nodes(&subject, chunk).await)
                }
                Err(Error::Forbidden(_)) => return Err(Status::Forbidden),
                Err(Error::Unavailable(_)) => return Err(Status::Overloaded),
                Err(_) => {}
            }
        }
        let peers = peers.filter(|it| chunk.is_none() || !it.is_empty()).ok_or(Status::NotFound)?;
        Ok(Some((swarm.into(), peers)))
    }

    pub(crate) fn check_enabled(&self) -> Result<()> {
        self.is_enabled
            .then_some(())
            .ok_or(Error::NotFound("this node is no PPSP tracker; start it with --ppsp".into()))
    }

    pub(crate) fn url(&self, base: &str) -> Option<String> {
        self.is_enabled.then(|| format!("{base}/ppsp"))
    }

    pub(crate) fn item_manifest(&self, base: &str, item: &Item) -> String {
        ppsp::item_manifest(self.url(base).as_deref(), &item.card, &item.entry(), &item.manifest)
    }
}
