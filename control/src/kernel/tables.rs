//! The routing tables that RIP uses: that of each VRF with a speaker, and one for all other links.
//!
//! Callers know that one as the main table, whichever `kernel_table` names.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem;

use linux::netlink::Error;
use mirror::{State, TableId};

use super::Settings;
use super::installer::{Installer, remove_routes};
use super::redistribute::Redistributor;
use crate::state_file::StateFile;

const RECORD_VERSION: u8 = 1;

/// RIP's routes on their way into one table, and the others' on their way out of it.
pub struct Table {
    pub installer: Installer,
    pub redistributor: Redistributor,
    /// The name by which it got its settings.
    vrf: Option<String>,
}

impl Table {
    fn reconfigure(&mut self, id: TableId, settings: &Settings, state: &State) {
        self.vrf = vrf_of(id, state).map(str::to_owned);
        let settings = settings.in_vrf(self.vrf.as_deref());
        self.installer.reconfigure(settings, state);
        self.redistributor.reconfigure(settings);
    }
}

fn vrf_of(table: TableId, state: &State) -> Option<&str> {
    let found = state
        .vrfs()
        .find(|it| it.table == table && table != TableId::MAIN);
    found.map(|it| it.link.name.as_str())
}

pub struct Tables {
    settings: Settings,
    tables: BTreeMap<TableId, Table>,
    was_displaced: bool,
}

impl Tables {
    pub fn new(settings: Settings) -> Result<Self, Error> {
        let former = recorded_table(&settings);
        let tables = Self {
            settings,
            tables: BTreeMap::new(),
            was_displaced: false,
        };
        if former != tables.settings.table {
            tables.leave(former)?;
        }
        Ok(tables)
    }

    pub fn in_kernel(&self, id: TableId) -> TableId {
        match id {
            TableId::MAIN => self.settings.table,
            _ => id,
        }
    }

    /// Clears what was `kernel_table`, and tells a successor which one is now.
    fn leave(&self, former: TableId) -> Result<(), Error> {
        let installer = self.tables.get(&TableId::MAIN).map(|it| &it.installer);
        let protocols = installer.into_iter().flat_map(Installer::protocols);
        let mut protocols = Vec::from_iter(protocols.chain([self.settings.protocol]));
        protocols.dedup();
        for protocol in protocols {
            remove_routes(protocol, &[former])?;
        }
        let bytes = [&[RECORD_VERSION][..], &self.settings.table.0.to_be_bytes()].concat();
        if let Err(error) = record(&self.settings).write(&bytes) {
            tracing::warn!("{error}");
        }
        Ok(())
    }

    /// Two installers in one table would undo each other's work for ever, so the VRF's wins.
    fn displaced(&self) -> Option<TableId> {
        let table = self.settings.table;
        (table != TableId::MAIN && self.tables.contains_key(&table)).then_some(TableId::MAIN)
    }

    /// The first call for a table begins its upkeep.
    pub fn get(&mut self, id: TableId, state: &State) -> Result<&mut Table, Error> {
        let in_kernel = self.in_kernel(id);
        let place = match self.tables.entry(id) {
            Entry::Occupied(table) => return Ok(table.into_mut()),
            Entry::Vacant(place) => place,
        };
        let mut table = Table {
            installer: Installer::new(in_kernel, &self.settings, state)?,
            redistributor: Redistributor::default(),
            vrf: None,
        };
        table.reconfigure(id, &self.settings, state);
        let so_far = mirror::Changes {
            neighbors: state.neighbors.keys().copied().collect(),
            ..Default::default()
        };
        (table.redistributor).observe(state, &so_far, &table.installer);
        Ok(place.insert(table))
    }

    /// Removes RIP's routes from a table, and ends its upkeep.
    pub fn release(&mut self, id: TableId) -> Result<(), Error> {
        let table = self.tables.remove(&id);
        let mut protocols = table.iter().flat_map(|it| it.installer.protocols());
        protocols.try_for_each(|protocol| remove_routes(protocol, &[id]).map(drop))
    }

    /// Deletes RIP's routes from all its tables at once, whatever state the mirror is in.
    pub fn remove_all(&mut self) -> Result<(), Error> {
        let mut protocols = vec![self.settings.protocol];
        for Table { installer, .. } in self.tables.values_mut() {
            installer.forget_all();
            protocols.extend(installer.protocols());
        }
        protocols.sort_by_key(|it| it.0);
        protocols.dedup();
        let tables = Vec::from_iter(
            self.tables
                .keys()
                .copied()
                .chain([TableId::MAIN])
                .map(|id| self.in_kernel(id)),
        );
        (protocols.into_iter()).try_for_each(|protocol| remove_routes(protocol, &tables).map(drop))
    }

    pub fn reconfigure(&mut self, settings: Settings, state: &State) -> Result<(), Error> {
        for (&id, table) in &mut self.tables {
            table.reconfigure(id, &settings, state);
        }
        let former = mem::replace(&mut self.settings, settings).table;
        if former != self.settings.table {
            self.leave(former)?;
            if let Some(table) = self.tables.get_mut(&TableId::MAIN) {
                table.installer.move_to(self.settings.table, state);
            }
        }
        Ok(())
    }

    /// Passes the mirror's changes on, and writes some of what differs.
    pub fn follow(&mut self, state: &State, changes: &mirror::Changes) -> Result<(), Error> {
        let displaced = self.displaced();
        if !mem::replace(&mut self.was_displaced, displaced.is_some()) && displaced.is_some() {
            tracing::warn!(
                "routes from outside the VRFs are not installed, because `kernel_table` {} is a VRF's",
                self.settings.table
            );
        }
        for (&id, table) in &mut self.tables {
            if changes.interfaces && table.vrf.as_deref() != vrf_of(id, state) {
                table.reconfigure(id, &self.settings, state);
            }
            table.installer.observe(state, changes);
            (table.redistributor).observe(state, changes, &table.installer);
            if table.installer.can_see(state) && Some(id) != displaced {
                table.installer.step(state)?;
            }
        }
        Ok(())
    }

    pub fn retry(&mut self) {
        (self.tables.values_mut()).for_each(|it| it.installer.retry());
    }

    pub fn is_busy(&self) -> bool {
        let displaced = self.displaced();
        (self.tables.iter()).any(|(&id, it)| it.installer.is_busy() && Some(id) != displaced)
    }

    pub fn installers(&self) -> impl Iterator<Item = &Installer> {
        self.tables.values().map(|it| &it.installer)
    }
}

/// The `kernel_table` that was last in force, which the file may no longer name.
pub fn recorded_table(settings: &Settings) -> TableId {
    let number = record(settings).load(|bytes| match *bytes {
        [RECORD_VERSION, a, b, c, d] => Ok(u32::from_be_bytes([a, b, c, d])),
        _ => Err("it is damaged, or of another version"),
    });
    number.map_or(TableId::MAIN, TableId)
}

fn record(settings: &Settings) -> StateFile {
    StateFile::new(settings.run_dir.join("table.state"))
}
