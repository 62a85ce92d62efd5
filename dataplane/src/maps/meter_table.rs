//! Which slot each meter has. No device's total falls when its meters come, change or go.
//!
//! A meter that counts must stand in one of its key's few slots. What former meters have counted for a device is in
//! that device's *carry-over*, a meter that no packet looks for, and that can therefore stand anywhere.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytemuck::Zeroable;
use forward::layout::{Credit, InterfaceKey, MAX_CREDITS, Meter, MeterKey, Tally, Volume};

use crate::Sparse;
use crate::error::Error;

pub type Credits = [Credit; MAX_CREDITS];
/// All that was ever counted in a slot.
type ReadTally<'a> = &'a dyn Fn(usize) -> Result<Tally, Error>;

pub struct MeterTable<'a> {
    meters: &'a Sparse<Meter>,
    tally: ReadTally<'a>,
    slots: HashMap<MeterKey, usize>,
    free: BTreeSet<usize>,
}

impl<'a> MeterTable<'a> {
    pub fn new(meters: &'a Sparse<Meter>, tally: ReadTally<'a>) -> Self {
        let keys = meters.scan(|it| (it.get(Meter::IFINDEX) != 0).then(|| key_of(&it.load())));
        let free = (0..meters.slots()).filter(|slot| !keys.contains_key(slot));
        Self {
            meters,
            tally,
            free: free.collect(),
            slots: keys.into_iter().map(|(slot, key)| (key, slot)).collect(),
        }
    }

    pub fn uncounted(&self) -> Result<HashMap<u32, [Volume; 2]>, Error> {
        let mut totals = HashMap::<u32, [Volume; 2]>::new();
        for &slot in self.slots.values() {
            let meter = self.meters[slot].load();
            let tally = (self.tally)(slot)?.minus(meter.origin);
            for credit in meter.credits.iter().filter(|it| it.ifindex != 0) {
                let total = totals.entry(credit.ifindex).or_default();
                for (total, share) in total.iter_mut().zip(credit.share(&tally)) {
                    total.packets = total.packets.wrapping_add(share.packets);
                    total.bytes = total.bytes.wrapping_add(share.bytes);
                }
            }
        }
        Ok(totals)
    }

    /// Returns the wanted meters that have found no room.
    pub fn arrange(
        &mut self,
        wanted: &HashMap<MeterKey, Credits>,
        exists: impl Fn(u32) -> bool,
    ) -> Result<Vec<MeterKey>, Error> {
        for (slot, key) in BTreeMap::from_iter(self.slots.iter().map(|(&key, &slot)| (slot, key))) {
            if is_carry_over(key) {
                if !exists(key.ifindex) {
                    self.remove(key, slot);
                }
            } else if wanted.get(&key) != Some(&self.meters[slot].load().credits) {
                self.retire(key, slot, &exists)?;
            }
        }
        let mut missing = Vec::from_iter(wanted.keys().filter(|it| !self.slots.contains_key(it)));
        // In this order, no meter takes a slot that a later one has more need of.
        missing.sort_by_key(|key| (key.slots().next(), key.ifindex));
        let mut unplaced = Vec::new();
        for &key in missing {
            match self.make_room(key)? {
                Some(slot) => self.add(key, wanted[&key], slot)?,
                None => unplaced.push(key),
            }
        }
        Ok(unplaced)
    }

    /// Gives its counts to its devices' carry-overs. If there is no room for those, it stays as it is.
    fn retire(
        &mut self,
        key: MeterKey,
        slot: usize,
        exists: impl Fn(u32) -> bool,
    ) -> Result<(), Error> {
        let meter = self.meters[slot].load();
        let tally = (self.tally)(slot)?.minus(meter.origin);
        let shares = (meter.credits.iter().filter(|it| exists(it.ifindex)))
            .map(|it| (carry_over_key(it.ifindex), it.share(&tally)))
            .filter(|&(_, share)| share != [Volume::default(); 2]);
        let shares = Vec::from_iter(shares);
        let new = shares.iter().filter(|it| !self.slots.contains_key(&it.0));
        if new.count() > self.free.len() + 1 {
            return Ok(());
        }
        self.remove(key, slot);
        for (key, [received, redirected]) in shares {
            if let (None, Some(&slot)) = (self.slots.get(&key), self.free.first()) {
                let mut credits = Credits::default();
                (credits[0].ifindex, credits[0].parts) = (key.ifindex, Credit::EVERYTHING);
                self.add(key, credits, slot)?;
            }
            let share = Tally {
                received,
                redirected,
                ..Tally::default()
            };
            self.raise(self.slots[&key], share);
        }
        Ok(())
    }

    /// One of the key's slots, which another meter may have to leave for it.
    fn make_room(&mut self, key: MeterKey) -> Result<Option<usize>, Error> {
        // The last slots are kept for carry-overs, so that a full table can be emptied again.
        if self.free.len() <= MAX_CREDITS {
            return Ok(None);
        }
        if let Some(slot) = self.free_slot_for(key) {
            return Ok(Some(slot));
        }
        for from in key.slots().map(|slot| slot as usize) {
            let meter = self.meters[from].load();
            let other = key_of(&meter);
            if let Some(to) = self.free_slot_for(other) {
                // It counts in both slots for a moment, and so misses no packet.
                self.add(other, meter.credits, to)?;
                self.vacate(from);
                self.raise(to, (self.tally)(from)?.minus(meter.origin));
                return Ok(Some(from));
            }
        }
        Ok(None)
    }

