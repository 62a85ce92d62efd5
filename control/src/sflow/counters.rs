//! The interfaces' totals, in sFlow's terms.

use linux::ethtool::Device;
use linux::netlink::Link;
use sflow::{Counters, Duplex, Traffic};
use tokio::task::spawn_blocking;

use crate::api::Refusal;
use crate::instance::link_statistics::Direction;
use crate::instance::traffic::Totals;
use crate::instance::{Instance, traffic};

pub async fn read(instance: &Instance) -> Result<Vec<Counters>, Refusal> {
    let totals = traffic::totals(instance).await?;
    let links = instance.kernel.interfaces();
    let describe = |totals: Totals| {
        let links = links.borrow();
        let place = links.binary_search_by_key(&totals.ifindex, |it| it.link.index);
        let counters = counters(&links[place.ok()?].link, &totals);
        Some((totals.name, counters))
    };
    let named = Vec::from_iter(totals.into_iter().filter_map(describe));
    // A driver may have to ask its card, and another's request may hold the kernel's lock.
    let all = spawn_blocking(|| named.into_iter().map(with_speed).collect());
    all.await.map_err(Refusal::failed)
}

fn counters(link: &Link, totals: &Totals) -> Counters {
    let traffic = |direction: Direction| Traffic {
        octets: direction.bytes,
        packets: direction.packets,
        discards: direction.dropped,
        errors: direction.errors,
    };
    Counters {
        ifindex: link.index,
        kind: if_type(link),
        is_enabled: link.is_up(),
        is_running: link.is_running(),
        is_promiscuous: link.has(libc::IFF_PROMISC),
        received: traffic(totals.statistics.rx),
        sent: traffic(totals.statistics.tx),
        ..Counters::default()
    }
}

fn with_speed((name, counters): (String, Counters)) -> Counters {
    let answer = Device::open(&name).and_then(|device| device.speed_and_duplex());
    let (megabits, is_full_duplex) = answer.unwrap_or_default();
    Counters {
        speed: u64::from(megabits.unwrap_or(0)) * 1_000_000,
        duplex: match is_full_duplex {
            Some(true) => Duplex::Full,
            Some(false) => Duplex::Half,
            None => Duplex::Unknown,
        },
        ..counters
    }
}

/// From the IANAifType-MIB.
fn if_type(link: &Link) -> u32 {
    const OTHER: u32 = 1;
    const ETHERNET_CSMACD: u32 = 6;
    const SOFTWARE_LOOPBACK: u32 = 24;
    const L2VLAN: u32 = 135;
    const IEEE8023AD_LAG: u32 = 161;
    const BRIDGE: u32 = 209;
    match link.kind.as_deref() {
        Some("vlan") => L2VLAN,
        Some("bond") => IEEE8023AD_LAG,
        Some("bridge") => BRIDGE,
        Some("vrf") => OTHER,
        _ if link.is_loopback() => SOFTWARE_LOOPBACK,
        _ if link.ethernet => ETHERNET_CSMACD,
        _ => OTHER,
    }
}
