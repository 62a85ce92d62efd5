//! Twins whose interfaces are stacks of devices. `RIPWIRE_SEED` picks other changes to them.

use anyhow::{Context, ensure};
use lab::{Family, Result, wait_until};
use linux::netlink::Raw;

use super::addresses::host_mac;
use super::frames::{Frame, Generator};
use super::random;
use super::twins::{Layout, PORTS, Twins, Wiring, host, port_mac};
use crate::support::{in_both_engines, require};

/// The hosts of each network that send. A bridge floods what is for the others.
const STATIONS: std::ops::Range<u8> = 2..5;

/// A layout, and what may happen to it.
pub struct Scene {
    pub layout: Layout,
    /// For each interface, the far ends that lead to it.
    pub ends: [&'static [&'static str]; PORTS],
    /// An interface with no bridge.
    pub unbridged: usize,
    /// Each `{a,b}` stands for one of its words.
    pub changes: &'static [&'static str],
    /// Undoes any of them.
    pub repair: &'static str,
}

/// Where the stations of each interface are, and the frames that come from there.
pub struct Stage<'a> {
    pub twins: Twins,
    pub g: Generator,
    scene: &'a Scene,
    ends: [usize; PORTS],
}

impl Stage<'static> {
    pub fn new(engine: &str, scene: &'static Scene) -> Result<Self> {
        Ok(Self {
            twins: Twins::new(engine, Wiring::Stacks(&scene.layout))?,
            g: Generator::new(random::seed()?),
            scene,
            ends: [0, 1, 2, 3],
        })
    }
}