    fn free_slot_for(&self, key: MeterKey) -> Option<usize> {
        match is_carry_over(key) {
            true => self.free.first().copied(),
            false => (key.slots().map(|slot| slot as usize)).find(|slot| self.free.contains(slot)),
        }
    }

    fn add(&mut self, key: MeterKey, credits: Credits, slot: usize) -> Result<(), Error> {
        self.meters[slot].store(Meter {
            ifindex: key.ifindex.into(),
            wire: key.wire,
            credits,
            origin: (self.tally)(slot)?,
        });
        self.slots.insert(key, slot);
        self.free.remove(&slot);
        Ok(())
    }

    fn remove(&mut self, key: MeterKey, slot: usize) {
        self.slots.remove(&key);
        self.vacate(slot);
    }

    fn vacate(&mut self, slot: usize) {
        self.meters[slot].set(Meter::IFINDEX, 0);
        self.free.insert(slot);
    }

    /// Adds to what a meter shows.
    fn raise(&self, slot: usize, counts: Tally) {
        let meter = self.meters[slot].load();
        let origin = meter.origin.minus(counts);
        self.meters[slot].store(Meter { origin, ..meter });
    }
}

fn key_of(meter: &Meter) -> MeterKey {
    MeterKey {
        ifindex: meter.ifindex as u32,
        wire: meter.wire,
    }
}

fn carry_over_key(ifindex: u32) -> MeterKey {
    let wire = InterfaceKey::zeroed();
    MeterKey { ifindex, wire }
}

fn is_carry_over(key: MeterKey) -> bool {
    key == carry_over_key(key.ifindex)
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use forward::layout::METER_SLOTS;

    use super::*;

    const BRIDGE: u32 = 9;

    /// VLANs with scattered tags, on one bridge.
    struct Router {
        meters: Sparse<Meter>,
        tallies: RefCell<Vec<Tally>>,
        tags: Vec<u32>,
        sent: HashMap<u32, u64>,
    }

    impl Router {
        fn new() -> Self {
            let mut tags = Vec::from_iter(1..4095);
            fastrand::Rng::with_seed(1).shuffle(&mut tags);
            Self {
                meters: Sparse::in_memory(METER_SLOTS as usize).unwrap(),
                tallies: vec![Tally::default(); METER_SLOTS as usize].into(),
                tags,
                sent: HashMap::new(),
            }
        }

        /// Sends a packet by each meter, and checks that no count is lost. Returns how many meters have no room.
        fn run_on(&mut self, vlans: usize, cards: &[u32]) -> usize {
            let mut wanted = HashMap::new();
            for (ifindex, &vlan) in (10..).zip(&self.tags[..vlans]) {
                let mut credits = Credits::default();
                for (credit, device) in credits.iter_mut().zip([ifindex, BRIDGE]) {
                    (credit.ifindex, credit.parts) = (device, Credit::EVERYTHING);
                }
                for &port_ifindex in cards {
                    let wire = InterfaceKey { port_ifindex, vlan };
                    wanted.insert(MeterKey { ifindex, wire }, credits);
                }
            }
            let tally = |slot: usize| Ok(self.tallies.borrow()[slot]);
            let table = || MeterTable::new(&self.meters, &tally);
            let unplaced = table().arrange(&wanted, |it| it != 0).unwrap();
            for key in wanted.keys() {
                let slot = key.find(|slot| self.meters.get(slot as usize));
                if let Some(slot) = slot {
                    (self.tallies.borrow_mut()[slot as usize].received).add_packet(50);
                    for device in [key.ifindex, BRIDGE] {
                        *self.sent.entry(device).or_default() += 1;
                    }
                }
            }
            let totals = table().uncounted().unwrap();
            let is_kept = |(device, &sent): (&u32, &u64)| {
                totals.get(device).map(|it| it[0].packets) == Some(sent)
            };
            assert!(self.sent.iter().all(is_kept), "{vlans} on {cards:?}");
            unplaced.len()
        }
    }

    #[test]
    fn four_thousand_meters_find_room_also_after_a_card_is_replaced() {
        let mut router = Router::new();
        for vlans in [1000, 1500, 2000] {
            assert_eq!(router.run_on(vlans, &[2, 3]), 0, "{vlans}");
        }
        assert_eq!(router.run_on(2000, &[2, 4]), 0);
    }

    #[test]
    fn no_total_falls_when_the_table_is_full_and_it_recovers() {
        let mut router = Router::new();
        assert!(router.run_on(4000, &[2, 3, 4]) > 0);
        router.run_on(4000, &[2, 3]);
        router.run_on(4000, &[5]);
        assert_eq!(router.run_on(500, &[2]), 0);
    }
}
