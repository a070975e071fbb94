//! Answers peers.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use hindcast_proto::{
    clock::Uptime,
    item::Piece,
    proof::Proof,
    wire::{Heartbeat, Hello, Holding, Member, Notice, Request, Response},
};
use libp2p::PeerId;
use tokio::sync::mpsc;

use crate::{
    access,
    channel::{self, Channel},
    clock::{self, since},
    error::blocking,
    hub::Hub,
    live,
    net::{self, Event},
    replay, vod,
};

/// How long a segment waits for its turn under `--max-upload`, which is within the asker's deadline.
const UPLOAD_PATIENCE: Duration = Duration::from_secs(4);

/// The network's task bounds the requests in progress.
pub(crate) async fn run(hub: Arc<Hub>, mut events: mpsc::Receiver<Event>) {
    while let Some(event) = events.recv().await {
        match event {
            Event::Request { peer, request, reply } => {
                let task_hub = hub.clone();
                hub.spawn(&hub.stop, async move {
                    let _ = reply
                        .send(answer(&task_hub, peer, request).await.unwrap_or(Response::NotFound));
                });
            }
            Event::Notice { channel, notice: Notice::Granted, ticket, .. } => {
                hub.gate(&channel).iter().for_each(|gate| gate.nudge(ticket.via));
                hub.net.judge(ticket, false).await;
            }
            Event::Notice { channel, author, notice, ticket } => match hub.channel(&channel) {
                Some(channel) => channel::hear(&hub, &channel, author, notice, ticket).await,
                None => hub.net.judge(ticket, false).await,
            },
            Event::Member { channel, peer } => {
                hub.gate(&channel).iter().for_each(|gate| gate.nudge(peer));
                hub.channel(&channel).iter().for_each(|it| it.nudge(peer));
            }
        }
    }
}

async fn answer(hub: &Arc<Hub>, peer: PeerId, request: Request) -> Option<Response> {
    let node = net::node_id(&peer)?;
    if let Some(response) = access::answer(hub, node, &request).await {
        return Some(response);
    }
    Some(match request {
        Request::Time => Response::Time(clock::system_ms()),
        Request::Entries { known, endings_after } => {
            vod::answer_entries(hub, &node, &known, endings_after)
        }
        Request::Revised => {
            hub.library.news.hint(peer);
            Response::Done
        }
        Request::Channels => {
            let shown = hub.joined().into_iter().filter(|it| it.gate.may_watch(&node).is_ok());
            Response::Channels(shown.map(|it| it.state().listing()).collect())
        }
        Request::Hello(id) => Response::Hello(Box::new(hello(hub, &*hub.channel(&id)?))),
        Request::Compare { channel, span, digest } => {
            Response::Compare(hub.channel(&channel)?.state().timeline().compare(span, digest))
        }
        Request::Holdings { channel, span } => {
            let channel = hub.channel(&channel)?;
            let mut state = channel.state();
            let mut held: Vec<_> = state.ledger.slices(span).collect();
            held.retain(|(at, tally)| tally.held_segments > 0 && state.health.can_read(*at));
            let holding = |(slice_ms, tally): (u64, hindcast_proto::ledger::Tally)| Holding {
                slice_ms,
                digest: tally.held_digest,
                keeping: state.offer.weight > 0 && state.owns(slice_ms),
            };
            Response::Holdings(held.into_iter().map(holding).collect())
        }
        Request::Segment { channel, start_ms, hash, size } => match hub.channel(&channel) {
            Some(channel) => {
                let video = segment(hub, &channel, start_ms, Piece { hash, size }).await?;
                give(hub, &channel, peer, start_ms, video).await
            }
            None => {
                vod::serve_piece(
                    hub,
                    &*hub.library.get(&channel)?,
                    peer,
                    start_ms,
                    Piece { hash, size },
                )
                .await?
            }
        },
        Request::Fetch { channel, start_ms, piece, may_refer, wants_proof } => {
            let channel = hub.channel(&channel)?;
            if may_refer {
                replay::arrival(hub, &channel, start_ms, piece.hash).await;
            }
            let video = segment(hub, &channel, start_ms, piece).await?;
            if let Some(others) =
                may_refer.then(|| live::refer(hub, &channel, peer, piece.hash)).flatten()
            {
                return Some(others);
            }
            match give(hub, &channel, peer, start_ms, video).await {
                Response::Segment { video } if wants_proof => {
                    blocking(move || Response::Proven { proof: Proof::of(&video), video }).await
                }
                other => other,
            }
        }
        Request::Forward { channel, start_ms, piece } => {
            let channel = hub.channel(&channel)?;
            let header = channel.state().timeline().get(start_ms).cloned()?;
            (Piece { hash: header.hash, size: header.size } == piece).then_some(())?;
            let video = replay::segment(hub, &channel, &header).await?;
            give(hub, &channel, peer, start_ms, video).await
        }
        Request::Clock { channel, rulings } => {
            channel::clocks::answer(hub, &*hub.channel(&channel)?, peer, rulings)
        }
        Request::Follow { channel, after, wake, insist } => {
            live::answer(hub, &*hub.channel(&channel)?, peer, after, (wake, insist)).await?
        }
        Request::Items => {
            // A card does not say that its item is closed, so a peer would list it for anybody.
            let shown = hub.library.all().into_iter().filter(|it| it.is_public());
            Response::Cards(shown.map(|it| it.card.clone()).collect())
        }
        Request::Card(id) => Response::Cards(vec![hub.library.get(&id)?.card.clone()]),
        Request::Swarm(id, theirs) => {
            Response::Swarm(vod::answer_swarm(hub, &*hub.library.get(&id)?, peer, *theirs)?)
        }
        Request::Guide { channel, revision } => {
            let guide = hub.channel(&channel)?.guide().filter(|it| it.revision() > revision)?;
            Response::Guide((*guide).clone())
        }
        _ => return None,
    })
}

