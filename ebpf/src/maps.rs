//! The maps, and typed access to their entries. `forward::layout` says what they hold.

#![allow(
    non_upper_case_globals,
    reason = "these are the names that bpftool shows"
)]

use core::cell::Cell;

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::btf_maps::{
    Array, ArrayOfMaps, DevMapHash, LpmTrie, PerCpuArray, ProgramArray, RingBuf, XskMap,
};
use aya_ebpf::macros::btf_map;
use aya_ebpf::programs::XdpContext;
use bytemuck::Pod;
use fib::Memory;
use forward::layout::*;
use forward::sampling;
use forward::trace::{Filter, Record};
use forward::{Choice, Counters, Ip, Ipv4, Ipv6, Member, Reason, Tables, WideAddress};

use crate::kernel;
use crate::snapshot::{Pages, Piece, SnapshotPages};

type Table<T, const SLOTS: usize> = Array<T, SLOTS, { BPF_F_MMAPABLE as usize }>;
/// Of bytes, since Linux 6.1 takes a table that was made with no type for unlike one of structs.
type Blocks = Array<[u8; size_of::<Block>()], 1, { SNAPSHOT_MAP_FLAGS as usize }>;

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
static rw_stacks: Table<StackEntry, { STACK_SLOTS as usize }> = Array::new();
#[btf_map]
static rw_queues: Table<Queue, { QUEUE_SLOTS as usize }> = Array::new();
#[btf_map]
static rw_trace_filter: Table<Filter, 1> = Array::new();
#[btf_map]
static rw_snapshots: ArrayOfMaps<Pages, 2> = ArrayOfMaps::new();
#[btf_map]
static rw_copies: Table<[u8; COPY], { COPY_SLOTS as usize }> = Array::new();
#[btf_map]
pub static rw_egress: DevMapHash<{ PORT_SLOTS as usize }> = DevMapHash::new();
#[btf_map]
static rw_flows: ArrayOfMaps<Blocks, 1> = ArrayOfMaps::new();
#[btf_map]
static rw_counters: PerCpuArray<Counters, { PORT_SLOTS as usize }> = PerCpuArray::new();
#[btf_map]
static rw_meters: Table<Meter, { METER_SLOTS as usize }> = Array::new();
#[btf_map]
static rw_tallies: PerCpuArray<Tally, { METER_SLOTS as usize }> = PerCpuArray::new();
#[btf_map]
static rw_lane_tallies: Table<Tally, { (TALLY_ROWS * METER_SLOTS) as usize }> = Array::new();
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
#[btf_map]
pub static rw_trace_draft: PerCpuArray<[u64; 4096], 1> = PerCpuArray::new();
#[btf_map]
pub static rw_trace_lost: Table<u64, { PORT_SLOTS as usize }> = Array::new();
#[btf_map]
pub static rw_countdowns: PerCpuArray<sampling::Countdown, { PORT_SLOTS as usize }> =
    PerCpuArray::new();
/// The size is only the pattern's, and a whole number of pages on any machine.
#[btf_map]
pub static rw_samples: ArrayOfMaps<RingBuf<sampling::Sample, { 1 << 16 }>, 1> = ArrayOfMaps::new();
#[btf_map]
static rw_steps: ProgramArray<1> = ProgramArray::new();

