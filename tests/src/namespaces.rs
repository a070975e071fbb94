//! Hosts in network namespaces, on a bridge that leads nowhere else.

use std::{
    fs::File,
    net::{Ipv4Addr, SocketAddr},
    os::fd::AsFd,
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use crate::{
    Outcome, Process,
    cluster::{self, Node},
    command, wait_until,
};

/// Removes its namespaces when dropped.
pub struct Lan {
    switch: String,
    hosts: Vec<String>,
    cables: Vec<Process>,
}

/// A host's link, the same each way.
#[derive(Clone, Copy, Debug, Default)]
pub struct Line {
    /// 0 is no limit. A limit comes with a queue of 100 ms.
    pub kbit: u32,
    pub round_trip_ms: u32,
    /// The share of packets that are lost.
    pub loss: f64,
}

fn ip(arguments: &str) {
    Outcome::of(&mut command("ip", arguments)).ok();
}

fn limit(namespace: &str, device: &str, kbit: u32) {
    let queue = format!("root tbf rate {kbit}kbit burst 16k latency 100ms");
    ip(&format!("netns exec {namespace} tc qdisc replace dev {device} {queue}"));
}

impl Lan {
    /// `None`, after saying that the test is skipped, without the rights or the tools.
    pub fn new(test: &str) -> Option<Self> {
        let switch = format!("hindcast-{}-{}", std::process::id(), cluster::free_address().port());
        let works = |arguments: String| {
            command("ip", &arguments).output().is_ok_and(|output| output.status.success())
        };
        let lan = works(format!("netns add {switch}")).then(|| Self {
            switch: switch.clone(),
            hosts: Vec::new(),
            cables: Vec::new(),
        });
        let is_usable = lan.is_some()
            && works(format!("-n {switch} link add name lan up type bridge mcast_snooping 0"))
            && works(format!("netns exec {switch} nft add table inet probe"));
        if !is_usable {
            crate::skip(&format!("{test}: it needs root, network namespaces and nftables"));
        }
        lan.filter(|_| is_usable)
    }

    /// A node on a host of its own, at 192.0.2.N and 2001:db8::N.
    pub fn started(&mut self, options: &str) -> Node {
        self.started_behind(Line::default(), options)
    }

    /// The same, at the end of a line.
    pub fn started_behind(&mut self, line: Line, options: &str) -> Node {
        let mut node = self.host(line);
        node.options = options.into();
        node.start();
        node
    }

    /// A node that is not running yet, at 192.168.N.2 behind a router at 192.0.2.N. `flags` are those
    /// of nftables' `masquerade`: with `fully-random`, no hole can be punched.
    pub fn behind_router(&mut self, flags: &str) -> Node {
        let (mut node, number) = (self.host(Line::default()), self.hosts.len() as u8);
        let router = node.namespace.clone().unwrap();
        let home = format!("{router}-home");
        ip(&format!("netns add {home}"));
        self.hosts.push(home.clone());
        ip(&format!("-n {router} link add name inside up type veth peer name eth0 netns {home}"));
        ip(&format!("-n {router} address add 192.168.{number}.1/24 dev inside"));
        for step in [
            "link set lo up".into(),
            "link set eth0 up".into(),
            format!("address add 192.168.{number}.2/24 dev eth0"),
            format!("route add default via 192.168.{number}.1"),
        ] {
            ip(&format!("-n {home} {step}"));
        }
        Self::within(&node, || std::fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap());
        let rules = format!(
            "add table ip router ; add chain ip router out {{ type nat hook postrouting priority 100 ; }} ; \
 add rule ip router out oifname eth0 masquerade {flags}"
        );
        Outcome::of(Self::command(&node, "nft").arg(rules)).ok();
        Self::drop_at(&node, "meta l4proto { tcp, udp }");
        (node.address, node.namespace) =
            (SocketAddr::new(Ipv4Addr::new(192, 168, number, 2).into(), 4747), Some(home));
        node
    }

    /// A node that is not running yet, on a host of its own.
    pub fn host(&mut self, Line { kbit, round_trip_ms, loss }: Line) -> Node {
        let (switch, number) = (&self.switch, self.hosts.len() as u8 + 1);
        let name = format!("{switch}-{number}");
        ip(&format!("netns add {name}"));
        self.hosts.push(name.clone());
        if round_trip_ms == 0 && loss == 0.0 {
            ip(&format!(
                "-n {switch} link add name port{number} up master lan type veth peer name eth0 netns {name}"
            ));
        } else {
            let cable = format!(
                "netns exec {switch} {} port{number} far {} {loss}",
                crate::tool("delay.py"),
                round_trip_ms / 2
            );
            self.cables.push(Process::spawn(&mut command("ip", &cable)));
            let plug = format!("-n {switch} link set far netns {name} name eth0");
            wait_until("the cable", || Outcome::of(&mut command("ip", &plug)).code == Some(0));
            ip(&format!("-n {switch} link set port{number} up master lan"));
        }
        for step in [
            "link set lo up".into(),
            "link set eth0 up".into(),
            format!("address add 192.0.2.{number}/24 dev eth0"),
            "route add 224.0.0.0/4 dev eth0".into(),
        ] {
            ip(&format!("-n {name} {step}"));
        }
        if kbit > 0 {
            limit(switch, &format!("port{number}"), kbit);
            limit(&name, "eth0", kbit);
        }
        // A kernel may lack IPv6; `has_ipv6` tells.
        let _ =
            command("ip", &format!("-n {name} address add 2001:db8::{number}/64 dev eth0 nodad"))
                .output();
        let mut node = Node::new("");
        (node.address, node.namespace) =
            (SocketAddr::new(Ipv4Addr::new(192, 0, 2, number).into(), 4747), Some(name));
        // As on most machines, whatever this one has.
        Self::within(&node, || {
            drop(std::fs::write("/proc/sys/net/ipv4/tcp_congestion_control", "cubic"))
        });
        node
    }

    /// Runs work on a node's host: the sockets and processes that it makes are there.
    pub fn within<T: Send>(node: &Node, work: impl FnOnce() -> T + Send) -> T {
        let host = File::open(format!("/run/netns/{}", node.namespace.as_ref().unwrap())).unwrap();
        // Its threads would otherwise start on that host, and stay there.
        std::sync::LazyLock::force(&crate::http::RUNTIME);
        let enter = || {
            move_into_link_name_space(host.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter).join().unwrap())
    }

    /// All the bytes that a node's host has put on its cable, and taken from it.
    pub fn traffic(node: &Node) -> [u64; 2] {
        let table = std::fs::read_to_string(format!("/proc/{}/net/dev", node.pid())).unwrap();
        let row: Vec<&str> = table.split_once("eth0:").unwrap().1.split_whitespace().collect();
        [row[8], row[0]].map(|count| count.parse().unwrap())
    }

    pub fn has_ipv6(node: &Node) -> bool {
        Outcome::of(&mut Self::command(node, "ip -6 address")).stdout.contains("2001:db8::")
    }

    /// A command line on a node's host.
    pub fn command(node: &Node, line: &str) -> std::process::Command {
        command("ip", &format!("netns exec {} {line}", node.namespace.as_ref().unwrap()))
    }

    /// Sends a file to a node's feed in real time, from its own host.
    pub fn broadcast(node: &Node, file: &std::path::Path) -> Process {
        let line = format!("ffmpeg {}", crate::feed::sending(file, node.feed_address()));
        Process::spawn(&mut Self::command(node, &line))
    }

    /// Limits what a host sends.
    pub fn limit_upload(node: &Node, kbit: u32) {
        limit(node.namespace.as_ref().unwrap(), "eth0", kbit);
    }

    /// Limits what a host gets, from now on.
    pub fn limit_download(&self, node: &Node, kbit: u32) {
        let (_, number) = node.namespace.as_ref().unwrap().rsplit_once('-').unwrap();
        limit(&self.switch, &format!("port{number}"), kbit);
    }

    /// Makes a host drop the incoming packets that an nftables expression matches.
    pub fn drop_at(node: &Node, expression: &str) {
        let rules = format!(
            "add table inet faults ; add chain inet faults input {{ type filter hook input priority 0 ; }} ; \
             add rule inet faults input iifname eth0 {expression} drop"
        );
        Outcome::of(Self::command(node, "nft").arg(rules)).ok();
    }

    /// Cuts all traffic between two groups, but not their feeds.
    pub fn partition(one: &[&Node], other: &[&Node]) {
        for (here, there) in
            one.iter().flat_map(|a| other.iter().flat_map(move |b| [(a, b), (b, a)]))
        {
            let (ip, feed) = (there.address.ip(), here.feed_address().port());
            Self::drop_at(here, &format!("ip saddr {ip} th dport != {feed}"));
        }
    }

    pub fn heal(&self) {
        self.hosts.iter().for_each(|name| ip(&format!("netns exec {name} nft flush ruleset")));
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        self.cables.clear();
        for name in self.hosts.iter().chain([&self.switch]) {
            let _ = command("ip", &format!("netns delete {name}")).output();
        }
    }
}
