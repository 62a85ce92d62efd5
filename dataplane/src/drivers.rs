//! What each driver offers and needs, beyond what the kernel says of it. Attaching, the choice of engine, `doctor` and
//! `docs/drivers.md` all come from this table.

use linux::ethtool::Feature;

pub const STANDARD_MTU: u32 = 1500;
/// What is left of a page after XDP's headroom, the kernel's tail and a tagged Ethernet header.
pub const ONE_PAGE_MTU: u32 = 3498;

#[derive(Debug)]
pub struct Driver {
    /// As `ethtool -i` shows it.
    pub name: &'static str,
    /// Whether the tests run it. Of the others, the source has been read.
    pub is_run: bool,
    /// The largest MTU for native XDP.
    pub native_mtu: Option<u32>,
    pub zero_copy: ZeroCopySupport,
    /// Offloads that it refuses native XDP with, or that hide frames from it.
    pub needs_off: &'static [Feature],
    /// It takes a transmit queue for XDP beside each queue in use.
    pub needs_spare_queues: bool,
    /// It always strips VLAN tags before XDP sees the frame.
    pub hides_tags: bool,
    /// Frames can come from a stack on the same hardware, with their checksums unfinished.
    pub unfinished_checksums: bool,
    /// It resets the card when one XDP program takes another's place, as at an upgrade.
    pub resets_at_upgrade: bool,
    /// Arguments of `ethtool -G` that some of its cards need for native XDP.
    pub needs_rings: Option<&'static str>,
    pub redirects: RedirectSupport,
    pub uncounted: Uncounted,
    pub linux_6_1: OnLinux61,
}

/// Which of the fast path's frames it leaves out of the link's statistics, in native mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Uncounted {
    Nothing,
    /// Those that the XDP program does not pass to Linux.
    Received,
    /// Those too that are redirected to it, or sent in zero-copy.
    ReceivedAndSent,
    /// It counts only their bytes.
    PacketsSentInZeroCopy,
    /// Those that are redirected to it, in the version that comes with Linux 6.1.
    RedirectedOnLinux61,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ZeroCopySupport {
    None,
    /// Up to this MTU.
    OneBuffer(u32),
    /// In one buffer up to this MTU, and in several above it.
    MultiBuffer(u32),
    /// Up to this MTU, and only where the configuration asks for workers.
    Unproven(u32),
}

/// What it does with frames that the XDP program redirects to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RedirectSupport {
    None,
    All,
    /// It sends on the queue with the number of the CPU, and drops the frame if there is none.
    QueuePerCpu,
    /// It sends only a frame's first buffer, and does not pad an IP packet shorter than this.
    Unpadded(u16),
}

/// Kernels before 6.3 do not say what a driver can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OnLinux61 {
    pub native: bool,
    /// The largest MTU for native XDP, where that is lower than today.
    pub native_mtu: Option<u32>,
    pub zero_copy: bool,
}

const NO_XDP: OnLinux61 = OnLinux61 {
    native: false,
    native_mtu: None,
    zero_copy: false,
};
const NATIVE: OnLinux61 = OnLinux61 {
    native: true,
    ..NO_XDP
};
const WITH_ZERO_COPY: OnLinux61 = OnLinux61 {
    zero_copy: true,
    ..NATIVE
};

const fn up_to(mtu: u32, then: OnLinux61) -> OnLinux61 {
    OnLinux61 {
        native_mtu: Some(mtu),
        ..then
    }
}

const PLAIN: Driver = Driver {
    name: "",
    is_run: false,
    native_mtu: None,
    zero_copy: ZeroCopySupport::None,
    needs_off: &[],
    needs_spare_queues: false,
    hides_tags: false,
    unfinished_checksums: false,
    resets_at_upgrade: false,
    needs_rings: None,
    redirects: RedirectSupport::All,
    uncounted: Uncounted::Nothing,
    linux_6_1: NATIVE,
};

