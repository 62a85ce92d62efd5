//! The same load through plain Linux and through each engine, in the benchmarks' closed loop.

use std::time::Duration;

use anyhow::{Result, ensure};
use lab_core::circuit::{Circuit, Expected, Flow, Gateway, Load, Script, Tester};
use lab_core::{Family, Lab, Ripwire};

use super::ring::this_program;
use super::screen::{Screen, bar};
use crate::output::units::scaled;

const TRIAL: Load = Load {
    warm_up: Duration::from_millis(50),
    duration: Duration::from_millis(400),
    most_frames: 20_000_000,
};

pub fn show(lab: &Lab, screen: &mut Screen) -> Result<()> {
    let (circuit, cpu) = (Circuit::new(lab)?, Tester::default_cpu()?);
    let mut scripts = Vec::new();
    for family in Family::BOTH {
        let (prefix, flows) = Flow::behind_one_route(family);
        (circuit.router()).add_route(prefix, Gateway::FIRST.address(family))?;
        scripts.push((family, Script::new(64, flows)?));
    }
    let mut linux_rates = [0.0; 2];
    for engine in [None, Some("afxdp"), Some("xdp")] {
        let forwarder = Forwarder::start(&circuit, engine, cpu)?;
        for ((family, script), linux_rate) in scripts.iter().zip(&mut linux_rates) {
            let mut tester = Tester::new(&circuit, script, Expected::Routed, cpu)?;
            let rate = forwarder.measure(&mut tester)?;
            if engine.is_none() {
                *linux_rate = rate;
            }
            let (name, ratio, bar) = (forwarder.name(), rate / *linux_rate, bar(rate, *linux_rate));
            screen.done(format!(
                "{name:<13} {family}  {:>5} packets/s  {ratio:.2}×  {bar}",
                scaled(rate)
            ))?;
        }
        forwarder.stop()?;
    }
    screen.aside(
        "These rates include the tester, which checks every packet, and two virtual links.",
    )?;
    screen.aside("On virtual links afxdp must copy each packet; it is meant for zero-copy cards.")
}

struct Forwarder<'a> {
    circuit: &'a Circuit,
    /// With its engine. `None` for plain Linux.
    ripwire: Option<(Ripwire, &'a str)>,
}

impl<'a> Forwarder<'a> {
    fn start(circuit: &'a Circuit, engine: Option<&'a str>, cpu: usize) -> Result<Self> {
        let start = |engine| {
            let config = Circuit::configuration(engine, cpu, "");
            let ripwire = Ripwire::start(circuit.router(), this_program()?, &config)?;
            anyhow::Ok((ripwire, engine))
        };
        let ripwire = engine.map(start).transpose()?;
        Ok(Self { circuit, ripwire })
    }

    fn name(&self) -> String {
        match &self.ripwire {
            None => "plain Linux".into(),
            Some((_, engine)) => format!("{engine} engine"),
        }
    }

    /// The packets a second that it forwards.
    fn measure(&self, tester: &mut Tester) -> Result<f64> {
        let (name, before) = (self.name(), self.forwarded()?);
        let tally = tester.circulate(TRIAL)?;
        let forwarded = self.forwarded()? - before;
        ensure!(tally.wrong == 0, "{name} spoiled {} packets", tally.wrong);
        ensure!(
            forwarded > 0 && tally.returned > 0,
            "of {} packets {name} forwarded {forwarded}, and {} came back",
            tally.sent,
            tally.returned
        );
        // What the program forwards for a worker that is kept waiting is not that engine's work.
        Ok(tally.per_second()? * tally.returned.min(forwarded) as f64 / tally.sent as f64)
    }

    fn forwarded(&self) -> Result<u64> {
        match &self.ripwire {
            None => self.circuit.router().forwarded_by_linux(),
            Some((ripwire, engine)) => Ok(ripwire.counted("forwarded")?.by(engine)),
        }
    }

    fn stop(self) -> Result<()> {
        self.ripwire
            .map_or(Ok(()), |(mut it, _)| it.stop().map(drop))
    }
}
