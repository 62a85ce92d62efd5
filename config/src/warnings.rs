//! Valid settings that do less than they seem to.

use std::collections::BTreeSet;

use control::configuration::Warning;
use control::speaker;
use forward::layout::MAX_INTERFACES;
use ipnet::IpNet;
use rip::{InterfaceConfig, ReceiveMode, is_routable};

/// The ways past an interface's keys. Who states `ripng` is taken to know that it has none.
pub fn of_interface(interface: &InterfaceConfig, states_ripng: bool) -> Vec<Warning> {
    let hears_ipv6 = (interface.accept_from.as_ref())
        .is_none_or(|senders| senders.iter().any(|it| it.addr().is_ipv6()));
    let ways = [
        (
            interface.ripng && !states_ripng && hears_ipv6,
            "`keys` protect only IPv4: RIPng is on and has no authentication, so anyone on the link can announce IPv6 routes",
            "set `ripng = false`, or `ripng = true` if that is meant",
        ),
        (
            matches!(
                interface.receive_mode(),
                ReceiveMode::Both | ReceiveMode::V1
            ),
            "`receive` admits RIPv1, which has no authentication, so anyone on the link can announce IPv4 routes in spite of `keys`",
            r#"set `receive = "v2"`"#,
        ),
    ];
    let is_keyed = !interface.keys.is_empty() && !interface.passive;
    (ways.into_iter().filter(|way| is_keyed && way.0))
        .map(|(_, message, remedy)| Warning {
            check: "authentication",
            interface: Some(interface.name.clone()),
            message: message.to_owned(),
            remedy,
        })
        .collect()
}

/// Files that ask for this have been accepted, so it is no error.
pub fn of_split_horizon(interface: &InterfaceConfig) -> Option<Warning> {
    (interface.split_horizon_mode() != interface.split_horizon).then(|| Warning {
        check: "file",
        interface: Some(interface.name.clone()),
        message: r#"a demand circuit needs split horizon, so `split_horizon = "none"` counts as "poison""#.to_owned(),
        remedy: "remove `split_horizon`",
    })
}

/// Names the first interface past the limit. RIP runs on any number, so this is no error.
pub fn of_count(names: &[String]) -> Option<Warning> {
    const { assert!(MAX_INTERFACES == 1024) };
    names.get(MAX_INTERFACES).map(|name| Warning {
        check: "limit",
        interface: Some(name.clone()),
        message: "the fast path is made for 1,024 interfaces, and past that limit some may be left to Linux".to_owned(),
        remedy: "list fewer interfaces, or see in `ripwire show status` which have found no room",
    })
}

/// The `routes` and `summaries` that RIP cannot carry. Files with them have been accepted, so they are no error.
pub fn of_prefixes(speaker: &speaker::Settings) -> Vec<Warning> {
    let warning = |key: &str, interface: Option<&String>, prefix: IpNet| {
        (!is_routable(prefix)).then(|| Warning {
            check: "file",
            interface: interface.cloned(),
            message: format!(
                "RIP cannot carry {prefix}, in `{key}`, since it is multicast, loopback, link-local or reserved"
            ),
            remedy: "remove it",
        })
    };
    let routers = speaker.vrfs.values().chain([&speaker.rip]);
    let routes = BTreeSet::from_iter(routers.flat_map(|it| &it.routes).map(|it| it.prefix));
    let of_routes = routes.into_iter().map(|it| warning("routes", None, it));
    let of_summaries = speaker.rip.interfaces.iter().flat_map(|interface| {
        let summaries = interface.summaries.iter();
        summaries.map(|&it| warning("summaries", Some(&interface.name), it))
    });
    of_routes.chain(of_summaries).flatten().collect()
}
