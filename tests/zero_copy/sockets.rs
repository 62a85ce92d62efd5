//! What the kernel says of a node's AF_XDP sockets. `ss --xdp` shows the same.

use std::collections::BTreeSet;

use anyhow::ensure;
use lab::{Node, Port, Result, wait_for};
use linux::netlink::{Raw, Socket};
use rustix::net::netlink::SOCK_DIAG;

// From <linux/sock_diag.h> and <linux/xdp_diag.h>.
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const SHOW_INFO_UMEM_AND_STATS: u32 = 0b10101;
const REPLY_HEADER: usize = 16;
const INFO: u16 = 1;
const UMEM: u16 = 5;
const STATS: u16 = 9;
const UMEM_FLAGS_AT: usize = 32;
const ZERO_COPY: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Xsk {
    pub ifindex: u32,
    pub queue: u32,
    pub inode: u32,
    pub zero_copy: bool,
}

/// How often the kernel could not take or give a frame, over all of a node's sockets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Refusals {
    pub dropped: u64,
    pub ring_full: u64,
    pub invalid_descriptors: u64,
}

pub fn bound(node: &Node) -> Result<BTreeSet<Xsk>> {
    Ok(dump(node)?.into_iter().map(|(socket, _)| socket).collect())
}

pub fn refusals(node: &Node) -> Result<Refusals> {
    let mut sum = Refusals::default();
    for (_, [dropped, rx_invalid, ring_full, _, tx_invalid, _]) in dump(node)? {
        sum.dropped += dropped;
        sum.ring_full += ring_full;
        sum.invalid_descriptors += rx_invalid + tx_invalid;
    }
    Ok(sum)
}

/// The sockets, if each queue of these ports of one node has one in zero-copy and there are no others.
pub fn in_zero_copy(ports: &[Port]) -> Result<BTreeSet<Xsk>> {
    let mut queues = BTreeSet::new();
    for port in ports {
        let count = port.ethtool()?.channels()?.current.receiving();
        queues.extend((0..count).map(|queue| (port.index(), queue, true)));
    }
    let sockets = bound(ports[0].node())?;
    let found = sockets
        .iter()
        .map(|it| (it.ifindex, it.queue, it.zero_copy));
    ensure!(
        found.eq(queues),
        "not every queue is in zero-copy: {sockets:?}"
    );
    Ok(sockets)
}

pub fn wait_for_zero_copy(ports: &[Port]) -> Result<BTreeSet<Xsk>> {
    wait_for("the sockets are bound", || in_zero_copy(ports).map(Some))
}

fn dump(node: &Node) -> Result<Vec<(Xsk, [u64; 6])>> {
    let family = u32::from_ne_bytes([libc::AF_XDP as u8, 0, 0, 0]);
    let header = [family, 0, SHOW_INFO_UMEM_AND_STATS, 0, 0];
    let request = Raw::new(SOCK_DIAG_BY_FAMILY, bytemuck::bytes_of(&header));
    let mut socket = node.run(|| Ok(Socket::open(SOCK_DIAG)?))?;
    Ok(socket.dump(&request, |reply| {
        let attributes = reply.attributes(REPLY_HEADER);
        let word = |kind, at: usize| {
            let bytes = attributes.get(kind)?.value.get(at..)?.first_chunk()?;
            Some(u32::from_ne_bytes(*bytes))
        };
        let socket = Xsk {
            ifindex: word(INFO, 0).filter(|&ifindex| ifindex != 0)?,
            queue: word(INFO, 4)?,
            inode: reply.u32_at(4)?,
            zero_copy: word(UMEM, UMEM_FLAGS_AT)? & ZERO_COPY != 0,
        };
        let stats = attributes.get(STATS)?.value.first_chunk::<48>()?;
        Some((socket, bytemuck::pod_read_unaligned(stats)))
    })?)
}
