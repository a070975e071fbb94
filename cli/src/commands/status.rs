use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::{
    text::some_of,
    units::{Length, Rate, Size, spell},
};

use crate::{options::Global, output, session};

/// With more channels than this, they are summed up.
const DETAILED: usize = 8;
/// Of the kinds of warning.
const ROWS: usize = 12;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Show just these channels, in full
    channels: Vec<String>,
    /// Show every channel in full, however many there are
    #[arg(long, conflicts_with = "channels")]
    all: bool,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    let mut status: api::Status = client.get(&["status"]).await?;
    if !args.channels.is_empty() {
        status.channels.clear();
    }
    for name in &args.channels {
        status.channels.push(client.get(&["channels", name]).await?);
    }
    let quota = status
        .quota_bytes
        .map(|quota| format!(" of a quota of {}", Size(quota)))
        .unwrap_or_default();
    let mut lines = vec![
        identity(&status),
        format!(
            "Peers       {} connected{}{}",
            status.peers.len(),
            reach(&status),
            status.connections.iter().map(connection).collect::<String>()
        ),
        format!(
            "Stored      {} of video in {}, taking {} on disk{quota}{}",
            Size(status.stored_bytes),
            status.payloads,
            Size(status.disk_bytes),
            set_aside(status.set_aside_bytes)
        ),
        format!(
            "Traffic     {} up, {} down",
            Size(status.uploaded_bytes),
            Size(status.downloaded_bytes)
        ),
    ];
    lines.extend(places(&status).into_iter().chain(upkeep(&status)).flatten());
    lines.extend(status.accounts.iter().map(account));
    lines.extend(status.notes.iter().map(|note| format!("Note        {note}")));
    lines.extend(status.warnings.iter().map(|warning| format!("Warning     {warning}")));
    let is_summed_up =
        args.channels.is_empty() && !args.all && status.channels.len() + status.asleep > DETAILED;
    if is_summed_up {
        lines.insert(0, overview(&status));
    }
    for channel in status.channels.iter().filter(|_| !is_summed_up) {
        let backlog = (channel.backlog_bytes > 0)
            .then(|| format!(", {} to fetch", Size(channel.backlog_bytes)));
        lines.push(format!("\n{}", super::channels::summary(channel)));
        lines.push(format!(
            "  Copies    {} wanted, recorders: {}{}, sources: {}",
            channel.replicas,
            channel.recorders,
            channel.zones.map(|it| format!(", zones: {it}")).unwrap_or_default(),
            channel.sources
        ));
        lines.push(format!(
            "  Here      {}{}{}",
            Size(channel.stored_bytes),
            backlog.unwrap_or_default(),
            set_aside(channel.set_aside_bytes)
        ));
        lines.extend(channel.relay.as_ref().map(|relay| {
            format!(
                "  Live      hops from the source: {}, followers: {}",
                relay.hops, relay.followers
            )
        }));
        lines
            .extend(channel.log.as_ref().filter(|it| channel.monitor || it.behind_ms > 0).map(log));
        lines.extend(channel.feed.as_ref().map(feed));
        lines.extend(channel.warnings.iter().map(|warning| format!("  Warning   {warning}")));
    }
    output::result(global, &status, lines.join("\n"));
    Ok(())
}

fn account(api::AccountUse { connections, channels, tuned }: &api::AccountUse) -> String {
    let limit = connections.map(|it| format!(" of {it}")).unwrap_or_default();
    let names = if tuned.is_empty() { String::new() } else { format!(": {}", some_of(tuned)) };
    format!("Account     {}{limit} connections in use, for {channels} channels{names}", tuned.len())
}

/// Where video is, if not just in the data folder.
fn places(status: &api::Status) -> [Option<String>; 2] {
    let in_use = status.disks.iter().filter(|it| it.state == "in_use").count();
    let disks = format!(
        "Disks       {in_use} of {} in use; `hindcast disks` lists them",
        status.disks.len()
    );
    let bucket = |it: &api::Bucket| {
        let (size, after) = (Size(it.stored_bytes), Length(it.after_ms));
        format!(
            "Bucket      {size} in {}, from the age of {after}; requests in the last day: {}",
            it.url, it.requests_per_day
        )
    };
    [(status.disks.len() > 1).then_some(disks), status.bucket.as_ref().map(bucket)]
}

/// What many channels are doing, and what is wrong with them.
fn overview(api::Status { channels, asleep, .. }: &api::Status) -> String {
    let live = Vec::from_iter(channels.iter().filter(|it| it.live));
    let on_demand = channels.iter().filter(|it| !it.live && it.on_demand).count() + asleep;
    let (all, warned) =
        (channels.len() + asleep, channels.iter().filter(|it| !it.warnings.is_empty()).count());
    let mut lines = vec![format!(
        "Channels    {all}: {} live, {on_demand} on demand, {} off air; {warned} with warnings",
        live.len(),
        all - live.len() - on_demand
    )];
    lines.extend(
        (!live.is_empty())
            .then(|| format!("Live        {}", some_of(live.iter().map(|it| &it.name)))),
    );
    let alike = api::alike_warnings(channels);
    lines.extend(
        alike
            .iter()
            .take(ROWS)
            .map(|(names, warning)| format!("Warning     {}: {warning}", some_of(names))),
    );
    lines.extend(
        alike
            .get(ROWS)
            .map(|_| format!("            and {} other kinds of warning", alike.len() - ROWS)),
    );
    lines.push("`hindcast status CHANNEL` shows one in full, and --all shows all.\n".into());
    lines.join("\n")
}

