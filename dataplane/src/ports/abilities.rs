//! What a card's driver can do with XDP.

use linux::ethtool::Device;
use linux::netlink::{self, GENERIC, Link, Raw, Socket};

/// From `linux/netdev.h` and `linux/genetlink.h`.
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const XDP_ACT_REDIRECT: u64 = 2;
const XDP_ACT_NDO_XMIT: u64 = 4;
const XDP_ACT_XSK_ZEROCOPY: u64 = 8;
const GENERIC_HEADER: usize = 4;

/// For kernels before 6.3, which do not tell: drivers that both make and take redirects in 6.1.
const REDIRECTING_DRIVERS: [&str; 12] = [
    "atlantic",
    "bnxt_en",
    "ena",
    "hv_netvsc",
    "i40e",
    "ice",
    "igb",
    "igc",
    "ixgbe",
    "mlx5_core",
    "sfc",
    "virtio_net",
];
const ZERO_COPY_DRIVERS: [&str; 5] = ["i40e", "ice", "igc", "ixgbe", "mlx5_core"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Abilities {
    pub driver: Option<String>,
    /// Runs XDP natively, with redirects.
    pub native: bool,
    /// `None` for a veth on a kernel that cannot tell. Many drivers say yes only while a program is attached.
    pub takes_redirects: Option<bool>,
    pub zero_copy: bool,
    pub rx_queues: u32,
    pub tx_queues: u32,
}

/// Asks the kernel about cards.
pub struct Prober {
    socket: Socket,
    netdev_family: Option<u16>,
}

impl Prober {
    pub fn open() -> Result<Self, netlink::Error> {
        let mut socket = Socket::open(GENERIC)?;
        let netdev_family = socket.generic_family("netdev").ok();
        Ok(Self {
            socket,
            netdev_family,
        })
    }

    pub fn abilities(&mut self, link: &Link) -> Abilities {
        let device = Device::open(&link.name).ok();
        let driver = device.as_ref().and_then(|device| device.driver().ok());
        let queues = device
            .and_then(|device| device.channels().ok())
            .map(|channels| channels.current);
        let (rx_queues, tx_queues) = queues.map_or((1, 1), |queues| {
            (
                queues.receiving().max(1),
                (queues.tx + queues.combined).max(1),
            )
        });

        let name = driver.as_deref().unwrap_or_default();
        let (native, takes_redirects, zero_copy) = match self.xdp_features(link.index) {
            Some(features) => (
                features & XDP_ACT_REDIRECT != 0,
                Some(features & XDP_ACT_NDO_XMIT != 0),
                features & XDP_ACT_XSK_ZEROCOPY != 0,
            ),
            None if name == "veth" => (true, None, false),
            None => {
                let redirects = REDIRECTING_DRIVERS.contains(&name);
                (
                    redirects,
                    Some(redirects),
                    ZERO_COPY_DRIVERS.contains(&name),
                )
            }
        };
        Abilities {
            driver,
            native,
            takes_redirects,
            zero_copy,
            rx_queues,
            tx_queues,
        }
    }

    fn xdp_features(&mut self, ifindex: u32) -> Option<u64> {
        let request = Raw::new(self.netdev_family?, &[NETDEV_CMD_DEV_GET, 1, 0, 0])
            .u32(NETDEV_A_DEV_IFINDEX, ifindex);
        self.socket
            .get(&request, |reply| {
                reply
                    .attributes(GENERIC_HEADER)
                    .get(NETDEV_A_DEV_XDP_FEATURES)?
                    .u64()
            })
            .ok()?
    }

    /// Turns this into a socket that hears when a card's abilities change, where the kernel tells.
    pub(crate) fn into_listener(mut self) -> Option<Socket> {
        let request = Raw::new(
            libc::GENL_ID_CTRL as u16,
            &[libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0],
        )
        .text(libc::CTRL_ATTR_FAMILY_NAME as u16, "netdev");
        let group = self.socket.get(&request, |reply| {
            let groups = reply
                .attributes(GENERIC_HEADER)
                .get(libc::CTRL_ATTR_MCAST_GROUPS as u16)?
                .nested();
            let mut groups = groups.map(|group| group.nested());
            let management = groups.find(|group| {
                group
                    .get(libc::CTRL_ATTR_MCAST_GRP_NAME as u16)
                    .is_some_and(|name| name.text() == "mgmt")
            })?;
            management.get(libc::CTRL_ATTR_MCAST_GRP_ID as u16)?.u32()
        });
        self.socket.subscribe(group.ok()??).ok()?;
        Some(self.socket)
    }
}
