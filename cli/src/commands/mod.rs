//! The subcommands, a file each.

mod channel;
mod channels;
mod clock;
mod cluster;
mod demo;
mod disks;
mod doctor;
mod erase;
mod events;
mod feed;
mod grant;
mod guide;
mod hold;
mod identity;
mod import;
mod invite;
mod join;
mod key;
mod leave;
mod lineup;
mod loudness;
mod maintenance;
mod manual;
mod node;
mod ppsp;
mod prune;
mod publish;
mod record;
mod recordings;
mod replay;
mod report;
mod revoke;
mod search;
mod slices;
mod status;
mod subtitles;
mod unpublish;
mod verify;
mod viewer;
mod vod;
mod watch;

use anyhow::Result;
use clap::Subcommand;

use crate::options::Global;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Start five nodes on this machine, with a built-in channel to try
    Demo(demo::Args),
    /// Run a node
    Node(Box<node::Args>),
    /// Make this node the source of a channel
    Publish(publish::Args),
    /// Publish the channels of an M3U list, and give them to a TV
    #[command(subcommand)]
    Lineup(Box<lineup::Command>),
    /// Record a file into a channel's past
    Import(import::Args),
    /// Stop a channel's feed; what was recorded stays until it expires
    Unpublish(unpublish::Args),
    /// Record a share of a channel, of all in a line-up, or of all that a publisher has
    Join(join::Args),
    /// Hand this node's share of a channel over, and forget the channel
    Leave(leave::Args),
    /// Play a channel, with keys to pause, rewind and return to live
    Watch(watch::Args),
    /// Play or save a channel from any time in its window
    Replay(replay::Args),
    /// Keep a time, a programme or a series as an item, whether it is past, on now or to come
    Record(record::Args),
    /// List what is booked and recorded, or cancel it
    Recordings(recordings::Args),
    /// Find what was said, in subtitles and guides
    Search(search::Args),
    /// List when a channel was off air, imported, in a break, black, frozen or silent
    Events(events::Args),
    /// Measure a stretch of a monitored channel by EBU R128
    Loudness(loudness::Args),
    /// Check a clip against its proof, with no node
    Verify(verify::Args),
    /// Keep a stretch whatever the window, or list or release those that are kept
    Hold(hold::Args),
    /// Remove a stretch from every node, for good
    Erase(erase::Args),
    /// Show a channel's programme guide, or attach one
    Guide(guide::Args),
    /// Change a channel's window, its copies or who may watch it, or delete it
    Channel(channel::Args),
    /// List the channels of this node and its peers, with their links
    Channels,
    /// Draw who holds which part of a channel
    Slices(slices::Args),
    /// Show the node's addresses, peers, channels and feeds
    Status(status::Args),
    /// List the disks that video is kept on, add one, or empty one
    Disks(disks::Args),
    /// Show a channel's time beside its members' clocks, or set it
    Clock(clock::Args),
    /// Delete the video that is set aside
    Prune(prune::Args),
    /// Tell the other recorders that this node will be away, so that they do not copy its slices
    Maintenance(maintenance::Args),
    /// List every recorder, present or away
    Cluster,
    /// Say that a recorder is gone for good, so that repair starts now
    Retire(cluster::Retire),
    /// Publish, watch and seed video on demand
    #[command(subcommand)]
    Vod(Box<vod::Command>),
    /// Turn RSS and Atom feeds, or folders, into collections of items
    #[command(subcommand)]
    Feed(feed::Command),
    /// Count the plays, bytes and layers that this node gave out
    Report(report::Args),
    /// Issue tokens for this node's PPSP tracker
    #[command(subcommand)]
    Ppsp(ppsp::Command),
    /// Work with channels' keys
    #[command(subcommand)]
    Key(key::Command),
    /// Print a further link, with a name and an end, or list them
    Invite(invite::Args),
    /// Let one peer id watch or record, with no link
    Grant(grant::Args),
    /// End an invitation, or shut one peer out
    Revoke(revoke::Args),
    /// Print this node's peer id, which grants and --allow-peer name
    Id,
    /// Print the viewing token, which players need on a public address
    Token,
    /// Give each person a viewing token, with their own channels
    #[command(subcommand)]
    Viewer(viewer::Command),
    /// Check the node and this machine, and say what to mend
    Doctor,
    /// Print a script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
}

impl Command {
    pub(crate) async fn run(self, global: &Global) -> Result<()> {
        match self {
            Self::Demo(args) => demo::run(global, args).await,
            Self::Node(args) => node::run(global, *args).await,
            Self::Publish(args) => publish::run(global, args).await,
            Self::Lineup(command) => command.run(global).await,
            Self::Import(args) => import::run(global, args).await,
            Self::Unpublish(args) => unpublish::run(global, args).await,
            Self::Join(args) => join::run(global, args).await,
            Self::Leave(args) => leave::run(global, args).await,
            Self::Replay(args) => replay::run(global, args).await,
            Self::Watch(args) => watch::run(global, args).await,
            Self::Record(args) => record::run(global, args).await,
            Self::Recordings(args) => recordings::run(global, args).await,
            Self::Search(args) => search::run(global, args).await,
            Self::Events(args) => events::run(global, args).await,
            Self::Loudness(args) => loudness::run(global, args).await,
            Self::Hold(args) => hold::run(global, args).await,
            Self::Erase(args) => erase::run(global, args).await,
            Self::Verify(args) => verify::run(global, &args),
            Self::Guide(args) => guide::run(global, args).await,
            Self::Channel(args) => channel::run(global, args).await,
            Self::Channels => channels::run(global).await,
            Self::Slices(args) => slices::run(global, args).await,
            Self::Status(args) => status::run(global, args).await,
            Self::Disks(args) => disks::run(global, args).await,
            Self::Clock(args) => clock::run(global, args).await,
            Self::Prune(args) => prune::run(global, args).await,
            Self::Maintenance(args) => maintenance::run(global, args).await,
            Self::Cluster => cluster::run(global).await,
            Self::Retire(args) => cluster::retire(global, args).await,
            Self::Vod(command) => command.run(global).await,
            Self::Feed(command) => command.run(global).await,
            Self::Report(args) => report::run(global, args).await,
            Self::Ppsp(command) => command.run(global).await,
            Self::Key(command) => key::run(global, command).await,
            Self::Grant(args) => grant::run(global, args).await,
            Self::Invite(args) => invite::run(global, args).await,
            Self::Revoke(args) => revoke::run(global, args).await,
            Self::Id => identity::id(global).await,
            Self::Token => identity::token(global).await,
            Self::Viewer(command) => command.run(global).await,
            Self::Doctor => doctor::run(global).await,
            Self::Completions { shell } => manual::completions(shell),
            Self::Manual { folder } => manual::pages(&folder),
        }
    }
}
