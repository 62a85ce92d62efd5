//! Route churn under load, for as long as `cargo xtask soak` says: nothing may grow.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::Context;
use lab::{Family, Flood, IpNet, Pid, Result, Role, Sink};

use super::Traffic;
use crate::support::{Chain, config, start};

/// The routes that the peer announces at any time, of each family.
const ROUTES: u32 = 2000;
const REPLACED_EACH_ROUND: u32 = 20;
const ROUND: Duration = Duration::from_millis(100);
const SAMPLES: u32 = 10;

#[test]
#[ignore = "needs cargo xtask soak"]
fn xdp() -> Result<()> {
    soak("xdp")
}

#[test]
#[ignore = "needs cargo xtask soak"]
fn afxdp() -> Result<()> {
    soak("afxdp")
}

fn soak(engine: &str) -> Result<()> {
    let length = Duration::from_secs(60 * std::env::var("RIPWIRE_SOAK_MINUTES")?.parse::<u64>()?);
    let net = Chain::new()?;
    let ripwire = start(&net.router, &config(engine, &["west", "east"]))?;
    let redistributing =
        config("xdp", &["west", "east"]).replace("[rip]", "[rip]\nredistribute = [\"static\"]");
    let _peer = start(&net.peer, &redistributing)?;
    net.wait_for_fast_path()?;
    let _sink = Sink::open(&net.bob)?;
    let (alice, gateway) = (Family::V4.address(1, 2), net.router.port("west")?.mac()?);
    let mut load = Flood::new(
        &net.alice.port("eth0")?,
        gateway,
        alice,
        vec![Chain::bob(Family::V4)],
    )?
    .rate(20_000.0);
    let pids = [
        ripwire.pid(Role::Supervisor)?,
        ripwire.pid(Role::Control)?,
        ripwire.pid(Role::Dataplane)?,
    ];

    // Ever new prefixes, so that whatever is kept of the old ones piles up.
    let announce = |numbers| {
        net.peer
            .add_routes(prefixes(numbers).map(|(family, prefix)| (prefix, Chain::bob(family))))
    };
    announce(0..ROUTES)?;
    let (mut oldest, mut samples) = (0, Vec::new());
    // On a busy machine the load overflows a ring now and then, which is counted and no fault.
    let senders = [
        net.alice.port("eth0")?,
        net.router.port("east")?,
        net.peer.port("east")?,
    ];
    let overflows = || {
        let on_links = senders
            .iter()
            .map(|port| port.statistic("tx_dropped"))
            .sum::<Result<u64>>()?;
        Ok::<_, anyhow::Error>(on_links + ripwire.counted("worker_overrun")?.total())
    };
    for _ in 0..SAMPLES {
        let overflowed_before = overflows()?;
        let (traffic, began) = (
            Traffic::start(&net.alice, &net.bob, Chain::bob)?,
            Instant::now(),
        );
        while began.elapsed() < length / SAMPLES {
            announce(oldest + ROUTES..oldest + ROUTES + REPLACED_EACH_ROUND)?;
            net.peer.delete_routes(
                prefixes(oldest..oldest + REPLACED_EACH_ROUND).map(|(_, prefix)| prefix),
            )?;
            oldest += REPLACED_EACH_ROUND;
            load.send(u64::MAX, ROUND)?;
        }
        let (lost, overflowed) = (traffic.loss("churn")?, overflows()? - overflowed_before);
        assert!(
            lost.as_millis() <= overflowed.into(),
            "{lost:?} of traffic lost, {overflowed} frames overflowed"
        );
        let sample = Footprint::of(&pids, ripwire.pin_dir())?;
        println!(
            "{engine}: {} routes replaced, {overflowed} frames overflowed: {sample:?}",
            2 * oldest
        );
        samples.push(sample);
    }

    // A sample may catch a snapshot being replaced, so the least of several stands for them.
    let least = |samples: &[Footprint], of: fn(&Footprint) -> u64| {
        samples.iter().map(of).min().unwrap_or(0)
    };
    let (early, late) = (&samples[2..5], &samples[7..]);
    assert!(
        least(late, |sample| sample.kilobytes)
            <= least(early, |sample| sample.kilobytes) * 101 / 100
    );
    for count in [
        |sample: &Footprint| sample.descriptors,
        |sample: &Footprint| sample.maps,
        |sample: &Footprint| sample.pins,
    ] {
        assert!(least(late, count) <= least(early, count) + 2);
    }
    let newest = prefixes(oldest + ROUTES - 1..oldest + ROUTES);
    newest
        .into_iter()
        .try_for_each(|(_, prefix)| net.router.wait_for_route(prefix).map(drop))?;
    Ok(())
}

/// They carry no traffic.
fn prefixes(numbers: std::ops::Range<u32>) -> impl Iterator<Item = (Family, IpNet)> {
    numbers.flat_map(|number| {
        let v4 = std::net::Ipv4Addr::from(0x0a80_0000 | ((number << 2) & 0x7f_ffff));
        let v6 = std::net::Ipv6Addr::from(0xfd80 << 112 | u128::from(number) << 64);
        [
            (Family::V4, IpNet::new_assert(v4.into(), 30)),
            (Family::V6, IpNet::new_assert(v6.into(), 64)),
        ]
    })
}

#[derive(Debug, Default)]
struct Footprint {
    kilobytes: u64,
    descriptors: u64,
    /// Descriptors and mappings of BPF maps: with the pins, all that can keep one alive.
    maps: u64,
    pins: u64,
}

impl Footprint {
    fn of(pids: &[Pid], pin_dir: &std::path::Path) -> Result<Self> {
        let mut total = Self {
            pins: fs::read_dir(pin_dir)?.count() as u64,
            ..Self::default()
        };
        for pid in pids {
            let status =
                fs::read_to_string(format!("/proc/{pid}/status")).context("a process has died")?;
            let resident = status
                .lines()
                .find_map(|line| line.strip_prefix("VmRSS:")?.split_whitespace().next());
            total.kilobytes += resident.context("no resident size")?.parse::<u64>()?;
            total.maps += fs::read_to_string(format!("/proc/{pid}/maps"))?
                .matches("bpf-map")
                .count() as u64;
            for target in fs::read_dir(format!("/proc/{pid}/fd"))?
                .filter_map(|fd| fs::read_link(fd.ok()?.path()).ok())
            {
                total.descriptors += 1;
                total.maps += u64::from(target.ends_with("anon_inode:bpf-map"));
            }
        }
        Ok(total)
    }
}
