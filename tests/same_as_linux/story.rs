//! Plays a list of commands to the twins, and compares them after each.

use std::collections::BTreeSet;

use anyhow::{Context, ensure};
use lab::{Family, Result, wait_until};

use super::frames::{Frame, Generator};
use super::twins::{PORTS, Twins, Wiring, behind, host};

/// A story changes the routes to `$INNER`, which lies inside `$OUTER`. That is routed to `p1`.
fn outer(family: Family) -> &'static str {
    ["10.128.0.0/16", "fd80::/32"][family as usize]
}

pub fn inner(family: Family) -> &'static str {
    ["10.128.1.0/24", "fd80:0:1::/48"][family as usize]
}

fn elsewhere_in_outer(family: Family) -> &'static str {
    ["10.128.2.0/24", "fd80:0:2::/48"][family as usize]
}

/// Which ordinary packets from `p0` must take the fast path after a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fast {
    All,
    /// Those to the rest of `$OUTER`.
    OuterOnly,
    Ipv6Only,
    Ipv4Only,
    None,
}

pub struct Story {
    pub twins: Twins,
    pub generator: Generator,
}

impl Story {
    pub fn new(engine: &str, wiring: Wiring) -> Result<Self> {
        let mut story = Self {
            twins: Twins::new(engine, wiring)?,
            generator: Generator::new(1),
        };
        story.step("$IP route add $OUTER via $G1", Fast::All)?;
        Ok(story)
    }

    /// Runs a script. With a `$` in it, it runs for each family, or for the one named by a leading
    /// `4:` or `6:`. `$G2` is the gateway on `p2`, `$H2` another host there, and so on.
    pub fn run(&self, script: &str) -> Result<()> {
        let (families, script) = match script.split_once(':') {
            Some(("4", script)) => (&[Family::V4][..], script),
            Some(("6", script)) => (&[Family::V6][..], script),
            _ if script.contains('$') => (&Family::BOTH[..], script),
            _ => (&[Family::V4][..], script),
        };
        for &family in families {
            let version = ["4", "6"][family as usize];
            let mut script = (script.replace("$IP", "ip -$V").replace("$V", version))
                .replace("$OUTER", outer(family))
                .replace("$INNER", inner(family))
                .replace("$SENDERS", &behind(family, 0));
            for port in 0..PORTS {
                for (name, number) in [("R", 1), ("G", 2), ("H", 3)] {
                    script = script.replace(
                        &format!("${name}{port}"),
                        &host(family, port, number).to_string(),
                    );
                }
            }
            self.twins.run(&script)?;
        }
        self.twins.settle()
    }

    /// Runs a script, after which nothing may be reported as left to Linux.
    pub fn step(&mut self, script: &str, fast: Fast) -> Result<()> {
        self.step_reporting(script, &[], fast)
    }

    /// Runs a script, waits until `show status` gives just these reasons, and compares the twins.
    pub fn step_reporting(&mut self, script: &str, reasons: &[&str], fast: Fast) -> Result<()> {
        let reasons: BTreeSet<String> = reasons.iter().map(|&reason| reason.to_owned()).collect();
        let mut play = || {
            self.run(script)?;
            wait_until("the status gives the reasons", || {
                let given = self.twins.handoffs()?;
                ensure!(given == reasons, "it gives {given:?}, not {reasons:?}");
                Ok(true)
            })?;
            if !reasons.is_empty() {
                self.twins.settle()?;
            }
            self.compare(fast)
        };
        play().with_context(|| format!("after `{script}`"))
    }

    /// Compares the twins on frames of many kinds, to and from `$INNER`.
    pub fn compare(&mut self, fast: Fast) -> Result<()> {
        let g = &mut self.generator;
        let (mut quick, mut others) = (Vec::new(), Vec::new());
        for family in Family::BOTH {
            for prefix in [inner(family), elsewhere_in_outer(family)] {
                let must_be_fast = match fast {
                    Fast::All => true,
                    Fast::OuterOnly => prefix != inner(family),
                    Fast::Ipv4Only => family == Family::V4,
                    Fast::Ipv6Only => family == Family::V6,
                    Fast::None => false,
                };
                let frame = Frame::udp(0, g.sender(family, 0), g.within(prefix), 100);
                if must_be_fast {
                    &mut quick
                } else {
                    &mut others
                }
                .push(frame);
            }
            let mut to_inner = |port, from, length| {
                Frame::udp(
                    port,
                    g.sender(family, from),
                    g.within(inner(family)),
                    length,
                )
            };
            others.extend([1300, 1301, 1500].map(|length| to_inner(0, 0, length)));
            others.extend([
                to_inner(0, 0, 1500).unfragmentable(),
                to_inner(0, 0, 100).with_tos(0x10),
            ]);
            // From each port, and with a source that belongs elsewhere.
            others.extend(
                [(1, 1), (2, 2), (3, 3), (0, 3)].map(|(port, from)| to_inner(port, from, 100)),
            );
            others.extend(
                [0, 1, 2].map(|port| {
                    Frame::udp(port, g.within(inner(family)), g.sender(family, 3), 100)
                }),
            );
        }
        self.twins.expect_fast(&quick)?;
        self.twins.exchange(&others).map(drop)
    }
}
