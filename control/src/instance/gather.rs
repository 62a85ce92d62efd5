//! The reports that draw on several parts of the router.

use std::collections::BTreeMap;

use dataplane::PortStatus;
use forward::Reason;
use ipnet::IpNet;
use linux::names::Listed;
use linux::netlink::Link;

use super::Instance;
use super::{link_statistics, port_handoffs, stacks, traffic};
use crate::api::Refusal;
use crate::api::report::{Counters, Interface, InterfaceCounters, PortCounters, Processes, Status};
use crate::kernel::report;
use crate::run_dir::{Holder, Role};
use linux::{Family, sysctl};
use mirror::Interface as Known;

pub async fn status(instance: &Instance) -> Result<Status, Refusal> {
    let dataplane = instance.dataplane_status().await;
    let ports = dataplane.as_ref().map_or(&[][..], |status| &status.ports);
    let kernel = kernel_status(instance, ports).await?;
    let rip = instance.speaker.status().await?;
    let file_differs = instance.file_differs().await;
    let in_force = instance.in_force.borrow();
    let run_dir = &in_force.settings.run_dir;
    Ok(Status {
        ready: kernel.live && dataplane.is_some(),
        not_forwarded: not_forwarded(instance),
        version: Some(env!("CARGO_PKG_VERSION").into()),
        configuration: Some(in_force.accepted.source.path.clone()),
        file_differs,
        rollback_in_ms: in_force.rollback_in_ms(),
        processes: Processes {
            supervisor: run_dir.holder(Role::Supervisor),
            dataplane: run_dir.holder(Role::Dataplane),
            control: Some(Holder {
                pid: std::process::id(),
                uptime_ms: instance.started.elapsed().as_millis() as u64,
            }),
        },
        dataplane,
        kernel: Some(kernel),
        rip: Some(rip),
        sflow: instance.sflow.borrow().clone(),
    })
}

/// With all the handoffs: the kernel's, and the ports'.
async fn kernel_status(
    instance: &Instance,
    ports: &[PortStatus],
) -> Result<report::Status, Refusal> {
    let mut status = instance.kernel.status().await?;
    status
        .handoffs
        .extend(port_handoffs::gather(instance, ports).await);
    Ok(status)
}

fn not_forwarded(instance: &Instance) -> Vec<String> {
    let (settings, known) = (instance.settings(), instance.kernel.interfaces());
    let listed = settings.speaker.listed(&known.borrow());
    let is_dead_end = |family, Known { link, addresses }: &Known| {
        let mut own = addresses.iter().filter(|it| !it.is_link_local());
        listed.iter().any(|it| it.name == link.name)
            && !link.is_loopback()
            && own.any(|it| Family::of(it.local) == family)
            && !sysctl::forwards(family, &link.name)
    };
    (Family::BOTH.into_iter())
        .filter(|&family| known.borrow().iter().any(|it| is_dead_end(family, it)))
        .map(|family| family.name().to_owned())
        .collect()
}

