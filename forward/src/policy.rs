//! Policy routing: which of a snapshot's tries a look-up goes to.

use fib::Memory;

use crate::layout::{Circumstances, Listing, MarkClass, Policy, Snapshot};
use crate::{Ip, Reason, Tables, Transit};

impl<M: Memory + ?Sized> Snapshot<'_, M> {
    #[inline(always)]
    pub fn listing(&self, ifindex: u32) -> Option<Listing> {
        let directory = &self.header.directory;
        (directory.listings_offset != 0).then_some(())?;
        let within = (ifindex & directory.listings_mask).wrapping_mul(size_of::<Listing>() as u32);
        let listing: Listing = self
            .memory
            .read(directory.listings_offset.wrapping_add(within))?;
        (listing.ifindex == ifindex).then_some(listing)
    }

    /// The trie for the sources of one class. `None` leaves them to Linux.
    #[inline(always)]
    pub fn trie_of_class(&self, circumstances: Circumstances, source_class: u16) -> Option<u32> {
        let directory = &self.header.directory;
        let ingress = self.listing(circumstances.ingress)?;
        let mut cell = u32::from(ingress.first_cell);
        if circumstances.egress != 0 {
            let egress = self.listing(circumstances.egress)?;
            // `l3mdev_update_flow` takes the VRF of the supposed ingress if the true one is in none.
            let vrf_share = match ingress.vrf_share {
                0 => egress.vrf_share,
                share => share,
            };
            cell = u32::from(vrf_share) + u32::from(egress.own_share);
        }
        let mark_class = MarkClass::of(circumstances.mark, &directory.mark_tests)?;
        // Without tests, there are no cells for marks.
        (circumstances.mark == 0 || directory.mark_tests[0].mask != 0).then_some(())?;
        let cell = (cell.wrapping_add(mark_class.wrapping_mul(directory.source_classes)))
            .wrapping_add(source_class.into());
        let at = directory.cells_offset.wrapping_add(cell.wrapping_mul(4));
        self.memory.read(at).filter(|&trie: &u32| trie != 0)
    }

    /// The trie for a look-up from `source`.
    #[inline(always)]
    pub fn choose_trie<V: Ip>(
        &self,
        circumstances: Circumstances,
        source: V::Address,
    ) -> Option<u32> {
        let class = match self.header.directory.sources_offset {
            0 => 0,
            sources => self.lookup_in::<V>(sources, source),
        };
        self.trie_of_class(circumstances, class)
    }
}

/// A look-up of `to`, for a packet whose ingress has this policy.
#[inline(always)]
pub(crate) fn look_up<V: Ip, M: Memory + ?Sized>(
    policy: Policy,
    circumstances: Circumstances,
    [from, to]: [V::Address; 2],
    snapshot: &Snapshot<'_, M>,
    tables: &impl Tables,
) -> Result<u16, Reason> {
    let mut trie = snapshot.header.trie_offset;
    if policy.is_routed_apart() || circumstances.mark != 0 {
        core::hint::cold_path();
        trie = tables.choose_trie::<V, M>(snapshot, circumstances, from)?;
    }
    tables.lookup::<V, M>(snapshot, trie, to)
}

impl<V: Ip> Transit<V> {
    /// Whether its route may lie in another trie than the first.
    #[inline(always)]
    pub fn is_routed_apart(&self) -> bool {
        self.arrival.policy.is_routed_apart()
    }

    /// The leaf of its route.
    #[inline(always)]
    pub fn look_up<M: Memory + ?Sized>(
        &self,
        mark: u32,
        snapshot: &Snapshot<'_, M>,
        tables: &impl Tables,
    ) -> Result<u16, Reason> {
        let circumstances = Circumstances {
            ingress: self.arrival.ifindex,
            egress: 0,
            mark,
        };
        let addresses = [self.fields.source, self.fields.destination];
        look_up::<V, M>(
            self.arrival.policy,
            circumstances,
            addresses,
            snapshot,
            tables,
        )
    }

    /// The leaf of the way back to its source, when it leaves by `egress`.
    #[inline(always)]
    pub(crate) fn look_back<M: Memory + ?Sized>(
        &self,
        mark: u32,
        egress: u32,
        snapshot: &Snapshot<'_, M>,
        tables: &impl Tables,
    ) -> Result<u16, Reason> {
        let circumstances = Circumstances {
            ingress: self.arrival.ifindex,
            egress,
            mark: self.arrival.policy.mark_of_way_back(mark),
        };
        let addresses = [self.fields.destination, self.fields.source];
        look_up::<V, M>(
            self.arrival.policy,
            circumstances,
            addresses,
            snapshot,
            tables,
        )
    }
}
