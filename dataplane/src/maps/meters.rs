//! Opening the meters, and adding up what each CPU and each worker has counted for them.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use aya::maps::{MapData, PerCpuArray};
use bytemuck::must_cast;
use forward::layout::{METER_SLOTS, Meter, MeterKey, TALLY_ROWS, Tally, Volume};

use super::meter_table::{Credits, MeterTable};
use super::{LANE_TALLIES, METERS, Maps, TALLIES, open_map, open_sparse, typed};
use crate::Sparse;
use crate::error::{Doing, Error, errno_from_aya};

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
        MeterTable::new(&self.meters, &|slot| self.tally(slot)).uncounted()
    }

    /// Makes these the meters that count, and returns those that have found no room.
    pub fn arrange(
        &self,
        wanted: &HashMap<MeterKey, Credits>,
        exists: impl Fn(u32) -> bool,
    ) -> Result<Vec<MeterKey>, Error> {
        MeterTable::new(&self.meters, &|slot| self.tally(slot)).arrange(wanted, exists)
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
