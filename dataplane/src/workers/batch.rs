//! Forwarding a batch of frames. It needs no socket, so tests and benchmarks call it on plain memory.

use arrayvec::ArrayVec;
use fib::{Family, Trie, V4, V6};
use forward::layout::{PortSettings, Snapshot};
use forward::shortcut::Inlet;
use forward::{
    Admitted, Arrival, Buffer, Departure, Frame, Ip, Ipv4, Ipv6, Metering, Network, Reason, Tables,
    Transit, admit, inspect, rewrite, route,
};

pub use super::filtered::Rules;
pub use super::outcome::{BATCH, EgressPorts, Outcome};
use super::shortcut::{Selection, Shortcut, all_of};
use super::tallies::receipt;
use crate::MappedSnapshot;

/// All that a batch is forwarded by.
pub struct BatchForwarder<'a, T, M> {
    pub tables: &'a T,
    pub ipv4: Option<&'a MappedSnapshot>,
    pub ipv6: Option<&'a MappedSnapshot>,
    pub egress_ports: &'a EgressPorts,
    pub metering: &'a M,
    pub rules: Rules<'a>,
}

/// The XDP program has already kept back the frames with unfinished checksums.
#[inline(always)]
fn ingress(ifindex: u32) -> PortSettings {
    PortSettings {
        ifindex,
        ..PortSettings::default()
    }
}

#[inline(always)]
fn table<F: Family>(mapped: Option<&MappedSnapshot>) -> Option<(Snapshot<'_, [u8]>, Trie<'_, F>)> {
    mapped.and_then(|mapped| Some((mapped.view(), Trie::new(mapped.trie()).ok()?)))
}

/// One family's packets, waiting for their look-up.
struct Pending<'a, V: Ip, F> {
    table: Option<(Snapshot<'a, [u8]>, Trie<'a, F>)>,
    packets: ArrayVec<(u8, Transit<V>), BATCH>,
    destinations: ArrayVec<V::Address, BATCH>,
}

impl<'a, V: Ip, F: Family<Address = V::Address>> Pending<'a, V, F> {
    #[inline(always)]
    fn new(snapshot: Option<&'a MappedSnapshot>) -> Self {
        Self {
            table: table(snapshot),
            packets: ArrayVec::new(),
            destinations: ArrayVec::new(),
        }
    }

    #[inline(always)]
    fn add(&mut self, index: usize, frame: &Buffer<'_>, arrival: Arrival) -> Result<(), Reason> {
        let transit = inspect::<V>(frame, arrival)?;
        if let Some((_, trie)) = &self.table {
            trie.prefetch(transit.fields.destination);
        }
        self.destinations.push(transit.fields.destination);
        self.packets.push((index as u8, transit));
        Ok(())
    }
}