/// Read from Linux 6.1 and 7.3.
pub const DRIVERS: &[Driver] = &[
    Driver {
        name: "ice",
        native_mtu: Some(9702),
        zero_copy: ZeroCopySupport::MultiBuffer(3430),
        linux_6_1: up_to(3046, WITH_ZERO_COPY),
        ..PLAIN
    },
    Driver {
        name: "i40e",
        native_mtu: Some(9702),
        // It offers several buffers, and garbles such a frame when the program passes it to Linux.
        zero_copy: ZeroCopySupport::OneBuffer(3814),
        redirects: RedirectSupport::QueuePerCpu,
        linux_6_1: up_to(3050, WITH_ZERO_COPY),
        ..PLAIN
    },
    Driver {
        name: "ixgbe",
        native_mtu: Some(3046),
        zero_copy: ZeroCopySupport::OneBuffer(3046),
        needs_off: &[Feature::Lro],
        linux_6_1: WITH_ZERO_COPY,
        ..PLAIN
    },
    Driver {
        name: "igb",
        is_run: true,
        native_mtu: Some(3046),
        zero_copy: ZeroCopySupport::OneBuffer(1510),
        ..PLAIN
    },
    Driver {
        name: "igc",
        native_mtu: Some(1500),
        zero_copy: ZeroCopySupport::OneBuffer(1500),
        linux_6_1: WITH_ZERO_COPY,
        ..PLAIN
    },
    Driver {
        name: "mlx5_core",
        uncounted: Uncounted::ReceivedAndSent,
        zero_copy: ZeroCopySupport::OneBuffer(3498),
        needs_off: &[Feature::Lro, Feature::HardwareGro],
        redirects: RedirectSupport::QueuePerCpu,
        linux_6_1: up_to(3498, WITH_ZERO_COPY),
        ..PLAIN
    },
    Driver {
        name: "mlx4_en",
        uncounted: Uncounted::Received,
        native_mtu: Some(3498),
        redirects: RedirectSupport::None,
        ..PLAIN
    },
    Driver {
        name: "bnxt_en",
        resets_at_upgrade: true,
        native_mtu: Some(9500),
        redirects: RedirectSupport::Unpadded(38),
        ..PLAIN
    },
    Driver {
        name: "sfc",
        native_mtu: Some(3530),
        ..PLAIN
    },
    Driver {
        name: "atlantic",
        ..PLAIN
    },
    Driver {
        name: "ena",
        uncounted: Uncounted::RedirectedOnLinux61,
        native_mtu: Some(3498),
        needs_spare_queues: true,
        ..PLAIN
    },
    Driver {
        name: "gve",
        needs_rings: Some("rx-buf-len 2048"),
        native_mtu: Some(2032),
        zero_copy: ZeroCopySupport::Unproven(2032),
        needs_off: &[Feature::HardwareGro],
        needs_spare_queues: true,
        linux_6_1: NO_XDP,
        ..PLAIN
    },
    Driver {
        name: "mana",
        resets_at_upgrade: true,
        native_mtu: Some(3506),
        hides_tags: true,
        ..PLAIN
    },
    Driver {
        name: "hv_netvsc",
        // It passes redirects on to its virtual function, which may be an mlx5.
        redirects: RedirectSupport::QueuePerCpu,
        native_mtu: Some(3506),
        needs_off: &[Feature::Lro],
        hides_tags: true,
        ..PLAIN
    },
    Driver {
        name: "vmxnet3",
        native_mtu: Some(3494),
        needs_off: &[Feature::Lro],
        linux_6_1: NO_XDP,
        ..PLAIN
    },
    Driver {
        name: "virtio_net",
        uncounted: Uncounted::PacketsSentInZeroCopy,
        is_run: true,
        zero_copy: ZeroCopySupport::OneBuffer(3814),
        unfinished_checksums: true,
        linux_6_1: up_to(3498, NATIVE),
        ..PLAIN
    },
    Driver {
        name: "vif",
        uncounted: Uncounted::Received,
        resets_at_upgrade: true,
        native_mtu: Some(3840),
        unfinished_checksums: true,
        ..PLAIN
    },
    Driver {
        name: "veth",
        is_run: true,
        unfinished_checksums: true,
        ..PLAIN
    },
    Driver {
        name: "tun",
        is_run: true,
        unfinished_checksums: true,
        ..PLAIN
    },
];

impl Driver {
    pub fn named(name: &str) -> Option<&'static Self> {
        DRIVERS.iter().find(|driver| driver.name == name)
    }
}

#[cfg(test)]
mod page;
