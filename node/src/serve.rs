//! Answers peers.

use std::{ops::Range, sync::Arc, time::Instant};

use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, stream};
use hindcast_proto::{
    basics::{id::NodeId, limits},
    exchange::{
        transfer::{Siblings, Urgency},
        wire::{Ask, Heartbeat, Hello, Holding, Member, Request, Response},
    },
    records::{access::Pass, ledger::Tally},
};
use libp2p::PeerId;
use tokio::sync::mpsc;

use crate::{
    access::Gates,
    base::{
        clock::{self, since},
        tasks::Tasks,
    },
    channel::{self, Channel, clocks},
    membership::Channels,
    net::{self, Asked, CONTROL_DEADLINE, Event, Incoming, Net},
    operate::{Lineups, Publishers},
    transfer::{Giver, LiveTree, Order},
    vod::{Library, News, Swarms, Uploader},
};

#[derive(new)]
pub(crate) struct Server {
    net: Net,
    tasks: Tasks,
    channels: Arc<Channels>,
    gates: Arc<Gates>,
    live_tree: Arc<LiveTree>,
    giver: Arc<Giver>,
    library: Arc<Library>,
    uploader: Arc<Uploader>,
    swarms: Arc<Swarms>,
    news: Arc<News>,
    lineups: Arc<Lineups>,
    publishers: Arc<Publishers>,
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
            }
        }
    }

    /// Each channel hears only those that may watch it.
    async fn listen(&self, via: (PeerId, NodeId), mut asked: Asked) {
        while let Some((id, word)) = asked.word().await {
            if let Some(channel) = self.channels.get(&id) {
                channel::hear(&channel, via, word).await;
            }
        }
    }

    async fn attend(self: Arc<Self>, incoming: Incoming) {
        let (this, peer) = (&self, incoming.peer);
        let Some(node) = net::node_id(&peer) else { return };
        let Some((ask, asked)) = incoming.request().await else { return };
        if ask.0 == Request::Talk {
            return self.listen((peer, node), asked).await;
        }
        let is_live =
            matches!(ask.0, Request::Follow { .. } | Request::Range { urgency: Urgency::Live, .. });
        // Each answer to `Follow` is judged anew, so that a pass that ends stops them.
        let answers = stream::unfold(Some(ask), |ask| async move {
            let Ask(request, passes) = ask?;
            let next = matches!(request, Request::Follow { .. }).then(|| request.clone());
            let response =
                this.answer((peer, node), request, passes).await.unwrap_or(Response::NotFound);
            let next = match (next, &response) {
                (
                    Some(Request::Follow { channel, after, wake, insist }),
                    Response::Parts { parts, .. },
                ) => {
                    let after = parts.last().map(|part| part.label.mark).or(after);
                    Some(Ask(Request::Follow { channel, after, wake, insist }, Vec::new()))
                }
                _ => None,
            };
            Some((response, next))
        });
        let delivered = |took| {
            if is_live {
                this.live_tree.note_delivery((peer, node), took);
            }
        };
        asked.answer(answers.boxed(), delivered).await;
    }

    async fn answer(
        self: &Arc<Self>,
        (peer, node): (PeerId, NodeId),
        request: Request,
        passes: Vec<Pass>,
    ) -> Option<Response> {
        if let Some(refusal) = self.gates.refusal((node, passes), request.needs()) {
            return Some(refusal);
        }
        Some(match request {
            Request::Withdraw(keys) => {
                self.net.forget(peer, keys).await;
                Response::Done
            }
            Request::Talk => return None,
            Request::Time => Response::Time(clock::system_ms()),
            Request::Entries { known, endings_after } => {
                self.news.answer_entries(&node, &known, endings_after)
            }
            Request::Revised => {
                self.library.hints.hint(peer);
                Response::Done
            }
            Request::Channels => {
                let mut shown = self.channels.joined();
                shown.retain(|it| it.gate.may_watch(&node) && it.is_playable());
                Response::Channels(shown.iter().map(|it| it.state().listing()).collect())
            }
            Request::Hello(id, digest) => {
                Response::Hello(self.hello(&*self.channels.get(&id)?, digest).into())
            }
            Request::Compare { channel, span, digest } => {
                Response::Compare(self.channels.get(&channel)?.state().ledger.compare(span, digest))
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
                let holding = |(slice_ms, tally): (u64, Tally)| Holding {
                    slice_ms,
                    digest: tally.held_digest,
                    keeping: state.offer.weight > 0 && state.owns(slice_ms),
                };
                Response::Holdings(held.into_iter().map(holding).collect())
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
            Request::Follow { channel, after, wake, insist } => {
                self.live_tree
                    .answer(&*self.channels.get(&channel)?, peer, after, (wake, insist))
                    .await?
            }
            Request::Items => Response::Items(self.library.cards_for(&node)),
            Request::Card(id) => {
                let item = self.library.get(&id)?;
                Response::Card(item.card.clone().into(), item.gate.books(0))
            }
            Request::Swarm(id, theirs) => Response::Swarm(self.swarms.answer_swarm(
                &*self.library.get(&id)?,
                peer,
                *theirs,
            )?),
            Request::Papers { channel, revisions, diary } => {
                Response::Papers(self.channels.get(&channel)?.papers_after(revisions, diary).into())
            }
            Request::Note(id, notes) => {
                channel::answer_notes(&self.channels.get(&id)?, peer, notes).await?
            }
            Request::Lineup(id, revision, digest) => Response::Lineup(
                Some(self.lineups.record(&id)?).filter(|it| it.revision > revision),
                self.gates.get(&id)?.books(digest),
            ),
            Request::Contents(id, known, digest) => Response::Contents(
                self.publishers.contents_unless(&id, known),
                self.gates.get(&id)?.books(digest),
            ),
            Request::Key(id) => Response::Key(self.channels.get(&id)?.gate.secret()?.seed()),
        })
    }

    fn hello(&self, channel: &Channel, digest: u64) -> Hello {
        let books = channel.gate.books(digest);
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
            books,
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
                heartbeat: Heartbeat { offer, profile, addresses },
                age_ms,
            });
        }
        hello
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
