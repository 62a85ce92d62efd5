//! Two routers that differ only in that one runs ripwire.
//!
//! Each has the ports `p0` to `p3`, as host 1 of networks 1 to 4. Their far ends lie in a node
//! that owns every address that a frame names, and stays silent, so that all that leaves a router
//! follows from what the test sends it.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use lab::{Family, Lab, Node, PATIENCE, Port, Result, Ripwire, Tap, Veth, wait_until};

use super::addresses::{KNOWN_HOSTS, host_mac};
pub use super::addresses::{PORTS, behind, host, mac_text, port_mac};
use super::frames::{Frame, OWNED};
use crate::support::{new_lab, start};
use crate::zero_copy::cards::{Model, Wire, plug};

/// Nothing may depend on the time or on chance: no rate limits, no probes, no random labels.
const SYSCTLS: [(&str, &str); 5] = [
    ("ipv4/icmp_ratemask", "0"),
    ("ipv6/icmp/ratelimit", "0"),
    ("ipv6/icmp/ratemask", "255"),
    ("ipv6/auto_flowlabels", "0"),
    ("ipv6/conf/default/addr_gen_mode", "1"),
];
const NEIGHBOR_SYSCTLS: [(&str, &str); 4] = [
    ("mcast_solicit", "0"),
    ("delay_first_probe_time", "3600"),
    ("base_reachable_time_ms", "3600000"),
    ("gc_stale_time", "3600"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wiring {
    Plain,
    Jumbo,
    /// `p2` and `p3` are VLANs on `p1`.
    Vlans,
    Stacks(&'static Layout),
}

/// Interfaces that stand on other devices. The router's devices all have names that begin with `p`, but for those
/// whose state does not matter.
#[derive(PartialEq, Eq)]
pub struct Layout {
    /// Veths, with the same name at both ends.
    pub wires: &'static [&'static str],
    /// Batches for `ip`, which make the rest.
    pub router: &'static str,
    pub world: &'static str,
    /// The world's devices that frames are sent on and collected from, by a frame's `port`.
    pub ends: &'static [&'static str],
}

pub struct Twin {
    pub router: Node,
    world: Node,
    far_ends: Vec<Port>,
    taps: Vec<Tap>,
}

impl Twin {
    fn new(lab: &Lab, name: &str, wiring: Wiring, cards: Option<Model>) -> Result<Self> {
        let (router, world) = (lab.router(name)?, lab.host(&format!("{name}-world"))?);
        let veth = Veth {
            mtu: if wiring == Wiring::Jumbo { 9000 } else { 1500 },
            ..Veth::default()
        };
        OWNED.iter().try_for_each(|prefix| world.own(prefix))?;
        world.sysctl("ipv4/conf/all/arp_ignore", "8")?;
        let mut ends = Vec::from_iter((0..PORTS).map(|port| format!("p{port}")));
        let mut wires = Vec::new();
        if let Wiring::Stacks(layout) = wiring {
            ends = layout.ends.iter().map(|&it| it.to_owned()).collect();
            for name in layout.wires {
                wires.push(veth.link((&router, name), (&world, name))?.1);
                if name.len() > 2 {
                    router.sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), "1")?;
                }
            }
            router.sysctl("ipv6/conf/default/addr_gen_mode", "1")?;
            for (node, batch) in [(&router, layout.router), (&world, layout.world)] {
                let script = format!("ip -batch - <<END\n{batch}\nEND");
                lab::stdout_of(node.command("sh").args(["-ec", &script]))?;
            }
        }
        for port in 0..PORTS {
            let name = format!("p{port}");
            if matches!(wiring, Wiring::Stacks(_)) {
                // The layout has made it.
            } else if wiring == Wiring::Vlans && port >= 2 {
                for node in [&router, &world] {
                    node.exec(&format!(
                        "ip link add link p1 name {name} up type vlan id {port}0"
                    ))?;
                }
            } else if let Some(model) = cards {
                let (near, far) = ((&router, &*name), (&world, &*name));
                plug(&[Wire { model, near, far }], veth.mtu)?;
                world.exec(&format!("ip link set {name} promisc on"))?;
            } else {
                veth.link((&router, &name), (&world, &name))?;
            }
            for (key, value) in NEIGHBOR_SYSCTLS {
                router.sysctl(&format!("ipv4/neigh/{name}/{key}"), value)?;
                router.sysctl(&format!("ipv6/neigh/{name}/{key}"), value)?;
            }
            router.sysctl(&format!("ipv6/conf/{name}/addr_gen_mode"), "1")?;
            router.exec(&format!("ip address flush dev {name}"))?;
        }
        SYSCTLS
            .iter()
            .try_for_each(|(key, value)| router.sysctl(key, value))?;
        let far_ends: Vec<_> = (ends.iter().map(|name| world.port(name))).collect::<Result<_>>()?;
        let taps = far_ends.iter().map(Tap::open).collect::<Result<_>>()?;
        Ok(Self {
            router,
            world,
            far_ends: wires.into_iter().chain(far_ends).collect(),
            taps,
        })
    }

    /// Runs a shell script in the router, or in the world if it begins with `world:`.
    fn run(&self, script: &str) -> Result<String> {
        let (node, script) = script
            .strip_prefix("world:")
            .map_or((&self.router, script), |s| (&self.world, s));
        lab::stdout_of(node.command("sh").args(["-ec", script]))
    }

    /// Whether the kernel has finished what it does in the background when a link changes.
    fn is_at_rest(&self) -> Result<bool> {
        const RUNNING: i32 = 0x40;
        let links = self.router.netlink()?.links()?;
        let mut ports = links.iter().filter(|link| link.name.starts_with('p'));
        let is_dormant = |name: &str| {
            let shown = self.run(&format!("ip link show dev {name}"));
            shown.is_ok_and(|shown| shown.contains("state DORMANT"))
        };
        // A bond looks at its slaves now and then.
        let mut slaves = links.iter().filter_map(|link| Some((link, link.slave()?)));
        Ok(
            ports.all(|port| port.has(RUNNING) == port.is_running() || is_dormant(&port.name))
                && slaves.all(|(link, slave)| slave.is_up == link.is_running())
                && self
                    .run("ip -6 -o address show up tentative")?
                    .lines()
                    .all(|line| {
                        links.iter().any(|link| {
                            !link.has(RUNNING) && line.contains(&format!(" {} ", link.name))
                        })
                    }),
        )
    }

    fn collect(&self, into: &mut Vec<Frame>) -> Result<()> {
        for (port, tap) in self.taps.iter().enumerate() {
            loop {
                match tap.try_receive() {
                    Ok(Some(bytes)) => into.extend(Frame { port, bytes }.comparable()),
                    Ok(None) => break,
                    // A packet socket reports once that its link has been down.
                    Err(error) if error.kind() == std::io::ErrorKind::NetworkDown => {}
                    Err(error) => return Err(error.into()),
                }
            }
        }
        into.sort();
        Ok(())
    }

    /// A frame for a link that is down, or too small for it, is lost as on a wire.
    fn send(&self, frames: &[Frame]) {
        frames
            .iter()
            .for_each(|frame| _ = self.taps[frame.port].send(&frame.bytes));
    }
}

