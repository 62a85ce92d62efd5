//! The configured interfaces, and the cards under them.

use anyhow::{Context, Result};
use control::kernel::{self, Interface};
use dataplane::drivers::STANDARD_MTU;
use dataplane::xsk::Mode;
use dataplane::{Abilities, Engine, PEER_OFFLOADS, Prober, TrialLoad, ZeroCopy};
use forward::layout::{QUEUES_PER_PORT, RedirectLimits};
use linux::ethtool::{Device, Feature};
use linux::netlink::Link;

use super::{Check, Finding, quoted};
use crate::output::units::count;
use config::{Settings, nearest};

pub fn examine(settings: &Settings) -> Result<Vec<Finding>> {
    let present = kernel::read_interfaces().context("cannot list the interfaces")?;
    let mut prober = Prober::open().context("cannot ask about the cards")?;
    let links = linux::stack::Links::from_iter(present.iter().map(|it| &it.link));
    let trial = TrialLoad::default();
    let (mut findings, mut seen, mut native) = (Vec::new(), Vec::new(), Vec::new());
    let mut add = |name: &str, found: Finding| {
        findings.push(Finding {
            interface: Some(name.to_owned()),
            ..found
        })
    };
    for linux::names::Listed { name, .. } in &settings.speaker.listed(&present) {
        let Some(interface) = present.iter().find(|it| it.link.name == *name) else {
            add(name, missing(name, &present, settings));
            continue;
        };
        add(name, state(interface));
        for link in links.stack(&interface.link).cards() {
            if !link.ethernet || seen.contains(&link.index) {
                continue;
            }
            seen.push(link.index);
            if let Some(why) = dataplane::why_unsupported(link) {
                add(&link.name, Check("xdp").ok(format!("left to Linux: {why}")));
                continue;
            }
            let port = Port {
                link,
                peer: link.parent.and_then(|it| links.get(it)),
                abilities: prober.abilities(link, &trial),
                trial: &trial,
                settings,
            };
            port.examine().for_each(|found| add(&link.name, found));
            if port.abilities.native && port.abilities.obstacles().is_empty() && !port.is_unready()
            {
                native.push((link.name.clone(), port.abilities));
            }
        }
    }
    findings.push(engine(settings, &native));
    Ok(findings)
}

fn engine(settings: &Settings, native: &[(String, Abilities)]) -> Finding {
    const CHECK: Check = Check("engine");
    match dataplane::predict_mode(&settings.dataplane, native) {
        Ok(Mode::ZeroCopy) => CHECK.ok("afxdp, in zero-copy"),
        Ok(Mode::Copy) => CHECK.ok("afxdp, in copy mode"),
        Err(None) => CHECK.ok("xdp"),
        Err(Some(why)) => CHECK.ok(format!("xdp: {why}")),
    }
}

const LINK: Check = Check("link");

fn missing(name: &String, present: &[Interface], settings: &Settings) -> Finding {
    if !settings.required_interfaces.contains(name) {
        return LINK.ok("absent, and optional");
    }
    let unused = (present.iter().map(|it| &it.link.name))
        .filter(|it| !settings.kernel.fast_path.interfaces.contains(it));
    let correction = match nearest(name, unused.map(String::as_str)) {
        Some(near) => format!("correct the name (did you mean {near}?)"),
        None => "correct the name (`ip -brief link` lists them)".to_owned(),
    };
    LINK.problem(
        "there is no such interface",
        format!("{correction}, or set `optional = true` if it appears later"),
    )
}

fn state(Interface { link, addresses }: &Interface) -> Finding {
    let name = quoted(&link.name);
    let is_link_local = |it: &&kernel::Address| matches!(it.local, std::net::IpAddr::V6(own) if own.is_unicast_link_local());
    let routable = addresses.iter().filter(|it| !is_link_local(it));
    let listed: Vec<_> = routable
        .map(|it| format!("{}/{}", it.local, it.network.prefix_len()))
        .collect();
    match control::process::link_state(Some(link)) {
        "down" => LINK.warning("it is down", format!("ip link set dev {name} up")),
        "no-carrier" => LINK.warning(
            "it has no carrier",
            format!("see to the cable and the other end; `ethtool {name}` shows the link"),
        ),
        _ if listed.is_empty() => LINK.warning(
            "it has no address, so only RIPng can run on it",
            format!("ip address add ADDRESS/LENGTH dev {name}"),
        ),
        _ => LINK.ok(format!("up, {}", listed.join(" "))),
    }
}

fn is_on(link: &Link, feature: Feature) -> bool {
    Device::open(&link.name)
        .and_then(|card| card.feature(feature))
        .unwrap_or(false)
}

