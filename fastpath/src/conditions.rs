//! States of an interface, and sysctls, that leave its traffic to Linux.

use forward::Reason;
use linux::netlink::Link;

use crate::candidate::Candidate;
use crate::guards::{Device, Finding, Scope};
use linux::shell;
use linux::{Family, sysctl};
use mirror::State;

/// What holds for the whole router.
pub fn of_router() -> Option<Finding> {
    (sysctl::read("ipv4/ip_forward_use_pmtu")? != 0).then(|| Finding {
        reason: Reason::KernelSetting,
        family: Some(Family::V4),
        scope: Scope::Everything,
        cause: "Linux applies the path MTUs that it has learned to forwarded packets".to_owned(),
        remedy: "sysctl -w net.ipv4.ip_forward_use_pmtu=0".to_owned(),
    })
}

pub fn of_interface(state: &State, candidate: &Candidate<'_>) -> Vec<Finding> {
    let (link, port) = (&candidate.interface.link, candidate.stack.flat());
    let mut found = Vec::new();
    if let Some(master) = [link]
        .into_iter()
        .chain(port)
        .find_map(|it| it.master.filter(|_| it.vrf_table.is_none()))
    {
        let kind = state
            .link(master)
            .and_then(|master| master.kind.as_deref())
            .unwrap_or("device");
        let master = state.link_name(master);
        let cause = format!("it belongs to the {kind} {master}");
        let remedy = format!("take it out of {master}, or out of the configuration");
        found.push(finding(link, Reason::Enslaved, cause, remedy));
    }
    let is_card = |link: &Link| candidate.stack.cards().any(|it| it.index == link.index);
    let uppers = candidate.devices().filter(|it| !is_card(it));
    found.extend(uppers.flat_map(of_upper_device));
    found.extend(forwarding(link));
    found
}

/// Of a device that stands on others.
fn of_upper_device(link: &Link) -> Vec<Finding> {
    let (name, mut found) = (&link.name, Vec::new());
    if link.xdp_program.is_some() {
        let cause = "it has an XDP program of its own".to_owned();
        let mode = if link.xdp_generic {
            "xdpgeneric"
        } else {
            "xdp"
        };
        let remedy = format!("ip link set dev {} {mode} off", shell::quoted(name));
        found.push(Finding {
            scope: Scope::Arriving(Device::Index(link.index)),
            ..finding(link, Reason::KernelSetting, cause, remedy)
        });
    }
    if link.vlan.is_some_and(|vlan| vlan.marks_priority) {
        let cause = "it writes priorities into its VLAN tags".to_owned();
        found.push(Finding {
            scope: Scope::Leaving(Device::Index(link.index)),
            ..finding(
                link,
                Reason::KernelSetting,
                cause,
                "clear its egress-qos-map".to_owned(),
            )
        });
    }
    found
}

pub fn forwarding(link: &Link) -> Vec<Finding> {
    let name = link.name.as_str();
    let mut found = Vec::new();
    let mut off = |family, scope: fn(Device) -> Scope, cause: &str, remedy: String| {
        found.push(Finding {
            family: Some(family),
            scope: scope(Device::Index(link.index)),
            ..finding(link, Reason::ForwardingOff, cause.to_owned(), remedy)
        });
    };
    if !sysctl::forwards(Family::V4, name) {
        let place = if sysctl::is_on(Family::V4, "all", "forwarding") {
            name
        } else {
            "all"
        };
        let remedy = shell::sysctl(Family::V4, place, "forwarding", 1);
        off(
            Family::V4,
            Scope::Arriving,
            "Linux's forwarding is switched off",
            remedy,
        );
    }
    if sysctl::of_interface(Family::V6, name, "disable_ipv6") != Some(0) {
        let remedy = match link.mtu {
            ..1280 => format!("ip link set dev {} mtu 1280", shell::quoted(name)),
            _ => shell::sysctl(Family::V6, name, "disable_ipv6", 0),
        };
        off(Family::V6, Scope::Crossing, "IPv6 is switched off", remedy);
    } else if !sysctl::forwards(Family::V6, name) {
        let remedy = "sysctl -w net.ipv6.conf.all.forwarding=1".to_owned();
        off(
            Family::V6,
            Scope::Arriving,
            "Linux's forwarding is switched off",
            remedy,
        );
    }
    found
}

pub fn unsuitable(link: &Link) -> Finding {
    let cause = "it is neither an Ethernet device nor an 802.1Q VLAN on one".to_owned();
    finding(
        link,
        Reason::UnknownInterface,
        cause,
        "none: RIP runs on it, and Linux forwards".to_owned(),
    )
}

pub fn no_slot(link: &Link) -> Finding {
    let cause = "the table of interfaces has no room for it".to_owned();
    finding(
        link,
        Reason::UnknownInterface,
        cause,
        "configure fewer interfaces".to_owned(),
    )
}

pub fn unpublished(cause: &str) -> Finding {
    Finding {
        reason: Reason::StaleSnapshot,
        family: None,
        scope: Scope::Everything,
        cause: format!("a snapshot cannot be published: {cause}"),
        remedy: "free memory or shrink the table; ripwire tries again every second".to_owned(),
    }
}

fn finding(link: &Link, reason: Reason, cause: String, remedy: String) -> Finding {
    let scope = Scope::Crossing(Device::Index(link.index));
    Finding {
        reason,
        family: None,
        scope,
        cause,
        remedy,
    }
}
