//! Other vendors' packets yield the routes that tshark reads in them.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::Command;

use ipnet::IpNet;
use ripwire_rip::{Algorithm, Datagram, Key, NextHop, Reason, SendMode};

use crate::keys::{ALGORITHMS, key};
use crate::packets::RESPONSE;
use crate::rig::{Rig, config, datagram, ip, links, net};

/// What tshark makes of a packet. A field that occurs several times has commas between its values.
struct Dissected(Vec<String>);

const FIELDS: [&str; 17] = [
    "ip.src",
    "ipv6.src",
    "udp.srcport",
    "udp.payload",
    "rip.command",
    "ripng.cmd",
    "rip.auth.type",
    "rip.auth_data_len",
    "rip.ip",
    "rip.netmask",
    "rip.metric",
    "rip.route_tag",
    "rip.next_hop",
    "ripng.rte.ipv6_prefix",
    "ripng.rte.prefix_length",
    "ripng.rte.metric",
    "ripng.rte.route_tag",
];

impl Dissected {
    fn all(&self, names: &[&str]) -> Vec<&str> {
        let fields = FIELDS
            .iter()
            .zip(&self.0)
            .filter(|(name, value)| names.contains(name) && !value.is_empty());
        fields.flat_map(|(_, value)| value.split(',')).collect()
    }

    fn numbers(&self, names: &[&str]) -> Vec<u16> {
        let number = |text: &str| match text.strip_prefix("0x") {
            Some(digits) => u16::from_str_radix(digits, 16).unwrap(),
            None => text.parse().unwrap(),
        };
        self.all(names).into_iter().map(number).collect()
    }

    fn keys(&self) -> Vec<Key> {
        let algorithm = match self.numbers(&["rip.auth.type", "rip.auth_data_len"])[..] {
            [] => return Vec::new(),
            [2] => Algorithm::Password,
            [_, length] => ALGORITHMS[1 + [16, 20, 32, 48, 64].binary_search(&length).unwrap()],
            _ => panic!("{:?}", self.0),
        };
        let short = matches!(algorithm, Algorithm::Password | Algorithm::Md5);
        vec![key(
            45,
            algorithm,
            &"abcdefghijklmnopqrstuvwxyz"[..if short { 16 } else { 26 }],
        )]
    }

    /// The reachable routes, with their metrics one hop on and their tags.
    fn routes(&self) -> Vec<(IpNet, u16, u16)> {
        let (masks, lengths) = (
            self.all(&["rip.netmask"]),
            self.all(&["ripng.rte.prefix_length"]),
        );
        let metrics = self.numbers(&["rip.metric", "ripng.rte.metric"]);
        let tags = self.numbers(&["rip.route_tag", "ripng.rte.route_tag"]);
        let addresses = self
            .all(&["rip.ip", "ripng.rte.ipv6_prefix"])
            .into_iter()
            .enumerate();
        let route = |(at, address): (usize, &str)| {
            // The captures of version 1 hold only /24s, of the link's network or of class C.
            let prefix = match masks.get(at) {
                Some(mask) => IpNet::with_netmask(ip(address), ip(mask)).unwrap(),
                None => net(&format!("{address}/{}", lengths.get(at).unwrap_or(&"24"))),
            };
            (
                prefix.trunc(),
                metrics[at] + 1,
                tags.get(at).copied().unwrap_or(0),
            )
        };
        let mut routes: Vec<_> = addresses.map(route).filter(|route| route.1 < 16).collect();
        routes.sort_unstable();
        routes.dedup();
        routes
    }
}

fn dissect(capture: &Path) -> Option<Vec<Dissected>> {
    let mut tshark = Command::new("tshark");
    tshark
        .arg("-r")
        .arg(capture)
        .args(["-Y", "rip || ripng", "-T", "fields"]);
    let output = tshark
        .args(FIELDS.iter().flat_map(|field| ["-e", field]))
        .output()
        .ok()?;
    assert!(output.status.success(), "{output:?}");
    let packet = |line: &str| Dissected(line.split('\t').map(String::from).collect());
    Some(
        String::from_utf8(output.stdout)
            .unwrap()
            .lines()
            .map(packet)
            .collect(),
    )
}

/// Gives the payload to a new router on its sender's link. The RIPng capture predates the rule
/// on hop limits, so that is set to 255.
fn feed(packet: &Dissected, keys: Vec<Key>) -> Rig {
    let address: IpAddr = ip(packet.all(&["ip.src", "ipv6.src"])[0]);
    let (mut config, mut links) = (config(), links(1));
    links.truncate(1);
    if let IpAddr::V4(sender) = address {
        let [a, b, c, _] = sender.octets();
        links[0].addresses = vec![net(&format!("{a}.{b}.{c}.254/24")).into()];
    }
    config.interfaces[0].keys = keys;
    config.interfaces[0].send = SendMode::V1Compatible;
    let mut rig = Rig::starting(config, links);

    let digits = packet.all(&["udp.payload"])[0];
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    let payload: Vec<u8> = (0..digits.len()).step_by(2).map(byte).collect();
    rig.receive(Datagram {
        source: SocketAddr::new(address, packet.numbers(&["udp.srcport"])[0]),
        ..datagram(
            NextHop {
                interface: 1,
                address,
            },
            &payload,
        )
    });
    rig
}

fn check(packet: &Dissected) {
    let rig = feed(packet, packet.keys());
    assert_eq!(rig.ignored(), [].into(), "{:?}", packet.0);
    if packet.numbers(&["rip.command", "ripng.cmd"]) == [u16::from(RESPONSE)] {
        let learned = rig
            .router
            .routes(rig.now(), None)
            .filter(|route| route.source == "rip");
        let learned: Vec<_> = learned
            .map(|it| (it.prefix, it.metric.get().into(), it.tag))
            .collect();
        assert_eq!(learned, packet.routes());
    } else {
        assert_eq!(rig.router.interfaces()[0].counters.requests_answered, 1);
    }
    for right in packet.keys() {
        let rig = feed(packet, vec![key(right.id, right.algorithm, "another")]);
        assert_eq!(rig.ignored(), [(Reason::WrongSecret, 1)].into());
    }
}

fn all_packets() -> Option<Vec<Dissected>> {
    let folder = PathBuf::from(std::env::var_os("RIPWIRE_DATA")?).join("captures");
    let captures = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| dissect(&entry.unwrap().path()));
    Some(
        captures
            .collect::<Option<Vec<_>>>()?
            .into_iter()
            .flatten()
            .collect(),
    )
}

#[test]
fn each_packet_yields_the_routes_that_tshark_reads() {
    let Some(packets) = all_packets() else {
        let lack = "it needs RIPWIRE_DATA and tshark";
        assert!(
            std::env::var_os("CI").is_none_or(|ci| ci != "true"),
            "{lack}"
        );
        return writeln!(std::io::stderr(), "SKIPPED captures: {lack}").unwrap();
    };
    assert_eq!(
        packets.iter().flat_map(Dissected::keys).count(),
        2 * ALGORITHMS.len()
    );
    packets.iter().for_each(check);
}
