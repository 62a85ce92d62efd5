//! `rw_meters`, `rw_tallies` and `rw_lane_tallies`: the traffic that passes Linux's counters by.
//!
//! Most cards count every frame themselves, so plain ports need nothing here. For every other interface the control
//! process writes a [`Meter`] for each card and tag that its frames may use. The fast path adds to the [`Tally`] in
//! the same slot, and the meter says which devices would have counted those packets.

use bytemuck::{Pod, Zeroable};

use super::shared::words;
use super::{InterfaceKey, Shared};

pub const METER_SLOTS: u32 = 8192;
/// `rw_lane_tallies` has this many rows of [`METER_SLOTS`], so that few workers share a cache line.
pub const TALLY_ROWS: u32 = 8;
/// A VRF, a macvlan, a VLAN, a bridge, another VLAN, a bond and a card.
pub const MAX_CREDITS: usize = 7;

/// Written by the control process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(16))]
pub struct Meter {
    /// The interface that routes the packets. Zero in a free slot.
    pub ifindex: u64,
    /// All zero in a meter that only keeps what former meters have counted for the device `ifindex`.
    pub wire: InterfaceKey,
    pub credits: [Credit; MAX_CREDITS],
    /// To be taken off the slot's tallies, which are never set back.
    pub origin: Tally,
}

words!(Meter {
    IFINDEX: u64 = ifindex,
    WIRE: InterfaceKey = wire,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MeterKey {
    pub ifindex: u32,
    pub wire: InterfaceKey,
}

impl MeterKey {
    /// The slots where it may stand.
    #[inline(always)]
    pub fn slots(self) -> impl Iterator<Item = u32> {
        let wire: u64 = bytemuck::must_cast(self.wire);
        super::probe(
            super::mix(wire ^ u64::from(self.ifindex) << 12),
            METER_SLOTS,
        )
    }

    #[inline(always)]
    pub fn find<'a>(self, meter: impl Fn(u32) -> Option<&'a Shared<Meter>>) -> Option<u32> {
        let wire = bytemuck::must_cast::<InterfaceKey, u64>;
        for slot in self.slots() {
            let meter = meter(slot)?;
            if meter.get(Meter::IFINDEX) == u64::from(self.ifindex)
                && wire(meter.get(Meter::WIRE)) == wire(self.wire)
            {
                return Some(slot);
            }
        }
        None
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Volume {
    pub packets: u64,
    pub bytes: u64,
}

impl Volume {
    #[inline(always)]
    pub fn add_packet(&mut self, bytes: u32) {
        self.packets = self.packets.wrapping_add(1);
        self.bytes = self.bytes.wrapping_add(bytes.into());
    }
}

/// Its bytes are those of the IP packets alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Tally {
    /// Forwarded, or dropped by a route or a rule. Linux counts what it is handed.
    pub received: Volume,
    /// The bytes that followed those packets in their frames.
    pub padding: u64,
    /// By native XDP.
    pub redirected: Volume,
    pub sent_in_zero_copy: Volume,
    /// By generic XDP or a socket in copy mode, whose frames a driver takes for Linux's own.
    pub sent_as_skb: Volume,
}

type TallyWords = [u64; size_of::<Tally>() / 8];

impl Tally {
    pub fn plus(self, other: Self) -> Self {
        self.combine(other, u64::wrapping_add)
    }

    pub fn minus(self, other: Self) -> Self {
        self.combine(other, u64::wrapping_sub)
    }

    fn combine(self, other: Self, operation: fn(u64, u64) -> u64) -> Self {
        let [these, those] = [self, other].map(bytemuck::must_cast::<Self, TallyWords>);
        let words: TallyWords = core::array::from_fn(|it| operation(these[it], those[it]));
        bytemuck::must_cast(words)
    }
}

/// What one device's own counters lack of a [`Tally`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Credit {
    /// Zero in an unused one.
    pub ifindex: u32,
    /// Any of the constants below.
    pub parts: u16,
    /// The bytes that the device counts before each IP packet.
    pub rx_header: u8,
    pub tx_header: u8,
}

impl Credit {
    pub const RECEIVED: u16 = 1;
    pub const PADDING: u16 = 2;
    pub const REDIRECTED: u16 = 4;
    pub const ZERO_COPY_PACKETS: u16 = 8;
    pub const ZERO_COPY_BYTES: u16 = 0x10;
    pub const SENT_AS_SKB: u16 = 0x20;
    pub const EVERYTHING: u16 = 0x3F;

    /// What the device has received, and what it has sent.
    pub fn share(self, tally: &Tally) -> [Volume; 2] {
        let part = |part: u16, count: u64| if self.parts & part == 0 { 0 } else { count };
        let framed = |volume: Volume, header: u8| {
            (volume.bytes).wrapping_add(volume.packets.wrapping_mul(header.into()))
        };
        let rx = Volume {
            packets: part(Self::RECEIVED, tally.received.packets),
            bytes: part(Self::RECEIVED, framed(tally.received, self.rx_header))
                .wrapping_add(part(Self::PADDING, tally.padding)),
        };
        let mut tx = Volume::default();
        for (volume, packets, bytes) in [
            (tally.redirected, Self::REDIRECTED, Self::REDIRECTED),
            (tally.sent_as_skb, Self::SENT_AS_SKB, Self::SENT_AS_SKB),
            (
                tally.sent_in_zero_copy,
                Self::ZERO_COPY_PACKETS,
                Self::ZERO_COPY_BYTES,
            ),
        ] {
            tx.packets = tx.packets.wrapping_add(part(packets, volume.packets));
            tx.bytes = (tx.bytes).wrapping_add(part(bytes, framed(volume, self.tx_header)));
        }
        [rx, tx]
    }
}

#[cfg(test)]
#[test]
fn a_card_is_credited_only_with_what_its_driver_leaves_out() {
    let volume = |packets, bytes| Volume { packets, bytes };
    let tally = Tally {
        received: volume(2, 56),
        padding: 36,
        redirected: volume(1, 100),
        sent_in_zero_copy: volume(10, 1000),
        sent_as_skb: volume(100, 10_000),
    };
    let share = |parts| {
        let (ifindex, rx_header, tx_header) = (1, 14, 14);
        Credit {
            ifindex,
            parts,
            rx_header,
            tx_header,
        }
        .share(&tally)
    };
    assert_eq!(
        share(Credit::EVERYTHING & !Credit::SENT_AS_SKB),
        [volume(2, 120), volume(11, 1254)]
    );
    assert_eq!(
        share(Credit::ZERO_COPY_PACKETS),
        [volume(0, 0), volume(10, 0)]
    );
}
