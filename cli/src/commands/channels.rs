use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::{Length, Size};

use crate::{options::Global, output, session};

pub(super) async fn run(global: &Global) -> Result<()> {
    let channels: Vec<api::Channel> = session::running(global)?.get(&["channels"]).await?;
    let describe = |channel: &api::Channel| {
        let on_now = channel.on_now.as_ref().map(|it| format!("  On now    {}\n", it.title));
        format!(
            "{}\n{}{}",
            summary(channel),
            on_now.unwrap_or_default(),
            output::links(&channel.link, channel.watch_link.as_deref(), "record")
        )
    };
    let text = match channels.iter().map(describe).collect::<Vec<_>>().join("\n") {
        text if text.is_empty() => "No channels. Make one with `hindcast publish`, or record one with `hindcast join LINK`.".into(),
        text => text,
    };
    output::result(global, &channels, text);
    Ok(())
}

pub(super) fn summary(channel: &api::Channel) -> String {
    let role = match (&channel.feed, &channel.role) {
        (Some(feed), Some(role)) if feed.state != "ended" => format!("source and {role}"),
        (_, Some(role)) => role.clone(),
        (_, None) => "not joined".into(),
    };
    let parity = channel.parity.as_ref().map_or(String::new(), |parity| {
        format!(
            "\n  Parity    {parity} after {}, slices in shards: {}, here: {}",
            Length(channel.parity_after_ms.unwrap_or(0)),
            channel.slices_in_shards,
            Size(channel.shard_bytes)
        )
    });
    format!(
        "{} ({}, {role}, {})\n  Recorded  {} in a window of {}{parity}",
        channel.name,
        match (channel.live, channel.on_demand) {
            (true, _) => "live",
            (_, true) => "on demand",
            _ => "off air",
        },
        channel.access,
        output::recorded(channel),
        Length(channel.window_ms),
    )
}
