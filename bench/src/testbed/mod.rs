//! A network for each contender, which the suites that forward packets share.
//!
//! ```text
//! sender ──network 1── west [router] east ──network 2── sink
//! ```

mod load;
mod peers;
mod turns;
mod workload;

use std::fmt::{self, Display};
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use dataplane::Maps;
use forward::Reason;
use lab::{
    Datagram, Family, Lab, Mac, Node, Port, Ripwire, Role, Sink, attach_host, wait_for, wait_until,
};
use linux::netlink::packet::{NLM_F_CREATE, NLM_F_REPLACE};
use linux::netlink::request;
use linux::netlink::route::RouteNetlinkMessage::NewNeighbour;
use linux::netlink::route::neighbour::{NeighbourAttribute, NeighbourState};

use crate::harness::{Bench, ripwire_binary};
use crate::prefixes::Version;
pub use load::smallest_frame;
use peers::{Exit, Reflector};
pub use workload::{Gateway, Workload};

const WEST: u8 = 1;
const EAST: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Contender {
    Xdp,
    Afxdp,
    Linux,
    FibLookup,
    XdpCeiling,
    AfxdpCeiling,
}

impl Contender {
    fn looks_up(self) -> bool {
        !matches!(self, Self::XdpCeiling | Self::AfxdpCeiling)
    }
}

impl Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Xdp => "ripwire `xdp`",
            Self::Afxdp => "ripwire `afxdp`",
            Self::Linux => "Linux",
            Self::FibLookup => "`bpf_fib_lookup`",
            Self::XdpCeiling => "XDP ceiling",
            Self::AfxdpCeiling => "AF_XDP ceiling",
        })
    }
}

/// What forwards. Each kind stops when it is dropped.
enum Forwarder {
    Linux,
    Program { _attached: Box<Ebpf> },
    Reflector { _running: Reflector },
    Ripwire(Box<(Ripwire, Maps)>),
}

pub struct Testbed {
    pub contender: Contender,
    forwarder: Forwarder,
    cpu: usize,
    sender: Port,
    pub west: Port,
    pub east: Port,
    receiver: Port,
    sink: Sink,
}

impl Testbed {
    /// One for each contender, with no routes yet.
    pub fn for_each(bench: &Bench, contenders: &[Contender]) -> Result<Vec<Self>> {
        let lab = Lab::new()?;
        let new = |contender: &Contender| {
            Self::new(&lab, *contender, bench.cpu)
                .with_context(|| format!("cannot set up {contender}"))
        };
        contenders.iter().map(new).collect()
    }

    fn new(lab: &Lab, contender: Contender, cpu: usize) -> Result<Self> {
        let (router, sink) = (lab.router("router")?, lab.host("sink")?);
        let (west, sender) = attach_host(WEST, (&router, "west"), &lab.host("sender")?)?;
        let (east, receiver) = attach_host(EAST, (&router, "east"), &sink)?;
        for version in Version::BOTH {
            sink.own(version.net(version.private_range()))?;
        }
        // Without this the sender's address would be the sink's own, and so a martian.
        sink.add_route(Family::V4.network(WEST), Family::V4.address(EAST, 1))?;

        let exit = Exit {
            ifindex: east.index(),
            destination_and_source: [receiver.mac()?, east.mac()?],
        };
        let program = |name| {
            peers::attach(name, &west, exit).map(|object| Forwarder::Program {
                _attached: object.into(),
            })
        };
        let forwarder = match contender {
            Contender::Xdp => start_ripwire(&router, "xdp", cpu)?,
            Contender::Afxdp => start_ripwire(&router, "afxdp", cpu)?,
            Contender::Linux => Forwarder::Linux,
            Contender::FibLookup => program("fib_lookup")?,
            Contender::XdpCeiling => program("ceiling")?,
            Contender::AfxdpCeiling => Forwarder::Reflector {
                _running: Reflector::start(&west, exit, cpu)?,
            },
        };
        let sink = Sink::open(&sink)?;
        Ok(Self {
            contender,
            forwarder,
            cpu,
            sender,
            west,
            east,
            receiver,
            sink,
        })
    }