impl Stage<'_> {
    pub fn end(&self, name: &str) -> usize {
        let place = self.scene.layout.ends.iter().position(|it| *it == name);
        place.expect("a scene names only its layout's ends")
    }

    /// Has a frame for an interface arrive from where its stations are.
    pub fn place(&self, frame: Frame) -> Frame {
        Frame {
            port: self.ends[frame.port],
            ..frame
        }
    }

    /// The stations show where they are by nothing but routed frames, which the bridges must get to see.
    pub fn move_to(&mut self, ends: [&str; PORTS]) -> Result<()> {
        self.ends = ends.map(|name| self.end(name));
        let (mut frames, beyond) = (Vec::new(), self.scene.unbridged);
        for port in (0..PORTS).filter(|&port| port != beyond) {
            for station in STATIONS {
                let mut frame = self.between(Family::V4, port, beyond, 100);
                frame.bytes[6..12].copy_from_slice(&host_mac(port, station));
                frames.push(frame);
            }
        }
        self.twins.exchange(&frames)?;
        self.twins.settle()
    }

    pub fn between(&mut self, family: Family, from: usize, to: usize, length: usize) -> Frame {
        let (source, destination) = (self.g.sender(family, from), self.g.sender(family, to));
        let frame = Frame::udp(from, source, destination, length);
        let source_port = self.g.rng.u16(1024..);
        self.place(frame.with_source_port(source_port))
    }

    /// To a gateway and to a host, from each interface to each other.
    pub fn crossings(&mut self) -> Vec<Frame> {
        let mut frames = Vec::new();
        for family in Family::BOTH {
            for (from, to) in (0..PORTS * PORTS).map(|it| (it / PORTS, it % PORTS)) {
                if from != to {
                    frames.extend([28, 1500].map(|length| self.between(family, from, to, length)));
                    let source = self.g.sender(family, from);
                    frames.push(self.place(Frame::udp(from, source, host(family, to, 3), 99)));
                }
            }
        }
        frames
    }

    pub fn expect_all_fast(&mut self) -> Result<()> {
        let frames = self.crossings();
        self.twins.expect_fast(&frames)
    }

    /// Runs a script, and expects the status to give a cause with these words.
    pub fn expect_cause(&mut self, script: &str, words: &str) -> Result<()> {
        self.twins.run(script)?;
        self.twins.settle()?;
        wait_until(&format!("the status says {words:?}"), || {
            let handoffs =
                self.twins.ripwire.json("show status")?["kernel"]["handoffs"].to_string();
            ensure!(handoffs.contains(words), "it says {handoffs}");
            Ok(true)
        })?;
        let frames = self.crossings();
        let outcome = self.twins.exchange(&frames);
        outcome
            .map(drop)
            .with_context(|| format!("after `{script}`"))
    }

    /// Returns the share of the ordinary packets that went through Linux.
    pub fn improvise(&mut self, rounds: usize) -> Result<f64> {
        let (mut history, mut forwarded, mut slow) = (Vec::new(), 0, 0);
        for round in 0..rounds {
            let mut play = || {
                if round % 3 == 0 {
                    history.push("(repair)".to_owned());
                    self.twins.run(self.scene.repair)?;
                    self.twins.repair()?;
                    let beyond = Family::BOTH.map(|it| host(it, self.scene.unbridged, 2));
                    let routes = beyond.map(|it| format!("ip route replace default via {it}"));
                    self.twins.run(&routes.join(";"))?;
                }
                for _ in 0..3 {
                    let change = self.g.pick(self.scene.changes);
                    history.push(choose(&mut self.g, change));
                    self.twins.attempt(&history[history.len() - 1])?;
                }
                self.twins.settle()?;
                let ends = self.scene.ends.map(|ends| self.g.pick(ends));
                history.push(format!("(stations at {ends:?})"));
                self.move_to(ends)?;
                let outcome = self.exchange(random::ordinary)?;
                (forwarded, slow) = (forwarded + outcome.0, slow + outcome.1);
                self.exchange(random::odd)
            };
            play().with_context(|| format!("round {round}, after:\n{}", history.join("\n")))?;
        }
        println!("of {forwarded} ordinary packets, {slow} went through Linux");
        ensure!(
            forwarded as usize > rounds * 20,
            "only {forwarded} were forwarded"
        );
        Ok(slow as f64 / forwarded as f64)
    }

    fn exchange(&mut self, make: fn(&mut Generator) -> Frame) -> Result<(u64, u64)> {
        let mut frames = Vec::new();
        for _ in 0..100 {
            let mut frame = make(&mut self.g);
            if frame.bytes[..6] == port_mac(frame.port) && self.g.rng.u8(..4) == 0 {
                frame.bytes[5] = self.g.pick(&[VIRTUAL, VIRTUAL, 3]);
            }
            // A bridge would learn from these in the midst of the frames for them.
            if frame.bytes[6..12] != port_mac(frame.port) || frame.port == self.scene.unbridged {
                frames.push(self.place(frame));
            }
        }
        let outcome = self.twins.exchange(&frames)?;
        Ok((outcome.forwarded, outcome.slow))
    }
}

fn choose(g: &mut Generator, pattern: &str) -> String {
    let Some((before, rest)) = pattern.split_once('{') else {
        return pattern.to_owned();
    };
    let (words, after) = rest.split_once('}').expect("the braces match");
    let word = g.pick(&Vec::from_iter(words.split(',')));
    format!("{before}{word}{}", choose(g, after))
}

/// The last byte of the address of a macvlan that the configuration does not name.
pub const VIRTUAL: u8 = 0xFE;

