//! `forward::shortcut` for a batch: all the checks, then all the look-ups, then all the rewriting.
//!
//! Each loop is a function of its own with nothing rare in it, so that its values stay in registers.

use arrayvec::ArrayVec;
use bytemuck::Zeroable;
use fib::{Family, Trie};
use forward::layout::{Hop, HopKind, Snapshot, Station};
use forward::shortcut::{Head, Inlet, gateway, is_foreign};
use forward::{Buffer, Frame, Ip, Metering, Tables};

use super::outcome::{BATCH, EgressPorts, Outcome};

/// Some frames of a batch, a bit for each.
pub type Selection = u64;
const _: () = assert!(BATCH <= Selection::BITS as usize);

/// How many outlets a batch remembers.
const OUTLETS: usize = 8;

/// One family's shortcut from one port.
pub struct Shortcut<'a, T, M, F> {
    pub tables: &'a T,
    pub port_ifindex: u32,
    pub inlet: Inlet<'a>,
    pub snapshot: Snapshot<'a, [u8]>,
    pub trie: Trie<'a, F>,
    pub egress_ports: &'a EgressPorts,
    pub metering: &'a M,
}

/// An untagged outlet with gateways, for as long as one batch lasts.
#[derive(Clone, Copy)]
struct Known {
    /// Of the hops that leave here.
    likeness: u64,
    from: Station,
    longest_frame: usize,
    egress: u8,
}

impl Known {
    /// It takes no frame, whichever hop is like it.
    fn nothing() -> Self {
        Self {
            likeness: 0,
            from: Station::zeroed(),
            longest_frame: 0,
            egress: 0,
        }
    }
}

/// A hop's kind, interface and MTU.
#[inline(always)]
fn likeness(hop: &Hop) -> u64 {
    const { assert!(std::mem::offset_of!(Hop, target) == size_of::<u64>()) };
    let [first, _]: [u64; 2] = bytemuck::must_cast(*hop);
    first
}

