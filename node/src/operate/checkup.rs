//! What only a running node can tell `hindcast doctor`: its peers, its clock and its disk.

use std::sync::Arc;

use derive_new::new;
use hindcast_proto::{
    basics::{
        text::some_of,
        units::{Length, Size},
    },
    exchange::wire::ask,
};
use hindcast_storage::Store;
use libp2p::Multiaddr;

use super::{
    capacity,
    report::ChannelReport,
    status::{NodeReport, namesakes},
};
use crate::{
    api::{self, Check, Status},
    base::clock::system_ms,
    net::{CONTROL_DEADLINE, Net},
};

/// Further off than this, a source's stamps are noticeably wrong.
const CLOCK_TOLERANCE_MS: u64 = 2000;
/// A disk with less than this above its reserve is nearly full.
const LITTLE_ROOM: u64 = 1 << 30;

#[derive(new)]
pub(crate) struct Checkup {
    net: Net,
    store: Arc<Store>,
    seeds: Vec<Multiaddr>,
    listen: Vec<Multiaddr>,
    channel_report: Arc<ChannelReport>,
    node_report: Arc<NodeReport>,
}

/// A feed that fails here is no fault while another source brings the channel.
fn feeds(status: &Status) -> Option<Check> {
    let all = Vec::from_iter(status.channels.iter().filter(|it| it.feed.is_some()));
    let fails =
        |it: &&&api::Channel| !it.live && it.feed.as_ref().is_some_and(|it| it.problem.is_some());
    let failing = Vec::from_iter(all.iter().filter(fails).map(|it| &it.name));
    Some(match (failing.len(), all.len()) {
        (_, 0) => return None,
        (0, count) => Check::ok("Feeds", format!("none of {count} fails on this node")),
        (failed, count) => Check::failed(
            "Feeds",
            format!("{failed} of {count} fail: {}", some_of(failing)),
            "The warnings about the channels say why.",
        ),
    })
}

fn sources(status: &Status) -> Option<Check> {
    let having = |count: usize, words: &str| {
        let names = Vec::from_iter(
            status.channels.iter().filter(|it| it.sources == count).map(|it| &it.name),
        );
        (!names.is_empty()).then(|| format!("{words}: {}", some_of(names)))
    };
    let few = Vec::from_iter(
        [having(0, "with no source"), having(1, "with one source")].into_iter().flatten(),
    );
    let advice = "To go on recording when a source dies, give a link from `hindcast invite --source` to `hindcast join` on another machine.";
    status.channels.first()?;
    Some(if few.is_empty() {
        Check::ok("Sources", "every channel has a standby")
    } else {
        Check::warning("Sources", few.join("; "), advice)
    })
}

impl Checkup {
    pub(crate) async fn run(&self) -> Vec<Check> {
        let status = self.node_report.status();
        let mut checks = vec![
            self.peers(&status),
            self.reachability(&status),
            self.clock().await,
            self.disk(&status),
        ];
        checks.extend(status.capacity.as_ref().map(capacity::check));
        if let Some(fault) = self.net.peers().reach.upnp_fault {
            checks.push(Check::warning(
                "UPnP",
                fault,
                "Turn UPnP on in the router, or forward the node's port by hand.",
            ));
        }
        let mut on_peers = namesakes(&self.channel_report.channels().await);
        on_peers.retain(|it| !status.warnings.contains(it));
        checks.extend([feeds(&status), sources(&status)].into_iter().flatten());
        let of_channels = api::alike_warnings(&status.channels)
            .into_iter()
            .map(|(names, warning)| format!("{}: {warning}", some_of(names)));
        let of_capacity = status.capacity.as_ref().and_then(capacity::warning);
        let own = status.warnings.iter().filter(|it| Some(*it) != of_capacity.as_ref());
        let warnings = own.cloned().chain(on_peers).chain(of_channels);
        checks.extend(
            warnings.map(|it| Check { advice: None, ..Check::warning("Channels", it, "") }),
        );
        checks
    }

    fn peers(&self, status: &Status) -> Check {
        match status.peers.len() {
            0 if self.seeds.is_empty() => Check::warning(
                "Peers",
                "none is connected",
                "Join a channel by its link, or name another node with --peer.",
            ),
            0 => Check::failed(
                "Peers",
                "none of the configured peers is connected",
                "Check that they run, that their firewalls pass their port, and that any --allow-peer on either side names the other.",
            ),
            count => Check::ok("Peers", format!("{count} connected")),
        }
    }

