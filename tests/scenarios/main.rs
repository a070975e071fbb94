//! Real `hindcast` processes, judged by ffmpeg. One binary, since each links all of libp2p.

#![cfg(test)]

mod accidents;
mod archive;
mod catalogue;
mod clocks;
mod config;
mod copies;
mod damage;
mod datagrams;
mod demo;
mod disk;
mod fanout;
mod feeds;
mod grants;
mod guide;
mod holders;
mod iptv;
mod items;
mod limits;
mod links;
mod live;
mod mistakes;
mod monitoring;
mod ownership;
mod package;
mod page;
mod partitions;
mod ppsp;
mod refusals;
mod released;
mod repair;
mod report;
mod routers;
mod rtp;
mod sources;
mod standby;
mod streams;
mod swarm;
mod tokens;
mod torrent;
mod upkeep;
mod watch;
mod window;
