//! One router between a sender and a sink, and the probes that show what it does with them.
//!
//! The probes go to one prefix that the sink owns. No other route carries a packet.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use lab::{Datagram, Family, Lab, Mac, Node, PATIENCE, Ripwire, Route, Tap, stdout_of, wait_until};
use linux::netlink::Socket;

use crate::harness::ripwire_binary;

const PROBE_INTERVAL: Duration = Duration::from_micros(100);
/// So many probes in a row must vanish before they count as stopped.
const SILENCE: usize = 200;
/// The two hosts of the sink's network by which the probes go in turn.
const PROBE_GATEWAYS: [u8; 2] = [3, 4];

pub struct Rig {
    pub router: Node,
    netlink: Socket,
    sender: Tap,
    sink: Tap,
    macs: [Mac; 2],
    /// For each family, which of the gateways the probes' route names.
    turns: [usize; 2],
    _hosts: [Node; 2],
}

pub fn probed_prefix(family: Family) -> IpNet {
    family.network(99)
}

impl Rig {
    pub fn new() -> Result<Self> {
        let lab = Lab::new()?;
        let (sender, router, sink) = (
            lab.host("sender")?,
            lab.router("router")?,
            lab.host("sink")?,
        );
        let (west, near) = lab::attach_host(1, (&router, "west"), &sender)?;
        let (_, far) = lab::attach_host(2, (&router, "east"), &sink)?;
        for family in Family::BOTH {
            sink.own(probed_prefix(family))?;
            // The MAC address on a probe tells which route it took.
            for host in PROBE_GATEWAYS {
                let gateway = family.address(2, host);
                router.exec(&format!(
                    "ip neighbor add {gateway} lladdr 02:00:00:00:00:{host:02x} dev east"
                ))?;
            }
            router.add_route(probed_prefix(family), family.address(2, PROBE_GATEWAYS[0]))?;
        }
        Ok(Self {
            netlink: router.netlink()?,
            sender: Tap::open(&near)?,
            sink: Tap::open(&far)?,
            macs: [near.mac()?, west.mac()?],
            turns: [0; 2],
            router,
            _hosts: [sender, sink],
        })
    }

    /// Returns once the first snapshots are live.
    pub fn start(&self, engine: &str) -> Result<Ripwire> {
        let ports = ["west", "east"].map(|name| format!("[[interface]]\nname = {name:?}\n"));
        let config = format!(
            "[dataplane]\nengine = {engine:?}\ntrust_veth_peers = true\n{}",
            ports.concat()
        );
        Ripwire::start(&self.router, ripwire_binary()?, &config)
    }

    /// Points the probes' route at the other gateway, and times the first probe that follows it.
    pub fn time_change(&mut self, family: Family) -> Result<Duration> {
        self.turns[family as usize] ^= 1;
        let host = PROBE_GATEWAYS[self.turns[family as usize]];
        let (request, flags) = Route::change(probed_prefix(family), Some(family.address(2, host)));
        let (frame, by_linux) = (self.frame(family), self.router.forwarded_by_linux()?);
        let start = Instant::now();
        self.netlink.request(&request, flags)?;
        while self.probe(&frame)? != Some(host) {
            ensure!(
                start.elapsed() < PATIENCE,
                "no probe has followed the change"
            );
        }
        let time = start.elapsed();
        ensure!(
            self.router.forwarded_by_linux()? == by_linux,
            "Linux forwarded a probe"
        );
        Ok(time)
    }

    /// Starts a command that makes Linux drop the probes, and times the last one that passes.
    pub fn time_guard(&self, script: &str) -> Result<Duration> {
        let frame = self.frame(Family::V4);
        self.wait_for_fast_path()?;
        let start = Instant::now();
        let mut command = self.router.command("sh").args(["-ec", script]).spawn()?;
        let (mut last, mut missing) = (start, 0);
        while missing < SILENCE {
            ensure!(
                start.elapsed() < PATIENCE,
                "the probes still pass `{script}`"
            );
            match self.probe(&frame)? {
                Some(_) => (last, missing) = (Instant::now(), 0),
                None => missing += 1,
            }
        }
        ensure!(command.wait()?.success(), "`{script}` failed");
        Ok(last - start)
    }

    pub fn run(&self, script: &str) -> Result<()> {
        stdout_of(self.router.command("sh").args(["-ec", script])).map(drop)
    }

    pub fn wait_for_fast_path(&self) -> Result<()> {
        Family::BOTH.into_iter().try_for_each(|family| {
            wait_until("the probes take the fast path", || {
                let by_linux = self.router.forwarded_by_linux()?;
                let passed = self.probe(&self.frame(family))?.is_some();
                Ok(passed && self.router.forwarded_by_linux()? == by_linux)
            })
        })
    }

    /// Sends one probe and pauses. Returns the gateway of the last one that arrived meanwhile.
    fn probe(&self, frame: &[u8]) -> Result<Option<u8>> {
        self.sender.send(frame).context("cannot send a probe")?;
        std::thread::sleep(PROBE_INTERVAL);
        let mut gateway = None;
        while let Some(arrived) = self.sink.try_receive()? {
            if let [2, 0, 0, 0, 0, host, ..] = arrived[..]
                && arrived[12..14] == frame[12..14]
            {
                gateway = Some(host);
            }
        }
        Ok(gateway)
    }

    fn frame(&self, family: Family) -> Vec<u8> {
        let datagram = Datagram {
            source_mac: self.macs[0],
            destination_mac: self.macs[1],
            source: SocketAddr::new(family.address(1, 2), 9),
            destination: SocketAddr::new(family.address(99, 9), 9),
            ttl: 64,
        };
        datagram.frame(&[0; 18])
    }
}
