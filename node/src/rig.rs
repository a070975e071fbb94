//! The lower floors of a node on a fake network, for tests of the parts above them.

use std::ops::Range;
use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use hindcast_proto::vod::item::Piece;
use hindcast_proto::{
    basics::{
        id::{Hash, NodeId},
        limits::TIME_MS,
        signed::{SecretKey, Signed},
    },
    exchange::{
        transfer::Tree,
        wire::{Answer, Chunk, Denial, Request, ask},
    },
    recording::placement::Offer,
    records::{
        access::{Grant, Pass},
        channel::{Descriptor, Settings},
        header::{FIRST_BREAK, FIRST_SEQ, Header},
    },
};
use hindcast_storage::{Limits, Payloads, Role, Store};
use tokio::time::{sleep, timeout};

use crate::{
    access::Gates,
    base::{clock::uptime, config::Config, tasks::Tasks},
    channel::{Channel, Policy},
    membership::{Channels, Enrolment, Room, Shelf},
    net::{
        Net,
        fake::{Deed, Fake, Remote},
    },
    transfer::{Asker, Fetcher, Lanes, SharedCache, Traffic},
};

pub(crate) type Video = (Signed<Header>, Bytes);

/// Its channel runs none of its own tasks, so only the part under test acts on it.
pub(crate) struct Rig {
    pub fake: Arc<Fake>,
    pub net: Net,
    pub tasks: Tasks,
    pub key: SecretKey,
    pub channel: Arc<Channel>,
    pub store: Arc<Store>,
    pub channels: Arc<Channels>,
    pub room: Arc<Room>,
    pub enrolment: Arc<Enrolment>,
    pub traffic: Arc<Traffic>,
    pub lanes: Lanes,
    pub fetcher: Arc<Fetcher>,
    pub folder: tempfile::TempDir,
}

impl Rig {
    pub(crate) fn new(settings: Settings) -> Self {
        let (tasks, folder) = (Tasks::default(), tempfile::tempdir().expect("there is a disk"));
        let store = Store::open_as(folder.path(), Limits::default(), Some(Payloads::Files));
        let (store, fake) = (Arc::new(store.expect("the folder is new")), Fake::start(&tasks));
        let (net, opened) = (fake.net.clone(), tokio::sync::mpsc::channel(1).0);
        let policy = Arc::new(Policy::new(&Config::new(folder.path().into()), None));
        let gates = Arc::new(Gates::new(net.clone(), store.clone(), policy.disk.clone()));
        let sleepers = Arc::new(crate::membership::Sleepers::new(
            net.clone(),
            store.clone(),
            tokio::sync::mpsc::channel(1).0,
        ));
        let channels =
            Arc::new(Channels::new(net.clone(), tasks.clone(), gates, policy, sleepers, opened));
        let shelf = Arc::new(Shelf::new(channels.clone()));
        let room = Arc::new(Room::new(store.clone(), channels.clone(), shelf.clone()));
        let enrolment =
            Arc::new(Enrolment::new(net.clone(), store.clone(), channels.clone(), shelf));
        let (traffic, lanes) = (Arc::new(Traffic::new(None, None)), Lanes::new(net.clone()));
        let asker = Arc::new(Asker::new(net.clone(), traffic.clone(), lanes.clone()));
        let cache = SharedCache::new(8 << 20);
        let shards = crate::transfer::Shards::new(
            net.clone(),
            traffic.clone(),
            asker.clone(),
            cache.clone(),
        );
        let fetcher = Fetcher::new(
            net.clone(),
            tasks.clone(),
            traffic.clone(),
            lanes.clone(),
            asker,
            cache,
            shards.into(),
        )
        .into();
        let key = SecretKey::from_seed([1; 32]);
        let descriptor =
            Descriptor::create(&key, "news", settings).expect("the settings are sound");
        let channel = channels.create(descriptor, None);
        channel.gate.hold_key(&key);
        Self {
            fake,
            net,
            tasks,
            key,
            channel,
            store,
            channels,
            room,
            enrolment,
            traffic,
            lanes,
            fetcher,
            folder,
        }
    }

