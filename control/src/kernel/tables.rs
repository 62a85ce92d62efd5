//! The routing tables that RIP uses: the main one, and that of each VRF with a speaker.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use linux::netlink::Error;
use mirror::{State, TableId};

use super::Settings;
use super::installer::{Installer, remove_routes};
use super::redistribute::Redistributor;

/// RIP's routes on their way into one table, and the others' on their way out of it.
pub struct Table {
    pub installer: Installer,
    pub redistributor: Redistributor,
    /// The name by which it got its settings.
    vrf: Option<String>,
}

impl Table {
    fn reconfigure(&mut self, settings: &Settings, state: &State) {
        self.vrf = vrf_of(self.installer.table(), state).map(str::to_owned);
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
}

impl Tables {
    pub fn new(settings: Settings) -> Self {
        let tables = BTreeMap::new();
        Self { settings, tables }
    }

    /// The first call for a table begins its upkeep.
    pub fn get(&mut self, id: TableId, state: &State) -> Result<&mut Table, Error> {
        let place = match self.tables.entry(id) {
            Entry::Occupied(table) => return Ok(table.into_mut()),
            Entry::Vacant(place) => place,
        };
        let mut table = Table {
            installer: Installer::new(id, &self.settings, state)?,
            redistributor: Redistributor::default(),
            vrf: None,
        };
        table.reconfigure(&self.settings, state);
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
        let tables = Vec::from_iter(self.tables.keys().copied().chain([TableId::MAIN]));
        (protocols.into_iter()).try_for_each(|protocol| remove_routes(protocol, &tables).map(drop))
    }

    pub fn reconfigure(&mut self, settings: Settings, state: &State) {
        for table in self.tables.values_mut() {
            table.reconfigure(&settings, state);
        }
        self.settings = settings;
    }

    /// Passes the mirror's changes on, and writes some of what differs.
    pub fn follow(&mut self, state: &State, changes: &mirror::Changes) -> Result<(), Error> {
        for (&id, table) in &mut self.tables {
            if changes.interfaces && table.vrf.as_deref() != vrf_of(id, state) {
                table.reconfigure(&self.settings, state);
            }
            table.installer.observe(state, changes);
            (table.redistributor).observe(state, changes, &table.installer);
            if table.installer.can_see(state) {
                table.installer.step(state)?;
            }
        }
        Ok(())
    }

    pub fn retry(&mut self) {
        (self.tables.values_mut()).for_each(|it| it.installer.retry());
    }

    pub fn is_busy(&self) -> bool {
        self.installers().any(Installer::is_busy)
    }

    pub fn installers(&self) -> impl Iterator<Item = &Installer> {
        self.tables.values().map(|it| &it.installer)
    }
}
