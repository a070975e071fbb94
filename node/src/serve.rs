//! Answers peers.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use derive_new::new;
use futures::{StreamExt, stream};
use hindcast_proto::{
    basics::{
        id::{ChannelId, NodeId},
        limits,
    },
    exchange::{
        transfer::{Siblings, Urgency},
        wire::{
            Answer, Ask, Chunk, Denial, Heartbeat, Hello, Member, Remark, Request, Response, Word,
            ask,
        },
    },
    recording::budget::{Need, Wish},
};
use libp2p::PeerId;
use tokio::sync::mpsc;

use crate::{
    access::Gates,
    base::{
        clock::{self, since},
        opening::Opening,
        tasks::{Tasks, blocking},
    },
    channel::{self, Channel, clocks},
    dvr::Takes,
    keeping,
    logbook::Answerer,
    membership::{Channels, Presence},
    net::{self, Asked, CONTROL_DEADLINE, Event, Incoming, Net},
    operate::{Alerts, Cluster, Lineups, Publishers, Purger, Rouser, ViewerDesk},
    record,
    transfer::{Giver, LiveTree, Order},
    vod::{Library, News, Swarms, Uploader},
};

/// A new member introduces itself once. So many of a peer's introductions wait for channels that are still being opened.
const EARLY_WORDS: usize = 64;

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
    presence: Arc<Presence>,
    opening: Arc<Opening>,
    clerks: Arc<Clerks>,
}

/// The parts that answer about records.
#[derive(new)]
pub(crate) struct Clerks {
    news: Arc<News>,
    lineups: Arc<Lineups>,
    rouser: Arc<Rouser>,
    publishers: Arc<Publishers>,
    viewers: Arc<ViewerDesk>,
    takes: Arc<Takes>,
    answerer: Arc<Answerer>,
    alerts: Arc<Alerts>,
    purger: Arc<Purger>,
    cluster: Arc<Cluster>,
}

