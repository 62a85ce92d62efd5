//! Traffic through nftables: ripwire with `accelerate_firewall` against Linux.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use ipnet::Ipv4Net;
use lab::circuit::{Circuit, Expected, Flow, Gateway, Load, Script};
use lab::{Family, Firewall, Lab};

use super::planted::plant;
use super::runner::{NEARLY_ALL, Runner, TURN};
use crate::harness::{Bench, Report, Rounds, Table};
use crate::prefixes::Version;
use crate::testbed::Contender::{self, Baseline, Linux, Xdp};
use crate::testbed::{Testbed, Workload};

const ROUNDS: usize = 21;
const LISTED: u32 = 1000;
const CONNECTION_ROUNDS: usize = 15;
const CONNECTIONS_A_TURN: u32 = 8192;
/// How long ripwire may take to learn all flows.
const LEARNING: Duration = Duration::from_secs(25);
/// 10.128.0.0/16, which [`Workload::one_route`] routes.
const DESTINATIONS: u32 = 0x0a80_0000;

const MASQUERADE: &str = r#"
table inet filter {
    chain forward {
        type filter hook forward priority filter; policy drop;
        ct state established,related accept
        ct state invalid drop
        iifname "west" oifname "east" accept
    }
}
table ip nat {
    chain postrouting {
        type nat hook postrouting priority srcnat;
        oifname "east" masquerade
    }
}"#;

struct Suite<'a> {
    bench: &'a Bench,
    contenders: Vec<Contender>,
    table: Table,
    notes: Vec<String>,
}

pub fn measure(bench: &Bench, report: &mut Report) -> Result<()> {
    let contenders = Contender::chosen(bench, &[Xdp, Baseline, Linux]);
    let ratios = contenders[1..].iter().map(|it| format!("Times {it}"));
    let columns = contenders.iter().map(Contender::to_string).chain(ratios);
    let mut suite = Suite {
        bench,
        table: Table::new("Through a firewall", "on one core", columns),
        contenders,
        notes: Vec::new(),
    };
    suite.stateless("A stateless list of 1,000 prefixes and ports")?;
    suite.established("10,000 masqueraded flows", 10_000)?;
    suite.established("100,000 masqueraded flows", 100_000)?;
    // Enough for the flow table to grow to its largest, and few enough for conntrack's usual limit.
    suite.established("250,000 masqueraded flows", 250_000)?;
    suite.established("A million masqueraded flows", 1_000_000)?;
    suite.new_connections("New connections")?;
    report.tables.push(suite.table);
    report.notes.append(&mut suite.notes);
    Ok(())
}

