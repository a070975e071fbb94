use reqwest::Method;
use std::time::Duration;

use anyhow::{Result, bail};
use hindcast_node::api;
use hindcast_proto::basics::{
    link::{Link, Scope},
    units::Size,
};
use tokio::time::{Instant, sleep};

use crate::{options::Global, output, session};

const POLL: Duration = Duration::from_millis(200);
/// Longer than it takes for a dead recorder to lose its slices, and for others to copy one.
const STALL: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    /// Delete this node's video at once, even if no other node has it
    #[arg(long)]
    force: bool,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let client = session::running(global)?;
    if let Some(link) = args.channel.parse::<Link>().ok().filter(|it| it.scope == Scope::All) {
        let request = client.request(Method::DELETE, &["join", "all", &link.channel.to_string()]);
        let left: api::Publisher = client.call(request).await?;
        output::result(
            global,
            &left,
            "This node takes up no more of that publisher's. What it has stays until you leave each.",
        );
        return Ok(());
    }
    let leave = client.post(&["channels", &args.channel, "leave"]).query(&[("force", args.force)]);
    let mut channel: api::Channel = client.call(leave).await?;
    let held = |it: &api::Channel| it.stored_bytes + it.recordings_bytes;
    let (total, name) = (held(&channel), channel.name.clone());
    let bar = output::bar("Handing over", total, output::BYTES);
    let (mut left, mut moved_at) = (total, Instant::now());
    while let Some(now) = client.joined(&channel.id).await? {
        if now.role.as_deref() != Some("leaving") {
            bail!("another command joined `{name}` again");
        } else if held(&now) != left {
            (left, moved_at) = (held(&now), Instant::now());
            bar.set_position(total.saturating_sub(left));
        } else if moved_at.elapsed() > STALL {
            bail!(
                "no recorder is taking the last {} of `{name}`, or its bookings; the node keeps trying. Add a \
                 recorder with room, or delete the video with `hindcast leave --force`",
                Size(left)
            );
        }
        sleep(POLL).await;
    }
    bar.finish_and_clear();
    (channel.role, channel.stored_bytes, channel.recordings_bytes) = (None, 0, 0);
    let status: api::Status = client.get(&["status"]).await?;
    output::warn(status.warnings.iter().filter(|it| it.contains(&format!("has left `{name}`"))));
    let handed = match total.saturating_sub(channel.set_aside_bytes) {
        bytes if bytes > 0 && !args.force => format!(", after handing {} over", Size(bytes)),
        _ => String::new(),
    };
    output::result(global, &channel, format_args!("Left `{name}`{handed}."));
    Ok(())
}
