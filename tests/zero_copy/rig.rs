//! A router between two hosts, on cards.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr, UdpSocket};

use anyhow::{Context, ensure};
use lab::{Family, Node, PATIENCE, Port, Result, Ripwire, wait_until};

use super::cards::{Model, Wire, plug};
use super::sockets::{self, Xsk};
use crate::support::{Line, new_lab, start};

/// Packets on their way at once, which every ring and socket has room for.
const WINDOW: usize = 16;

/// A [`Line`] whose router has these cards as `west` and `east`.
pub fn line([west, east]: [Model; 2], mtu: u32) -> Result<Line> {
    let lab = new_lab()?;
    let (alice, router, bob) = (lab.host("alice")?, lab.router("router")?, lab.host("bob")?);
    let wires = [(west, "west", &alice), (east, "east", &bob)].map(|(model, name, host)| Wire {
        model,
        near: (&router, name),
        far: (host, "eth0"),
    });
    for (network, [near, far]) in (1..).zip(plug(&wires, mtu)?) {
        for family in Family::BOTH {
            near.add_address(family.on_link(network, 1))?;
            far.add_address(family.on_link(network, 2))?;
            (far.node()).add_route(family.everything(), family.address(network, 1))?;
        }
    }
    Ok(Line {
        west: router.port("west")?,
        east: router.port("east")?,
        lab,
        alice,
        router,
        bob,
    })
}

/// The two ports, and nothing else but these lines of `[dataplane]`.
pub fn config(dataplane: &str) -> String {
    let ports = "[[interface]]\nname = \"west\"\n[[interface]]\nname = \"east\"\n";
    match dataplane {
        "" => ports.to_owned(),
        lines => format!("{ports}[dataplane]\n{lines}\n"),
    }
}

pub struct Rig {
    pub ripwire: Ripwire,
    pub net: Line,
}

impl Rig {
    /// Returns once workers forward in zero-copy.
    pub fn new(model: Model, dataplane: &str) -> Result<Self> {
        let rig = Self::on(line([model; 2], 1500)?, &config(dataplane))?;
        rig.wait_for_zero_copy()?;
        Ok(rig)
    }

    pub fn on(net: Line, config: &str) -> Result<Self> {
        let ripwire = start(&net.router, config)?;
        Ok(Self { ripwire, net })
    }

    pub fn ports(&self) -> [Port; 2] {
        [self.net.west.clone(), self.net.east.clone()]
    }

    pub fn reload(&self, dataplane: &str) -> Result<()> {
        self.ripwire.configure(&config(dataplane))?;
        self.ripwire.text("reload").map(drop)
    }

    /// On all four cards.
    pub fn set_mtu(&self, mtu: u32) -> Result<()> {
        let far = [self.net.alice.port("eth0")?, self.net.bob.port("eth0")?];
        (self.ports().iter().chain(&far)).try_for_each(|port| port.set_mtu(mtu))
    }

    /// The CPU of each worker.
    pub fn workers(&self) -> Result<Vec<u64>> {
        let workers = &self.ripwire.json("show status")?["dataplane"]["workers"];
        let each = workers.as_array().into_iter().flatten();
        Ok(each.filter_map(|it| it["cpu"].as_u64()).collect())
    }

    pub fn wait_for_zero_copy(&self) -> Result<BTreeSet<Xsk>> {
        sockets::wait_for_zero_copy(&self.ports()).with_context(|| self.report())?;
        self.wait_for_fast_path()?;
        let dataplane = &self.ripwire.json("show status")?["dataplane"];
        ensure!(
            dataplane["engine"] == "afxdp" && dataplane["zero_copy"] == true,
            "the status disagrees with the kernel: {dataplane}"
        );
        sockets::in_zero_copy(&self.ports())
    }

    /// In both directions.
    pub fn wait_for_fast_path(&self) -> Result<()> {
        let Line {
            alice, router, bob, ..
        } = &self.net;
        (self.net.wait_for_fast_path())
            .and_then(|()| crate::support::wait_for_fast_path(bob, router, alice, Line::alice))
            .with_context(|| self.report())
    }

