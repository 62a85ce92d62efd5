//! A port's places in the maps.

use bytemuck::Zeroable;
use forward::find_port;
use forward::layout::{
    MAX_INTERFACES, MAX_WORKER_PORTS, Port, PortSettings, QUEUES_PER_PORT, Queue, port_slots, text,
};
use linux::netlink::Link;

use crate::Maps;
use crate::error::Error;

/// Its slot in `rw_ports` and `rw_counters`.
pub fn claim_slot(maps: &Maps, link: &Link) -> Result<u32, Error> {
    if let Some((slot, _)) = find_port(maps, link.index) {
        return Ok(slot);
    }
    let is_free = |&slot: &u32| maps.ports()[slot as usize].get(Port::SETTINGS).ifindex == 0;
    let slot = port_slots(link.index).find(is_free).ok_or_else(|| {
        Error::Refused(format!(
            "the table of ports, which is made for {MAX_INTERFACES}, has no room at its index"
        ))
    })?;
    maps.clear_counters(slot)?;
    let settings = PortSettings {
        ifindex: link.index,
        ..PortSettings::default()
    };
    maps.ports()[slot as usize].store(Port {
        settings,
        name: text(&link.name),
        ..Port::zeroed()
    });
    Ok(slot)
}

/// The blocks of `rw_queues` that ports have, a bit for each.
pub struct QueueBlocks(u128);

impl QueueBlocks {
    /// Reads every slot of `rw_ports`. The result holds until a port's slot is freed.
    pub fn scan(maps: &Maps) -> Self {
        let blocks = maps.ports().iter().map(|it| it.get(Port::QUEUE_BLOCK));
        Self(blocks.fold(0, |taken, block| taken | 1 << (block % 128)))
    }

    /// Gives the port a block, if it has none and one is free.
    pub fn claim(&mut self, maps: &Maps, slot: u32) {
        let port = &maps.ports()[slot as usize];
        if port.get(Port::QUEUE_BLOCK) == 0
            && let Some(block) = (1..=MAX_WORKER_PORTS).find(|block| self.0 & 1 << block == 0)
        {
            self.0 |= 1 << block;
            port.set(Port::QUEUE_BLOCK, block.into());
            (0..QUEUES_PER_PORT).for_each(|queue| maps.queue(slot, queue).store(Queue::zeroed()));
        }
    }
}
