//! Finds the links on which Linux does not forward, so that RIP attracts no traffic there.

use std::time::Duration;

use ipnet::IpNet;
use mirror::TableId;
use rip::{DeadEnds, Now, Router};

use crate::kernel::{self};
use linux::{Family, sysctl};

/// The speaker hears of links and addresses, but not of sysctls or `local` routes.
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct DeadEndWatch {
    pub deadline: Duration,
}

impl DeadEndWatch {
    /// Has the next [`Self::poll`] look again.
    pub fn doubt(&mut self) {
        self.deadline = Duration::ZERO;
    }

    pub fn poll(
        &mut self,
        router: &mut Router,
        table: TableId,
        links: &[kernel::Interface],
        now: Now,
    ) {
        if now.uptime < self.deadline {
            return;
        }
        self.deadline = now.uptime + INTERVAL;
        let configs = &router.config().interfaces;
        let speaking = (links.iter().map(|it| &it.link))
            .filter(|link| configs.iter().any(|it| it.name == link.name && !it.passive));
        let [ipv4, ipv6]: [Vec<u32>; 2] = Family::BOTH.map(|family| {
            let closed = (speaking.clone()).filter(|link| !sysctl::forwards(family, &link.name));
            closed.map(|link| link.index).collect()
        });
        let mut delivered = Vec::new();
        for (family, closed) in Family::BOTH.into_iter().zip([&ipv4, &ipv6]) {
            if !closed.is_empty() {
                delivered.extend(delivered_here(family, table, links, router.config()));
            }
        }
        router.set_dead_ends(
            now,
            DeadEnds {
                ipv4,
                ipv6,
                delivered,
            },
        );
    }
}

/// The prefixes whose packets go no further than this machine, and so need no forwarding.
fn delivered_here(
    family: Family,
    table: TableId,
    links: &[kernel::Interface],
    config: &rip::Config,
) -> Vec<IpNet> {
    // A VRF's device is its loopback.
    let loopbacks =
        (links.iter()).filter(|it| it.link.is_loopback() || mirror::Vrf::of(&it.link).is_some());
    let addresses = loopbacks.flat_map(|it| &it.addresses);
    let mut prefixes = Vec::from_iter(addresses.map(|it| it.network.trunc()));
    // Only `routes` can announce the others.
    if !config.routes.is_empty() {
        match mirror::local_routes(family, table) {
            Ok(routes) => prefixes.extend(routes),
            Err(error) => tracing::warn!(%error, "cannot read the kernel's local routes"),
        }
    }
    prefixes.retain(|it| Family::of(it.addr()) == family);
    prefixes
}