fn hello(hub: &Hub, channel: &Channel) -> Hello {
    let state = channel.state();
    let members: Vec<(_, _, Uptime)> =
        state.roster().members().map(|(node, offer, at)| (node, offer.clone(), at)).collect();
    let mut hello = Hello {
        listing: state.listing(),
        now_ms: state.time_ms(),
        source: state.source,
        members: Vec::new(),
    };
    drop(state);
    let peers = hub.net.peers();
    for (node, offer, at) in members {
        let addresses = if node == hub.node {
            peers.advertised()
        } else {
            peers.addresses(&net::peer_id(&node))
        };
        let addresses = addresses.iter().map(|address| Bytes::from(address.to_vec())).collect();
        let age_ms = since(at).try_into().unwrap_or(u32::MAX);
        hello.members.push(Member { node, heartbeat: Heartbeat { offer, addresses }, age_ms });
    }
    hello
}

async fn segment(hub: &Hub, channel: &Arc<Channel>, start_ms: u64, piece: Piece) -> Option<Bytes> {
    let video = match hub.fetcher.cached(channel.id, piece.hash) {
        Some(video) => video,
        None => channel.stored_segment(hub, start_ms, piece.hash).await?,
    };
    (video.len() == piece.size as usize).then_some(video)
}

async fn give(hub: &Hub, channel: &Channel, peer: PeerId, start_ms: u64, video: Bytes) -> Response {
    if tokio::time::timeout(UPLOAD_PATIENCE, hub.upload.pass(video.len() as u32)).await.is_err() {
        return Response::Busy;
    }
    hub.uploaded_bytes.fetch_add(video.len() as u64, Relaxed);
    hub.usage.shared(channel, video.len());
    let slice_ms = channel.state().settings().slice_of(start_ms);
    tracing::debug!(channel = channel.name, slice = %clock::spell(slice_ms), segment = start_ms, "served to {peer}");
    Response::Segment { video }
}