/// What became of some frames.
pub struct Outcome {
    /// How many frames left each router.
    pub left: usize,
    /// How many packets the plain router forwarded.
    pub forwarded: u64,
    /// How many of those Linux forwarded in ripwire's router too.
    pub slow: u64,
}

pub struct Twins {
    pub ripwire: Ripwire,
    pub subject: Twin,
    pub reference: Twin,
    /// What the subject has in place of veths.
    pub cards: Option<Model>,
}

impl Twins {
    pub fn new(engine: &str, wiring: Wiring) -> Result<Self> {
        Self::on(None, engine, wiring)
    }

    pub fn on(cards: Option<Model>, engine: &str, wiring: Wiring) -> Result<Self> {
        let lab = new_lab()?;
        let (subject, reference) = (
            Twin::new(&lab, "ripwire", wiring, cards)?,
            Twin::new(&lab, "linux", wiring, None)?,
        );
        let ripwire = start(&subject.router, &Self::config(engine, ""))?;
        let twins = Self {
            ripwire,
            subject,
            reference,
            cards,
        };
        twins.repair()?;
        twins.settle()?;
        Ok(twins)
    }

    /// `more` goes into the `[dataplane]` table.
    pub fn config(engine: &str, more: &str) -> String {
        let ports =
            (0..PORTS).map(|port| format!("[[interface]]\nname = \"p{port}\"\npassive = true\n"));
        format!(
            "[dataplane]\nengine = {engine:?}\ntrust_veth_peers = true\n{more}\n{}",
            String::from_iter(ports)
        )
    }

