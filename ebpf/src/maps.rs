//! The maps, and typed access to their entries. `forward::layout` says what they hold.

#![allow(
    non_upper_case_globals,
    reason = "these are the names that bpftool shows"
)]

use core::cell::Cell;

use core::arch::asm;

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{Array, ArrayOfMaps, LpmTrie, PerCpuArray, RingBuf, XskMap};
use aya_ebpf::macros::btf_map;
use bytemuck::Pod;
use fib::Memory;
use forward::layout::*;
use forward::trace::{Filter, Record};
use forward::{Counters, Ip, Ipv4, Ipv6, Reason, Tables};

use crate::kernel;

type Table<T, const SLOTS: usize> = Array<T, SLOTS, { BPF_F_MMAPABLE as usize }>;
type Pages = Array<Page, 1, { SNAPSHOT_MAP_FLAGS as usize }>;
type Blocks = Array<Block, 1, { SNAPSHOT_MAP_FLAGS as usize }>;

#[btf_map]
static rw_state: Table<State, 1> = Array::new();
#[btf_map]
static rw_ports: Table<Port, { PORT_SLOTS as usize }> = Array::new();
#[btf_map]
static rw_interfaces: Table<Interface, { INTERFACE_SLOTS as usize }> = Array::new();
#[btf_map]
static rw_next_hops: Table<Adjacency, { NEXT_HOP_SLOTS as usize }> = Array::new();
#[btf_map]
static rw_hosts: Table<Adjacency, { HOST_SLOTS as usize }> = Array::new();
#[btf_map]
static rw_queues: Table<Queue, { QUEUE_SLOTS as usize }> = Array::new();
#[btf_map]
static rw_trace_filter: Table<Filter, 1> = Array::new();
#[btf_map]
static rw_snapshots: ArrayOfMaps<Pages, 2> = ArrayOfMaps::new();
#[btf_map]
static rw_flows: ArrayOfMaps<Blocks, 1> = ArrayOfMaps::new();
#[btf_map]
static rw_counters: PerCpuArray<Counters, { PORT_SLOTS as usize }> = PerCpuArray::new();
#[btf_map]
static rw_peer_ticks: PerCpuArray<u64, { PORT_SLOTS as usize }> = PerCpuArray::new();
#[btf_map]
pub static rw_scratch: PerCpuArray<[u64; 32], 1> = PerCpuArray::new();
#[btf_map]
static rw_routes_v4: LpmTrie<[u8; 4], ListedRoute, { LISTED_ROUTES as usize }> = LpmTrie::new();
#[btf_map]
static rw_routes_v6: LpmTrie<[u8; 16], ListedRoute, { LISTED_ROUTES as usize }> = LpmTrie::new();
#[btf_map]
pub static rw_sockets: XskMap<{ QUEUE_SLOTS as usize }> = XskMap::new();
#[btf_map]
pub static rw_trace: RingBuf<Record, { 1 << 20 }> = RingBuf::new();

#[inline(always)]
fn entry<T: Pod, const SLOTS: usize>(
    table: &'static Table<T, SLOTS>,
    slot: u32,
) -> Option<&'static Shared<T>> {
    // SAFETY: an array's entries live as long as the map, and everybody reaches these through `Shared`.
    table
        .get_ptr_mut(slot)
        .map(|entry| unsafe { Shared::from_ptr(entry) })
}

#[derive(Clone, Copy)]
pub struct Maps {
    pub state: &'static Shared<State>,
}

impl Maps {
    #[inline(always)]
    pub fn get() -> Option<Self> {
        Some(Self {
            state: entry(&rw_state, 0)?,
        })
    }

    #[inline(always)]
    pub fn queue(self, slot: u32) -> Option<&'static Shared<Queue>> {
        entry(&rw_queues, slot)
    }

    /// When this CPU last looked at a veth's peer.
    #[inline(always)]
    pub fn peer_trusted_at(self, port_slot: u32) -> Option<&'static Cell<u64>> {
        // SAFETY: the entry is this CPU's own, and XDP programs do not interrupt each other.
        (rw_peer_ticks.get_ptr_mut(port_slot)).map(|entry| unsafe { &*entry.cast() })
    }

    /// It is written only while tracing is off.
    #[inline(always)]
    pub fn trace_filter(self) -> Option<&'static Filter> {
        rw_trace_filter.get(0)
    }

    #[inline(always)]
    pub fn count(self, port_slot: u32, reason: Reason, packets: u64) {
        if let Some(counters) = rw_counters.get_ptr_mut(port_slot) {
            // SAFETY: the entry is this CPU's own, and these programs do not interrupt each other.
            unsafe { (*counters).add(reason, packets) };
        }
    }

    #[inline(always)]
    pub fn snapshot<V: Ip>(self) -> Option<SnapshotPages> {
        SnapshotPages::get::<V>()
    }

    #[inline(always)]
    pub fn flows(self) -> Option<FlowBlocks> {
        rw_flows.get(0).map(FlowBlocks)
    }

    /// Whether the control process still vouches for the tables. Reading the clock is a call and
    /// reading the tick is not, so the answer is kept for as long as the tick and the lease stay.
    #[inline(always)]
    pub fn are_trusted(self) -> bool {
        let trusted_until = self.state.get(State::TRUSTED_UNTIL);
        let question = kernel::tick() ^ trusted_until.rotate_left(32);
        if self.state.get(State::LAST_TRUSTED) == question {
            return true;
        }
        let trusted = kernel::coarse_now_ns() <= trusted_until;
        if trusted {
            self.state.set(State::LAST_TRUSTED, question);
        }
        trusted
    }
}

