//! The metrics, made afresh for each scrape from the reports that the commands show.

use std::collections::BTreeMap;

use forward::Reason;
use mirror::TableId;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};

use crate::api::report::{Counters, Interface, InterfaceCounters, Status};
use crate::speaker::report::{Neighbor, VrfStatus};
use crate::vrf;

pub struct Reports {
    pub status: Status,
    pub interfaces: Vec<Interface>,
    pub counters: Counters,
    pub neighbors: Vec<Neighbor>,
}

pub fn encode(reports: &Reports) -> Result<String> {
    let page = Page(Registry::new());
    page.processes(&reports.status)?;
    page.traffic(&reports.counters.interfaces)?;
    page.fast_path(reports)?;
    page.firewall(&reports.status)?;
    page.flows(&reports.status)?;
    page.sflow(&reports.status)?;
    page.rip(reports)?;
    page.vrfs(reports)?;
    page.neighbors(&reports.neighbors)?;
    TextEncoder::new().encode_to_string(&page.0.gather())
}

struct Page(Registry);

impl Page {
    /// Adds one metric. By Prometheus's convention, the name of a counter ends in `_total`.
    fn add<const LABELS: usize, L: AsRef<str> + std::fmt::Debug>(
        &self,
        (name, help): (&str, &str),
        labels: [&str; LABELS],
        samples: impl IntoIterator<Item = ([L; LABELS], f64)>,
    ) -> Result<()> {
        let options = Opts::new(name, help).namespace("ripwire");
        if name.ends_with("_total") {
            let family = CounterVec::new(options, &labels)?;
            for (values, count) in samples {
                family.get_metric_with_label_values(&values)?.inc_by(count);
            }
            self.0.register(Box::new(family))
        } else {
            let family = GaugeVec::new(options, &labels)?;
            for (values, level) in samples {
                family.get_metric_with_label_values(&values)?.set(level);
            }
            self.0.register(Box::new(family))
        }
    }

    fn add_one(&self, metric: (&str, &str), value: Option<f64>) -> Result<()> {
        self.add::<0, &str>(metric, [], value.map(|value| ([], value)))
    }

    fn processes(&self, status: &Status) -> Result<()> {
        let version = status.version.as_deref().map(|version| ([version], 1.0));
        self.add(("build_info", "The running version."), ["version"], version)?;
        let ready = (
            "ready",
            "1 while both processes are up and a snapshot is live.",
        );
        self.add_one(ready, Some(status.ready.into()))?;
        let is_off = |family| status.not_forwarded.iter().any(|it| it == family);
        self.add(
            ("not_forwarded", "1 while Linux's forwarding is off on an interface that has an address of the family."),
            ["family"],
            ["ipv4", "ipv6"].map(|family| ([family], is_off(family).into())),
        )?;
        let pending = (
            "rollback_pending",
            "1 while a reload waits to be confirmed.",
        );
        self.add_one(pending, Some(status.rollback_in_ms.is_some().into()))?;
        let differs = (
            "file_differs",
            "1 while the configuration file does not say what runs.",
        );
        self.add_one(differs, status.file_differs.map(f64::from))?;
        let processes = [
            ("dataplane", status.processes.dataplane),
            ("control", status.processes.control),
        ];
        self.add(
            ("process_uptime_seconds", "How long each process has run."),
            ["process"],
            (processes.into_iter())
                .filter_map(|(name, process)| Some(([name], seconds(process?.uptime_ms)))),
        )
    }

    fn traffic(&self, interfaces: &[InterfaceCounters]) -> Result<()> {
        let add = |metric, counts: fn(&InterfaceCounters) -> [u64; 2]| {
            let samples = interfaces.iter().flat_map(|it| {
                (["rx", "tx"].into_iter().zip(counts(it)))
                    .map(|(direction, count)| ([it.name.as_str(), direction], count as f64))
            });
            self.add(metric, ["interface", "direction"], samples)
        };
        let packets = (
            "interface_packets_total",
            "Packets that crossed an interface, on the fast path or in Linux.",
        );
        add(packets, |it| [it.rx_packets, it.tx_packets])?;
        let bytes = (
            "interface_bytes_total",
            "Bytes that crossed an interface, on the fast path or in Linux.",
        );
        add(bytes, |it| [it.rx_bytes, it.tx_bytes])
    }

