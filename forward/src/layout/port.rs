//! `rw_ports`: the devices that the program is attached to. Written by the dataplane process.

use bytemuck::{Pod, Zeroable};

use super::Text;
use super::shared::words;
use crate::Reason;

/// Four times [`super::MAX_INTERFACES`], since a port has only a few places to choose from.
pub const PORT_SLOTS: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Port {
    pub settings: PortSettings,
    pub limits: RedirectLimits,
    /// Which part of `rw_queues` and `rw_sockets` is this port's. Block 0 stands for none, and stays empty.
    pub queue_block: u64,
    /// The timer tick and the lease, mixed, at which the program last found nothing against the shortcut here. It is
    /// the one word that the program writes, and any other value only makes it look again.
    pub cleared: u64,
    pub name: Text<16>,
}

words!(Port {
    SETTINGS: PortSettings = settings,
    LIMITS: RedirectLimits = limits,
    QUEUE_BLOCK: u64 = queue_block,
    CLEARED: u64 = cleared,
});

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct PortSettings {
    /// Zero in a free slot.
    pub ifindex: u32,
    /// An [`XdpMode`].
    pub mode: u8,
    /// A [`Redirects`].
    pub takes_redirects: u8,
    /// 1 if frames can come from this machine's own stacks, with their checksums unfinished.
    pub offloaded_checksums: u8,
    /// Queues below this number have a worker.
    pub worker_queues: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum XdpMode {
    /// The port is Linux's in both directions. It keeps its slot for the sake of its counters.
    Detached,
    Generic,
    Native,
    /// Native, on a veth. Its peer can begin at any moment to put VLAN tags beside its frames and not into them.
    NativeVeth,
}

/// Which of the program's redirects a port takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Redirects {
    None,
    All,
    /// Those that its [`RedirectLimits`] allow.
    Limited,
}

/// What a driver would drop after the program has redirected it. Linux sends such frames instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct RedirectLimits {
    /// The driver has a transmit queue only for the CPUs below this number.
    pub cpus: u32,
    /// The driver does not pad redirected frames, so IP packets must have this length at least.
    pub shortest_packet: u16,
    /// 1 if it sends frames in several buffers.
    pub multi_buffer: u16,
}

impl RedirectLimits {
    pub const NONE: Self = Self {
        cpus: u32::MAX,
        shortest_packet: 0,
        multi_buffer: 1,
    };

    #[inline(always)]
    pub fn allow(self, cpu: u32, packet_length: u32, is_multi_buffer: bool) -> bool {
        cpu < self.cpus
            && packet_length >= self.shortest_packet.into()
            && (self.multi_buffer != 0 || !is_multi_buffer)
    }
}

impl PortSettings {
    /// Whether the program can redirect from this port to `egress`. From generic mode it reaches any device.
    #[inline(always)]
    pub fn can_redirect_to(
        self,
        egress: Self,
        is_within_limits: impl FnOnce() -> bool,
    ) -> Result<(), Reason> {
        if egress.takes_redirects == Redirects::All as u8 {
            return Ok(());
        }
        core::hint::cold_path();
        if egress.mode == XdpMode::Detached as u8 {
            Err(Reason::EgressNotServed)
        } else if self.mode == XdpMode::Generic as u8
            || (egress.takes_redirects == Redirects::Limited as u8 && is_within_limits())
        {
            Ok(())
        } else {
            Err(Reason::EgressTakesNoRedirect)
        }
    }
}

/// The slots where a port may stand. Interface indices are handed out in a row, so they need no hash.
#[inline(always)]
pub fn port_slots(ifindex: u32) -> impl Iterator<Item = u32> {
    super::probe(ifindex, PORT_SLOTS)
}