/// `p0` and `p3` are bridges, `p1` is a card and `p2` a macvlan. `v0`, `v1` and `v2` are more macvlans beside them.
pub static BRIDGES: Scene = Scene {
    layout: Layout {
        wires: &["p0a", "p0b", "p0c", "p1", "p2a", "p3a", "p3b"],
        router: "
            link add p0 type bridge mcast_snooping 0
            link add p3 type bridge mcast_snooping 0
            link set p0a master p0
            link set p0b master p0
            link set p0c master p0
            link set p3a master p3
            link set p3b master p3
            link add p2 link p2a type macvlan mode bridge
            link add v0 link p0 address 02:00:00:00:00:fe type macvlan mode private
            link add v1 link p1 address 02:00:00:00:01:fe up type macvlan mode private
            link add v2 link p2a address 02:00:00:00:02:04 type macvlan mode bridge",
        world: "",
        ends: &["p0a", "p1", "p2a", "p3a", "p0b", "p0c", "p3b"],
    },
    ends: [&["p0a", "p0b", "p0c"], &["p1"], &["p2a"], &["p3a", "p3b"]],
    unbridged: 1,
    changes: &[
        "bridge link set dev {p0a,p0b,p0c,p3a,p3b} state {0,1,2,3}",
        "bridge link set dev {p0a,p0b,p3a} {learning,flood,isolated,hairpin} {on,off}",
        "ip link set {p0b,p0c,p3b} {nomaster,master p0,master p3}",
        "{,world:}ip link set {p0a,p0b,p2a,p3a,p3b} {down,down,up}",
        "ip link set {p0,p0a,p0b,p2,p2a,p3,p3a} mtu {1300,1400,1500}",
        "ip link set {p0,p2,p3} address 02:00:00:00:09:01",
        "ip link set {v0,v1,v2,p2,p3} {up,up,down}",
        "ip link set {v1,p2} type macvlan mode {bridge,private,vepa}",
        "bridge fdb {replace,replace,del} 02:00:00:00:00:fe dev p0 self local",
        "bridge fdb replace 02:00:00:00:00:0{2,3} dev {p0a,p0b} master {static,static sticky,permanent}",
        "ip link set {p0,p3} type bridge fdb_flush",
        "ip neighbor replace 10.0.1.2 lladdr 02:00:00:00:00:0{3,9} dev p0 nud permanent",
        "sysctl -qw net.ipv4.conf.{v1,p0,p1}.{rp_filter=1,forwarding=0,send_redirects=0}",
    ],
    repair: "
        for port in p0a p0b p0c p3a p3b; do
            ip link set $port nomaster
            ip link set $port mtu 1500 up master ${port%?}
        done
        ip link set p2a mtu 1500 up
        for link in p0 p2 p3; do ip link set $link mtu 1500; done
        sysctl -qw net.ipv4.conf.all.forwarding=0 net.ipv4.conf.all.forwarding=1",
};

in_both_engines!(bridges_and_macvlans);

fn bridges_and_macvlans(engine: &str) -> Result<()> {
    require!("ip", "bridge", "sysctl", "nft", "tc");
    let mut stage = Stage::new(engine, &BRIDGES)?;
    for ends in [["p0a", "p1", "p2a", "p3a"], ["p0c", "p1", "p2a", "p3b"]] {
        stage.move_to(ends)?;
        stage
            .expect_all_fast()
            .with_context(|| format!("at {ends:?}"))?;
    }
    ensure!(stage.twins.handoffs()?.is_empty());
    macvlans_take_their_frames(&mut stage)?;
    each_device_keeps_its_guards(&mut stage)?;
    guarded_learning_stays_linuxs(&mut stage)?;
    let slow_share = stage.improvise(9)?;
    ensure!(slow_share < 0.7, "too many packets went through Linux");
    Ok(())
}

fn macvlans_take_their_frames(stage: &mut Stage<'_>) -> Result<()> {
    let by_macvlan = |stage: &mut Stage<'_>, port| {
        Family::BOTH.map(|family| {
            let mut frame = stage.between(family, port, 3, 100);
            frame.bytes[5] = VIRTUAL;
            frame
        })
    };
    let frames = by_macvlan(stage, 1);
    stage.twins.expect_fast(&frames)?;

    let remedy = "bridge fdb replace 02:00:00:00:00:fe dev p0 self local";
    stage.expect_cause("ip link set v0 up", remedy)?;
    let frames = by_macvlan(stage, 0);
    ensure!(stage.twins.exchange(&frames)?.left > frames.len());
    stage.twins.run(remedy)?;
    stage.twins.settle()?;
    stage.twins.expect_fast(&frames)?;

    // Host 4 of this network is the sibling, so the frame stays in the machine.
    stage.twins.run("ip link set v2 up")?;
    stage.twins.settle()?;
    let source = stage.g.sender(Family::V4, 1);
    let frame = Frame::udp(1, source, host(Family::V4, 2, 4), 100).with_ttl(2);
    ensure!(stage.twins.exchange(std::slice::from_ref(&frame))?.slow > 0);
    stage.twins.run("ip link set v2 down")?;

    // So it does if the sibling is a virtual machine's.
    stage.twins.run(
        "ip link set v2 address 02:00:00:00:09:04
         ip link add guest link p2a address 02:00:00:00:02:04 up type macvtap mode bridge",
    )?;
    stage.twins.settle()?;
    ensure!(stage.twins.exchange(&[frame])?.slow > 0);
    (stage.twins).run("ip link del guest; ip link set v2 address 02:00:00:00:02:04")
}