    fn fast_path(&self, reports: &Reports) -> Result<()> {
        let packets = reports.counters.ports.iter().flat_map(|port| {
            Reason::ALL.iter().flat_map(move |&reason| {
                let labels =
                    move |by| [port.name.as_str(), by, reason.fate().name(), reason.name()];
                (["program", "workers"].map(labels).into_iter())
                    .zip(port.get(reason).map(|count| count as f64))
            })
        });
        let metric = (
            "packets_total",
            "Packets that arrived on a port, by who decided their fate and why.",
        );
        self.add(metric, ["port", "by", "fate", "reason"], packets)?;
        let drops = reports.counters.ports.iter().flat_map(|port| {
            [("rx", port.link_rx_dropped), ("tx", port.link_tx_dropped)]
                .map(|(direction, count)| ([port.name.as_str(), direction], count as f64))
        });
        let metric = (
            "link_dropped_total",
            "Frames that a port's own statistics count as dropped, refused redirects among them.",
        );
        self.add(metric, ["port", "direction"], drops)?;
        self.add(
            (
                "interface_up",
                "1 while a configured interface is up and has a carrier.",
            ),
            ["interface"],
            (reports.interfaces.iter()).map(|it| ([&it.name], (it.link == "up").into())),
        )?;

        let Some(kernel) = &reports.status.kernel else {
            return Ok(());
        };
        let snapshots = [(["ipv4"], &kernel.ipv4), (["ipv6"], &kernel.ipv6)];
        let metric = ("snapshot_prefixes", "Prefixes in the live snapshot.");
        self.add(
            metric,
            ["family"],
            snapshots.map(|(family, it)| (family, it.prefixes as f64)),
        )?;
        let metric = ("snapshot_bytes", "The size of the live snapshot.");
        self.add(
            metric,
            ["family"],
            snapshots.map(|(family, it)| (family, it.bytes as f64)),
        )?;
        let metric = (
            "snapshots_published_total",
            "Snapshots that this control process has published.",
        );
        self.add(
            metric,
            ["family"],
            snapshots.map(|(family, it)| (family, it.generation as f64)),
        )?;
        let handoffs = kernel.handoffs.iter().map(|handoff| {
            let [interface, family] =
                [&handoff.interface, &handoff.family].map(|it| it.as_deref().unwrap_or("all"));
            ([interface, family, &handoff.reason], 1.0)
        });
        let metric = ("handoff", "1 for each reason why traffic is left to Linux.");
        self.add(metric, ["interface", "family", "reason"], handoffs)?;
        let metric = (
            "rules_bypassed",
            "1 while the fast path skips firewall or NAT rules.",
        );
        self.add_one(metric, Some((!kernel.bypassed.is_empty()).into()))?;
        let metric = (
            "kernel_routes_installed",
            "RIP routes that should be in the kernel.",
        );
        self.add_one(metric, Some(kernel.installed_routes as f64))?;
        let metric = (
            "kernel_routes_refused",
            "RIP routes that the kernel did not take.",
        );
        self.add_one(metric, Some(kernel.refused_routes as f64))?;
        let metric = (
            "netlink_overflows_total",
            "Times that the kernel's news was lost and its tables read again.",
        );
        self.add_one(metric, Some(kernel.netlink_overflows as f64))?;
        let metric = (
            "kernel_corrections_total",
            "Changes to the kernel that came without word, and were found by comparing.",
        );
        self.add_one(metric, Some(kernel.corrections as f64))
    }