    /// Fails unless `engine` forwards as many packets as `traffic` says that it sent, and Linux none.
    pub fn forwards_in(&self, engine: &str, traffic: impl FnOnce() -> Result<u64>) -> Result<()> {
        // A checksum that happens to look unfinished sends its packet to Linux.
        let counts = || -> Result<[u64; 2]> {
            let look_alikes = self.ripwire.counted("checksum_offload")?.total();
            Ok([self.ripwire.counted("forwarded")?.by(engine), look_alikes])
        };
        let (before, by_linux) = (counts()?, self.net.router.forwarded_by_linux()?);
        let sent = traffic().with_context(|| self.report())?;
        let by_linux = self.net.router.forwarded_by_linux()? - by_linux;
        wait_until(&format!("{engine} has counted {sent} packets"), || {
            let after = counts()?;
            let [fast, look_alikes] = [0, 1].map(|it| after[it] - before[it]);
            ensure!(
                fast + look_alikes >= sent && by_linux <= look_alikes,
                "it forwarded {fast}, and Linux {by_linux}"
            );
            Ok(true)
        })
        .with_context(|| self.report())
    }

    /// Sends a packet of each length and family each way through the router, and says how many.
    pub fn cross(&self, lengths: &[usize]) -> Result<u64> {
        let Line { alice, bob, .. } = &self.net;
        Ok(deliver(alice, bob, Line::bob, lengths)? + deliver(bob, alice, Line::alice, lengths)?)
    }

    /// Stops the router, which must have lost no frame of its UMEM, and must free the queues.
    pub fn finish(mut self) -> Result<()> {
        crate::support::wait_for_all_frames(&self.ripwire)?;
        assert_eq!(sockets::refusals(&self.net.router)?.invalid_descriptors, 0);
        assert!(self.ripwire.stop()?.success());
        assert_eq!(sockets::bound(&self.net.router)?, BTreeSet::new());
        Ok(())
    }

    /// For the message of a failure.
    pub fn report(&self) -> String {
        let shown = ["show status", "show counters"].map(|command| self.ripwire.text(command));
        let refusals = sockets::refusals(&self.net.router);
        let shown = shown.map(|text| text.unwrap_or_else(|error| error.to_string()));
        format!("{}{refusals:?}", shown.concat())
    }
}

/// Sends an IP packet of each length that the family allows, and fails unless each arrives whole
/// and in its turn. Returns how many they were.
pub fn deliver(
    from: &Node,
    to: &Node,
    address: impl Fn(Family) -> IpAddr,
    lengths: &[usize],
) -> Result<u64> {
    let open = |node: &Node| node.run(|| Ok(UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?));
    let (sender, receiver) = (open(from)?, open(to)?);
    rustix::net::sockopt::set_socket_recv_buffer_size_force(&receiver, 4 << 20)?;
    receiver.set_read_timeout(Some(PATIENCE / 3))?;
    let (mut noise, mut buffer, mut sent) = (vec![0; 1 << 15], vec![0; 1 << 14], 0);
    fastrand::Rng::with_seed(0).fill(&mut noise);
    let mut windows_out_of_order = 0;
    for (family, headers) in [(Family::V4, 28), (Family::V6, 48)] {
        let target = (address(family), receiver.local_addr()?.port());
        // Each starts elsewhere in the noise, so what is left of an earlier packet cannot pass for it.
        let payloads = lengths.iter().filter(|&&length| length >= headers);
        let payloads: Vec<_> = payloads.map(|&it| &noise[it..][..it - headers]).collect();
        for window in payloads.chunks(WINDOW) {
            for payload in window {
                sender.send_to(payload, target)?;
            }
            let (mut awaited, mut is_in_order) = (window.to_vec(), true);
            while let Some(first) = awaited.first() {
                let packet = format!("{} bytes to {}", headers + first.len(), target.0);
                let length = (receiver.recv(&mut buffer))
                    .with_context(|| format!("the packet of {packet} was lost"))?;
                let turn = awaited.iter().position(|it| **it == buffer[..length]);
                let turn = turn.with_context(|| {
                    format!("in place of the packet of {packet} came one that was not sent")
                })?;
                awaited.remove(turn);
                is_in_order &= turn == 0;
            }
            windows_out_of_order += u32::from(!is_in_order);
        }
        sent += payloads.len() as u64;
    }
    // On virtio-net one checksum in 65,536 looks unfinished. Linux forwards that packet, ahead of the worker's.
    ensure!(
        windows_out_of_order <= 2,
        "packets overtook others {windows_out_of_order} times"
    );
    Ok(sent)
}
