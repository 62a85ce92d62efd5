//! One contender with its tester.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use lab::circuit::{Expected, Load, Script, Tally, Tester};
use lab::wait_until;

use crate::harness::Bench;
use crate::testbed::{Contender, Testbed};

/// The warm-up refills the caches after the other contenders' turns.
pub const TURN: Load = Load {
    warm_up: Duration::from_millis(40),
    duration: Duration::from_millis(50),
    most_frames: 10_000_000,
};

/// A contender that is to do the work itself must do this share of it. ripwire leaves to Linux the
/// one frame in 65,536 whose checksum looks unfinished.
pub const NEARLY_ALL: f64 = 0.99;

pub struct Runner {
    pub tester: Tester,
    pub testbed: Testbed,
}

impl Runner {
    pub fn new(
        bench: &Bench,
        mut testbed: Testbed,
        script: &Script,
        expected: Expected,
    ) -> Result<Self> {
        let expected = match testbed.contender {
            Contender::Ceiling => Expected::Reflected,
            _ => expected,
        };
        let tester = Tester::new(&testbed.circuit, script, expected, bench.cpu)?;
        testbed.settle()?;
        Ok(Self { tester, testbed })
    }

    /// One turn, in million packets a second. Fails unless every frame comes back right.
    pub fn rate(&mut self) -> Result<f64> {
        Ok(self.circulate(TURN)?.per_second()? / 1e6)
    }

    pub fn circulate(&mut self, load: Load) -> Result<Tally> {
        let tally = self.tester.circulate(load).and_then(Tally::complete);
        tally.with_context(|| format!("{} failed", self.testbed.contender))
    }

    /// Waits until the contender forwards by itself, and leaves next to nothing to Linux.
    pub fn wait_until_it_forwards(&mut self) -> Result<()> {
        self.circulate(TURN)?;
        let what = format!("{} forwards by itself", self.testbed.contender);
        wait_until(&what, || self.check_own_share().map(|()| true))
    }

    pub fn check_own_share(&mut self) -> Result<()> {
        let (name, share) = (self.testbed.contender, self.own_share()?);
        if share >= NEARLY_ALL {
            return Ok(());
        }
        let ripwire = self.testbed.ripwire.as_ref();
        let counters = ripwire.map(|it| it.text("show counters")).transpose()?;
        let counters = counters.unwrap_or_default();
        bail!("{name} itself forwarded only {share:.3} of the frames\n{counters}")
    }

    /// The share of one turn's frames that the contender itself forwards.
    pub fn own_share(&mut self) -> Result<f64> {
        self.own_share_of(TURN)
    }

    pub fn own_share_of(&mut self, load: Load) -> Result<f64> {
        let before = self.counted()?;
        let sent = self.circulate(load)?.sent;
        let counted = (self.counted()? - before) as f64 / sent as f64;
        Ok(match self.testbed.contender {
            Contender::FibLookup | Contender::Ceiling => 1.0 - counted,
            _ => counted,
        })
    }

    /// What ripwire's engine has forwarded, or without ripwire what Linux has.
    fn counted(&self) -> Result<u64> {
        let testbed = &self.testbed;
        match testbed.ripwire.as_ref().zip(testbed.contender.engine()) {
            Some((ripwire, engine)) => Ok(ripwire.counted("forwarded")?.by(engine)),
            None => testbed.circuit.router().forwarded_by_linux(),
        }
    }
}
