//! The ways that a packet can end. Each name is also the counter that the operator sees.

use bytemuck::{Contiguous, Pod, Zeroable};

/// Where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Forwarded,
    /// Handed to Linux as it arrived.
    Linux,
    Dropped,
}

impl Fate {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Forwarded => "forwarded",
            Self::Linux => "linux",
            Self::Dropped => "dropped",
        }
    }
}

macro_rules! reasons {
    ($($variant:ident, $name:ident, $fate:ident, $meaning:literal;)*) => {
        /// Why a packet ended as it did.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Contiguous)]
        #[repr(u8)]
        pub enum Reason {
            $(#[doc = $meaning] $variant,)*
        }

        /// Packets by reason. The fields have names so that bpftool shows them.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
        #[repr(C)]
        pub struct Counters {
            $(pub $name: u64,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub const fn name(self) -> &'static str {
                match self { $(Self::$variant => stringify!($name),)* }
            }

            pub const fn fate(self) -> Fate {
                match self { $(Self::$variant => Fate::$fate,)* }
            }

            /// One line for the operator.
            pub const fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

// The maps hold these by position: any change here needs a new `layout::VERSION`.
reasons! {
    Forwarded, forwarded, Forwarded, "forwarded on the fast path";
    Local, local, Linux, "addressed to the router itself, or to a broadcast address";
    NotIp, not_ip, Linux, "neither IPv4 nor IPv6, such as ARP";
    NotOurMac, not_our_mac, Linux, "sent to a group or to another station's MAC address";
    UnknownInterface, unknown_interface, Linux, "arrived on a VLAN or interface that the fast path does not serve";
    Truncated, truncated, Linux, "shorter than its header says, or in several buffers under generic XDP";
    BadHeader, bad_header, Linux, "wrong IP version, header length or total length";
    BadChecksum, bad_checksum, Linux, "wrong IPv4 header checksum";
    Options, options, Linux, "has IPv4 options or an IPv6 hop-by-hop header";
    TtlExpired, ttl_expired, Linux, "its TTL or hop limit runs out here";
    SpecialAddress, special_address, Linux, "from or to a multicast, loopback or reserved address, or an IPv6 link-local one";
    ChecksumOffload, checksum_offload, Linux, "its sender on this machine may have left a checksum to be finished";
    OwnSource, own_source, Linux, "claims one of the router's own addresses as its source";
    ReversePath, reverse_path, Linux, "its source may fail rp_filter, and Linux must judge or see it";
    NoRoute, no_route, Linux, "no route matches";
    RejectRoute, reject_route, Linux, "matches an unreachable or prohibit route or rule, or a blackhole where Linux must see it";
    UnsupportedRoute, unsupported_route, Linux, "matches a route that only Linux can follow";
    EgressNotServed, egress_not_served, Linux, "leaves by an interface that the fast path does not serve";
    EgressTakesNoRedirect, egress_takes_no_redirect, Linux, "leaves by a port that this engine cannot send on";
    Unresolved, unresolved, Linux, "the next hop's MAC address is not known yet";
    TooBig, too_big, Linux, "larger than the MTU of its way out";
    SameInterface, same_interface, Linux, "leaves where it came in, which may call for an ICMP redirect";
    NoRoomForTag, no_room_for_tag, Linux, "its buffer has no room for a VLAN tag";
    NoSnapshot, no_snapshot, Linux, "no table has been published yet";
    StaleSnapshot, stale_snapshot, Linux, "the control process has stopped vouching for the table";
    ForwardingOff, forwarding_off, Linux, "Linux does not forward on this interface";
    Firewall, firewall, Linux, "firewall or NAT rules must see it";
    PolicyRouting, policy_routing, Linux, "a policy rule may apply that only Linux can follow";
    Ipsec, ipsec, Linux, "IPsec policies must see it";
    TrafficControl, traffic_control, Linux, "tc filters or shaping must see it";
    Enslaved, enslaved, Linux, "the interface belongs to a bridge or a bond, or to a VRF that is down";
    KernelSetting, kernel_setting, Linux, "a kernel setting asks for work that only Linux does";
    Multipath, multipath, Linux, "its route has several paths, and only Linux can choose or take this packet's";
    EgressFull, egress_full, Dropped, "the egress port's ring was full, or its driver refused the frame";
    WorkerOverrun, worker_overrun, Dropped, "arrived faster than its worker could take it";
    HandOverFailed, hand_over_failed, Dropped, "a worker could not hand it to Linux";
    Blackhole, blackhole, Dropped, "matches a blackhole route";
    RpFilter, rp_filter, Dropped, "its source fails rp_filter";
    FirewallDrop, firewall_drop, Dropped, "a firewall rule drops it";
    UnknownStation, unknown_station, Linux, "a bridge has not learned where its source or its next hop is";
    BondHash, bond_hash, Linux, "leaves by a bond, and only Linux can choose its slave";
}

const REASON_COUNT: usize = Reason::ALL.len();

/// A bit for each reason whose fate is [`Fate::Dropped`].
const DROPS: u64 = {
    let (mut drops, mut place) = (0, 0);
    while place < REASON_COUNT {
        drops |= (matches!(Reason::ALL[place].fate(), Fate::Dropped) as u64) << place;
        place += 1;
    }
    drops
};

impl Reason {
    /// Whether its fate is [`Fate::Dropped`], told without a branch for the verifier to follow.
    #[inline(always)]
    pub const fn drops(self) -> bool {
        DROPS >> self as u8 & 1 != 0
    }

    /// Reads a reason that a map holds. An unknown one still sends the packet to Linux.
    #[inline(always)]
    pub fn from_stored(stored: u8) -> Self {
        Self::from_integer(stored).unwrap_or(Self::UnsupportedRoute)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|reason| reason.name() == name)
    }
}

impl Counters {
    pub fn get(&self, reason: Reason) -> u64 {
        bytemuck::must_cast_ref::<_, [u64; REASON_COUNT]>(self)[reason as usize]
    }

    #[inline(always)]
    pub fn add(&mut self, reason: Reason, packets: u64) {
        // The verifier needs to see the bound that the compiler would prove and drop.
        let index = core::hint::black_box(reason as usize);
        if let Some(counter) =
            bytemuck::must_cast_mut::<_, [u64; REASON_COUNT]>(self).get_mut(index)
        {
            *counter = counter.wrapping_add(packets);
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        for &reason in Reason::ALL {
            self.add(reason, other.get(reason));
        }
    }
}