pub async fn interfaces(instance: &Instance) -> Result<Vec<Interface>, Refusal> {
    let dataplane = instance.dataplane_status().await;
    let ports = dataplane.map(|status| status.ports).unwrap_or_default();
    let handoffs = kernel_status(instance, &ports).await?.handoffs;
    let spoken = instance.speaker.interfaces().await?;
    let known = instance.kernel.interfaces();
    let known = known.borrow();
    let links = linux::stack::Links::from_iter(known.iter().map(|it| &it.link));
    let settings = instance.settings();
    let listed = settings.speaker.listed(&known);
    let is_listed = |link: &Link| listed.iter().any(|it| it.name == link.name);

    let describe = |Listed { entry, name }: &Listed| {
        let configured = &settings.speaker.rip.interfaces[*entry];
        let found = known.iter().find(|it| it.link.name == *name);
        let link = found.map(|it| &it.link);
        let rip = spoken
            .iter()
            .find(|it| it.name == *name)
            .cloned()
            .unwrap_or_default();
        let stack = link.map(|link| links.stack(link));
        let uppers = link.map_or(&[][..], |link| links.uppers(link)).iter();
        let unlisted = uppers.filter(|it| it.is_routing_macvlan() && !is_listed(it));
        let macvlans = Vec::from_iter(unlisted.map(|it| it.name.clone()));
        let addresses = found.iter().flat_map(|it| &it.addresses);
        Interface {
            name: name.clone(),
            pattern: (configured.name != *name).then(|| configured.name.clone()),
            description: settings.descriptions.get(&configured.name).cloned(),
            vrf: rip.vrf,
            link: link_state(link).into(),
            ifindex: link.map(|link| link.index),
            mac: (link.filter(|link| link.ethernet)).map(|link| linux::netlink::mac_text(link.mac)),
            mtu: link.map(|link| link.mtu),
            addresses: addresses
                .filter_map(|it| IpNet::new(it.local, it.network.prefix_len()).ok())
                .collect(),
            cost: configured.cost.get(),
            rip: rip.state,
            rip_error: rip.error,
            neighbors: rip.neighbors,
            port: stacks::best_port(name, &ports).cloned(),
            stack: (stack.map(|it| stacks::describe(&it, &ports, |link| link_state(Some(link)))))
                .unwrap_or_default(),
            handoffs: (handoffs.iter().filter(|it| {
                it.interface
                    .as_ref()
                    .is_none_or(|it| it == name || macvlans.contains(it))
            }))
            .cloned()
            .collect(),
            macvlans,
        }
    };
    Ok(listed.iter().map(describe).collect())
}

/// `up`, `no-carrier`, `down` or `missing`.
pub fn link_state(link: Option<&Link>) -> &'static str {
    let has = |flag: libc::c_int| link.map(|link| link.flags & flag as u32 != 0);
    match (has(libc::IFF_UP), has(libc::IFF_LOWER_UP)) {
        (None, _) => "missing",
        (Some(false), _) => "down",
        (_, Some(false)) => "no-carrier",
        _ => "up",
    }
}

pub async fn counters(instance: &Instance) -> Result<Counters, Refusal> {
    let pin_dir = instance.settings().kernel.fast_path.pin_dir.clone();
    let read = move || match dataplane::Maps::open(&pin_dir) {
        Err(dataplane::Error::MapsNotReady(_)) => Ok(Default::default()),
        maps => Ok((
            maps?.counters()?,
            link_statistics::read().unwrap_or_default(),
        )),
    };
    let counted: Result<_, dataplane::Error> =
        (tokio::task::spawn_blocking(read).await).map_err(Refusal::failed)?;
    let (ports, drops) = counted.map_err(Refusal::failed)?;
    let by_name = |counters: &forward::Counters| -> BTreeMap<_, _> {
        (Reason::ALL.iter())
            .map(|&reason| (reason.name().to_owned(), counters.get(reason)))
            .collect()
    };
    let ports = ports.into_iter().map(|port| PortCounters {
        program: by_name(&port.program),
        workers: by_name(&port.workers),
        link_rx_dropped: drops.get(&port.name).map_or(0, |it| it.rx.dropped),
        link_tx_dropped: drops.get(&port.name).map_or(0, |it| it.tx.dropped),
        cleared_ms: None,
        name: port.name,
    });
    let mut ports: Vec<_> = ports.collect();
    ports.sort_by(|one, other| one.name.cmp(&other.name));
    let totals = traffic::totals(instance).await?;
    let interfaces = totals.into_iter().map(|it| InterfaceCounters {
        name: it.name,
        ifindex: it.ifindex,
        rx_packets: it.statistics.rx.packets,
        rx_bytes: it.statistics.rx.bytes,
        tx_packets: it.statistics.tx.packets,
        tx_bytes: it.statistics.tx.bytes,
        cleared_ms: None,
    });
    Ok(Counters {
        interfaces: interfaces.collect(),
        ports,
        rip: instance.speaker.interfaces().await?,
    })
}