pub(super) fn identity(status: &api::Status) -> String {
    let addresses = status.addresses.join("\n            ");
    format!("Peer id     {}\nAddresses   {addresses}\nHTTP        {}", status.peer_id, status.http)
}

fn connection(peer: &api::Connection) -> String {
    let standing = match (&peer.right, &peer.invitations[..]) {
        _ if peer.other_version => "runs another version".into(),
        (None, _) => "has no link".into(),
        (Some(right), []) => format!("may {right}, by a key or a grant"),
        (Some(right), names) => format!("may {right}, by the invitation {}", names.join(", ")),
    };
    format!(
        "\n            {} {}",
        peer.peer_id,
        standing.replacen("may source", "may be a source", 1)
    )
}

fn upkeep(status: &api::Status) -> [Option<String>; 5] {
    let zone = jiff::tz::TimeZone::system();
    [
        status.zone.as_ref().map(|name| format!("Zone        {name}")),
        status.maintenance_until_ms.map(|at| format!("Maintenance until {}", spell(at, &zone))),
        status.capacity.as_ref().map(|it| {
            format!(
                "Capacity    {} days fit at {} a day; the windows take {} of {}",
                it.days,
                Size(it.bytes_per_day),
                Size(it.needed_bytes),
                Size(it.room_bytes)
            )
        }),
        status.repair.as_ref().map(repair),
        status.sealing.as_ref().map(|it| {
            format!(
                "Sealing     {} moved into packs, {} to go",
                Size(it.done_bytes),
                Size(it.left_bytes)
            )
        }),
    ]
}

fn repair(repair: &api::Repair) -> String {
    let rate = (repair.bit_rate > 0).then(|| format!(" at {}", Rate(repair.bit_rate)));
    let left = (repair.left_ms >= 1000)
        .then(|| format!(", about {} left", Length(repair.left_ms).rounded()));
    let waiting = (repair.waiting_bytes > 0).then(|| {
        format!(
            "; {} of it waits up to {} for a recorder to come back",
            Size(repair.waiting_bytes),
            Length(repair.wait_ms).rounded()
        )
    });
    format!(
        "Repair      {} copied, {} to go{}{}{}",
        Size(repair.done_bytes),
        Size(repair.left_bytes),
        rate.unwrap_or_default(),
        left.unwrap_or_default(),
        waiting.unwrap_or_default()
    )
}

fn set_aside(bytes: u64) -> String {
    if bytes > 0 { format!("; {} of it is set aside", Size(bytes)) } else { String::new() }
}

fn reach(status: &api::Status) -> String {
    let own = match status.reachability.as_str() {
        "relayed" => "; behind a router, and reached through a relay",
        "private" => "; behind a router, and out of reach",
        _ => "",
    };
    let relayed =
        (status.relayed_peers > 0).then(|| format!(", {} through a relay", status.relayed_peers));
    let carried =
        (status.circuits > 0).then(|| format!("; relaying {} connections", status.circuits));
    format!("{}{own}{}", relayed.unwrap_or_default(), carried.unwrap_or_default())
}

fn log(log: &api::LogProgress) -> String {
    let behind = log
        .behind_from_ms
        .map(|it| format!("{} to go, from {} on", Length(log.behind_ms), output::time(it)));
    let facts = [behind.unwrap_or("up to date".into())]
        .into_iter()
        .chain(log.faults.iter().map(|it| format!("now {it}")));
    format!(
        "  Log       {}",
        Vec::from_iter(facts.chain(log.lufs.map(|it| format!("{it:.1} LUFS")))).join(", ")
    )
}

fn feed(feed: &api::Feed) -> String {
    let headline = format!("  Feed      {}: {}", feed.source, feed.state);
    let Some(silent_ms) = feed.silent_ms else { return headline };
    let mut facts = vec![format!("{:.2} Mbit/s", feed.bit_rate as f64 / 1e6)];
    facts.extend((!feed.codecs.is_empty()).then(|| feed.codecs.join(" + ")));
    facts.push(format!("last packet {} ago", Length(silent_ms)));
    facts.push(format!("continuity errors: {}", feed.continuity_errors));
    let faults = [
        (feed.sync_losses, "sync losses"),
        (feed.lost_datagrams, "datagrams lost"),
        (feed.dropped_datagrams, "datagrams dropped here"),
    ];
    facts.extend(
        faults
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{what}: {count}")),
    );
    format!("{headline}\n            {}", facts.join(", "))
}
