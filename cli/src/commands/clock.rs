use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::Length;

use crate::{options::Global, output, session};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A name, an id or a link
    channel: String,
    /// On a source: set the channel's time to this machine's. It deletes nothing
    #[arg(long)]
    reset: bool,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, path) = (session::running(global)?, ["channels", &args.channel, "clock"]);
    let clock: api::Clock = match args.reset {
        true => client.call(client.post(&path)).await?,
        false => client.get(&path).await?,
    };
    let mut lines = clock.notices.clone();
    let doubt = if clock.confirmed {
        ""
    } else {
        ", which no other machine has confirmed since this node started"
    };
    lines.push(format!("The time of `{}` is {}{doubt}.", clock.name, output::time(clock.now_ms)));
    lines.extend(clock.members.iter().map(member));
    lines.extend(advice(&clock).map(String::from));
    output::result(global, &clock, lines.join("\n"));
    Ok(())
}

fn member(member: &api::MemberClock) -> String {
    let verdict = match member.lead_ms {
        None => "does not answer".into(),
        Some(_) if member.agrees == Some(true) => "agrees".into(),
        Some(lead_ms) => {
            format!(
                "{} {}",
                Length(lead_ms.unsigned_abs()),
                if lead_ms > 0 { "ahead" } else { "behind" }
            )
        }
    };
    let part = match (member.here, member.source) {
        (true, true) => "this node, source",
        (true, false) => "this node",
        (false, true) => "source",
        (false, false) => "",
    };
    let time = member.system_ms.map(output::time).unwrap_or_default();
    format!("  {}  {part:17}  {time:20}  {verdict}", member.peer_id)
}

fn advice(clock: &api::Clock) -> Option<&'static str> {
    let count = |agrees| clock.members.iter().filter(|it| it.agrees == Some(agrees)).count();
    match (count(true), count(false)) {
        (_, 0) => None,
        (agreeing, others) if agreeing > others => Some(
            "Set the clocks that disagree, with `timedatectl set-ntp true`. They do the channel no harm.",
        ),
        _ => Some(
            "Set the clocks that are wrong. If the channel's time is wrong too, run `hindcast clock NAME --reset` on a source whose clock is right.",
        ),
    }
}
