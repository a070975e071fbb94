//! `cluster` and `retire`.

use anyhow::Result;
use hindcast_node::api;
use hindcast_proto::basics::units::{Length, Size};

use crate::{options::Global, output, session};

/// Clocks that are nearer than this count as the same.
const SAME_MS: u64 = 1000;

#[derive(clap::Args)]
pub(crate) struct Retire {
    /// Its name or its peer id, as `hindcast cluster` lists them
    #[arg(value_name = "NODE")]
    recorder: String,
}

fn row(it: &api::Member) -> [String; 9] {
    let clock = it.clock_ahead_ms.map(|ahead_ms| match ahead_ms.unsigned_abs() {
        ..SAME_MS => "same".into(),
        apart_ms => format!(
            "{} {}",
            Length(apart_ms / 1000 * 1000),
            if ahead_ms > 0 { "ahead" } else { "behind" }
        ),
    });
    [
        it.name.clone(),
        format!("{:.16}", it.peer_id),
        if it.is_own { format!("{} (this node)", it.state) } else { it.state.clone() },
        it.version.clone(),
        it.zone.clone().unwrap_or_default(),
        it.disks.to_string(),
        Size(it.stored_bytes).to_string(),
        Size(it.room_bytes).to_string(),
        clock.unwrap_or_default(),
    ]
}

fn remarks(it: &api::Member) -> impl Iterator<Item = String> {
    let seen = it.seen_ms.map(|seen_ms| {
        let wait = it
            .awaited_until_ms
            .map(|it| format!(", and its old video waits for it until {}", output::time(it)));
        format!(
            "it was last heard {}{}; if it is gone for good, use `hindcast retire`",
            output::time(seen_ms),
            wait.unwrap_or_default()
        )
    });
    seen.into_iter().chain(it.warnings.clone()).map(|remark| format!("\n{}: {remark}", it.name))
}

pub(super) async fn run(global: &Global) -> Result<()> {
    let all: Vec<api::Member> = session::running(global)?.get(&["cluster"]).await?;
    let head = ["NAME", "PEER ID", "STATE", "VERSION", "ZONE", "DISKS", "VIDEO", "ROOM", "CLOCK"];
    let text = output::table(head, all.iter().map(row)).trim_end().to_owned();
    output::result(global, &all, text + &all.iter().flat_map(remarks).collect::<String>());
    Ok(())
}

pub(super) async fn retire(global: &Global, args: Retire) -> Result<()> {
    let client = session::running(global)?;
    let it: api::Member = client.call(client.post(&["cluster", &args.recorder, "retire"])).await?;
    let text = format!(
        "Retired `{}`. What the other recorders have of its video is now copied, and `hindcast status` warns of any that it alone had. If it comes back, it records again.",
        it.name
    );
    output::result(global, &it, text);
    Ok(())
}
