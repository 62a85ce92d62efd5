//! `VETH_FIELDS`, which the loader writes into the XDP program.

use bytemuck::{Pod, Zeroable};

/// Where the running kernel keeps what tells a veth's hidden VLAN tags. All zeros where the program cannot look.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct VethFields {
    /// `veth_xdp_buff.skb`.
    pub buffer: u32,
    /// `sk_buff.vlan_all`.
    pub tag: u32,
    /// `xdp_buff.rxq`.
    pub queue: u32,
    /// `xdp_rxq_info.dev`.
    pub device: u32,
    /// `net_device.priv`, whose first field in a veth is the peer.
    pub private: u32,
    /// `net_device.features`.
    pub features: u32,
    /// The features with which a device puts tags beside its frames.
    pub tag_features: u64,
}