    /// Gives every port its carrier, addresses, neighbours and the route to what is behind it.
    pub fn repair(&self) -> Result<()> {
        let mut batch = String::new();
        for far_end in self.subject.far_ends.iter().chain(&self.reference.far_ends) {
            far_end.set_up(true)?;
        }
        for port in 0..PORTS {
            let dev = format!("dev p{port}");
            writeln!(
                batch,
                "link set {dev} up address {}",
                mac_text(port_mac(port))
            )?;
            writeln!(batch, "address replace fe80::1/64 {dev} nodad")?;
            for family in Family::BOTH {
                writeln!(
                    batch,
                    "address replace {} {dev}",
                    family.on_link(port as u8 + 1, 1)
                )?;
                for known in KNOWN_HOSTS {
                    let (address, mac) =
                        (host(family, port, known), mac_text(host_mac(port, known)));
                    writeln!(
                        batch,
                        "neighbor replace {address} lladdr {mac} {dev} nud permanent"
                    )?;
                }
                let gateway = host(family, port, 2);
                writeln!(
                    batch,
                    "route replace {} via {gateway} {dev} onlink",
                    behind(family, port)
                )?;
            }
        }
        self.run(&format!("ip -batch - <<END\n{batch}END"))
    }

    /// Runs a script that must succeed on both.
    pub fn run(&self, script: &str) -> Result<()> {
        self.reference.run(script)?;
        self.subject.run(script).map(drop)
    }

    /// Runs a script that both may refuse.
    pub fn attempt(&self, script: &str) -> Result<()> {
        match (self.reference.run(script), self.subject.run(script)) {
            (Ok(_), Err(error)) | (Err(error), Ok(_)) => {
                Err(error.context("only one twin refused"))
            }
            _ => Ok(()),
        }
    }

    /// Waits until the fast path has taken in every change so far.
    pub fn settle(&self) -> Result<()> {
        wait_until("the kernels are at rest", || {
            for twin in [&self.subject, &self.reference] {
                ensure!(twin.is_at_rest()?, "{}", twin.run("ip address")?);
            }
            Ok(true)
        })?;
        // The kernel announces this sysctl, upon which ripwire reads those that it must poll.
        for value in ["1", "0"] {
            self.subject
                .router
                .sysctl("ipv4/conf/lo/proxy_arp", value)?;
        }
        wait_until("ripwire has settled", || {
            Ok(self.ripwire.json("show status")?["kernel"]["settled"] == true)
        })
    }

    /// The reasons for which `show status` says that traffic is left to Linux.
    pub fn handoffs(&self) -> Result<BTreeSet<String>> {
        let status = self.ripwire.json("show status")?;
        let handoffs = status["kernel"]["handoffs"]
            .as_array()
            .into_iter()
            .flatten();
        Ok(handoffs
            .filter_map(|handoff| handoff["reason"].as_str())
            .map(str::to_owned)
            .collect())
    }

    /// How many differences from the kernel ripwire has found by comparing, and mended.
    pub fn corrections(&self) -> Result<u64> {
        let status = self.ripwire.json("show status")?;
        Ok(status["kernel"]["corrections"].as_u64().unwrap_or(0))
    }

