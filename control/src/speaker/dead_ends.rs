//! Finds the links on which Linux does not forward, so that RIP attracts no traffic there.

use std::time::Duration;

use rip::{DeadEnds, Now, Router};

use crate::kernel::{self, Family, sysctl};

/// The speaker hears of links and addresses, but not of sysctls.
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

    pub fn poll(&mut self, router: &mut Router, links: &[kernel::Interface], now: Now) {
        if now.uptime < self.deadline {
            return;
        }
        self.deadline = now.uptime + INTERVAL;
        let configs = &router.config().interfaces;
        let speaking = (links.iter().map(|it| &it.link))
            .filter(|link| configs.iter().any(|it| it.name == link.name && !it.passive));
        let [ipv4, ipv6] = Family::BOTH.map(|family| {
            let closed = (speaking.clone()).filter(|link| !sysctl::forwards(family, &link.name));
            closed.map(|link| link.index).collect()
        });
        router.set_dead_ends(now, DeadEnds { ipv4, ipv6 });
    }
}