impl<T: Tables, M: Metering, F: Family<Address: Zeroable>> Shortcut<'_, T, M, F> {
    /// Returns the frames that it has rewritten. The others it leaves untouched.
    #[inline(never)]
    pub fn take<V: Ip<Address = F::Address>>(
        &self,
        frames: &mut [Buffer<'_>],
        outcomes: &mut [Outcome; BATCH],
    ) -> Selection {
        let count = frames.len().min(BATCH);
        let frames = &mut frames[..count];
        let (mut destinations, mut leaves) = ([F::Address::zeroed(); BATCH], [0; BATCH]);
        let mut admitted = self.admit::<V>(frames, &mut destinations);
        if admitted == 0 {
            return 0;
        }
        if self.inlet.is_stacked() {
            admitted = self.check_entrances(frames, admitted);
        }
        if self.inlet.checks_ways_back::<V>(self.snapshot.header) {
            admitted = self.check_ways_back::<V>(frames, admitted);
        }
        self.trie.lookup_batch(&destinations[..count], &mut leaves);
        // Leaf 0 is no route, which spares the next loop a test.
        places(all_of(frames) & !admitted).for_each(|place| leaves[place] = 0);
        let mut taken = self.send_to_gateways::<V>(frames, &leaves, outcomes);
        for place in places(admitted & !taken) {
            if let Some(egress) = self.send::<V>(&mut frames[place], leaves[place]) {
                outcomes[place] = Ok(egress);
                taken |= 1 << place;
            }
        }
        taken
    }

    #[inline(never)]
    fn admit<V: Ip>(
        &self,
        frames: &mut [Buffer<'_>],
        destinations: &mut [V::Address; BATCH],
    ) -> Selection {
        let (station, header) = (self.inlet.station(), self.snapshot.header);
        let admit = |frame: &mut Buffer<'_>| {
            let bytes = frame.bytes_mut()?;
            let length = bytes.len();
            let head = Head::<V>::of(bytes).filter(Head::is_of_its_family)?;
            (head.is_admissible(station, length) && is_foreign::<V>(head.source()?, header))
                .then_some(head.destination()?)
        };
        let mut admitted = all_of(frames);
        for (place, (frame, destination)) in frames.iter_mut().zip(destinations).enumerate() {
            match admit(frame) {
                Some(found) => *destination = found,
                None => {
                    std::hint::cold_path();
                    admitted &= !(1 << place);
                }
            }
        }
        admitted
    }

    /// Returns the admitted frames that a stack leads to the inlet.
    #[inline(never)]
    fn check_entrances(&self, frames: &[Buffer<'_>], admitted: Selection) -> Selection {
        let enters = |&place: &usize| {
            (self.inlet).is_entered(self.tables, self.port_ifindex, &frames[place])
        };
        (places(admitted).filter(enters)).fold(0, |passed, place| passed | 1 << place)
    }

    /// Returns the admitted frames whose sources pass.
    #[inline(never)]
    fn check_ways_back<V: Ip<Address = F::Address>>(
        &self,
        frames: &mut [Buffer<'_>],
        admitted: Selection,
    ) -> Selection {
        if (self.inlet.trie_of_ways_back::<V, _>(&self.snapshot)).is_none() {
            return 0;
        }
        let source = |frame: &mut Buffer<'_>| Head::<V>::of(frame.bytes_mut()?)?.source();
        let sources: ArrayVec<_, BATCH> = (frames.iter_mut())
            .map(|frame| source(frame).unwrap_or(F::Address::zeroed()))
            .collect();
        let mut leaves = [0; BATCH];
        self.trie.lookup_batch(&sources, &mut leaves);
        let passes = |&place: &usize| {
            (self.snapshot.hop(leaves[place].into()))
                .is_ok_and(|back| self.inlet.accepts_way_back::<V>(&back))
        };
        (places(admitted).filter(passes)).fold(0, |passed, place| passed | 1 << place)
    }

    /// Rewrites the frames that leave untagged for a gateway, and returns them.
    #[inline(never)]
    fn send_to_gateways<V: Ip>(
        &self,
        frames: &mut [Buffer<'_>],
        leaves: &[u16; BATCH],
        outcomes: &mut [Outcome; BATCH],
    ) -> Selection {
        let mut outlets = [Known::nothing(); OUTLETS];
        let mut is_metered = self.inlet.is_metered::<V>();
        let (hops, tables) = (self.snapshot.hops(), self.tables);
        let mut send = |frame: &mut Buffer<'_>, leaf: u16| {
            let hop = hops.get(usize::from(leaf))?;
            let known = &mut outlets[usize::from(hop.interface) % OUTLETS];
            if known.likeness != likeness(hop) {
                self.learn::<V>(hop, known, &mut is_metered);
            }
            let bytes = frame
                .bytes_mut()
                .filter(|it| it.len() <= known.longest_frame)?;
            Head::<V>::of(bytes)?.rewrite(known.from, gateway(hop, tables)?);
            Some(known.egress)
        };
        let mut taken = all_of(frames);
        for (place, ((frame, &leaf), outcome)) in
            frames.iter_mut().zip(leaves).zip(outcomes).enumerate()
        {
            match send(frame, leaf) {
                Some(egress) => *outcome = Ok(egress),
                None => {
                    std::hint::cold_path();
                    taken &= !(1 << place);
                }
            }
        }
        if is_metered {
            self.meter::<V>(frames, leaves, taken);
        }
        taken
    }

    /// Counts the frames that [`Shortcut::send_to_gateways`] has taken.
    #[inline(never)]
    fn meter<V: Ip>(&self, frames: &[Buffer<'_>], leaves: &[u16; BATCH], taken: Selection) {
        for place in places(taken) {
            let length = frames[place].length();
            self.inlet.meter::<V>(length, self.metering);
            if let Ok(hop) = self.snapshot.hop(leaves[place].into())
                && let Some(outlet) = self.inlet.outlet::<V>(&hop, self.tables)
            {
                outlet.meter(hop.target, outlet.interface, length, self.metering);
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn learn<V: Ip>(&self, hop: &Hop, known: &mut Known, is_metered: &mut bool) {
        *known = Known::nothing();
        known.likeness = likeness(hop);
        if hop.kind == HopKind::GATEWAY
            && let Some(outlet) = self.inlet.outlet::<V>(hop, self.tables)
            && outlet.interface.vlan == 0
            && let Some(egress) = self.egress_ports.find(outlet.interface.port_ifindex)
        {
            (known.from, known.longest_frame, known.egress) =
                (outlet.from, outlet.longest_frame, egress);
            *is_metered |= outlet.is_metered;
        }
    }

    /// Rewrites any admitted frame that the shortcut can, and returns the number of its port.
    #[inline(always)]
    fn send<V: Ip>(&self, frame: &mut Buffer<'_>, leaf: u16) -> Option<u8> {
        let (hop, length) = (self.snapshot.hop(leaf.into()).ok()?, frame.length());
        let reach = |port| self.egress_ports.find(port);
        (self.inlet).send::<V, _>(frame, length, &hop, self.tables, self.metering, reach)
    }
}

/// Of a batch's frames.
#[inline(always)]
pub fn all_of(frames: &[Buffer<'_>]) -> Selection {
    !Selection::MAX.unbounded_shl(frames.len() as u32)
}

#[inline(always)]
fn places(mut selection: Selection) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let place = (selection != 0).then(|| selection.trailing_zeros() as usize);
        selection &= selection.wrapping_sub(1);
        place
    })
}

#[cfg(test)]
mod tests;
