//! Asks the kernel what a card can do with XDP.

use linux::ethtool::{Channels, Device};
use linux::netlink::{self, GENERIC, GenericFamily, Link, Raw, Socket};

use super::Abilities;
use super::peer::PeerReader;
use crate::drivers::RedirectSupport;

/// From `linux/netdev.h`, for which `netlink-packet-generic` has no types.
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_A_DEV_XDP_ZC_MAX_SEGS: u16 = 4;
const XDP_ACT_REDIRECT: u64 = 2;
const XDP_ACT_NDO_XMIT: u64 = 4;
const XDP_ACT_XSK_ZEROCOPY: u64 = 8;
const XDP_ACT_NDO_XMIT_SG: u64 = 64;

/// For a driver that does not tell. Few cards' rings are deeper by default.
const ASSUMED_RX_RING: u32 = 2048;

pub struct Prober {
    socket: Socket,
    netdev_family: Option<u16>,
    peers: PeerReader,
}

impl Prober {
    pub fn open() -> Result<Self, netlink::Error> {
        let mut socket = Socket::open(GENERIC)?;
        let netdev_family = socket.generic_family("netdev").ok().map(|it| it.id);
        Ok(Self {
            socket,
            netdev_family,
            peers: PeerReader::new(),
        })
    }

    pub fn abilities(&mut self, link: &Link) -> Abilities {
        let device = Device::open(&link.name).ok();
        let device = device.as_ref();
        let Channels { current, maximum } = device
            .and_then(|device| device.channels().ok())
            .unwrap_or_default();
        let mut abilities = Abilities {
            driver: device.and_then(|device| device.driver().ok()),
            mtu: link.mtu,
            rx_queues: current.receiving().max(1),
            tx_queues: (current.tx + current.combined).max(1),
            most_queues: maximum.receiving(),
            has_combined_queues: maximum.combined != 0,
            rx_ring: (device.and_then(|device| device.rx_ring().ok())).unwrap_or(ASSUMED_RX_RING),
            zero_copy_buffers: 1,
            peer: (device.filter(|_| link.kind.as_deref() == Some("veth")))
                .and_then(|veth| self.peers.read(link.index, veth)),
            ..Abilities::default()
        };
        if let Some((features, buffers)) = self.xdp_features(link.index) {
            abilities.native = features & XDP_ACT_REDIRECT != 0;
            abilities.takes_redirects = Some(features & XDP_ACT_NDO_XMIT != 0);
            abilities.takes_multi_buffer_redirects = features & XDP_ACT_NDO_XMIT_SG != 0;
            abilities.offers_zero_copy = features & XDP_ACT_XSK_ZEROCOPY != 0;
            abilities.zero_copy_buffers = buffers;
        } else {
            let known = abilities.known().filter(|driver| driver.linux_6_1.native);
            let takes_redirects = known.is_some_and(|it| it.redirects != RedirectSupport::None);
            abilities.is_old_kernel = true;
            // virtio-net would attach at any MTU, and then drop the longer frames.
            abilities.native = known.is_some() && abilities.obstacles().is_empty();
            // A veth's answer depends on its peer.
            abilities.takes_redirects = Some(takes_redirects).filter(|_| !abilities.is_veth());
            abilities.offers_zero_copy = known.is_some_and(|driver| driver.linux_6_1.zero_copy);
        }
        abilities
    }

    /// With the most buffers of a frame in zero-copy.
    fn xdp_features(&mut self, ifindex: u32) -> Option<(u64, u32)> {
        let request = Raw::new(self.netdev_family?, &[NETDEV_CMD_DEV_GET, 1, 0, 0])
            .u32(NETDEV_A_DEV_IFINDEX, ifindex);
        self.socket
            .get(&request, |reply| {
                let get = |kind| reply.attributes(GenericFamily::HEADER_LEN).get(kind);
                let buffers = get(NETDEV_A_DEV_XDP_ZC_MAX_SEGS).and_then(|it| it.u32());
                Some((get(NETDEV_A_DEV_XDP_FEATURES)?.u64()?, buffers.unwrap_or(1)))
            })
            .ok()?
    }

    /// Turns this into a socket that hears when a card's abilities change, where the kernel tells.
    pub(crate) fn into_listener(mut self) -> Option<Socket> {
        let family = self.socket.generic_family("netdev").ok()?;
        self.socket.subscribe(*family.groups.get("mgmt")?).ok()?;
        Some(self.socket)
    }
}