impl<T: Tables, M: Metering> BatchForwarder<'_, T, M> {
    /// Decides and rewrites up to [`BATCH`] frames from one port. Not inlined, so that the benchmark can count it.
    #[inline(never)]
    pub fn forward(
        &self,
        ingress_ifindex: u32,
        frames: &mut [Buffer<'_>],
        outcomes: &mut [Outcome; BATCH],
    ) {
        let mut left = all_of(frames);
        left &= !self.shortcut::<Ipv4, V4>(self.ipv4, ingress_ifindex, frames, outcomes);
        if left != 0 {
            left &= !self.shortcut::<Ipv6, V6>(self.ipv6, ingress_ifindex, frames, outcomes);
        }
        if left != 0 {
            self.take_steps(ingress_ifindex, left, frames, outcomes);
        }
    }

    /// Returns the frames that have taken it.
    #[inline(always)]
    fn shortcut<V: Ip, F: Family<Address = V::Address>>(
        &self,
        snapshot: Option<&MappedSnapshot>,
        ingress_ifindex: u32,
        frames: &mut [Buffer<'_>],
        outcomes: &mut [Outcome; BATCH],
    ) -> Selection {
        let stacked = || Inlet::stacked::<V>(self.tables, ingress_ifindex, frames.first()?);
        if let Some(inlet) = Inlet::of::<V>(self.tables, ingress_ifindex).or_else(stacked)
            && let Some(snapshot) = snapshot.map(MappedSnapshot::view)
            && let Some(offset) = inlet.trie::<V, _>(&snapshot)
            && let Some(Ok(trie)) = snapshot.memory.get(offset as usize..).map(Trie::<F>::new)
        {
            let shortcut = Shortcut {
                tables: self.tables,
                port_ifindex: ingress_ifindex,
                inlet,
                snapshot,
                trie,
                egress_ports: self.egress_ports,
                metering: self.metering,
            };
            return shortcut.take::<V>(frames, outcomes);
        }
        0
    }

    #[inline(never)]
    fn take_steps(
        &self,
        ingress_ifindex: u32,
        waiting: Selection,
        frames: &mut [Buffer<'_>],
        outcomes: &mut [Outcome; BATCH],
    ) {
        let port = ingress(ingress_ifindex);
        let mut ipv4 = Pending::<Ipv4, V4>::new(self.ipv4);
        let mut ipv6 = Pending::<Ipv6, V6>::new(self.ipv6);
        let mut admitted = Admitted::new(self.tables, ingress_ifindex);
        for (index, (frame, outcome)) in frames.iter_mut().zip(outcomes.iter_mut()).enumerate() {
            if waiting >> index & 1 == 0 {
                continue;
            }
            let inspected = if let Some(arrival) = admitted.recall::<Ipv4>(frame) {
                ipv4.add(index, frame, arrival)
            } else if let Some(arrival) = admitted.recall::<Ipv6>(frame) {
                ipv6.add(index, frame, arrival)
            } else {
                admit(frame, port, self.tables).and_then(|arrival| {
                    if arrival.is_filtered() {
                        *outcome = Ok(self.filter(frame, arrival, &mut |_, _| ())?);
                        return Ok(());
                    }
                    admitted.note(frame, arrival);
                    match arrival.network {
                        Network::Ipv4 => ipv4.add(index, frame, arrival),
                        Network::Ipv6 => ipv6.add(index, frame, arrival),
                    }
                })
            };
            if let Err(reason) = inspected {
                *outcome = Err(reason);
            }
        }
        self.finish(&ipv4, frames, outcomes);
        self.finish(&ipv6, frames, outcomes);
    }

    /// As [`BatchForwarder::forward`], for one frame of any kind. `observe` sees it before it changes.
    pub fn forward_one<B: Frame>(
        &self,
        ingress_ifindex: u32,
        frame: &mut B,
        mut observe: impl FnMut(&B, Result<&Departure<'_>, Reason>),
    ) -> Outcome {
        let observe = &mut observe;
        admit(frame, ingress(ingress_ifindex), self.tables)
            .and_then(|arrival| match arrival.network {
                _ if arrival.is_filtered() => self.filter(frame, arrival, observe),
                Network::Ipv4 => self.finish_one::<Ipv4, V4, B>(self.ipv4, frame, arrival, observe),
                Network::Ipv6 => self.finish_one::<Ipv6, V6, B>(self.ipv6, frame, arrival, observe),
            })
            .inspect_err(|&reason| observe(frame, Err(reason)))
    }

    /// For a frame that the firewall's rules may concern. `observe` sees it only if it is forwarded.
    #[inline(never)]
    fn filter<B: Frame>(
        &self,
        frame: &mut B,
        arrival: Arrival,
        observe: &mut impl FnMut(&B, Result<&Departure<'_>, Reason>),
    ) -> Outcome {
        let egress_for = |frame: &B, departure: &Departure<'_>| {
            (self.egress_ports.find(departure.interface.port_ifindex))
                .ok_or(Reason::EgressTakesNoRedirect)
                .inspect(|_| observe(frame, Ok(departure)))
        };
        let [ipv4, ipv6] = [self.ipv4, self.ipv6].map(|it| it.map(MappedSnapshot::view));
        let (rules, tables, metering) = (self.rules, self.tables, self.metering);
        match arrival.network {
            Network::Ipv4 => {
                rules.forward::<Ipv4, B>(tables, metering, ipv4, frame, arrival, egress_for)
            }
            Network::Ipv6 => {
                rules.forward::<Ipv6, B>(tables, metering, ipv6, frame, arrival, egress_for)
            }
        }
    }

    fn finish_one<V: Ip, F: Family<Address = V::Address>, B: Frame>(
        &self,
        snapshot: Option<&MappedSnapshot>,
        frame: &mut B,
        arrival: Arrival,
        observe: &mut impl FnMut(&B, Result<&Departure<'_>, Reason>),
    ) -> Outcome {
        let transit = inspect::<V>(frame, arrival)?;
        let (snapshot, trie) = table::<F>(snapshot).ok_or(Reason::NoSnapshot)?;
        let leaf = trie.lookup(transit.fields.destination);
        let (departure, egress) = self.resolve_egress(frame, &transit, leaf, &snapshot)?;
        observe(frame, Ok(&departure));
        self.send(frame, &transit, &departure).map(|()| egress)
    }

    /// Rewrites the frame, and counts it.
    #[inline(always)]
    fn send<V: Ip>(
        &self,
        frame: &mut impl Frame,
        transit: &Transit<V>,
        departure: &Departure<'_>,
    ) -> Result<(), Reason> {
        let receipt = receipt(frame, transit, departure);
        rewrite(frame, transit, departure)?;
        (self.metering).forwarded(receipt, departure, transit.fields.length);
        Ok(())
    }

    /// `leaf` is the first trie's.
    #[inline(always)]
    fn resolve_egress<V: Ip>(
        &self,
        frame: &impl Frame,
        transit: &Transit<V>,
        leaf: u16,
        snapshot: &Snapshot<'_, [u8]>,
    ) -> Result<(Departure<'_>, u8), Reason> {
        let leaf = match transit.is_routed_apart() {
            false => leaf,
            true => self.look_up_apart(transit, snapshot)?,
        };
        let departure = route(frame, transit, leaf, snapshot, self.tables)
            .inspect_err(|&reason| self.metering.refused(frame, transit, reason))?;
        let egress = self
            .egress_ports
            .find(departure.interface.port_ifindex)
            .ok_or(Reason::EgressTakesNoRedirect)?;
        Ok((departure, egress))
    }

    #[cold]
    #[inline(never)]
    fn look_up_apart<V: Ip>(
        &self,
        transit: &Transit<V>,
        snapshot: &Snapshot<'_, [u8]>,
    ) -> Result<u16, Reason> {
        transit.look_up(0, snapshot, self.tables)
    }

    #[inline(always)]
    fn finish<V: Ip, F: Family<Address = V::Address>>(
        &self,
        pending: &Pending<'_, V, F>,
        frames: &mut [Buffer<'_>],
        outcomes: &mut [Outcome; BATCH],
    ) {
        if pending.packets.is_empty() {
            return;
        }
        let Some((snapshot, trie)) = &pending.table else {
            for &(index, _) in &pending.packets {
                outcomes[usize::from(index)] = Err(Reason::NoSnapshot);
            }
            return;
        };
        let mut leaves = [0; BATCH];
        trie.lookup_batch(&pending.destinations, &mut leaves);

        for ((index, transit), &leaf) in pending.packets.iter().zip(&leaves) {
            let frame = &mut frames[usize::from(*index)];
            let resolved = self.resolve_egress(frame, transit, leaf, snapshot);
            outcomes[usize::from(*index) % BATCH] = match resolved {
                Ok((departure, egress)) => {
                    // Out of the slice, the frame's bounds stay in registers while its bytes change.
                    let mut taken = std::mem::take(frame);
                    let rewritten = self.send(&mut taken, transit, &departure);
                    *frame = taken;
                    rewritten.map(|()| egress)
                }
                Err(reason) => Err(reason),
            };
        }
    }
}