fn guarded_learning_stays_linuxs(stage: &mut Stage<'_>) -> Result<()> {
    let expect_slow = |stage: &mut Stage<'_>, script, words| {
        stage.expect_cause(script, words)?;
        let frame = stage.between(Family::V4, 0, 1, 100);
        ensure!(stage.twins.exchange(&[frame])?.slow == 1, "{words}");
        Ok(())
    };
    expect_slow(
        stage,
        "bridge link set dev p0c locked on",
        "on p0c, the port is locked",
    )?;
    stage.twins.run("bridge link set dev p0c learning off")?;
    stage.twins.settle()?;
    stage.expect_all_fast()?;
    (stage.twins).run("bridge link set dev p0c locked off learning on")?;

    // Linux has the limit since 6.7. Until then it ignores the attribute, and so does not refuse an empty one.
    let mut socket = stage.twins.subject.router.netlink()?;
    if socket.request(&max_learned("p0", &[]), 0).is_err() {
        socket.request(&max_learned("p0", &999_u32.to_ne_bytes()), 0)?;
        expect_slow(stage, "true", "fdb_max_learned 0")?;
        socket.request(&max_learned("p0", &[0; 4]), 0)?;
    }
    Ok(())
}

/// Older versions of `ip` cannot set it.
fn max_learned(bridge: &str, value: &[u8]) -> Raw {
    const IFLA_BR_FDB_MAX_LEARNED: u16 = 49;
    let data = Raw::new(0, &[]).attribute(IFLA_BR_FDB_MAX_LEARNED, value);
    let info = (Raw::new(0, &[]).text(libc::IFLA_INFO_KIND, "bridge"))
        .attribute(libc::IFLA_INFO_DATA, data.payload());
    (Raw::new(libc::RTM_NEWLINK, &[0; 16]).text(libc::IFLA_IFNAME, bridge))
        .attribute(libc::IFLA_LINKINFO, info.payload())
}

fn each_device_keeps_its_guards(stage: &mut Stage<'_>) -> Result<()> {
    for (family, hook, words) in [
        ("netdev", "ingress device p0c", "on p0c, nftables chain"),
        ("netdev", "egress device p3b", "on p3b, nftables chain"),
        ("netdev", "ingress device p2a", "on p2a, nftables chain"),
        ("bridge", "prerouting", "at the prerouting hook"),
        ("bridge", "input", "at the input hook"),
        ("bridge", "output", "at the output hook"),
        ("bridge", "postrouting", "at the postrouting hook"),
    ] {
        let chain = format!("chain c {{ type filter hook {hook} priority 0; ip ttl < 99 drop; }}");
        stage.expect_cause(
            &format!("nft 'flush ruleset; table {family} t {{ {chain}; }}'"),
            words,
        )?;
    }
    // What is switched does not concern routing, and neither does a member that no frame crosses.
    let chain = "chain c { type filter hook forward priority 0; drop; }";
    (stage.twins).run(&format!(
        "nft 'flush ruleset; table bridge t {{ {chain}; }}'"
    ))?;
    let shaping = "tc qdisc add dev p0a root tbf rate 1gbit burst 1mb limit 1mb";
    stage.expect_cause(shaping, "on p0a, a tbf qdisc")?;
    stage.expect_all_fast()?;
    stage
        .twins
        .run("nft flush ruleset; tc qdisc del dev p0a root")
}
