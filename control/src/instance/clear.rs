//! `ripwire clear`.
//!
//! No counter is ever set back: the fast path writes its own without a lock, and Prometheus would
//! lose whatever was counted since its last scrape. Clearing notes where each stands, and
//! `show counters` subtracts that.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::time::Duration;

use linux::clock::uptime;
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::{Instance, gather};
use crate::api::Refusal;
use crate::api::report::{Counters, InterfaceCounters, PortCounters};
use crate::run_dir::RunDir;
use crate::speaker::report::{self as rip, ByReason, Selection};
use crate::state_file::{StateFile, Versioned};
use crate::vrf::Vrf;

/// By the name of each port and interface.
#[derive(Default)]
pub struct Baselines {
    /// These two are saved, because their counters outlive this process. RIP's do not.
    interfaces: BTreeMap<String, Baseline>,
    ports: BTreeMap<String, Baseline>,
    rip: BTreeMap<String, Baseline>,
}

#[derive(Serialize, Deserialize)]
struct Baseline {
    taken: Duration,
    /// Counters start afresh under the same name when this changes: a port's index, or a VRF.
    owner: Option<String>,
    counts: BTreeMap<String, u64>,
}

/// The counters of one port or interface.
struct Row<'a> {
    name: &'a str,
    owner: Option<String>,
    counts: Vec<(String, &'a mut u64)>,
    cleared_ms: &'a mut Option<u64>,
}

impl Baselines {
    pub fn load(run_dir: &RunDir) -> Self {
        let [interfaces, ports] = files(run_dir).map(|file| {
            let saved = file.load(|state| serde_json::from_slice(state));
            saved.map_or_else(BTreeMap::new, |Versioned::V1(baselines)| baselines)
        });
        Self {
            interfaces,
            ports,
            rip: BTreeMap::new(),
        }
    }

    fn is_empty(&self) -> bool {
        self.saved_rows() == 0 && self.rip.is_empty()
    }

    fn saved_rows(&self) -> usize {
        self.interfaces.len() + self.ports.len()
    }

    fn save(&self, run_dir: &RunDir) -> std::io::Result<()> {
        for (file, baselines) in files(run_dir).iter().zip([&self.interfaces, &self.ports]) {
            file.write(&serde_json::to_vec(&Versioned::V1(baselines))?)?;
        }
        Ok(())
    }
}

/// The interfaces' and the ports'.
fn files(run_dir: &RunDir) -> [StateFile; 2] {
    ["totals.state", "counters.state"].map(|name| StateFile::new(run_dir.path().join(name)))
}

impl Instance {
    pub async fn clear_routes(&self, selection: &Selection) -> Result<usize, Refusal> {
        self.check_selection(selection).await?;
        info!("clearing RIP's routes{selection}");
        Ok(self.speaker.clear_routes(selection).await?)
    }

    pub async fn clear_neighbors(&self, selection: &Selection) -> Result<usize, Refusal> {
        self.check_selection(selection).await?;
        info!("clearing RIP's neighbours{selection}");
        match (
            self.speaker.clear_neighbors(selection).await?,
            selection.scope.neighbor,
        ) {
            (0, Some(address)) => Err(Refusal::Failed(format!(
                "there is no neighbour {address} here; `ripwire show neighbors` lists them, with their interfaces and VRFs"
            ))),
            (cleared, _) => Ok(cleared),
        }
    }

