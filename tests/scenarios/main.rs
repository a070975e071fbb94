//! Real `hindcast` processes, judged by ffmpeg. One binary, since each links all of libp2p.

#![cfg(test)]

mod demo;
mod live;
mod ownership;
mod refusals;
mod window;
