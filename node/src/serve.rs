//! Answers peers.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, stream};
use hindcast_proto::{
    basics::{
        codec,
        id::{ChannelId, NodeId},
        limits,
        signed::SecretKey,
    },
    exchange::{
        proof::Proof,
        transfer::{Siblings, Urgency},
        wire::{Heartbeat, Hello, Holding, Listing, Member, Notice, Request, Response},
    },
    records::channel::{Descriptor, Settings},
    vod::item::Piece,
};
use libp2p::PeerId;
use tokio::sync::mpsc;

use crate::{
    access::Gates,
    base::{
        clock::{self, since, uptime},
        tasks::{Tasks, blocking},
    },
    channel::{self, Channel, clocks, listeners},
    membership::Channels,
    net::{self, CONTROL_DEADLINE, Event, Incoming, Net},
    operate::Lineups,
    transfer::{Giver, LiveTree, Order, Traffic},
    vod::{Library, News, Swarms, Uploader},
};

#[derive(new)]
pub(crate) struct Server {
    net: Net,
    tasks: Tasks,
    channels: Arc<Channels>,
    traffic: Arc<Traffic>,
    gates: Arc<Gates>,
    live_tree: Arc<LiveTree>,
    giver: Arc<Giver>,
    library: Arc<Library>,
    uploader: Arc<Uploader>,
    swarms: Arc<Swarms>,
    news: Arc<News>,
    lineups: Arc<Lineups>,
}

impl Server {
    /// The network's task bounds the requests in progress.
    pub(crate) async fn run(self: Arc<Self>, mut events: mpsc::Receiver<Event>) {
        while let Some(event) = events.recv().await {
            match event {
                Event::Incoming(incoming) => self.tasks.spawn(self.clone().attend(incoming)),
                Event::Withdrawal(peer, request) => {
                    let net = self.net.clone();
                    self.tasks.spawn(async move {
                        let _ = net.request(peer, request, CONTROL_DEADLINE).await;
                    });
                }
                Event::Notice { channel, notice: Notice::Granted, hearsay, .. } => {
                    self.gates.get(&channel).iter().for_each(|gate| gate.nudge(hearsay.via));
                    self.net.judge(hearsay, false).await;
                }
                Event::Notice { channel, author, notice, hearsay } => {
                    match self.channels.get(&channel) {
                        Some(channel) => channel::hear(&channel, author, notice, hearsay).await,
                        None => self.net.judge(hearsay, false).await,
                    }
                }
                Event::Member { channel, peer } => {
                    self.gates.get(&channel).iter().for_each(|gate| gate.nudge(peer));
                    self.channels.get(&channel).iter().for_each(|it| it.nudge(peer));
                }
            }
        }
    }

    async fn attend(self: Arc<Self>, incoming: Incoming) {
        let (this, peer) = (&self, incoming.peer);
        let Some((request, asked)) = incoming.request().await else { return };
        let is_live = matches!(
            request,
            Request::FollowOn { .. } | Request::Range { urgency: Urgency::Live, .. }
        );
        // Each answer to `FollowOn` is judged anew, so that a grant that ends stops them.
        let answers = stream::unfold(Some(request), |request| async move {
            let request = request?;
            let next = matches!(request, Request::FollowOn { .. }).then(|| request.clone());
            let response = this.answer(peer, request).await.unwrap_or(Response::NotFound);
            let next = match (next, &response) {
                (
                    Some(Request::FollowOn { channel, after, wake, insist }),
                    Response::Parts { parts, .. },
                ) => {
                    let after = parts.last().map(|part| part.label.mark).or(after);
                    Some(Request::FollowOn { channel, after, wake, insist })
                }
                _ => None,
            };
            Some((response, next))
        });
        let delivered = |took| {
            if is_live && let Some(node) = net::node_id(&peer) {
                let round_trip = this.net.peers().round_trip(&peer);
                this.traffic.uplink.lock().note_live_delivery(node, took, round_trip, uptime());
            }
        };
        asked.answer(answers.boxed(), delivered).await;
    }