    fn firewall(&self, status: &Status) -> Result<()> {
        let Some(firewall) = status.kernel.as_ref().and_then(|it| it.firewall.as_ref()) else {
            return Ok(());
        };
        let metric = (
            "firewall_in_force",
            "1 while the firewall's rules are compiled and obeyed on the fast path.",
        );
        self.add_one(metric, Some(firewall.in_force.into()))?;
        let metric = (
            "firewall_compilations_total",
            "Times that compiled rules were put in force.",
        );
        self.add_one(metric, Some(firewall.compilations as f64))?;
        let metric = ("firewall_classifier_bytes", "The size of both classifiers.");
        self.add_one(metric, Some(firewall.classifier_bytes as f64))?;
        let (mut pairs, mut obstacles) = (BTreeMap::<_, f64>::new(), Vec::new());
        for it in &firewall.pairs {
            *pairs.entry([&it.family, &it.treatment]).or_default() +=
                (it.from.len() * it.to.len()) as f64;
            obstacles.extend(it.obstacles.iter().map(|rule| ([&it.family, rule], 1.0)));
        }
        let metric = (
            "firewall_pairs",
            "Pairs of interfaces, by how the fast path treats their traffic.",
        );
        self.add(metric, ["family", "treatment"], pairs)?;
        let metric = (
            "firewall_obstacle",
            "1 for each rule that keeps packets from being classified.",
        );
        self.add(metric, ["family", "rule"], obstacles)
    }

    fn flows(&self, status: &Status) -> Result<()> {
        let Some(flows) = status.kernel.as_ref().and_then(|it| it.flows.as_ref()) else {
            return Ok(());
        };
        let metrics = [
            (
                "flows",
                "Connections on the fast path.",
                flows.accelerated as f64,
            ),
            (
                "flows_polled",
                "Connections in the flow table that conntrack sends no events for.",
                flows.polled as f64,
            ),
            (
                "flow_table_bytes",
                "The size of the flow table.",
                flows.bytes as f64,
            ),
            (
                "flows_added_total",
                "Connections put on the fast path.",
                flows.added as f64,
            ),
            (
                "flows_refused_total",
                "Looks at a busy flow that left it to Linux.",
                flows.refused as f64,
            ),
            (
                "conntrack_overflows_total",
                "Times that conntrack's events were lost.",
                flows.event_overflows as f64,
            ),
        ];
        (metrics.into_iter())
            .try_for_each(|(name, help, value)| self.add_one((name, help), Some(value)))
    }

    fn sflow(&self, status: &Status) -> Result<()> {
        let Some(sflow) = &status.sflow else {
            return Ok(());
        };
        let metric = (
            "sflow_samples_sent_total",
            "Samples sent to at least one sFlow collector.",
        );
        let sent = [
            ("packet", sflow.packet_samples),
            ("counters", sflow.counter_samples),
        ];
        self.add(
            metric,
            ["kind"],
            sent.map(|(kind, count)| ([kind], count as f64)),
        )?;
        let metric = (
            "sflow_samples_lost_total",
            "Packet samples that came too fast, or could be sent to no collector.",
        );
        self.add_one(metric, Some(sflow.samples_lost as f64))?;
        let collectors = || (sflow.collectors.iter()).map(|it| ([it.address.to_string()], it));
        let metric = ("sflow_datagrams_total", "Datagrams sent to a collector.");
        let sent = collectors().map(|(label, it)| (label, it.datagrams as f64));
        self.add(metric, ["collector"], sent)?;
        let metric = (
            "sflow_send_errors_total",
            "Datagrams that could not be sent to a collector.",
        );
        let unsent = collectors().map(|(label, it)| (label, it.send_errors as f64));
        self.add(metric, ["collector"], unsent)
    }

    fn rip(&self, reports: &Reports) -> Result<()> {
        let rip = reports.status.rip.as_ref();
        self.add_one(
            ("rip_routes", "Prefixes in RIP's table."),
            rip.map(|rip| rip.routes as f64),
        )?;
        let metric = ("rip_route_changes_total", "Changes to RIP's best routes.");
        self.add_one(metric, rip.map(|rip| rip.route_changes as f64))?;
        let metric = (
            "rip_queries_answered_total",
            "RIP requests that were answered.",
        );
        self.add_one(metric, rip.map(|rip| rip.queries_answered as f64))?;
        self.add_one(
            ("draining", "1 between drain and undrain."),
            rip.map(|rip| rip.draining.into()),
        )?;

        let interfaces = &reports.counters.rip;
        let each = |metric, value: fn(&crate::speaker::report::Interface) -> u64| {
            self.add(
                metric,
                ["interface"],
                interfaces.iter().map(|it| ([&it.name], value(it) as f64)),
            )
        };
        each(("rip_neighbors", "Routers that RIP has heard."), |it| {
            it.neighbors as u64
        })?;
        each(
            ("rip_packets_received_total", "RIP packets received."),
            |it| it.packets_received,
        )?;
        each(("rip_packets_sent_total", "RIP packets sent."), |it| {
            it.packets_sent
        })?;
        each(
            (
                "rip_send_errors_total",
                "RIP packets that could not be sent.",
            ),
            |it| it.send_errors,
        )?;
        each(
            (
                "rip_receive_overruns_total",
                "RIP packets lost to a full socket buffer.",
            ),
            |it| it.receive_overruns,
        )?;
        each(
            ("rip_triggered_updates_total", "Triggered updates sent."),
            |it| it.triggered_updates,
        )?;
        let ignored = interfaces.iter().flat_map(|it| {
            [
                ("packet", &it.ignored_packets),
                ("entry", &it.ignored_entries),
            ]
            .into_iter()
            .flat_map(move |(unit, counts)| {
                counts
                    .iter()
                    .map(move |(reason, &count)| ([it.name.as_str(), unit, reason], count as f64))
            })
        });
        let metric = (
            "rip_ignored_total",
            "RIP and BFD packets, and single entries, that were ignored.",
        );
        self.add(metric, ["interface", "unit", "reason"], ignored)
    }

