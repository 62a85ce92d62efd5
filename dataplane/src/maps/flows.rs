//! Making, publishing and mapping the flow table. Like a snapshot it has a pin for processes, and a place in an array
//! of maps for the XDP program.

use std::io;
use std::sync::Arc;

use aya::maps::{ArrayOfMaps, MapData, MapType};
use forward::layout::{Block, SNAPSHOT_MAP_FLAGS, Shared};

use super::{Maps, id_of, open_map, typed};
use crate::error::{Doing, Error, errno_from_aya};
use crate::pins;
use crate::sys::Entries;

const NAME: &str = "rw_flow_table";

/// A flow table in this process's memory.
#[derive(Debug)]
pub struct MappedFlows {
    id: u32,
    map: MapData,
    blocks: Entries<Block>,
}

impl MappedFlows {
    /// A table of zeros, not in use yet.
    pub fn create(blocks: u32) -> Result<Self, Error> {
        let definition = aya_obj::Map::new_from_params(
            MapType::Array as u32,
            size_of::<u32>() as u32,
            size_of::<Block>() as u32,
            blocks,
            SNAPSHOT_MAP_FLAGS,
        );
        (MapData::create(definition, NAME, None).map_err(errno_from_aya))
            .and_then(Self::new)
            .doing("make a flow table")
    }

    fn new(map: MapData) -> io::Result<Self> {
        Ok(Self {
            id: id_of(&map)?,
            blocks: Entries::map(&map)?,
            map,
        })
    }

    #[inline(always)]
    pub fn blocks(&self) -> &[Shared<Block>] {
        &self.blocks
    }
}

impl Maps {
    /// Returns once the XDP program has let go of the table before. The workers follow a moment later.
    pub fn publish_flows(&self, table: &MappedFlows) -> Result<(), Error> {
        let draft = self.pins.map(&format!("{NAME}_next"));
        pins::remove(&draft)?;
        (table.map.pin(&draft).map_err(errno_from_aya))
            .and_then(|()| std::fs::rename(&draft, self.pins.map(NAME)))
            .doing("pin the flow table")?;
        typed::<ArrayOfMaps<_, MapData>>(&self.flows)
            .and_then(|mut live| live.set(0, &table.map, 0).map_err(errno_from_aya))
            .doing("swap the flow table in")
    }

    /// Frees the table, if there is one.
    pub fn remove_flows(&self) -> Result<(), Error> {
        if !self.pins.map(NAME).exists() {
            return Ok(());
        }
        crate::sys::bpf::delete_element(&self.flows, 0).doing("take the flow table out")?;
        pins::remove(&self.pins.map(NAME))
    }

    /// The table last published, if any. It is mapped only if it is not the `known` one.
    pub(crate) fn flows(
        &self,
        known: Option<&Arc<MappedFlows>>,
    ) -> Result<Option<Arc<MappedFlows>>, Error> {
        let map = match open_map(&self.pins, NAME) {
            Err(Error::MapsNotReady(_)) => return Ok(None),
            opened => opened?,
        };
        match known.filter(|known| id_of(&map).is_ok_and(|id| id == known.id)) {
            Some(known) => Ok(Some(known.clone())),
            None => (MappedFlows::new(map).map(|it| Some(it.into()))).doing("map the flow table"),
        }
    }
}