/// Returns only once the map has been emptied, which happens to a program that is about to be replaced.
#[inline(always)]
pub fn jump_to_steps(context: &XdpContext) {
    // SAFETY: the caller holds nothing that must be dropped.
    unsafe { rw_steps.tail_call(context, 0) };
}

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
    pub fn count_forwarded(self, port_slot: u32) {
        if let Some(counters) = rw_counters.get_ptr_mut(port_slot) {
            // SAFETY: as for `count`.
            unsafe { (*counters).forwarded += 1 };
        }
    }

    /// `None` if there is no such meter.
    #[inline(always)]
    pub fn tally(key: MeterKey, count: impl FnOnce(&mut Tally)) -> Option<()> {
        let slot = key.find(
            #[inline(always)]
            |slot| entry(&rw_meters, slot),
        )?;
        // SAFETY: as for `count`.
        count(unsafe { &mut *rw_tallies.get_ptr_mut(slot)? });
        Some(())
    }

    #[inline(always)]
    pub fn snapshot<V: Ip>(self) -> Option<SnapshotPages> {
        snapshot::<V>()
    }

    /// `None` for a snapshot that is too large to have one.
    #[inline(always)]
    pub fn copy_of_snapshot<V: Ip>(self) -> Option<Piece<COPY>> {
        let slot = self.state.get(State::COPIES[V::SNAPSHOT_SLOT as usize]);
        // SAFETY: a copy stays as it is while any program that has read its slot's number runs.
        (rw_copies.get_ptr(slot as u32)).map(|bytes| unsafe { Piece::new(bytes) })
    }

    /// Changes with the timer tick and with the lease.
    #[inline(always)]
    pub fn moment(self) -> u64 {
        moment(self.state.get(State::TRUSTED_UNTIL))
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
        let question = moment(trusted_until);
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

#[inline(always)]
fn snapshot<V: Ip>() -> Option<SnapshotPages> {
    (rw_snapshots.get(V::SNAPSHOT_SLOT)).and_then(SnapshotPages::of)
}

/// A lease is renewed by more nanoseconds than ticks pass meanwhile, so no sum comes twice.
#[inline(always)]
fn moment(trusted_until: u64) -> u64 {
    kernel::tick().wrapping_add(trusted_until)
}

// Inlined, a search has the verifier follow all that comes after it once for each turn of its loop. A global function
// it checks once. Such a function can be given a snapshot's first page, but no map.

/// No leaf: another snapshot has taken the place of this one, whose later pages are out of reach.
const REPLACED: u32 = u32::MAX;

#[unsafe(no_mangle)]
#[inline(never)]
pub fn look_up_v4(first: *const Page, trie: u32, address: u32) -> u32 {
    look_up::<Ipv4>(first, trie, address).unwrap_or(REPLACED)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn look_up_v6(first: *const Page, trie: u32, high: u64, low: u64) -> u32 {
    look_up::<Ipv6>(first, trie, [high, low]).unwrap_or(REPLACED)
}

#[inline(always)]
fn look_up<V: Ip>(first: *const Page, trie: u32, address: V::Address) -> Option<u32> {
    Some(
        resume::<V>(first)?
            .view()
            .lookup_in::<V>(trie, address)
            .into(),
    )
}

#[inline(always)]
fn resume<V: Ip>(first: *const Page) -> Option<SnapshotPages> {
    // SAFETY: the verifier lets only a whole page come here, and a snapshot is frozen.
    let first = unsafe { Piece::new(first.as_ref()?) };
    SnapshotPages::resume(first, rw_snapshots.get(V::SNAPSHOT_SLOT)?)
}

/// These two return 0 for a packet that is left to Linux. IPv6 looks for no way back, and so needs no egress.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn choose_trie_v4(
    first: *const Page,
    ingress: u32,
    mark: u32,
    egress: u32,
    source: u32,
) -> u32 {
    choose_trie::<Ipv4>(
        first,
        Circumstances {
            ingress,
            egress,
            mark,
        },
        source,
    )
    .unwrap_or(REPLACED)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn choose_trie_v6(first: *const Page, ingress: u32, mark: u32, high: u64, low: u64) -> u32 {
    let circumstances = Circumstances {
        ingress,
        egress: 0,
        mark,
    };
    choose_trie::<Ipv6>(first, circumstances, [high, low]).unwrap_or(REPLACED)
}

#[inline(always)]
fn choose_trie<V: Ip>(
    first: *const Page,
    circumstances: Circumstances,
    source: V::Address,
) -> Option<u32> {
    let pages = resume::<V>(first)?;
    let snapshot = pages.view();
    let class = match snapshot.header.directory.sources_offset {
        0 => 0,
        sources => Maps::get()?
            .lookup::<V, _>(&snapshot, sources, source)
            .ok()?,
    };
    Some(snapshot.trie_of_class(circumstances, class).unwrap_or(0))
}

/// These two return 0, which is no member's index, if there is none.
#[unsafe(no_mangle)]
#[inline(never)]
pub fn find_chosen(page: *const Page, first: u32, choice: u64, high: u64, low: u64) -> u32 {
    let wanted = Member::Chosen(Choice(choice), WideAddress([high, low]));
    find_member(page, first, wanted).unwrap_or(0)
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn find_leaving_by(page: *const Page, first: u32, ifindex: u32) -> u32 {
    find_member(page, first, Member::LeavingBy(ifindex)).unwrap_or(0)
}

#[inline(always)]
fn find_member(page: *const Page, first: u32, wanted: Member) -> Option<u32> {
    // SAFETY: the verifier lets only a whole page come here, and a snapshot is frozen.
    let page = unsafe { Piece::new(page.as_ref()?) };
    wanted.find(&page.view(&page), first, &Maps::get()?)
}

/// These two return a [`Target`].
#[unsafe(no_mangle)]
#[inline(never)]
pub fn find_entrance(port_ifindex: u32, vlan: u32, destination: u64, source: u64) -> u64 {
    let at = InterfaceKey { port_ifindex, vlan };
    bytemuck::must_cast(match Maps::get() {
        Some(maps) => forward::find_entrance(&maps, at, destination, source),
        None => Target::refusal(Reason::UnknownInterface),
    })
}

#[unsafe(no_mangle)]
#[inline(never)]
pub fn find_slave(bond_ifindex: u32, position: u32) -> u64 {
    bytemuck::must_cast(match Maps::get() {
        Some(maps) => forward::find_slave(&maps, bond_ifindex, position),
        None => Target::refusal(Reason::BondHash),
    })
}

#[inline(always)]
fn first_page<M: ?Sized>(snapshot: &Snapshot<'_, M>) -> *const Page {
    core::ptr::from_ref(snapshot.header).cast()
}

impl Tables for Maps {
    /// Fails if the snapshot has several pages, and another has taken its place meanwhile.
    #[inline(always)]
    fn lookup<V: Ip, M: Memory + ?Sized>(
        &self,
        snapshot: &Snapshot<'_, M>,
        trie: u32,
        address: V::Address,
    ) -> Result<u16, Reason> {
        let [high, low] = V::widen(address).0;
        let leaf = if V::ETHERTYPE == Ipv4::ETHERTYPE {
            look_up_v4(first_page(snapshot), trie, low as u32)
        } else {
            look_up_v6(first_page(snapshot), trie, high, low)
        };
        u16::try_from(leaf).map_err(|_| Reason::NoSnapshot)
    }

    /// Likewise.
    #[inline(always)]
    fn choose_trie<V: Ip, M: Memory + ?Sized>(
        &self,
        snapshot: &Snapshot<'_, M>,
        Circumstances {
            ingress,
            egress,
            mark,
        }: Circumstances,
        source: V::Address,
    ) -> Result<u32, Reason> {
        let [high, low] = V::widen(source).0;
        let trie = if V::ETHERTYPE == Ipv4::ETHERTYPE {
            choose_trie_v4(first_page(snapshot), ingress, mark, egress, low as u32)
        } else {
            choose_trie_v6(first_page(snapshot), ingress, mark, high, low)
        };
        match trie {
            0 => Err(Reason::PolicyRouting),
            REPLACED => Err(Reason::NoSnapshot),
            trie => Ok(trie),
        }
    }

    #[inline(always)]
    fn find_member<M: Memory + ?Sized>(
        &self,
        snapshot: &Snapshot<'_, M>,
        first: u32,
        wanted: Member,
    ) -> Result<Option<u32>, Reason> {
        const HOPS_IN_A_PAGE: usize = (PAGE - Hop::TABLE_OFFSET) / size_of::<Hop>();
        if first as usize > HOPS_IN_A_PAGE - MAX_MULTIPATH {
            return Err(Reason::Multipath);
        }
        let page = first_page(snapshot);
        let index = match wanted {
            Member::Chosen(Choice(choice), WideAddress([high, low])) => {
                find_chosen(page, first, choice, high, low)
            }
            Member::LeavingBy(ifindex) => find_leaving_by(page, first, ifindex),
        };
        Ok((index != 0).then_some(index))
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

    #[inline(always)]
    fn stack_entry(&self, slot: u32) -> Option<&Shared<StackEntry>> {
        entry(&rw_stacks, slot)
    }

    #[inline(always)]
    fn entrance(&self, at: InterfaceKey, destination: u64, source: u64) -> Target {
        bytemuck::must_cast(find_entrance(at.port_ifindex, at.vlan, destination, source))
    }

    #[inline(always)]
    fn slave(&self, bond_ifindex: u32, position: u32) -> Target {
        bytemuck::must_cast(find_slave(bond_ifindex, position))
    }
}

pub struct FlowBlocks(&'static Blocks);

impl FlowTable for FlowBlocks {
    #[inline(always)]
    fn block(&self, number: u32) -> Option<&Shared<Block>> {
        // SAFETY: the map outlives this run of the program, and everybody reaches its entries through `Shared`.
        (self.0.get_ptr_mut(number)).map(|block| unsafe { Shared::from_ptr(block.cast()) })
    }
}