    async fn answer(self: &Arc<Self>, peer: PeerId, request: Request) -> Option<Response> {
        let node = net::node_id(&peer)?;
        if let Request::Hello(id) = &request
            && let Some(channel) = self.channels.get(id)
            && !self.may_describe(&channel, peer, node).await
        {
            return None;
        }
        let describe = |id: &ChannelId| Some(self.channels.get(id)?.state().descriptor.clone());
        if let Some(response) = self.gates.answer(node, &request, describe).await {
            return Some(response);
        }
        let goes_on = matches!(request, Request::FollowOn { .. });
        Some(match request {
            Request::Withdraw(keys) => {
                self.net.forget(peer, keys).await;
                Response::Done
            }
            Request::Listen(id) => listeners::admit(&*self.channels.get(&id)?, peer),
            Request::Tell(id, notice) => {
                channel::hear_told(&self.channels.get(&id)?, peer, *notice).await
            }
            Request::Time => Response::Time(clock::system_ms()),
            Request::Entries { known, endings_after } => {
                self.news.answer_entries(&node, &known, endings_after)
            }
            Request::Revised => {
                self.library.hints.hint(peer);
                Response::Done
            }
            Request::Channels => {
                let shown = self
                    .channels
                    .joined()
                    .into_iter()
                    .filter(|it| it.gate.may_watch(&node).is_ok());
                let listings: Vec<Listing> = shown.map(|it| it.state().listing()).collect();
                let is_long = |it: &Listing| it.descriptor.is_long();
                let knows_all =
                    !listings.iter().any(is_long) || self.net.knows_archives(peer).await;
                let listed =
                    |it: Listing| if knows_all || !is_long(&it) { Some(it) } else { apology(&it) };
                Response::Channels(listings.into_iter().filter_map(listed).collect())
            }
            Request::Hello(id) => Response::Hello(Box::new(self.hello(&*self.channels.get(&id)?))),
            Request::Compare { channel, span, digest } => {
                channel::answer_compare(&self.channels.get(&channel)?, peer, span, digest).await
            }
            Request::Outline { channel, span, digest } => Response::Outline(
                self.channels.get(&channel)?.state().ledger.compare_outline(span, digest),
            ),
            Request::Headers { channel, slice_ms, may_ask } => {
                let channel =
                    self.channels.get(&channel).filter(|_| slice_ms <= limits::TIME_MS)?;
                channel::answer_headers(&channel, slice_ms, may_ask).await
            }
            Request::Prove { channel, start_ms, piece, span } => {
                channel::answer_proof(&self.channels.get(&channel)?, start_ms, piece, span).await?
            }
            Request::Holdings { channel, span } => {
                let channel = self.channels.get(&channel)?;
                let mut state = channel.state();
                let mut held: Vec<_> = state.ledger.slices(span).collect();
                held.retain(|(at, tally)| tally.held_segments > 0 && state.health.can_read(*at));
                let holding =
                    |(slice_ms, tally): (u64, hindcast_proto::records::ledger::Tally)| Holding {
                        slice_ms,
                        digest: tally.held_digest,
                        keeping: state.offer.weight > 0 && state.owns(slice_ms),
                    };
                Response::Holdings(held.into_iter().map(holding).collect())
            }
            Request::Segment { channel, start_ms, hash, size } => {
                let order = Order { channel, start_ms, piece: Piece { hash, size } };
                self.whole(peer, order, false).await?
            }
            Request::Fetch { channel, start_ms, piece, may_refer, wants_proof } => {
                match self.whole(peer, Order { channel, start_ms, piece }, may_refer).await? {
                    Response::Segment { video } if wants_proof => {
                        blocking(move || Response::Proven { proof: Proof::of(&video), video }).await
                    }
                    other => other,
                }
            }
            Request::Range { channel, start_ms, piece, span, urgency, may_refer } => {
                self.range(peer, Order { channel, start_ms, piece }, span, (urgency, may_refer))
                    .await?
            }
            Request::Forward { channel, start_ms, piece } => {
                self.giver
                    .forwarded(
                        self.channels.get(&channel)?,
                        peer,
                        Order { channel, start_ms, piece },
                    )
                    .await?
            }
            Request::Clock { channel, rulings } => {
                clocks::answer(&*self.channels.get(&channel)?, peer, rulings)
            }
            Request::Follow { channel, after, wake, insist }
            | Request::FollowOn { channel, after, wake, insist } => {
                self.live_tree
                    .answer(&*self.channels.get(&channel)?, peer, after, (wake, insist), goes_on)
                    .await?
            }
            Request::Items => {
                // A card does not say that its item is closed, so a peer would list it for anybody.
                let shown = self.library.shown().into_iter().filter(|it| it.is_public());
                let mut bytes = 0;
                let cards = shown.map(|it| it.card.clone()).take_while(|card| {
                    bytes += codec::encode(card).len();
                    bytes + 16 < limits::RESPONSE_BYTES
                });
                Response::Cards(cards.collect())
            }
            Request::Card(id) => Response::Cards(vec![self.library.get(&id)?.card.clone()]),
            Request::Swarm(id, theirs) => Response::Swarm(self.swarms.answer_swarm(
                &*self.library.get(&id)?,
                peer,
                *theirs,
            )?),
            Request::Guide { channel, revision } => {
                let guide =
                    self.channels.get(&channel)?.guide().filter(|it| it.revision() > revision)?;
                Response::Guide((*guide).clone())
            }
            Request::Papers { channel, revisions, diary } => {
                Response::Papers(self.channels.get(&channel)?.papers_after(revisions, diary).into())
            }
            Request::Note(id, notes) => {
                channel::answer_notes(&self.channels.get(&id)?, peer, notes).await?
            }
            Request::Lineup(id, revision) => {
                Response::Lineup(self.lineups.record(&id).filter(|it| it.revision > revision)?)
            }
            _ => return None,
        })
    }

