//! A circuit for each contender, which the suites that forward packets share.

mod peers;
mod workload;

use std::fmt::{self, Display};

use anyhow::{Context, Result};
use aya::Ebpf;
use clap::ValueEnum;
use lab::circuit::Circuit;
use lab::{Lab, Ripwire, wait_until};

pub use workload::Workload;

use crate::harness::Bench;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Contender {
    Xdp,
    Afxdp,
    /// The `xdp` engine of another ripwire binary.
    Baseline,
    Linux,
    FibLookup,
    Ceiling,
}

impl Contender {
    pub fn engine(self) -> Option<&'static str> {
        match self {
            Self::Xdp | Self::Baseline => Some("xdp"),
            Self::Afxdp => Some("afxdp"),
            _ => None,
        }
    }

    /// Those of `all` that the command line leaves in.
    pub fn chosen(bench: &Bench, all: &[Self]) -> Vec<Self> {
        let options = &bench.options;
        let is_chosen = |contender: &Self| {
            let is_left_out = |name: &String| Self::from_str(name, false) == Ok(*contender);
            !options.without.iter().any(is_left_out)
                && (*contender != Self::Baseline || options.baseline.is_some())
        };
        all.iter().copied().filter(is_chosen).collect()
    }
}

impl Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Xdp => "ripwire `xdp`",
            Self::Afxdp => "ripwire `afxdp`, copy mode",
            Self::Baseline => "Baseline `xdp`",
            Self::Linux => "Linux",
            Self::FibLookup => "`bpf_fib_lookup`",
            Self::Ceiling => "No look-up",
        })
    }
}

/// What a contender adds to Linux stops when this is dropped.
pub struct Testbed {
    pub contender: Contender,
    pub circuit: Circuit,
    pub ripwire: Option<Ripwire>,
    _program: Option<Ebpf>,
}

impl Testbed {
    /// A router with a workload's routes, on which nothing runs yet.
    pub fn new(lab: &Lab, contender: Contender, workload: &Workload) -> Result<Self> {
        let (circuit, family) = (Circuit::new(lab)?, workload.family());
        if contender != Contender::Ceiling {
            let routes = workload.routes.iter();
            (circuit.router()).add_routes(routes.map(|(to, by)| (*to, by.address(family))))?;
        }
        Ok(Self {
            contender,
            circuit,
            ripwire: None,
            _program: None,
        })
    }

    /// Starts ripwire with these further keys of `[dataplane]`, and does not wait for it.
    pub fn launch(&mut self, bench: &Bench, keys: &str) -> Result<()> {
        let Some(engine) = self.contender.engine() else {
            return Ok(());
        };
        let binary = match self.contender {
            Contender::Baseline => bench.options.baseline.clone().context("no baseline")?,
            _ => crate::harness::ripwire_binary()?,
        };
        let config = Circuit::configuration(engine, bench.cpu, keys);
        let ripwire = Ripwire::new(self.circuit.router(), binary, &config)?;
        self.ripwire.insert(ripwire).launch()
    }

    /// Attaches a program of `peers.c`.
    pub fn attach(&mut self, program: &str) -> Result<()> {
        self._program = Some(peers::attach(program, &self.circuit)?);
        Ok(())
    }

    /// Waits until ripwire, if it is the contender, has taken in every route.
    pub fn settle(&mut self) -> Result<()> {
        let Some(ripwire) = &mut self.ripwire else {
            return Ok(());
        };
        ripwire.wait_until_ready()?;
        wait_until("ripwire has taken in every route", || {
            Ok(ripwire.json("show status")?["kernel"]["settled"] == true)
        })
    }
}