    /// A misspelt interface, or one of another VRF, would otherwise look like one with nothing on it.
    pub async fn check_selection(&self, selection: &Selection) -> Result<(), Refusal> {
        let (links, interface) = (
            self.kernel.interfaces(),
            selection.scope.interface.as_deref(),
        );
        let meant = |vrf| Vrf::meant(vrf, interface, &links.borrow()).map_err(Refusal::failed);
        let is_elsewhere = meant(selection.vrf.as_deref())? != meant(None)?;
        let Some(name) = interface.map(str::to_owned) else {
            return Ok(());
        };
        let mut known = self.speaker.interfaces().await?.into_iter();
        if !known.any(|it| it.name == name) {
            return Err(Refusal::NoSuchInterface { name });
        }
        match selection.vrf.as_ref().filter(|_| is_elsewhere) {
            Some(vrf) => Err(Refusal::Failed(format!(
                "{name} is not in the VRF {vrf}; leave `--vrf` out, and the interface's own is meant"
            ))),
            None => Ok(()),
        }
    }

    /// Returns the names of the ports and interfaces that were cleared.
    pub async fn clear_counters(&self, only: Option<String>) -> Result<Vec<String>, Refusal> {
        let mut counters = gather::counters(self).await?;
        let mut names = Vec::new();
        self.with_baselines(&mut counters, |baselines, rows| {
            let is_meant = |row: &Row| only.as_ref().is_none_or(|name| name == row.name);
            for row in rows.into_iter().filter(is_meant) {
                let counts = row.counts.into_iter().map(|(key, count)| (key, *count));
                let baseline = Baseline {
                    taken: uptime(),
                    owner: row.owner,
                    counts: counts.filter(|&(_, count)| count > 0).collect(),
                };
                baselines.insert(row.name.to_owned(), baseline);
                names.push(row.name.to_owned());
            }
        });
        if let Some(name) = only.clone().filter(|_| names.is_empty()) {
            return Err(Refusal::NoSuchInterface { name });
        }
        self.speaker
            .clear_neighbor_counters(only.as_deref())
            .await?;
        info!(interface = only, "the counters are cleared");
        let saved = self.baselines.borrow().save(&self.settings().run_dir);
        saved.map_err(|cause| {
            Refusal::Failed(format!(
                "the counters are cleared, but a new control process would undo that: {cause}; mend `run_dir`, and run this again"
            ))
        })?;
        names.sort();
        names.dedup();
        Ok(names)
    }

    pub async fn counters_since_cleared(&self) -> Result<Counters, Refusal> {
        let mut counters = gather::counters(self).await?;
        let saved_rows = self.baselines.borrow().saved_rows();
        self.with_baselines(&mut counters, subtract);
        for interface in &mut counters.rip {
            interface.ignored_packets.retain(|_, count| *count > 0);
            interface.ignored_entries.retain(|_, count| *count > 0);
        }
        let baselines = self.baselines.borrow();
        if baselines.saved_rows() < saved_rows
            && let Err(cause) = baselines.save(&self.settings().run_dir)
        {
            warn!("{cause}");
        }
        Ok(counters)
    }

    /// An interface that a reload removes starts from zero if it comes back.
    pub async fn prune_baselines(self: Rc<Self>) {
        let mut in_force = self.in_force.subscribe();
        while in_force.changed().await.is_ok() {
            if !self.baselines.borrow().is_empty() {
                let _prunes = self.counters_since_cleared().await;
            }
        }
    }

