use std::net::Ipv4Addr;

use anyhow::{Result, bail};
use hindcast_node::ffmpeg::Version;
use hindcast_node::{DEFAULT_PORT, api::Check};
use hindcast_proto::basics::units::Size;

use crate::{options::Global, output, session};

/// What a node asks for on a feed's socket.
const UDP_BUFFER_BYTES: u64 = 16 << 20;

pub(super) async fn run(global: &Global) -> Result<()> {
    let of_node = async {
        let Some(client) = session::find(global)? else {
            return anyhow::Ok(vec![no_node(global)?]);
        };
        let checks: Vec<Check> = client.get(&["checkup"]).await?;
        Ok([vec![Check::ok("Node", format!("answers at {}", client.endpoint.url))], checks]
            .concat())
    };
    let mut checks = match of_node.await {
        Ok(checks) => checks,
        Err(error) => {
            vec![Check::failed("Node", format!("{error:#}"), "Look at its log, and restart it.")]
        }
    };
    checks.extend(udp_buffer());
    checks.extend([ffmpeg().await, players()]);

    let line = |check: &Check| {
        let advice = check.advice.as_ref().map(|advice| format!("{:23}{advice}\n", ""));
        format!(
            "{:9}{:14}{}\n{}",
            check.verdict,
            check.name,
            check.finding,
            advice.unwrap_or_default()
        )
    };
    output::result(global, &checks, checks.iter().map(line).collect::<String>());
    if global.node.is_some() {
        output::note(
            "The UDP buffer, ffmpeg and the players are those of this machine, not of the node's.",
        );
    }
    if checks.iter().any(|check| check.verdict == "failed") {
        bail!("a check failed; the line below it says what to do");
    }
    Ok(())
}

fn no_node(global: &Global) -> Result<Check> {
    let taken = session::is_default_port_taken(Ipv4Addr::LOCALHOST).then(|| {
        format!(" Port {DEFAULT_PORT} is in use: if that is the system's service, use sudo.")
    });
    Ok(Check::warning(
        "Node",
        format!(
            "none is running on {}, so reachability, clock and disk are not checked",
            global.data()?.display()
        ),
        format!("Start one with `hindcast node`, and run this again.{}", taken.unwrap_or_default()),
    ))
}

/// Only Linux is known to have this limit.
fn udp_buffer() -> Option<Check> {
    let most: u64 =
        std::fs::read_to_string("/proc/sys/net/core/rmem_max").ok()?.trim().parse().ok()?;
    let finding = format!("a socket may have {}", Size(most));
    Some(match most >= UDP_BUFFER_BYTES {
        true => Check::ok("UDP buffer", finding),
        false => Check::warning(
            "UDP buffer",
            format!("{finding}, so a node that is not root can lose bursts of a feed"),
            format!(
                "Run `sysctl net.core.rmem_max={UDP_BUFFER_BYTES}`, put that in /etc/sysctl.d, and restart the node."
            ),
        ),
    })
}

async fn ffmpeg() -> Check {
    let ((major, minor), (newest, _)) = (Version::TESTED.start(), Version::TESTED.end());
    let advice = format!("Install one from {major}.{minor} to {newest}.");
    match Version::find().await {
        Ok(it) if it.is_tested() => Check::ok("ffmpeg", format!("version {}", it.name)),
        Ok(it) if it.is_old() => Check::warning(
            "ffmpeg",
            format!("version {} is too old for `vod add` and some cameras", it.name),
            advice,
        ),
        Ok(it) => Check::warning(
            "ffmpeg",
            format!("version {} is not one that Hindcast is tested with", it.name),
            advice,
        ),
        Err(_) => Check::warning(
            "ffmpeg",
            "it is not installed, or does not run",
            "Install it for MP4 files, a camera's G.711 and `vod add`. MPEG-TS, HLS and RTMP need none.",
        ),
    }
}

fn players() -> Check {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_installed = |name: &&str| {
        std::env::split_paths(&path).any(|folder| {
            folder.join(name).with_extension(std::env::consts::EXE_EXTENSION).is_file()
        })
    };
    match ["mpv", "vlc", "ffplay"].into_iter().filter(is_installed).collect::<Vec<_>>() {
        found if found.is_empty() => Check::warning(
            "Players",
            "none of mpv, VLC and ffplay is installed",
            "Install one for `hindcast watch`. A server needs none, and nor does the web page.",
        ),
        found => Check::ok("Players", found.join(", ")),
    }
}