/// The leaf in the family's present snapshot. Inlined, a look-up has the verifier follow all that comes after it once
/// for each way through the trie.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn look_up_v4(address: u32) -> u32 {
    look_up::<Ipv4>(address)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn look_up_v6(high: u64, low: u64) -> u32 {
    look_up::<Ipv6>([high, low])
}

#[inline(always)]
fn look_up<V: Ip>(address: V::Address) -> u32 {
    SnapshotPages::get::<V>().map_or(0, |pages| pages.view().lookup::<V>(address).into())
}

impl Tables for Maps {
    /// Fails if another snapshot has taken this one's place meanwhile.
    #[inline(always)]
    fn lookup<V: Ip, M: Memory + ?Sized>(
        &self,
        snapshot: &Snapshot<'_, M>,
        address: V::Address,
    ) -> Result<u16, Reason> {
        let [high, low] = V::widen(address).0;
        let leaf = if V::ETHERTYPE == Ipv4::ETHERTYPE {
            look_up_v4(low as u32)
        } else {
            look_up_v6(high, low)
        };
        match self.snapshot::<V>() {
            Some(pages) if core::ptr::eq(pages.view().header, snapshot.header) => Ok(leaf as u16),
            _ => Err(Reason::NoSnapshot),
        }
    }

    #[inline(always)]
    fn port(&self, slot: u32) -> Option<&Shared<Port>> {
        entry(&rw_ports, slot)
    }

    #[inline(always)]
    fn interface(&self, slot: u32) -> Option<&Shared<Interface>> {
        entry(&rw_interfaces, slot)
    }

    #[inline(always)]
    fn next_hop(&self, slot: u32) -> Option<&Shared<Adjacency>> {
        entry(&rw_next_hops, slot)
    }

    #[inline(always)]
    fn host(&self, slot: u32) -> Option<&Shared<Adjacency>> {
        entry(&rw_hosts, slot)
    }
}

pub struct FlowBlocks(&'static Blocks);

impl FlowTable for FlowBlocks {
    #[inline(always)]
    fn block(&self, number: u32) -> Option<&Shared<Block>> {
        // SAFETY: the map outlives this run of the program, and everybody reaches its entries through `Shared`.
        (self.0.get_ptr_mut(number)).map(|block| unsafe { Shared::from_ptr(block) })
    }
}

pub struct SnapshotPages {
    all: &'static Pages,
    first: *const Page,
}

impl SnapshotPages {
    #[inline(always)]
    fn get<V: Ip>() -> Option<Self> {
        let all = rw_snapshots.get(V::SNAPSHOT_SLOT)?;
        Some(Self {
            all,
            first: all.get_ptr(0)?,
        })
    }

    #[inline(always)]
    pub fn view(&self) -> Snapshot<'_, Self> {
        // SAFETY: pages are 8-byte aligned and frozen, the first begins with the header, and any bits make a `Header`.
        let header = unsafe { &*self.first.cast::<Header>() };
        Snapshot {
            header,
            memory: self,
        }
    }
}

impl Memory for SnapshotPages {
    #[inline(always)]
    fn read<T: Pod>(&self, offset: u32) -> Option<T> {
        const { assert!(size_of::<T>().is_power_of_two()) };
        let page = match offset / PAGE as u32 {
            0 => self.first,
            later => {
                core::hint::cold_path();
                self.all.get_ptr(later)?
            }
        };
        // Reads are aligned to their size, so the mask changes nothing. It shows the verifier the bound.
        let mut within = offset as usize;
        // SAFETY: only arithmetic, which the compiler must not drop where it knows the page.
        unsafe {
            asm!("{0} &= {1}", inout(reg) within, const PAGE - size_of::<T>(), options(pure, nomem, nostack))
        };
        // SAFETY: the mask keeps the value aligned and inside the page, which is frozen.
        Some(unsafe { page.cast::<u8>().add(within).cast::<T>().read() })
    }
}
