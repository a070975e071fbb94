use std::{path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use hindcast_node::{DiskSpec, api};
use hindcast_proto::basics::units::Size;

use crate::{options::Global, output, session, settings};

const POLL: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Take a disk into use: a new one, one that has moved or was drained, or an empty one in place of one that is lost
    #[arg(long, value_name = "DIR[=SIZE]", value_parser = settings::disk, conflicts_with = "drain")]
    add: Option<DiskSpec>,
    /// Move this disk's video to the others, and wait for that; one that is away is given up
    #[arg(long, value_name = "DIR")]
    drain: Option<PathBuf>,
}

pub(super) async fn run(global: &Global, args: Args) -> Result<()> {
    let (client, drain) = (session::running(global)?, args.drain.is_some());
    let spec = args.add.or(args.drain.map(|path| DiskSpec { path, size_bytes: None }));
    let mut disks: Vec<api::Disk> = client.get(&["disks"]).await?;
    if let Some(DiskSpec { path, size_bytes }) = spec {
        let path = std::path::absolute(path)?;
        let request = api::DiskChange { path: path.display().to_string(), size_bytes, drain };
        if disks.iter().any(|it| drain && path == it.path && it.state == "away") {
            output::note(
                "That disk is away, so it is given up, and nothing is moved. If it comes back, `hindcast disks --add` takes its video up again.",
            );
        }
        disks = client.call(client.post(&["disks"]).json(&request)).await?;
        let is_left = |it: &&api::Disk| {
            drain
                && path == it.path
                && it.used_bytes > 0
                && !["away", "drained"].contains(&&*it.state)
        };
        if let Some(disk) = disks.iter().find(is_left) {
            output::note(format!(
                "Moving {}. The node goes on with that if you press Ctrl-C.",
                Size(disk.used_bytes)
            ));
        }
        while let Some(disk) = disks.iter().find(is_left) {
            if let Some(why) = disk.problem.as_ref().filter(|_| disk.state == "draining") {
                bail!(
                    "{} cannot be emptied for now, and still has {}: {why}",
                    disk.path,
                    Size(disk.used_bytes)
                );
            }
            tokio::time::sleep(POLL).await;
            disks = client.get(&["disks"]).await?;
        }
    }
    let row = |it: &api::Disk| {
        let state = it.state.replace('_', " ");
        let state = it.problem.as_ref().map_or(state.clone(), |why| format!("{state}: {why}"));
        [it.path.clone(), Size(it.used_bytes).to_string(), Size(it.room_bytes).to_string(), state]
    };
    output::result(
        global,
        &disks,
        output::table(["DISK", "USED", "ROOM", "STATE"], disks.iter().map(row)).trim_end(),
    );
    Ok(())
}