impl Suite<'_> {
    fn stateless(&mut self, case: &str) -> Result<()> {
        if !self.bench.wants(case, false) {
            return Ok(());
        }
        self.bench.progress(case);
        let rng = &mut Rng::with_seed(5);
        let entry = |n: u32| {
            let prefix =
                Ipv4Net::new_assert(Ipv4Addr::from(DESTINATIONS | n << 6), rng.u8(26..=30));
            (prefix, rng.u16(1..))
        };
        let list: Vec<(Ipv4Net, u16)> = (0..LISTED).map(entry).collect();
        let elements = list.iter().map(|(to, port)| format!("{to} . {port}"));
        let rules = format!(
            "table inet filter {{
                set allowed {{
                    type ipv4_addr . inet_service; flags interval; elements = {{ {} }}
                }}
                chain forward {{
                    type filter hook forward priority filter; policy drop;
                    ip daddr . udp dport @allowed accept
                }}
            }}",
            Vec::from_iter(elements).join(",\n")
        );
        let flows = (0..1 << 16).map(|n| {
            let (prefix, port) = list[rng.usize(..list.len())];
            let host = rng.u32(prefix.network().to_bits()..=prefix.broadcast().to_bits());
            Flow {
                destination: SocketAddr::new(Ipv4Addr::from(host).into(), port),
                ..nth_flow(n)
            }
        });
        let script = Script::new(64, flows)?;
        let mut runners = self.each(|it| self.set_up(it, &rules, &script, Expected::Routed))?;
        self.rates(case, &mut runners)
    }

    fn established(&mut self, case: &str, flows: u32) -> Result<()> {
        if !self.bench.wants(case, flows > 10_000) {
            return Ok(());
        }
        let limit = conntrack_limit()?;
        if flows >= limit {
            return self.beyond_conntrack(case, flows, limit);
        }
        self.bench.progress(case);
        let mut runners = self.each(|contender| self.masquerading(contender, flows))?;
        for runner in &mut runners {
            connect(runner, flows)?;
        }
        self.rates(case, &mut runners)
    }

    /// conntrack's limit is the whole machine's, so a benchmark leaves it alone. Linux gets what fits.
    fn beyond_conntrack(&mut self, case: &str, flows: u32, limit: u32) -> Result<()> {
        self.bench.progress(case);
        let tracked = limit - limit / 20;
        let mut runners = Vec::new();
        for &contender in &self.contenders {
            let is_planted = contender.engine().is_some();
            let count = if is_planted { flows } else { tracked };
            let mut runner = self.masquerading(contender, count)?;
            if is_planted {
                let source = Circuit::east_address(Family::V4);
                plant(&runner.testbed, (0..flows).map(nth_flow), source)?;
            } else {
                connect(&mut runner, tracked)?;
            }
            runners.push(runner);
        }
        self.notes.push(format!(
            "{case}: this machine's `nf_conntrack_max` is {limit}. So the benchmark wrote ripwire's \
             flow table itself, with no upkeep by the control process, and Linux had only {tracked} flows."
        ));
        self.rates(case, &mut runners)
    }

    fn new_connections(&mut self, case: &str) -> Result<()> {
        let flows = CONNECTION_ROUNDS as u32 * CONNECTIONS_A_TURN;
        if !self.bench.wants(case, false) {
            return Ok(());
        }
        if flows >= conntrack_limit()? {
            (self.notes).push(format!(
                "{case}: not measured, since `nf_conntrack_max` is too low."
            ));
            return Ok(());
        }
        self.bench.progress(case);
        let mut runners = self.each(|contender| self.masquerading(contender, flows))?;
        let rounds = (self.bench).interleave(CONNECTION_ROUNDS, &mut runners, |runner| {
            Ok(connect(runner, CONNECTIONS_A_TURN)? / 1e3)
        })?;
        self.row(&format!("{case}, thousand a second"), &rounds)
    }

    fn each(&self, runner: impl FnMut(Contender) -> Result<Runner>) -> Result<Vec<Runner>> {
        self.contenders.iter().copied().map(runner).collect()
    }

    fn masquerading(&self, contender: Contender, flows: u32) -> Result<Runner> {
        let IpAddr::V4(source) = Circuit::east_address(Family::V4) else {
            unreachable!("it is of the family that was asked for")
        };
        let script = Script::new(64, (0..flows).map(nth_flow))?;
        self.set_up(contender, MASQUERADE, &script, Expected::Translated(source))
    }

    fn set_up(
        &self,
        contender: Contender,
        rules: &str,
        script: &Script,
        expected: Expected,
    ) -> Result<Runner> {
        let workload = Workload::one_route(Version::V4);
        let mut testbed = Testbed::new(&Lab::new()?, contender, &workload)?;
        Firewall::nft(testbed.circuit.router(), rules)?;
        testbed.launch(self.bench, "accelerate_firewall = true")?;
        Runner::new(self.bench, testbed, script, expected)
    }

    fn rates(&mut self, case: &str, runners: &mut [Runner]) -> Result<()> {
        for runner in runners.iter_mut() {
            self.let_learn(runner)?;
        }
        let rounds = self.bench.interleave(ROUNDS, runners, Runner::rate)?;
        for runner in runners {
            let (contender, share) = (runner.testbed.contender, runner.own_share()?);
            if share < NEARLY_ALL {
                let left = (1.0 - share) * 100.0;
                (self.notes).push(format!("{case}: {contender} left {left:.0}% to Linux."));
            }
        }
        self.row(&format!("{case}, Mpps"), &rounds)
    }

    /// Loads a router until it forwards by itself, or has had its time.
    fn let_learn(&self, runner: &mut Runner) -> Result<()> {
        let (start, load) = (
            Instant::now(),
            Load {
                duration: Duration::from_millis(300),
                ..TURN
            },
        );
        while runner.own_share_of(load)? < NEARLY_ALL && start.elapsed() < LEARNING {}
        let (contender, time) = (runner.testbed.contender, start.elapsed());
        (self.bench).progress(format_args!("{contender} had {time:.1?} to learn"));
        Ok(())
    }

    fn row(&mut self, case: &str, rounds: &Rounds) -> Result<()> {
        let figures = [rounds.figures()?, rounds.first_against_others()?];
        self.table.row(case, figures.concat());
        Ok(())
    }
}

/// No two have the same destination and port, so masquerading never runs out of ports.
fn nth_flow(n: u32) -> Flow {
    let source = Ipv4Addr::from(0xc612_0000 + 1 + n % 65_521);
    let destination = Ipv4Addr::from(DESTINATIONS | n & 0xffff);
    Flow {
        source: SocketAddr::new(source.into(), 10_000 + (n % 50_000) as u16),
        destination: SocketAddr::new(destination.into(), 7000 + (n >> 16) as u16),
        gateway: Gateway::FIRST,
    }
}

/// Opens the script's next flows with a datagram and its answer, and returns how many a second.
fn connect(runner: &mut Runner, flows: u32) -> Result<f64> {
    let load = Load {
        warm_up: Duration::from_millis(10),
        duration: Duration::from_secs(60),
        most_frames: flows.into(),
    };
    let router = runner.testbed.circuit.router();
    let before = router.run(|| conntrack("count"))?;
    let tally = runner.tester.converse(load)?.complete()?;
    let opened = router.run(|| conntrack("count"))?.saturating_sub(before);
    ensure!(
        opened >= flows.into(),
        "conntrack has only {opened} of {flows} new flows"
    );
    tally.per_second()
}

fn conntrack_limit() -> Result<u32> {
    let node = Lab::new()?.router("probe")?;
    // The sysctl exists only once conntrack's module is loaded.
    Firewall::nft(&node, MASQUERADE)?;
    Ok(node.run(|| conntrack("max"))?.try_into()?)
}

fn conntrack(key: &str) -> Result<u64> {
    let file = format!("/proc/sys/net/netfilter/nf_conntrack_{key}");
    Ok(std::fs::read_to_string(file)?.trim().parse()?)
}