    fn reachability(&self, status: &Status) -> Check {
        const NAME: &str = "Reachability";
        let listening = self.listen.iter().map(ToString::to_string);
        let port =
            listening.filter_map(|it| it.split('/').nth(4).map(String::from)).find(|it| it != "0");
        let port = port.map_or("a fixed --listen port".into(), |port| format!("port {port}"));
        let forward = format!(
            "Let {port} (TCP and UDP) through the firewall, and forward it in the router or use --upnp"
        );
        let is_loopback = |it: &String| it.starts_with("/ip4/127.") || it.starts_with("/ip6/::1/");
        match status.reachability.as_str() {
            _ if status.addresses.iter().all(is_loopback) => Check::warning(
                NAME,
                "it listens on this machine alone",
                "For other machines to reach it, leave out --listen.",
            ),
            "public" => Check::ok(NAME, "a peer on another network has dialled it"),
            "relayed" => Check::warning(
                NAME,
                "it is behind a router or firewall, and peers reach it through a relay",
                format!("That will do for a viewer. For a source or a recorder: {forward}."),
            ),
            "private" => Check::warning(
                NAME,
                "peers on other networks cannot dial it, and none of its peers is a relay",
                format!("{forward}. Or start one of its public peers with --relay."),
            ),
            _ => Check::warning(
                NAME,
                "no peer on another network has tried to dial it",
                "Within one network that does not matter. Otherwise connect to such a peer, and run this again.",
            ),
        }
    }

    /// How far this machine's clock is ahead of the median of its peers', and of how many.
    async fn clock_lead_ms(&self) -> Option<(i64, usize)> {
        let ask = async |peer| {
            let asked_ms = system_ms();
            let theirs = self.net.request(peer, ask::Time, CONTROL_DEADLINE).await.ok()?;
            Some((asked_ms.midpoint(system_ms()) as i64).saturating_sub_unsigned(theirs))
        };
        let answers = futures::future::join_all(self.net.nearby().into_iter().map(ask)).await;
        let mut leads: Vec<i64> = answers.into_iter().flatten().collect();
        leads.sort();
        // Of two in the middle, the nearer: one peer that is wrong should not make both others seem so.
        let middle = leads.get(leads.len().checked_sub(1)? / 2..=leads.len() / 2)?;
        Some((*middle.iter().min_by_key(|lead| lead.unsigned_abs())?, leads.len()))
    }

    async fn clock(&self) -> Check {
        let Some((lead_ms, count)) = self.clock_lead_ms().await else {
            return Check::warning(
                "Clock",
                "there is no peer to compare it with",
                "Run this again once one is connected.",
            );
        };
        let side = if lead_ms >= 0 { "ahead of" } else { "behind" };
        let finding = format!(
            "{} {side} its peers, by the median of {count}",
            Length(lead_ms.unsigned_abs())
        );
        match lead_ms.unsigned_abs() <= CLOCK_TOLERANCE_MS {
            true => Check::ok("Clock", finding),
            false => Check::warning(
                "Clock",
                finding,
                "Run `timedatectl set-ntp true` on the machine that is wrong. New channels and the ends of grants go by it.",
            ),
        }
    }

    fn disk(&self, status: &Status) -> Check {
        let (free, reserve) = match self.store.free_bytes() {
            Ok(space) => space,
            Err(error) => {
                return Check::failed(
                    "Disk",
                    error.to_string(),
                    "Check the disk, and the folder's owner.",
                );
            }
        };
        let is_spread = self.store.disks().are_several();
        let (free, reserve) =
            if is_spread { (self.store.disks().spare_bytes(), 0) } else { (free, reserve) };
        let quota = status.quota_bytes.map(|quota| format!(" of a quota of {}", Size(quota)));
        let finding = format!(
            "{} used{}; {} free on the disk",
            Size(status.disk_bytes),
            quota.unwrap_or_default(),
            Size(free)
        );
        let (room, advice) =
            (free.saturating_sub(reserve), "Free some space, add recorders, or shorten a window.");
        match status.quota_bytes.map(|quota| (quota, quota.saturating_sub(status.disk_bytes))) {
            _ if status.disks.iter().any(|it| it.problem.is_some()) => Check::failed(
                "Disk",
                format!("{finding}, and a disk has a problem"),
                "See `hindcast disks`.",
            ),
            _ if room == 0 => {
                Check::failed("Disk", format!("{finding}, which is within the reserve"), advice)
            }
            _ if room < LITTLE_ROOM => Check::warning("Disk", finding, advice),
            Some((quota, left)) if left < quota / 5 => Check::warning(
                "Disk",
                finding,
                "Raise --quota, add recorders, or shorten a window.",
            ),
            Some((_, left)) if left > room => Check::warning(
                "Disk",
                finding,
                "The disk will fill before the quota does; lower --quota.",
            ),
            _ => Check::ok("Disk", finding),
        }
    }
}
