//! Joining multicast groups.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
};

use socket2::Socket;

/// Binds a socket to a group and joins it, for these senders or for all.
pub(super) fn join(
    socket: &Socket,
    mut group: SocketAddr,
    interface: Option<&str>,
    senders: &[IpAddr],
) -> io::Result<()> {
    let (index, local) = interface.map(find).transpose()?.unwrap_or((0, Ipv4Addr::UNSPECIFIED));
    if let SocketAddr::V6(group) = &mut group {
        group.set_scope_id(index);
    }
    // Bound to the group and not to the wildcard, so that two groups on one port stay apart.
    socket.set_reuse_address(true)?;
    socket.bind(&group.into())?;
    match (group.ip(), senders) {
        (IpAddr::V4(group), []) => {
            socket.join_multicast_v4_n(&group, &socket2::InterfaceIndexOrAddress::Index(index))
        }
        (IpAddr::V6(group), []) => socket.join_multicast_v6(&group, index),
        (group, senders) => senders.iter().try_for_each(|sender| match (group, sender) {
            (IpAddr::V4(group), IpAddr::V4(sender)) => socket.join_ssm_v4(sender, &group, &local),
            (IpAddr::V6(group), IpAddr::V6(sender)) => {
                join_source_v6(socket, index, group, *sender)
            }
            _ => Err(io::Error::other("the sender and the group must both be IPv4 or both IPv6")),
        }),
    }
}

/// The index and IPv4 address of the interface with this name or address.
fn find(wanted: &str) -> io::Result<(u32, Ipv4Addr)> {
    let all = if_addrs::get_if_addrs()?;
    let Some(found) = all.iter().find(|it| it.name == wanted || wanted.parse() == Ok(it.ip()))
    else {
        let mut names: Vec<&str> = all.iter().map(|it| it.name.as_str()).collect();
        names.sort_unstable();
        names.dedup();
        return Err(io::Error::other(format!(
            "there is no interface `{}`, only {}",
            wanted.escape_debug(),
            names.join(", ")
        )));
    };
    let local = all.iter().filter(|it| it.name == found.name).find_map(|it| match it.ip() {
        IpAddr::V4(ip) => Some(ip),
        IpAddr::V6(_) => None,
    });
    Ok((found.index.unwrap_or(0), local.unwrap_or(Ipv4Addr::UNSPECIFIED)))
}

/// `MCAST_JOIN_SOURCE_GROUP` (RFC 3678), which neither socket2 nor rustix offers for IPv6.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn join_source_v6(
    socket: &Socket,
    interface: u32,
    group: Ipv6Addr,
    sender: Ipv6Addr,
) -> io::Result<()> {
    use std::os::fd::AsRawFd;

    /// The kernel's `group_source_req`.
    #[repr(C)]
    struct Request {
        interface: u32,
        group: socket2::SockAddrStorage,
        source: socket2::SockAddrStorage,
    }
    let storage =
        |ip: Ipv6Addr| socket2::SockAddr::from(SocketAddr::new(ip.into(), 0)).as_storage();
    let request = Request { interface, group: storage(group), source: storage(sender) };
    let (pointer, size) = ((&raw const request).cast(), size_of::<Request>() as libc::socklen_t);
    // SAFETY: the descriptor is open, and the pointer is to `size` bytes that outlive the call.
    match unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::IPPROTO_IPV6,
            libc::MCAST_JOIN_SOURCE_GROUP,
            pointer,
            size,
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[cfg(not(target_os = "linux"))]
fn join_source_v6(_: &Socket, _: u32, _: Ipv6Addr, _: Ipv6Addr) -> io::Result<()> {
    Err(io::Error::other("source-specific IPv6 multicast works only on Linux"))
}
