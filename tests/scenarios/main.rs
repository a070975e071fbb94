//! Real `hindcast` processes, judged by ffmpeg. One binary, since each links all of libp2p.

#![cfg(test)]

mod clocks;
mod datagrams;
mod demo;
mod disk;
mod holders;
mod limits;
mod live;
mod ownership;
mod partitions;
mod refusals;
mod repair;
mod sources;
mod standby;
mod streams;
mod window;