    /// Visits the interfaces' totals, the ports, and then RIP's interfaces.
    fn with_baselines(
        &self,
        counters: &mut Counters,
        mut visit: impl FnMut(&mut BTreeMap<String, Baseline>, Vec<Row<'_>>),
    ) {
        let links = self.kernel.interfaces();
        let index_of = |name: &str| {
            let links = links.borrow();
            Some(links.iter().find(|it| it.link.name == name)?.link.index)
        };
        let baselines = &mut *self.baselines.borrow_mut();
        let interfaces = counters.interfaces.iter_mut().map(interface_row);
        visit(&mut baselines.interfaces, interfaces.collect());
        let ports = (counters.ports.iter_mut()).map(|it| port_row(index_of(&it.name), it));
        visit(&mut baselines.ports, ports.collect());
        visit(
            &mut baselines.rip,
            counters.rip.iter_mut().map(rip_row).collect(),
        );
    }
}

/// Also drops what belongs to counters that have gone or started afresh.
fn subtract(baselines: &mut BTreeMap<String, Baseline>, rows: Vec<Row<'_>>) {
    let owners = HashMap::<_, _>::from_iter(rows.iter().map(|row| (row.name, &row.owner)));
    baselines.retain(|name, it| owners.get(name.as_str()) == Some(&&it.owner));
    for row in rows {
        let Some(baseline) = baselines.get_mut(row.name) else {
            continue;
        };
        *row.cleared_ms = Some(uptime().saturating_sub(baseline.taken).as_millis() as u64);
        for (key, count) in row.counts {
            match count.checked_sub(baseline.counts.get(&key).copied().unwrap_or(0)) {
                Some(since) => *count = since,
                None => drop(baseline.counts.remove(&key)),
            }
        }
    }
}

fn interface_row(interface: &mut InterfaceCounters) -> Row<'_> {
    Row {
        name: &interface.name,
        owner: Some(interface.ifindex.to_string()),
        counts: vec![
            ("rx_packets".into(), &mut interface.rx_packets),
            ("rx_bytes".into(), &mut interface.rx_bytes),
            ("tx_packets".into(), &mut interface.tx_packets),
            ("tx_bytes".into(), &mut interface.tx_bytes),
        ],
        cleared_ms: &mut interface.cleared_ms,
    }
}

fn port_row(index: Option<u32>, port: &mut PortCounters) -> Row<'_> {
    let mut counts = vec![
        ("link_rx_dropped".into(), &mut port.link_rx_dropped),
        ("link_tx_dropped".into(), &mut port.link_tx_dropped),
    ];
    counts.extend(by_reason("program", &mut port.program));
    counts.extend(by_reason("workers", &mut port.workers));
    Row {
        name: &port.name,
        owner: index.map(|index| index.to_string()),
        counts,
        cleared_ms: &mut port.cleared_ms,
    }
}

fn rip_row(interface: &mut rip::Interface) -> Row<'_> {
    let mut counts = vec![
        ("packets_received".into(), &mut interface.packets_received),
        ("packets_sent".into(), &mut interface.packets_sent),
        ("send_errors".into(), &mut interface.send_errors),
        ("receive_overruns".into(), &mut interface.receive_overruns),
        ("triggered_updates".into(), &mut interface.triggered_updates),
    ];
    counts.extend(by_reason("packets", &mut interface.ignored_packets));
    counts.extend(by_reason("entries", &mut interface.ignored_entries));
    Row {
        name: &interface.name,
        owner: interface.vrf.clone(),
        counts,
        cleared_ms: &mut interface.cleared_ms,
    }
}

fn by_reason<'a>(group: &str, counts: &'a mut ByReason) -> Vec<(String, &'a mut u64)> {
    let keyed = |(reason, count)| (format!("{group}.{reason}"), count);
    counts.iter_mut().map(keyed).collect()
}

#[cfg(test)]
#[test]
fn a_counter_that_starts_afresh_is_shown_whole() {
    let baseline = Baseline {
        taken: uptime(),
        owner: Some("7".into()),
        counts: [("link_rx_dropped".to_owned(), 100)].into(),
    };
    let mut baselines = BTreeMap::from([("eth0".to_owned(), baseline)]);
    let mut shown = |index, link_rx_dropped| {
        let mut port = PortCounters {
            name: "eth0".into(),
            link_rx_dropped,
            ..PortCounters::default()
        };
        subtract(&mut baselines, vec![port_row(Some(index), &mut port)]);
        (port.link_rx_dropped, port.cleared_ms.is_some())
    };
    assert_eq!(shown(7, 130), (30, true));
    assert_eq!(shown(7, 5), (5, true));
    assert_eq!(shown(7, 130), (130, true));
    assert_eq!(shown(8, 130), (130, false));
}
