//! How long a large table takes from one router to the kernel of the next.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use lab::{Family, Lab, Node, attach_host, join};

use super::contender::{Contender, Tuning};

#[derive(Clone, Copy)]
pub struct Transfer {
    pub from: Contender,
    pub to: Contender,
    pub family: Family,
    pub routes: u32,
    pub cut_off: Duration,
}

pub struct Outcome {
    /// Until the last route was in the receiver's kernel. `None` if the cut-off came first.
    pub time: Option<Duration>,
    pub arrived: usize,
    /// Of whichever router took more, in MB.
    pub memory: f64,
}

impl Transfer {
    /// The clock starts before either router does, unless they are of different kinds: then the
    /// receiver is up first, so that it sees the sender's first update.
    pub fn run(self) -> Result<Outcome> {
        let Self { family, routes, .. } = self;
        let lab = Lab::new()?;
        let (hosts, sender, receiver) = (
            lab.host("hosts")?,
            lab.router("sender")?,
            lab.router("receiver")?,
        );
        attach_host(1, (&sender, "west"), &hosts)?;
        join(2, (&sender, "east"), (&receiver, "west"))?;
        let table = family.many_prefixes(routes);
        sender.add_routes(table.iter().map(|&prefix| (prefix, family.address(1, 2))))?;
        // The hosts' network comes too.
        let goal = count(&receiver, family)? + u64::from(routes) + 1;

        let mut start = Instant::now();
        let receiving = self.to.launch(&receiver, &["west"], Tuning::None)?;
        if self.from != self.to {
            sleep(Duration::from_secs(3));
            start = Instant::now();
        }
        let sending = self.from.launch(&sender, &["east"], Tuning::None)?;
        while count(&receiver, family)? < goal && start.elapsed() < self.cut_off {
            sleep(Duration::from_millis(10).max(start.elapsed() / 50));
        }
        let time = Some(start.elapsed()).filter(|it| *it < self.cut_off);

        let learned = receiver
            .routes()?
            .into_iter()
            .filter(|it| it.gateways.len() == 1);
        let arrived = learned
            .filter(|it| table.binary_search(&it.prefix).is_ok())
            .count();
        ensure!(
            time.is_none() || arrived == table.len(),
            "only {arrived} routes are right"
        );
        let memory = sending.peak_memory()?.max(receiving.peak_memory()?);
        Ok(Outcome {
            time,
            arrived,
            memory,
        })
    }
}

/// The kernel's own count of its routes, which costs far less than a dump.
fn count(node: &Node, family: Family) -> Result<u64> {
    let read = |file| node.run(|| Ok(fs::read_to_string(format!("/proc/thread-self/net/{file}"))?));
    Ok(match family {
        Family::V4 => {
            let text = read("fib_triestat")?;
            let value = text
                .lines()
                .find_map(|line| line.trim().strip_prefix("Prefixes:"));
            value.context("no count of prefixes")?.trim().parse()?
        }
        Family::V6 => {
            let text = read("rt6_stats")?;
            u64::from_str_radix(text.split(' ').nth(3).context("no count of routes")?, 16)?
        }
    })
}
