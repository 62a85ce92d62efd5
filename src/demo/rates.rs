//! The same load through plain Linux and through each engine.

use std::time::Duration;

use anyhow::{Result, ensure};
use lab_core::{Family, Flood, Sink};

use super::ring::{self, Ring};
use super::screen::{Screen, bar};
use crate::output::units::scaled;

const TRIAL: Duration = Duration::from_secs(1);
const MOST_FRAMES: u64 = 20_000_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Forwarder {
    Linux,
    Engine(&'static str),
}

pub fn show(ring: &Ring, screen: &mut Screen) -> Result<()> {
    let mut sink = Sink::open(&ring.bob)?;
    let mut linux_rates = [0.0; 2];
    // The engine that the routers started with comes last, and so stays.
    for forwarder in [
        Forwarder::Linux,
        Forwarder::Engine("afxdp"),
        Forwarder::Engine("xdp"),
    ] {
        forwarder.take_over(ring)?;
        for (family, linux_rate) in Family::BOTH.into_iter().zip(&mut linux_rates) {
            let rate = measure(ring, &mut sink, forwarder, family)?;
            if forwarder == Forwarder::Linux {
                *linux_rate = rate;
            }
            let (name, ratio, bar) = (forwarder.name(), rate / *linux_rate, bar(rate, *linux_rate));
            screen.done(format!(
                "{name:<13} {family}  {:>5} packets/s  {ratio:.2}×  {bar}",
                scaled(rate)
            ))?;
        }
    }
    screen.aside("These rates include the sender, the receiver and three virtual links.")?;
    screen.aside("On virtual links afxdp must copy each packet; it is meant for zero-copy cards.")
}

/// The packets a second that reach bob.
fn measure(ring: &Ring, sink: &mut Sink, forwarder: Forwarder, family: Family) -> Result<f64> {
    let (source, destination) = (Ring::alice_address(family), Ring::bob_address(family));
    lab_core::wait_until_reaches(&ring.alice, &ring.bob, destination)?;
    let gateway = ring.routers[0].node().port("to-alice")?.mac()?;
    let mut flood = Flood::new(
        &ring.alice.port("eth0")?,
        gateway,
        source,
        vec![destination],
    )?;

    let before = (sink.received()?, forwarder.forwarded(ring)?);
    // Workers that share the sender's processor need their turn.
    let sent = flood.send_with(MOST_FRAMES, TRIAL, |_| std::thread::yield_now())?;
    let (arrived, forwarded) = (
        sink.received()? - before.0,
        forwarder.forwarded(ring)? - before.1,
    );

    let name = forwarder.name();
    ensure!(arrived > 0, "no {family} packet crossed {name}");
    ensure!(
        forwarded > 0,
        "{arrived} {family} packets arrived, but {name} forwarded none"
    );
    // What the program forwards for a worker that is kept waiting is not that engine's work.
    Ok(arrived.min(forwarded) as f64 / sent.elapsed.as_secs_f64())
}

impl Forwarder {
    fn name(self) -> String {
        match self {
            Self::Linux => "plain Linux".into(),
            Self::Engine(engine) => format!("{engine} engine"),
        }
    }

    fn take_over(self, ring: &Ring) -> Result<()> {
        for router in ring.short_way() {
            let switch = if self == Self::Linux { "off" } else { "on" };
            for port in ring::ports(router.node())? {
                router.text(&format!("fastpath {switch} {port}"))?;
            }
            if let Self::Engine(engine) = self {
                router.configure(&ring::configuration(router.node(), engine)?)?;
                router.text("reload")?;
            }
        }
        Ok(())
    }

    /// Its own count in the last router before bob.
    fn forwarded(self, ring: &Ring) -> Result<u64> {
        let router = &ring.routers[1];
        match self {
            Self::Linux => router.node().forwarded_by_linux(),
            Self::Engine(engine) => Ok(router.counted("forwarded")?.by(engine)),
        }
    }
}
