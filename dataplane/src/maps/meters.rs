//! Reading and rearranging the meters. No device's total changes when its meters come, change or go.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use aya::maps::{MapData, PerCpuArray};
use bytemuck::{Zeroable, must_cast};
use forward::layout::{
    Credit, InterfaceKey, MAX_CREDITS, METER_SLOTS, Meter, MeterKey, TALLY_ROWS, Tally, Volume,
};

use super::{LANE_TALLIES, METERS, Maps, TALLIES, open_map, open_sparse, typed};
use crate::Sparse;
use crate::error::{Doing, Error, errno_from_aya};

pub type Credits = [Credit; MAX_CREDITS];
/// [`Tally`] as a type that aya takes for a value.
type Words = [u64; size_of::<Tally>() / size_of::<u64>()];

/// Counts move from one meter to another in several writes. Only the control process's threads read them.
static IN_USE: Mutex<()> = Mutex::new(());

/// The maps are mapped only for as long as this lives.
pub struct Meters {
    meters: Sparse<Meter>,
    program: PerCpuArray<MapData, Words>,
    lanes: Sparse<Tally>,
    _in_use: MutexGuard<'static, ()>,
}

impl Maps {
    pub fn meters(&self) -> Result<Meters, Error> {
        Ok(Meters {
            meters: open_sparse(&self.pins, METERS, METER_SLOTS)?,
            program: typed(&open_map(&self.pins, TALLIES)?).doing("open the tallies")?,
            lanes: open_sparse(&self.pins, LANE_TALLIES, TALLY_ROWS * METER_SLOTS)?,
            _in_use: IN_USE.lock().unwrap_or_else(PoisonError::into_inner),
        })
    }
}

impl Meters {
    /// What each device has received and sent beyond what Linux says, by its index.
    pub fn uncounted(&self) -> Result<HashMap<u32, [Volume; 2]>, Error> {
        let mut totals = HashMap::<u32, [Volume; 2]>::new();
        for (slot, meter) in self.in_use() {
            let tally = self.tally(slot)?.minus(meter.origin);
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

    /// Makes these the meters that count. Returns how many meters have found no room.
    pub fn arrange(
        &self,
        wanted: &HashMap<MeterKey, Credits>,
        exists: impl Fn(u32) -> bool,
    ) -> Result<usize, Error> {
        let mut unplaced = 0;
        for (slot, meter) in self.in_use() {
            let key = MeterKey {
                ifindex: meter.ifindex as u32,
                wire: meter.wire,
            };
            if key == carry_over_key(key.ifindex) {
                if !exists(key.ifindex) {
                    self.meters[slot].set(Meter::IFINDEX, 0);
                }
                continue;
            }
            if wanted.get(&key) == Some(&meter.credits) {
                continue;
            }
            let origin = self.tally(slot)?;
            match wanted.get(&key) {
                Some(&credits) => self.meters[slot].store(Meter {
                    credits,
                    origin,
                    ..meter
                }),
                None => self.meters[slot].set(Meter::IFINDEX, 0),
            }
            for credit in meter.credits.iter().filter(|it| exists(it.ifindex)) {
                let share = credit.share(&origin.minus(meter.origin));
                unplaced += usize::from(!self.keep(credit.ifindex, share)?);
            }
        }
        for (&key, &credits) in wanted {
            unplaced += usize::from(self.find_or_add(key, credits)?.is_none());
        }
        Ok(unplaced)
    }

    /// Keeps a device's share of a meter that no longer counts for it. False if there is no room.
    fn keep(&self, ifindex: u32, share: [Volume; 2]) -> Result<bool, Error> {
        if share == [Volume::default(); 2] {
            return Ok(true);
        }
        let mut credits = Credits::default();
        (credits[0].ifindex, credits[0].parts) = (ifindex, Credit::EVERYTHING);
        let Some(slot) = self.find_or_add(carry_over_key(ifindex), credits)? else {
            return Ok(false);
        };
        let meter = self.meters[slot].load();
        let origin = meter.origin.minus(Tally {
            received: share[0],
            redirected: share[1],
            ..Tally::default()
        });
        self.meters[slot].store(Meter { origin, ..meter });
        Ok(true)
    }

    fn find_or_add(&self, key: MeterKey, credits: Credits) -> Result<Option<usize>, Error> {
        if let Some(slot) = key.find(|slot| self.meters.get(slot as usize)) {
            return Ok(Some(slot as usize));
        }
        let mut slots = key.slots().map(|slot| slot as usize);
        let Some(slot) = slots.find(|&slot| self.meters[slot].get(Meter::IFINDEX) == 0) else {
            return Ok(None);
        };
        self.meters[slot].store(Meter {
            ifindex: key.ifindex.into(),
            wire: key.wire,
            credits,
            origin: self.tally(slot)?,
        });
        Ok(Some(slot))
    }

    fn in_use(&self) -> impl Iterator<Item = (usize, Meter)> + use<> {
        let meters = (self.meters).scan(|it| (it.get(Meter::IFINDEX) != 0).then(|| it.load()));
        meters.into_iter()
    }

    /// All that the program and the workers have ever counted in a slot.
    fn tally(&self, slot: usize) -> Result<Tally, Error> {
        let per_cpu = (self.program.get(&(slot as u32), 0))
            .map_err(errno_from_aya)
            .doing("read the tallies")?;
        let rows = (0..TALLY_ROWS).map(|row| (row * METER_SLOTS) as usize + slot);
        let parts = (per_cpu.iter().copied().map(must_cast))
            .chain(rows.map(|place| self.lanes[place].load()));
        Ok(parts.fold(Tally::default(), Tally::plus))
    }
}

/// The key of the meter that keeps a device's former counts. No packet has it.
fn carry_over_key(ifindex: u32) -> MeterKey {
    let wire = InterfaceKey::zeroed();
    MeterKey { ifindex, wire }
}