    /// A node of format 1 could not read a long channel's descriptor.
    async fn may_describe(&self, channel: &Channel, peer: PeerId, node: NodeId) -> bool {
        if !channel.state().descriptor.is_long() || self.net.knows_archives(peer).await {
            return true;
        }
        channel.state().turned_away = Some((node, uptime()));
        false
    }

    fn hello(&self, channel: &Channel) -> Hello {
        let state = channel.state();
        // What this node thinks of a recorder's proofs is not for it to pass on as that one's word.
        let roster = state.roster();
        let members = roster.members().filter(|(node, ..)| !state.is_discredited(node));
        let members: Vec<_> = members
            .map(|(node, offer, at)| (node, offer.clone(), roster.profile(&node, at), at))
            .collect();
        let mut hello = Hello {
            listing: state.listing(),
            now_ms: state.time_ms(),
            source: state.source,
            members: Vec::new(),
        };
        drop(state);
        let peers = self.net.peers();
        for (node, offer, profile, at) in members {
            let addresses = if node == self.net.node {
                peers.advertised()
            } else {
                peers.addresses(&net::peer_id(&node))
            };
            let addresses = addresses.iter().map(|address| Bytes::from(address.to_vec())).collect();
            let age_ms = since(at).try_into().unwrap_or(u32::MAX);
            hello.members.push(Member {
                node,
                heartbeat: Heartbeat { offer, addresses }.with(profile.as_ref()),
                age_ms,
            });
        }
        hello
    }

    /// For a peer that does not know ranges, and so does not say what the video is for.
    async fn whole(
        self: &Arc<Self>,
        peer: PeerId,
        order: Order,
        may_refer: bool,
    ) -> Option<Response> {
        let urgency = if may_refer { Urgency::Live } else { Urgency::Past };
        Some(match self.range(peer, order, 0..order.piece.size, (urgency, may_refer)).await? {
            Response::Range { video, .. } => Response::Segment { video },
            other => other,
        })
    }

    /// A range of a channel's segment, or of an item's piece.
    async fn range(
        self: &Arc<Self>,
        peer: PeerId,
        order: Order,
        span: Range<u32>,
        (urgency, may_refer): (Urgency, bool),
    ) -> Option<Response> {
        if let Some(channel) = self.channels.get(&order.channel) {
            return self.giver.range(channel, peer, order, span, (urgency, may_refer)).await;
        }
        let (Order { start_ms, piece, .. }, asked_at) = (order, Instant::now());
        let item = self.library.get(&order.channel).filter(|_| span == (0..piece.size))?;
        Some(match self.uploader.serve_piece(&item, peer, start_ms, piece).await? {
            Response::Segment { video } => {
                self.giver.wrap(video, Siblings::default(), asked_at.elapsed(), urgency)
            }
            other => other,
        })
    }
}

/// What a node of format 1 is told of a long channel. It knows no message that could say why it cannot
/// have the channel, but it shows its user the names of those that it can.
fn apology(Listing { descriptor, .. }: &Listing) -> Option<Listing> {
    const WORDS: &str = " needs a newer Hindcast: upgrade";
    let name: String = descriptor.name().chars().take(limits::NAME_CHARS - WORDS.len()).collect();
    let key = SecretKey::from_seed(descriptor.id().0);
    let descriptor = Descriptor::create(&key, &(name + WORDS), Settings::default()).ok()?;
    Some(Listing { descriptor, live: false, recorded: None })
}
