//! What a lane carries for the metered interfaces. It is added up for each batch, and then written once.

use std::cell::{Cell, RefCell};

use arrayvec::ArrayVec;
use forward::layout::{InterfaceKey, MeterKey, Tally};
use forward::{Choice, Departure, Frame, Ip, Metering, Receipt, Transit};

use crate::maps::WorkerTables;
use crate::xsk::Mode;

/// A batch with more meters than this is written in parts.
const METERS: usize = 16;

pub struct Tallies<'a> {
    tables: &'a WorkerTables,
    lane: u32,
    mode: Mode,
    /// That the batch came by.
    port_ifindex: Cell<u32>,
    unwritten: RefCell<ArrayVec<(MeterKey, Tally), METERS>>,
}

impl<'a> Tallies<'a> {
    pub fn new(tables: &'a WorkerTables, lane: u32, mode: Mode) -> Self {
        Self {
            tables,
            lane,
            mode,
            port_ifindex: Cell::new(0),
            unwritten: RefCell::default(),
        }
    }

    /// Counts what `forward` does with the frames from one port.
    #[inline(always)]
    pub fn during<T>(&self, port_ifindex: u32, forward: impl FnOnce() -> T) -> T {
        self.port_ifindex.set(port_ifindex);
        let outcome = forward();
        let unwritten = &mut *self.unwritten.borrow_mut();
        if !unwritten.is_empty() {
            self.write(unwritten);
        }
        outcome
    }

    #[inline(never)]
    fn write(&self, unwritten: &mut ArrayVec<(MeterKey, Tally), METERS>) {
        for (key, tally) in unwritten.drain(..) {
            self.tables.add_tally(self.lane, key, &tally);
        }
    }

    #[inline(always)]
    fn add(&self, key: MeterKey, count: impl FnOnce(&mut Tally)) {
        let unwritten = &mut *self.unwritten.borrow_mut();
        let place = unwritten.iter().position(|it| it.0 == key);
        let place = place.unwrap_or_else(|| {
            if unwritten.is_full() {
                self.write(unwritten);
            }
            unwritten.push((key, Tally::default()));
            unwritten.len() - 1
        });
        count(&mut unwritten[place].1);
    }
}

impl Metering for Tallies<'_> {
    #[inline(never)]
    fn received(&self, receipt: Receipt, length: u32) {
        let wire = InterfaceKey {
            port_ifindex: self.port_ifindex.get(),
            vlan: receipt.vlan.into(),
        };
        let ifindex = receipt.ifindex;
        self.add(MeterKey { ifindex, wire }, |tally| {
            tally.received.add_packet(length);
            tally.padding += u64::from(receipt.padding);
        });
    }

    #[inline(never)]
    fn sent(&self, ifindex: u32, wire: InterfaceKey, length: u32) {
        self.add(MeterKey { ifindex, wire }, |tally| match self.mode {
            Mode::ZeroCopy => tally.sent_in_zero_copy.add_packet(length),
            Mode::Copy => tally.sent_as_skb.add_packet(length),
        });
    }
}

/// As [`Receipt::of`], without the choice of a path that the XDP program may have written behind the frame.
#[inline(always)]
pub fn receipt<V: Ip>(
    frame: &impl Frame,
    transit: &Transit<V>,
    departure: &Departure<'_>,
) -> Receipt {
    const SIZE: usize = size_of::<Choice>();
    let mut receipt = Receipt::of(frame, transit);
    if let Some(padding) = receipt.padding.checked_sub(SIZE as u16)
        && frame.read(frame.length().saturating_sub(SIZE))
            == Some(Choice::of(departure.neighbor.owner()))
    {
        receipt.padding = padding;
    }
    receipt
}