    fn vrfs(&self, reports: &Reports) -> Result<()> {
        let Some(rip) = &reports.status.rip else {
            return Ok(());
        };
        let default = VrfStatus::of(vrf::DEFAULT.to_owned(), TableId::MAIN, rip);
        let each = |metric, value: fn(&VrfStatus) -> u64| {
            let vrfs = rip.vrfs.iter().chain([&default]);
            self.add(
                metric,
                ["vrf"],
                vrfs.map(|it| ([&it.name], value(it) as f64)),
            )
        };
        let metric = ("rip_vrf_routes", "Prefixes in RIP's table for a VRF.");
        each(metric, |it| it.routes as u64)?;
        let metric = (
            "rip_vrf_route_changes_total",
            "Changes to RIP's best routes in a VRF.",
        );
        each(metric, |it| it.route_changes)?;
        let metric = (
            "rip_vrf_queries_answered_total",
            "RIP requests that were answered in a VRF.",
        );
        each(metric, |it| it.queries_answered)?;
        let members = reports.counters.rip.iter().map(|it| {
            (
                [it.name.as_str(), it.vrf.as_deref().unwrap_or(vrf::DEFAULT)],
                1.0,
            )
        });
        let metric = ("rip_interface_info", "1 for each interface, with its VRF.");
        self.add(metric, ["interface", "vrf"], members)
    }

    fn neighbors(&self, neighbors: &[Neighbor]) -> Result<()> {
        let each = |metric, value: fn(&Neighbor) -> Option<f64>| {
            // Any host on a link can be heard once: only those that matter get a series.
            let samples = (neighbors
                .iter()
                .filter(|it| it.routes > 0 || it.bfd.is_some() || it.demand_circuit.is_some()))
            .filter_map(|it| Some(([it.interface.clone(), it.address.to_string()], value(it)?)));
            self.add(metric, ["interface", "neighbor"], samples)
        };
        each(
            ("rip_neighbor_routes", "Routes that a neighbor offers."),
            |it| Some(it.routes as f64),
        )?;
        let metric = (
            "rip_neighbor_silence_seconds",
            "Time since a neighbor's last update.",
        );
        each(metric, |it| it.last_update_ms.map(seconds))?;
        let metric = (
            "rip_neighbor_uptime_seconds",
            "Time for which a neighbor has sent updates without failing.",
        );
        each(metric, |it| it.uptime_ms.map(seconds))?;
        let metric = (
            "demand_circuit_up",
            "1 while a neighbor on a demand circuit acknowledges updates.",
        );
        each(metric, |it| {
            Some((it.demand_circuit.as_ref()?.state != "down").into())
        })?;
        let metric = (
            "bfd_session_up",
            "1 while the BFD session with a neighbor is up.",
        );
        each(metric, |it| Some((it.bfd.as_ref()?.state == "up").into()))?;
        let metric = (
            "bfd_failures_total",
            "Times that a BFD session was up and failed.",
        );
        each(metric, |it| Some(it.bfd.as_ref()?.failures as f64))
    }
}

fn seconds(milliseconds: u64) -> f64 {
    milliseconds as f64 / 1000.0
}