    /// Sends the frames to both routers, and fails unless the same frames leave them.
    pub fn exchange(&self, frames: &[Frame]) -> Result<Outcome> {
        let twins = [&self.subject, &self.reference];
        let counts = || {
            Ok::<_, anyhow::Error>([
                self.subject.router.forwarded_by_linux()?,
                self.reference.router.forwarded_by_linux()?,
            ])
        };
        let before = counts()?;
        let (mut frames, mut at_once, mut left) = (frames.to_vec(), usize::MAX, 0);
        if self.cards.is_some() {
            // A card pads a short frame, which can make a cut packet whole again.
            for Frame { bytes, .. } in &mut frames {
                bytes.resize(bytes.len().max(60), 0);
            }
            // An emulated worker that handed a whole batch to Linux would take long enough to count as stuck.
            at_once = 4;
        }
        for burst in frames.chunks(at_once) {
            twins.iter().for_each(|twin| twin.send(burst));
            left += self.departures()?.len();
        }
        let after = counts()?;
        Ok(Outcome {
            left,
            slow: after[0] - before[0],
            forwarded: after[1] - before[1],
        })
    }

    /// The frames that have left, once they are the same from both routers.
    pub fn departures(&self) -> Result<Vec<Frame>> {
        let (mut ours, mut linux) = (Vec::new(), Vec::new());
        let deadline = Instant::now() + PATIENCE / 3;
        // A surplus frame that comes later still is caught by the next exchange.
        while {
            std::thread::sleep(Duration::from_millis(2));
            // Cards in zero-copy may keep `ksoftirqd` busy with no frame on its way.
            let may_be_early =
                self.cards.is_none() && lab::softirqs_are_deferred() && Instant::now() < deadline;
            self.subject.collect(&mut ours)?;
            self.reference.collect(&mut linux)?;
            // Two routers that have not begun are alike too.
            ours != linux || (linux.is_empty() && may_be_early)
        } {
            if ours != linux && Instant::now() > deadline {
                let only = |these: &[Frame], those: &[Frame]| -> String {
                    these
                        .iter()
                        .filter(|frame| !those.contains(frame))
                        .take(5)
                        .map(|f| format!("\n  {f}"))
                        .collect()
                };
                bail!(
                    "{} frames left ripwire and {} left Linux\nonly ripwire:{}\nonly Linux:{}\n{}",
                    ours.len(),
                    linux.len(),
                    only(&ours, &linux),
                    only(&linux, &ours),
                    self.whereabouts()?
                );
            }
        }
        Ok(linux)
    }

    /// The counters that say where a missing frame went.
    fn whereabouts(&self) -> Result<String> {
        let (ours, linux) = (
            self.subject.router.counters()?,
            self.reference.router.counters()?,
        );
        let differing = ours
            .iter()
            .filter(|&(name, count)| linux.get(name) != Some(count));
        let differing =
            differing.map(|(name, count)| format!("{name} {count} and {:?}", linux.get(name)));
        Ok(format!(
            "{}\n{}\n{}",
            Vec::from_iter(BTreeSet::from_iter(differing)).join(", "),
            self.ripwire.text("show counters")?,
            self.subject.run("ip -s link")?
        ))
    }

    /// The same for frames that must all be forwarded, and none of them by Linux.
    pub fn expect_fast(&self, frames: &[Frame]) -> Result<()> {
        let Outcome { left, slow, .. } = self.exchange(frames)?;
        ensure!(
            left >= frames.len(),
            "only {left} of {} ordinary frames left either router",
            frames.len()
        );
        ensure!(
            slow == 0,
            "Linux forwarded {slow} of {} ordinary frames:\n{}",
            frames.len(),
            self.ripwire.text("show counters")?
        );
        Ok(())
    }

    /// Sends frames to ripwire's router alone, and returns as many that leave it.
    pub fn through_ripwire(&self, frames: &[Frame]) -> Result<Vec<Frame>> {
        let mut left = Vec::new();
        // More at once could overflow a veth's ring.
        for batch in frames.chunks(128) {
            let expected = left.len() + batch.len();
            self.subject.send(batch);
            wait_until("the frames have left", || {
                self.subject
                    .collect(&mut left)
                    .map(|()| left.len() >= expected)
            })?;
        }
        Ok(left)
    }
}
