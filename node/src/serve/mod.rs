//! Answers peers.

mod give;

use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, stream};
use hindcast_proto::{
    clock::Uptime,
    item::Piece,
    proof::Proof,
    transfer::Urgency,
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
    net::{self, CONTROL_DEADLINE, Event, Incoming},
    transfer::Order,
    vod,
};

/// The network's task bounds the requests in progress.
pub(crate) async fn run(hub: Arc<Hub>, mut events: mpsc::Receiver<Event>) {
    while let Some(event) = events.recv().await {
        match event {
            Event::Incoming(incoming) => hub.spawn(&hub.stop, attend(hub.clone(), incoming)),
            Event::Withdrawal(peer, request) => {
                let net = hub.net.clone();
                hub.spawn(&hub.stop, async move {
                    let _ = net.request(peer, request, CONTROL_DEADLINE).await;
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

async fn attend(hub: Arc<Hub>, incoming: Incoming) {
    let (hub, peer) = (&hub, incoming.peer);
    let Some((request, asked)) = incoming.request().await else { return };
    let is_live =
        matches!(request, Request::FollowOn { .. } | Request::Range { urgency: Urgency::Live, .. });
    // Each answer to `FollowOn` is judged anew, so that a grant that ends stops them.
    let answers = stream::unfold(Some(request), |request| async move {
        let request = request?;
        let next = matches!(request, Request::FollowOn { .. }).then(|| request.clone());
        let response = answer(hub, peer, request).await.unwrap_or(Response::NotFound);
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
        if is_live {
            let round_trip = hub.net.peers().round_trip(&peer);
            hub.uplink.note_live_delivery(peer, took, round_trip);
        }
    };
    asked.answer(answers.boxed(), delivered).await;
}

async fn answer(hub: &Arc<Hub>, peer: PeerId, request: Request) -> Option<Response> {
    let node = net::node_id(&peer)?;
    if let Some(response) = access::answer(hub, node, &request).await {
        return Some(response);
    }
    let goes_on = matches!(request, Request::FollowOn { .. });
    Some(match request {
        Request::Withdraw(keys) => {
            hub.net.forget(peer, keys).await;
            Response::Done
        }
        Request::Listen(id) => channel::listeners::admit(&*hub.channel(&id)?, peer),
        Request::Tell(id, notice) => {
            channel::hear_told(hub, &hub.channel(&id)?, peer, *notice).await
        }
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
        Request::Segment { channel, start_ms, hash, size } => {
            let order = Order { channel, start_ms, piece: Piece { hash, size } };
            give::whole(hub, peer, order, false).await?
        }
        Request::Fetch { channel, start_ms, piece, may_refer, wants_proof } => {
            match give::whole(hub, peer, Order { channel, start_ms, piece }, may_refer).await? {
                Response::Segment { video } if wants_proof => {
                    blocking(move || Response::Proven { proof: Proof::of(&video), video }).await
                }
                other => other,
            }
        }
        Request::Range { channel, start_ms, piece, span, urgency, may_refer } => {
            give::range(hub, peer, Order { channel, start_ms, piece }, span, (urgency, may_refer))
                .await?
        }
        Request::Forward { channel, start_ms, piece } => {
            give::forwarded(hub, peer, Order { channel, start_ms, piece }).await?
        }
        Request::Clock { channel, rulings } => {
            channel::clocks::answer(hub, &*hub.channel(&channel)?, peer, rulings)
        }
        Request::Follow { channel, after, wake, insist }
        | Request::FollowOn { channel, after, wake, insist } => {
            live::answer(hub, &*hub.channel(&channel)?, peer, after, (wake, insist), goes_on)
                .await?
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
