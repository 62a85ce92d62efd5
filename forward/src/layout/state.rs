//! The one entry of `rw_state`.

use bytemuck::{Pod, Zeroable};

use super::Shared;
use super::shared::words;

/// How long the fast path trusts its tables after the control process last vouched for them.
pub const LEASE_NS: u64 = 8_000_000_000;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct State {
    /// Stays the first word in every version. Zero until the dataplane process has made all the maps.
    pub layout_version: u64,
    /// On `CLOCK_MONOTONIC`. Written by the control process.
    pub trusted_until_ns: u64,
    pub observers: Observers,
    /// The timer tick and the lease, mixed, at which the program last found the lease good.
    pub last_trusted: u64,
    /// The router's network namespace. Tracepoints fire for every namespace's devices.
    pub netns_cookie: u64,
    pub kernel_offsets: KernelOffsets,
    /// What was derived from the firewall's rules holds only while it bears this number. The control process
    /// raises it to withdraw all of that at once.
    pub firewall_generation: u64,
    /// Which slot of `rw_copies` holds each family's snapshot. They mean nothing before the first lease.
    pub ipv4_copy: u64,
    pub ipv6_copy: u64,
}

/// Who wants to see packets. They share a word, so that one test tells that nobody does.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct Observers {
    /// All ones while `rw_trace_filter` is in force, or else zero. Written by the dataplane process.
    pub tracing: u32,
    /// sFlow samples one frame in so many, or none. Written by the control process.
    pub sampling_rate: u32,
}

impl Observers {
    #[inline(always)]
    pub fn are_absent(self) -> bool {
        bytemuck::must_cast::<_, u64>(self) == 0
    }
}

/// Where the running kernel keeps the fields that tell one device from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(8))]
pub struct KernelOffsets {
    /// `net_device.ifindex`.
    pub ifindex: u16,
    /// `net_device.nd_net`.
    pub netns: u16,
    /// `net.net_cookie`.
    pub netns_cookie: u32,
}

words!(State {
    LAYOUT_VERSION: u64 = layout_version,
    TRUSTED_UNTIL: u64 = trusted_until_ns,
    OBSERVERS: Observers = observers,
    LAST_TRUSTED: u64 = last_trusted,
    NETNS_COOKIE: u64 = netns_cookie,
    KERNEL_OFFSETS: KernelOffsets = kernel_offsets,
    FIREWALL_GENERATION: u64 = firewall_generation,
    IPV4_COPY: u64 = ipv4_copy,
    IPV6_COPY: u64 = ipv6_copy,
});

impl State {
    /// By [`crate::Ip::SNAPSHOT_SLOT`].
    pub const COPIES: [super::Word<Self, u64>; 2] = [Self::IPV4_COPY, Self::IPV6_COPY];
}

impl Shared<State> {
    #[inline(always)]
    pub fn is_observed(&self) -> bool {
        !self.get(State::OBSERVERS).are_absent()
    }

    #[inline(always)]
    pub fn is_tracing(&self) -> bool {
        self.get(State::OBSERVERS).tracing != 0
    }

    #[inline(always)]
    pub fn sampling_rate(&self) -> u32 {
        self.get(State::OBSERVERS).sampling_rate
    }

    #[cfg(not(target_arch = "bpf"))]
    pub fn set_tracing(&self, is_on: bool) {
        let tracing = if is_on { u32::MAX } else { 0 };
        self.update(State::OBSERVERS, |old| Observers { tracing, ..old });
    }

    #[cfg(not(target_arch = "bpf"))]
    pub fn set_sampling_rate(&self, sampling_rate: u32) {
        self.update(State::OBSERVERS, |old| Observers {
            sampling_rate,
            ..old
        });
    }
}