    /// Adds the routes, and gives each gateway a MAC address of its own, which the sink ignores.
    pub fn add_routes(&self, workload: &Workload) -> Result<()> {
        let family = workload.family();
        self.set_neighbours(family, Gateway::own_mac)?;
        let routes = workload
            .routes
            .iter()
            .map(|(prefix, gateway)| (*prefix, gateway.address(family)));
        self.east.node().add_routes(routes)?;
        let Ok((ripwire, _)) = self.ripwire() else {
            return Ok(());
        };
        wait_until("ripwire has taken in every route", || {
            Ok(ripwire.json("show status")?["kernel"]["settled"] == true)
        })
    }

    /// Adds the routes, checks that frames follow them, and then lets all gateways be the sink.
    pub fn prepare(&mut self, workload: &Workload) -> Result<()> {
        let name = self.contender;
        ensure!(
            workload.is_private(),
            "no frame may be sent to a real network's address"
        );
        if name.looks_up() {
            self.add_routes(workload)?;
            wait_until(&format!("{name} picks the right gateways"), || {
                self.check_gateways(workload).map(|()| true)
            })?;
            let sink = self.receiver.mac()?;
            self.set_neighbours(workload.family(), |_| sink)?;
        }
        let mut flood = self.flood(workload, &[64])?;
        wait_until(&format!("{name} delivers every frame"), || {
            let run = self.run(&mut flood, 1024)?;
            Ok(run.forwarded == run.sent)
        })
    }

    /// The headers of a frame from the sender to a workload's destination of this index.
    pub fn headers(&self, workload: &Workload) -> Result<impl Fn(usize) -> Datagram> {
        let (source_mac, destination_mac) = (self.sender.mac()?, self.west.mac()?);
        let source = SocketAddr::new(workload.family().address(WEST, 2), load::PROBE_PORT);
        Ok(move |index| {
            let destination = workload.destinations[index % workload.destinations.len()];
            let destination = SocketAddr::new(destination, load::PROBE_PORT);
            Datagram {
                source_mac,
                destination_mac,
                source,
                destination,
                ttl: 64,
            }
        })
    }

    pub fn ripwire(&self) -> Result<&(Ripwire, Maps)> {
        match &self.forwarder {
            Forwarder::Ripwire(parts) => Ok(parts),
            _ => anyhow::bail!("{} is not ripwire", self.contender),
        }
    }

    /// How many frames the contender itself has forwarded, where it counts them.
    fn counted(&self) -> Result<Option<u64>> {
        let Ok((_, maps)) = self.ripwire() else {
            return Ok(None);
        };
        let ports = maps.counters()?;
        let by_engine = ports.iter().map(|port| match self.contender {
            Contender::Afxdp => port.workers.get(Reason::Forwarded),
            _ => port.program.get(Reason::Forwarded),
        });
        Ok(Some(by_engine.sum()))
    }

    fn set_neighbours(&self, family: Family, mac: impl Fn(Gateway) -> Mac) -> Result<()> {
        let mut socket = self.east.node().netlink()?;
        Gateway::all().try_for_each(|gateway| {
            let mut neighbor = request::neighbor(self.east.index(), gateway.address(family));
            neighbor.header.state = NeighbourState::Permanent;
            (neighbor.attributes).push(NeighbourAttribute::LinkLayerAddress(mac(gateway).to_vec()));
            Ok(socket.request(&NewNeighbour(neighbor), NLM_F_CREATE | NLM_F_REPLACE)?)
        })
    }
}

fn start_ripwire(router: &Node, engine: &str, cpu: usize) -> Result<Forwarder> {
    let interface = |name| format!("[[interface]]\nname = {name:?}\npassive = true\n");
    let config = format!(
        "[dataplane]\nengine = {engine:?}\ncpus = [{cpu}]\ntrust_veth_peers = true\n{}{}",
        interface("west"),
        interface("east")
    );
    let ripwire = Ripwire::start(router, ripwire_binary()?, &config)?;
    if engine == "afxdp" {
        let dataplane = ripwire.pid(Role::Dataplane)?;
        wait_for("the worker runs", || {
            turns::let_worker_take_part(dataplane).map(Some)
        })?;
    }
    let maps = Maps::open(ripwire.pin_dir())?;
    Ok(Forwarder::Ripwire((ripwire, maps).into()))
}
