//! What Linux hashes to choose among a route's paths, and where the fast path cannot know that.

use std::collections::HashMap;
use std::{fs, io};

use forward::Reason;
use forward::layout::Hashing;
use linux::ethtool::{Device as Card, Feature};
use linux::netlink::Link;

use crate::candidate::Candidate;
use crate::guards::{Device, Finding, Scope};
use linux::{Family, sysctl};

const POLICY: &str = "fib_multipath_hash_policy";

/// A [`Hashing`] value.
pub fn of(family: Family) -> u8 {
    if misleads(family) {
        return Hashing::UNKNOWN;
    }
    match sysctl::read(&format!("{}/{POLICY}", family.name())) {
        None | Some(0) => Hashing::ADDRESSES,
        Some(1) => Hashing::PORTS,
        Some(2) => Hashing::INNER_ADDRESSES,
        Some(_) => Hashing::UNKNOWN,
    }
}

/// Whether this kernel tells the XDP program another path than it takes itself.
fn misleads(family: Family) -> bool {
    let uname = rustix::system::uname();
    family == Family::V4 && ignores_hash_when_asked(&uname.release().to_string_lossy())
}

/// These prefer the path whose own address is the source that they are asked about. If none is, as
/// for all transit, they name the last. "net: fib: restore ECMP balance from loopback" mended that.
fn ignores_hash_when_asked(release: &str) -> bool {
    let mut numbers = release.split(|it: char| !it.is_ascii_digit());
    let version = [(); 3].map(|()| numbers.next().and_then(|it| it.parse().ok()).unwrap_or(0));
    ([6, 16, 0]..[6, 18, 4]).contains(&version)
}

/// The interfaces whose packets are left to Linux when their route has several paths.
pub fn findings(candidates: &[Candidate<'_>]) -> Vec<Finding> {
    let (mut findings, mut by_port) = (Vec::new(), HashMap::new());
    for family in Family::BOTH {
        let (hashing, setting) = (of(family), format!("net.{}.{POLICY}", family.name()));
        for Candidate {
            interface, stack, ..
        } in candidates
        {
            let (cause, remedy) = match hashing {
                Hashing::UNKNOWN if misleads(family) => (
                    "6.16 to 6.18.3 tells XDP programs the wrong one",
                    "upgrade to Linux 6.18.4 or later".to_owned(),
                ),
                Hashing::UNKNOWN => (
                    "hashes fields that it cannot be asked about",
                    format!("sysctl -w {setting}=0, or 1 to hash ports too"),
                ),
                // Linux then prefers any hash that a frame has already, and XDP does not see that.
                Hashing::PORTS => {
                    let of_card = |port: &Link| {
                        (by_port.entry(port.index))
                            .or_insert_with(|| earlier_hash(port))
                            .clone()
                    };
                    let is_upper = |it: &&Link| it.vlan.is_some() || it.layer.is_some();
                    let uppers = stack.devices().map(|it| it.1).filter(is_upper);
                    match (stack.cards().find_map(of_card))
                        .or_else(|| { uppers }.find_map(steering))
                    {
                        Some((cause, Some(remedy))) => (cause, remedy),
                        Some((cause, None)) => (cause, format!("sysctl -w {setting}=0")),
                        None => continue,
                    }
                }
                _ => continue,
            };
            findings.push(Finding {
                reason: Reason::Multipath,
                family: Some(family),
                scope: Scope::Spread(Device::Index(interface.link.index)),
                cause: format!("for routes with several paths, Linux {cause}"),
                remedy,
            });
        }
    }
    findings
}

/// What Linux does, and a remedy short of another policy.
type Obstacle = (&'static str, Option<String>);

fn earlier_hash(port: &Link) -> Option<Obstacle> {
    if port.kind.as_deref().is_some_and(|kind| kind != "tun") {
        return Some(("takes the hash of a sender on this machine", None));
    }
    match Card::open(&port.name).and_then(|card| card.feature(Feature::RxHash)) {
        Ok(false) => steering(port),
        _ => {
            let remedy = format!("ethtool -K {} rxhash off", port.name);
            Some(("takes the card's hash", Some(remedy)))
        }
    }
}

fn steering(link: &Link) -> Option<Obstacle> {
    let folder = format!("/sys/class/net/{}", link.name);
    let is_steered = || -> io::Result<bool> {
        // sysfs shows the namespace that it was mounted in.
        if fs::read_to_string(format!("{folder}/ifindex"))?.trim() != link.index.to_string() {
            return Err(io::ErrorKind::NotFound.into());
        }
        for queue in fs::read_dir(format!("{folder}/queues"))? {
            let queue = queue?.path();
            let settings = ["rps_cpus", "rps_flow_cnt"].map(|name| fs::read(queue.join(name)));
            let mut digits = settings.iter().flatten().flatten();
            if digits.any(|&digit| digit.is_ascii_hexdigit() && digit != b'0') {
                return Ok(true);
            }
        }
        Ok(false)
    };
    match is_steered() {
        Ok(false) => None,
        Ok(true) => {
            let remedy = format!("write 0 to rps_cpus and rps_flow_cnt under {folder}/queues");
            Some(("takes the hash of its packet steering", Some(remedy)))
        }
        Err(_) => {
            let remedy = "mount a sysfs of this namespace at /sys".to_owned();
            Some(("may take the hash of its packet steering", Some(remedy)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_that_name_the_wrong_path_are_known() {
        for release in [
            "6.16.0",
            "6.16-rc1",
            "6.17.0-8-generic",
            "6.18.3+deb14-amd64",
        ] {
            assert!(ignores_hash_when_asked(release), "{release}");
        }
        for release in [
            "6.1.0-18-amd64",
            "6.15.11",
            "6.18.4",
            "6.18.44-fc",
            "7.0.0",
            "",
        ] {
            assert!(!ignores_hash_when_asked(release), "{release}");
        }
    }
}
