//! Real `hindcast` processes, judged by ffmpeg. One binary, since each links all of libp2p.

#![cfg(test)]

mod clocks;
mod config;
mod datagrams;
mod demo;
mod disk;
mod fanout;
mod grants;
mod guide;
mod holders;
mod iptv;
mod items;
mod limits;
mod live;
mod monitoring;
mod ownership;
mod package;
mod page;
mod partitions;
mod refusals;
mod released;
mod repair;
mod routers;
mod sources;
mod standby;
mod streams;
mod swarm;
mod tokens;
mod watch;
mod window;
