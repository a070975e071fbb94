//! Real `hindcast` processes, judged by ffmpeg. One binary, since each links all of libp2p.

#![cfg(test)]

mod clocks;
mod datagrams;
mod demo;
mod disk;
mod fanout;
mod guide;
mod holders;
mod iptv;
mod items;
mod limits;
mod live;
mod ownership;
mod page;
mod partitions;
mod refusals;
mod repair;
mod sources;
mod standby;
mod streams;
mod swarm;
mod watch;
mod window;