struct Port<'a> {
    link: &'a Link,
    /// A veth's other end, if it is in this namespace.
    peer: Option<&'a Link>,
    abilities: Abilities,
    trial: &'a TrialLoad,
    settings: &'a Settings,
}

impl Port<'_> {
    fn examine(&self) -> impl Iterator<Item = Finding> {
        let findings = [
            self.other_program(),
            Some(self.xdp()),
            self.tags(),
            self.redirects(),
            self.cpus(),
            self.offloads(),
            self.mtu(),
            self.queues(),
        ];
        findings.into_iter().flatten()
    }

    fn name(&self) -> String {
        quoted(&self.link.name)
    }

    fn other_program(&self) -> Option<Finding> {
        let id = self.link.xdp_program?;
        let mode = if self.link.xdp_generic {
            "xdpgeneric"
        } else {
            "xdp"
        };
        (!dataplane::is_attached(&self.settings.dataplane.pin_dir, self.link)).then(|| {
            Check("program").problem(
                format!("another XDP program is attached (`bpftool prog show id {id}` names it)"),
                format!(
                    "stop whatever attached it, or: ip link set dev {} {mode} off",
                    self.name()
                ),
            )
        })
    }

    fn without_native(&self) -> &'static str {
        match self.settings.dataplane.engine {
            Engine::Auto => "the port is left to Linux",
            _ => "generic mode is much slower",
        }
    }

    fn xdp(&self) -> Finding {
        const CHECK: Check = Check("xdp");
        let driver = self.abilities.driver_name();
        let explain = |obstacle| self.abilities.explain(obstacle, &self.name());
        let (causes, commands): (Vec<_>, Vec<_>) =
            self.abilities.obstacles().into_iter().map(explain).unzip();
        if !causes.is_empty() {
            let causes = causes.join(", and ");
            return CHECK.warning(
                format!("{causes}; {}", self.without_native()),
                commands.join("; "),
            );
        }
        // ripwire switches these off before it asks.
        let needs_off = self.abilities.known().map_or(&[][..], |it| it.needs_off);
        let is_native = self.abilities.native || needs_off.iter().any(|&it| is_on(self.link, it));
        match (is_native, self.abilities.zero_copy(), self.settings.dataplane.engine) {
            (false, ..) if self.abilities.is_veth() => CHECK.warning(
                format!("a veth with fewer queues than its peer has no native XDP; {}", self.without_native()),
                format!("give both ends the same number with `ethtool -L {}`", self.name()),
            ),
            (false, ..) => CHECK.warning(
                format!("{driver} has no native XDP; {}", self.without_native()),
                "use a card whose driver has it, such as i40e, ice, igc, ixgbe or mlx5",
            ),
            (_, ZeroCopy::Safe, _) => CHECK.ok(format!("{driver} has native XDP and zero-copy")),
            (_, ZeroCopy::Absent, Engine::Afxdp) => CHECK.warning(
                format!("{driver} has no zero-copy, and AF_XDP in copy mode is slower than the xdp engine"),
                r#"set `engine = "auto"` under [dataplane]"#,
            ),
            (_, ZeroCopy::Unsafe(why) | ZeroCopy::Doubtful(why), Engine::Afxdp) => {
                CHECK.warning(why, r#"set `engine = "auto"` under [dataplane]"#)
            }
            (_, ZeroCopy::Unsafe(why) | ZeroCopy::Doubtful(why), _) => {
                CHECK.ok(format!("{driver} has native XDP; {why}"))
            }
            _ => CHECK.ok(format!("{driver} has native XDP; without zero-copy, the xdp engine forwards")),
        }
    }

    fn tags(&self) -> Option<Finding> {
        const CHECK: Check = Check("tags");
        if self.abilities.peer_hides_tags() && !self.trial.sees_hidden_tags() {
            return Some(CHECK.warning(
                "on this kernel a frame that the veth's peer has tagged passes for untagged",
                self.on_peer(PEER_OFFLOADS),
            ));
        }
        let driver = self.abilities.known().filter(|it| it.hides_tags)?.name;
        Some(if self.settings.dataplane.trust_untagged_links {
            CHECK.ok(format!(
                "{driver} hides VLAN tags from XDP, and the link is trusted to carry none"
            ))
        } else {
            CHECK.warning(
                format!("{driver} hides VLAN tags from XDP, so the port is left to Linux"),
                "if the link carries no VLAN, set `trust_untagged_links = true` under [dataplane]",
            )
        })
    }

    fn limits(&self) -> RedirectLimits {
        self.abilities.redirect_limits(dataplane::cpu_numbers())
    }

    fn cpus(&self) -> Option<Finding> {
        (self.limits().cpus != RedirectLimits::NONE.cpus).then(|| {
            let (cause, remedy) = self.abilities.explain_cpu_limit(&self.name());
            Check("redirects").warning(cause, remedy)
        })
    }

    fn on_peer(&self, offloads: &str) -> String {
        match self.peer {
            Some(peer) => format!("ethtool -K {} {offloads}", quoted(&peer.name)),
            None => format!("in the peer's namespace, while it is up: ethtool -K PEER {offloads}"),
        }
    }

    /// Whether `auto` leaves this veth alone.
    fn is_unready(&self) -> bool {
        let dataplane = &self.settings.dataplane;
        let cause = self.abilities.is_slowed_by_xdp(dataplane.trust_veth_peers);
        dataplane.engine == Engine::Auto && cause.is_some()
    }

    /// Other drivers say yes only once a program is attached, so only a veth can be judged now.
    fn redirects(&self) -> Option<Finding> {
        const CHECK: Check = Check("peer");
        let switch_on = self.on_peer(PEER_OFFLOADS);
        let trusted = self.settings.dataplane.trust_veth_peers;
        self.abilities.is_veth().then(|| match self.abilities.takes_redirects {
            Some(true) => CHECK.ok("the veth's peer takes redirected frames"),
            None if trusted => CHECK.ok("the veth's peer is trusted to take redirected frames"),
            Some(false) => CHECK.warning("the veth's peer takes no redirected frames, so the XDP program leaves its packets to Linux", switch_on),
            None => CHECK.warning(
                "this kernel cannot tell whether the veth's peer takes redirected frames, so the XDP program leaves its packets to Linux",
                format!("{switch_on}; then set `trust_veth_peers = true` under [dataplane]"),
            ),
        })
    }

    fn offloads(&self) -> Option<Finding> {
        const CHECK: Check = Check("offloads");
        let needs_off = self.abilities.known().map_or(&[][..], |it| it.needs_off);
        if is_on(self.link, Feature::Lro) && !needs_off.contains(&Feature::Lro) {
            let remedy = format!("ethtool -K {} lro off", self.name());
            return Some(CHECK.warning(
                "LRO merges packets, and most drivers refuse XDP while it is on",
                remedy,
            ));
        }
        let (offloads_checksums, peer) = (|it: &Link| is_on(it, Feature::TxChecksum), self.peer);
        let read = self.abilities.peer.map(|peer| peer.offloads_checksums);
        (read.or(peer.map(offloads_checksums))? && self.abilities.is_veth()).then(|| {
            CHECK.warning(
                "the veth's peer leaves TCP and UDP checksums unfinished, so Linux forwards those packets",
                self.on_peer(PEER_OFFLOADS),
            )
        })
    }

    /// Most drivers say only with a program attached what they can send.
    fn mtu(&self) -> Option<Finding> {
        let mtu = self.link.mtu;
        let has_said = self.abilities.is_old_kernel || self.abilities.takes_redirects == Some(true);
        (has_said && self.limits().multi_buffer == 0).then(|| {
            Check("mtu").warning(
                format!("with an MTU of {mtu}, frames can fill several buffers, and with this driver and kernel the XDP program leaves those to Linux"),
                format!("unless the network needs jumbo frames: ip link set dev {} mtu {STANDARD_MTU}", self.name()),
            )
        })
    }

    fn queues(&self) -> Option<Finding> {
        const CHECK: Check = Check("queues");
        if self.abilities.most_queues == 0 {
            return None;
        }
        let cpus = match self.settings.dataplane.cpus.len() {
            0 => std::thread::available_parallelism().map_or(1, usize::from),
            listed => listed,
        };
        let (present, most) = (
            self.abilities.rx_queues,
            self.abilities.most_native_queues().min(QUEUES_PER_PORT),
        );
        let best = most.min(cpus as u32);
        let queues = count(present as usize, "receive queue");
        let remedy = self.abilities.queues_command(&self.name(), best);
        // A veth has room for a queue on every CPU, and its work is done by whoever sends.
        Some(if present < best && !self.abilities.is_veth() {
            CHECK.warning(format!("{queues} cannot keep {best} CPUs busy"), remedy)
        } else if present > QUEUES_PER_PORT && self.settings.dataplane.engine != Engine::Xdp {
            CHECK.warning(
                format!(
                    "of {queues}, workers serve {QUEUES_PER_PORT} and the XDP program the rest"
                ),
                remedy,
            )
        } else {
            CHECK.ok(queues)
        })
    }
}