    pub(crate) async fn join(&self, role: Role) {
        self.enrolment.enrol(&self.channel, role).await.expect("the disk works");
        self.channel.state().note_greeting();
    }

    /// Signs a segment of 2 s, whose bytes are like no other's.
    pub(crate) fn sign(&self, start_ms: u64, packets: usize) -> Video {
        let mut bytes = vec![0; 188 * packets];
        blake3::Hasher::new().update(&start_ms.to_be_bytes()).finalize_xof().fill(&mut bytes);
        let header = Header {
            term: 1 << 60,
            seq: FIRST_SEQ + start_ms / 2000,
            breaks: FIRST_BREAK,
            start_ms,
            duration_ms: 2000,
            size: bytes.len() as u32,
            hash: Hash::of(&bytes),
            target_s: 6,
            discontinuity: false,
            independent: true,
            making: hindcast_proto::records::header::Making::Live,
        };
        (self.key.sign(&self.channel.id, header), bytes.into())
    }

    /// The same, with its header in the timeline.
    pub(crate) async fn recorded(&self, ago_s: u64, packets: usize) -> Video {
        let video = self.sign(self.channel.state().time_ms() - ago_s * 1000, packets);
        assert_eq!(self.channel.add_headers(vec![video.0.clone()]).await, 1);
        video
    }

    fn pass(&self, node: NodeId) -> Vec<Pass> {
        let grant = Grant { node, may_record: true, issued_ms: 0, expires_ms: TIME_MS };
        vec![Pass::granted(self.channel.id, self.key.sign(&self.channel.id, grant))]
    }

    /// Makes a connected peer a member.
    pub(crate) fn admit(&self, remote: Arc<Remote>) -> Arc<Remote> {
        self.channel.meet((remote.id, remote.node), (false, false), 0, self.pass(remote.node));
        remote
    }

    /// Puts a peer on the roster.
    pub(crate) fn enlist(&self, remote: Arc<Remote>) -> Arc<Remote> {
        self.channel.gate.show(remote.node, self.pass(remote.node));
        self.channel.state().hear_member(
            remote.node,
            (Offer::for_quota(None), Default::default()),
            uptime(),
        );
        remote
    }

    pub(crate) fn holds(&self, (header, _): &Video) -> bool {
        self.channel.state().ledger().holds(header.start_ms, &header.hash)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.tasks.stop();
    }
}

/// What an honest holder of some segments does with a request for video.
pub(crate) fn give(held: &[Video], request: &Request) -> Deed {
    let find = |hash: &Hash| held.iter().find(|it| it.0.hash == *hash).map(|it| it.1.clone());
    let chunk = |piece: &Piece, span: &Range<u32>| {
        let whole = find(&piece.hash).ok_or(Denial::NotFound)?;
        let siblings = Tree::of(&whole).siblings(span).unwrap_or_default();
        Ok(Chunk {
            siblings,
            video: whole.slice(span.start as usize..span.end as usize),
            ..Chunk::default()
        })
    };
    Deed::Answer(match request {
        Request::Range(ask::Range { piece, span, .. }) => chunk(piece, span).map(Answer::Range),
        Request::Prove(ask::Prove { piece, span, .. }) => chunk(piece, span).map(Answer::Prove),
        _ => Err(Denial::NotFound),
    })
}

/// Lets the paused clock run until something is so, for ten minutes at most.
pub(crate) async fn until(what: &str, is_so: impl Fn() -> bool) {
    let wait = async {
        while !is_so() {
            sleep(Duration::from_millis(50)).await;
        }
    };
    assert!(timeout(Duration::from_secs(600), wait).await.is_ok(), "waited in vain for {what}");
}
