//! The flow table in its map, which is replaced by a larger one as it fills.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use dataplane::{Error, MappedFlows, Maps};
use tracing::warn;

use super::table::{Table, blocks_for};

const SMALLEST: u32 = 1 << 14;
pub const LARGEST: u32 = 1 << 20;
const GROWTH: u32 = 8;
/// How long the workers may go on with a table that has been replaced.
const OVERLAP: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_secs(60);

pub struct Storage {
    maps: Arc<Maps>,
    pub table: Table<MappedFlows>,
    /// The kernel takes too long over a large map for this thread to wait.
    next: Option<JoinHandle<Result<Table<MappedFlows>, Error>>>,
    /// With the end of its overlap.
    previous: Option<(Table<MappedFlows>, Duration)>,
    no_growth_before: Duration,
}

fn create(capacity: u32) -> Result<Table<MappedFlows>, Error> {
    Ok(Table::new(
        MappedFlows::create(blocks_for(capacity))?,
        capacity,
    ))
}

impl Storage {
    pub fn new(maps: Arc<Maps>) -> Result<Self, Error> {
        let table = create(SMALLEST)?;
        maps.publish_flows(&table.memory)?;
        Ok(Self {
            maps,
            table,
            next: None,
            previous: None,
            no_growth_before: Duration::ZERO,
        })
    }

    pub fn tend(&mut self, now: Duration) {
        if let Some((previous, _)) = self.previous.take_if(|(_, end)| *end <= now) {
            self.table.retire(&previous);
        }
        if let Some(next) = self.next.take_if(|it| it.is_finished())
            && let Ok(Err(error)) = next.join().map(|next| self.grow(next?))
        {
            warn!("the flow table stays as large as it is: {error}");
            self.no_growth_before = now + RETRY;
        }
        let capacity = self.table.capacity();
        if capacity < LARGEST
            && self.table.room() < capacity / 8
            && self.next.is_none()
            && self.previous.is_none()
            && self.no_growth_before <= now
        {
            let builder = thread::Builder::new().name("rw-flow-table".to_owned());
            self.next = builder.spawn(move || create(capacity * GROWTH)).ok();
        }
    }

    fn grow(&mut self, mut larger: Table<MappedFlows>) -> Result<(), Error> {
        larger.succeed(&self.table);
        // If this fails halfway, the workers may have the larger table.
        (self.maps.publish_flows(&larger.memory)).inspect_err(|_| larger.doubt())?;
        let previous = std::mem::replace(&mut self.table, larger);
        self.previous = Some((previous, linux::clock::uptime() + OVERLAP));
        Ok(())
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        self.table.doubt();
        let _the_maps_may_be_gone = self.maps.remove_flows();
    }
}