impl Server {
    /// The network's task bounds the requests in progress.
    pub(crate) async fn run(self: Arc<Self>, mut events: mpsc::Receiver<Event>) {
        while let Some(event) = events.recv().await {
            match event {
                Event::Incoming(incoming) => self.tasks.spawn(self.clone().attend(*incoming)),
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
        let hear = async |id, word| match self.channels.get(&id) {
            Some(channel) => {
                channel::hear(&channel, via, word).await;
                None
            }
            None => Some((id, word)),
        };
        let (early, mut waiting) = mpsc::channel(EARLY_WORDS);
        let listen = async {
            while let Some(remark) = asked.remark().await {
                match remark {
                    Remark::Beat(beat) => self.presence.hear(via, &beat),
                    Remark::Word(id, word) => {
                        if let Some(unheard @ (_, Word::Here { .. })) = hear(id, word).await {
                            let _ = early.try_send(unheard);
                        }
                    }
                }
            }
        };
        let catch_up = async {
            while let Some((id, word)) = waiting.recv().await {
                self.opening.channels().await;
                hear(id, word).await;
            }
        };
        tokio::select! {
            () = listen => {}
            () = catch_up => {}
        }
    }

    async fn attend(self: Arc<Self>, incoming: Incoming) {
        let (this, peer) = (&self, incoming.peer);
        let Some(node) = net::node_id(&peer) else { return };
        let Some((ask, asked)) = incoming.request().await else { return };
        let is_live = match &ask.0 {
            Request::Talk(_) => return self.listen((peer, node), asked).await,
            Request::Range(it) => it.urgency == Urgency::Live,
            request => matches!(request, Request::Follow(_)),
        };
        // Each answer to `Follow` is judged anew, so that a pass that ends stops them.
        let answers = stream::unfold(Some(ask), |ask| async move {
            let Ask(request, passes) = ask?;
            let follow = if let Request::Follow(it) = &request { Some(it.clone()) } else { None };
            let response = match this.gates.refusal((node, passes), request.needs()) {
                Some(refusal) => Err(refusal),
                None => this.answer((peer, node), request).await,
            };
            let next = match (follow, &response) {
                (Some(it), Ok(Answer::Follow((_, parts)))) => {
                    let after = parts.last().map(|part| part.label.mark).or(it.after);
                    Some(Ask(ask::Follow { after, ..it }.into(), Vec::new()))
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
    ) -> Response {
        let channel = |id| found(self.channels.get(&id));
        let item = |id| found(self.library.get(&id));
        let books = |id, digest| found(self.gates.get(&id)).map(|it| it.books(digest));
        Ok(match request {
            Request::Range(it) => Answer::Range(self.range(peer, it).await?),
            Request::Forward(ask::Forward { channel: id, start_ms, piece }) => {
                let order = Order { channel: id, start_ms, piece };
                Answer::Forward(self.giver.forwarded(channel(id)?, peer, order).await?)
            }
            Request::Cell(it) => {
                let store = channel(it.id)
                    .map_or_else(|_| item(it.id).map(|it| it.store()), |it| found(it.store()))?;
                Answer::Cell(self.giver.cell((&self.channels.policy, store), it).await?)
            }
            Request::Follow(it) => {
                let wishes = (it.wake, it.insist);
                Answer::Follow(
                    self.live_tree.answer(&*channel(it.channel)?, peer, it.after, wishes).await?,
                )
            }
            Request::Tune(it) => {
                let channel = channel(it.channel)?;
                let wish = if channel.gate.may_record(&node) {
                    it.wish
                } else {
                    Wish { node, need: Need::Viewer, ..it.wish }
                };
                Answer::Tune(found(channel::pass_wish(&channel, wish, node).await)?)
            }
            Request::Swarm(it) => {
                Answer::Swarm(found(self.swarms.answer_swarm(&*item(it.0)?, peer, *it.1))?)
            }

            Request::Channels(_) => {
                let mut shown = self.channels.joined();
                shown.retain(|it| it.gate.may_watch(&node) && it.is_playable());
                Answer::Channels(shown.iter().map(|it| it.state().listing()).collect())
            }
            Request::Hello(it) => Answer::Hello(self.hello(&*channel(it.0)?, it.1).into()),
            Request::Compare(it) => {
                Answer::Compare(channel(it.channel)?.state().ledger().compare(it.span, it.digest))
            }
            Request::Outline(it) => Answer::Outline(
                channel(it.channel)?.state().ledger().compare_outline(it.span, it.digest),
            ),
            Request::Headers(it) => {
                let slice_ms = found(Some(it.slice_ms).filter(|at| *at <= limits::TIME_MS))?;
                Answer::Headers(found(
                    channel::answer_headers(&channel(it.channel)?, slice_ms, it.may_ask).await,
                )?)
            }
            Request::Time(_) => Answer::Time(clock::system_ms()),
            Request::Clock(it) => {
                Answer::Clock(clocks::answer(&*channel(it.channel)?, peer, it.rulings).into())
            }
            Request::Talk(_) => Answer::Talk(()),

            Request::Items(_) => Answer::Items(self.library.cards_for(&node)),
            Request::Card(it) => Answer::Card((item(it.0)?.card.clone().into(), books(it.0, 0)?)),
            Request::Entries(it) => {
                Answer::Entries(self.clerks.news.answer_entries(&node, &it.known, it.endings_after))
            }
            Request::Revised(_) => {
                self.library.hints.hint(peer);
                Answer::Revised(())
            }
            Request::Papers(it) => {
                Answer::Papers(channel(it.channel)?.papers_after(it.revisions, it.diary).into())
            }
            Request::Note(it) => {
                found(channel::answer_notes(&channel(it.0)?, peer, it.1).await)?;
                Answer::Note(())
            }
            Request::Lineup(ask::Lineup(id, revision, digest)) => {
                let later = Some(found(self.clerks.lineups.record(&id))?)
                    .filter(|it| it.revision > revision);
                Answer::Lineup((later, books(id, digest)?))
            }
            Request::Roll(it) => Answer::Roll(self.clerks.rouser.in_use(&it.0)),
            Request::Sheet(ask::Sheet { lineup, revision, number }) => {
                let sleepers = self.channels.sleepers.clone();
                Answer::Sheet(
                    (*found(blocking(move || sleepers.sheet(lineup, revision, number)).await)?)
                        .clone(),
                )
            }
            Request::Wake(it) => {
                let sleepers = &self.channels.sleepers;
                let sleeper =
                    found(sleepers.roll(&it.lineup).and_then(|roll| roll.get(&it.channel)))?;
                let may_record = sleeper.roll.gate.may_record(&node);
                Answer::Wake(found(
                    sleepers.wake(sleeper, it.is_made && may_record, !may_record).await.ok(),
                )?)
            }
            Request::Viewers(it) => {
                Answer::Viewers(found(self.clerks.viewers.answer(&node, it).await)?)
            }
            Request::Contents(ask::Contents(id, known, digest)) => Answer::Contents((
                self.clerks.publishers.contents_unless(&id, known),
                books(id, digest)?,
            )),
            Request::Key(it) => Answer::Key(
                found(
                    found(self.gates.get(&it.0))?
                        .secret()
                        .filter(|_| self.is_shared_with_sources(&it.0)),
                )?
                .seed(),
            ),

            Request::Inquire(ask::Inquire(id, inquiry)) => {
                let inquiry = found(Some(*inquiry).filter(|it| it.is_sound()))?;
                Answer::Inquire(self.clerks.answerer.answer(&channel(id)?, inquiry).await.into())
            }
            Request::Posted(it) => Answer::Posted(found(self.clerks.alerts.has_posted(&it))?),
            Request::Obeyed(it) => {
                // Its asker may have an order that this node lacks.
                channel(it.0)?.nudge(peer);
                Answer::Obeyed(self.clerks.purger.obeyed(&*channel(it.0)?))
            }

            Request::Holdings(it) => Answer::Holdings(match channel(it.id) {
                Ok(channel) => (record::claims(&channel, it.units), None),
                Err(_) => item(it.id)?.claims(node, it.units, it.offer),
            }),
            Request::Prove(it) => {
                let whole = match channel(it.channel) {
                    Ok(channel) => channel.stored_segment(it.start_ms, it.piece.hash).await,
                    Err(_) => self.uploader.stored_piece(&*item(it.channel)?, it.start_ms).await,
                };
                // A bucket that is down says nothing of the copy.
                if whole.is_none()
                    && self.channels.policy.bucket.as_ref().is_some_and(|it| !it.is_working())
                {
                    return Err(Denial::Busy);
                }
                Answer::Prove(found(keeping::prove(found(whole)?, it.span).await)?)
            }
            Request::Shortfall(it) => {
                Answer::Shortfall(found(self.clerks.takes.shortfall(&*channel(it.0)?))?)
            }
            Request::Describe(it) => {
                Answer::Describe(found(self.clerks.cluster.answer(&node, it))?.into())
            }
            Request::Withdraw(it) => {
                self.net.forget(peer, it.0).await;
                Answer::Withdraw(())
            }
        })
    }

    /// The keys of items, and that of all that a publisher has, stay where they are.
    fn is_shared_with_sources(&self, id: &ChannelId) -> bool {
        self.channels.get(id).is_some() || self.clerks.lineups.record(id).is_some()
    }

    fn hello(&self, channel: &Channel, digest: u64) -> Hello {
        let books = channel.gate.books(digest);
        let state = channel.state();
        // What this node thinks of a recorder's proofs is not for it to pass on as that one's word.
        let roster = state.roster();
        let members = roster.members().filter(|(node, ..)| !state.keeper().is_discredited(node));
        let members: Vec<_> = members
            .map(|(node, offer, at)| (node, offer.clone(), roster.profile(&node, at), at))
            .collect();
        let mut hello = Hello {
            listing: state.listing(),
            now_ms: state.time_ms(),
            has_summaries: state.ledger().summaries(0..u64::MAX).next().is_some(),
            rulings: state.rulings().digest(),
            has_splices: state.has_splices(),
            source: state.source(),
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
    async fn range(self: &Arc<Self>, peer: PeerId, it: ask::Range) -> Result<Chunk, Denial> {
        let ask::Range { channel, start_ms, piece, span, urgency, may_refer } = it;
        let (order, asked_at) = (Order { channel, start_ms, piece }, Instant::now());
        if let Some(channel) = self.channels.get(&channel) {
            return self.giver.range(channel, peer, order, span, (urgency, may_refer)).await;
        }
        let item = found(self.library.get(&channel).filter(|_| span == (0..piece.size)))?;
        let video = self.uploader.serve_piece(&item, peer, start_ms, piece).await?;
        Ok(self.giver.wrap(video, Siblings::default(), asked_at.elapsed(), urgency))
    }
}

fn found<T>(it: Option<T>) -> Result<T, Denial> {
    it.ok_or(Denial::NotFound)
}
