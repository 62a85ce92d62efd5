//! What all suites share: progress, pinning, interleaving, and reports.

mod chart;
mod options;
mod page;
mod report;
mod table;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use lab::circuit::Tester;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::{NamedTempFile, TempPath};

pub use options::Options;
pub use page::{FIGURES, rewrite_page};
pub use report::{Goal, Report};
pub use table::{Figure, Table};

/// One run of one suite.
pub struct Bench {
    pub quick: bool,
    /// The core that every contender runs on: the last that this process may use.
    pub cpu: usize,
    pub other_cpu: Option<usize>,
    pub options: Options,
    suite: String,
    started: Instant,
    machine: String,
}

impl Bench {
    pub fn new(suite: &str, options: Options) -> Result<Self> {
        let allowed = sched_getaffinity(None)?;
        let cpu = Tester::default_cpu()?;
        Ok(Self {
            quick: options.quick,
            cpu,
            other_cpu: (0..cpu).find(|other| allowed.is_set(*other)),
            options,
            suite: suite.into(),
            started: Instant::now(),
            machine: describe_machine(allowed.count())?,
        })
    }

    /// An empty report that names this machine.
    pub fn report(&self) -> Report {
        Report::new(self.machine.clone())
    }

    /// Whether to run a case: those that `--only` names, or else all but the `slow` ones of a quick
    /// run.
    pub fn wants(&self, case: &str, slow: bool) -> bool {
        match &self.options.only {
            Some(words) => words.split_whitespace().all(|word| case.contains(word)),
            None => !(slow && self.quick),
        }
    }

    /// Says what the suite does next.
    pub fn progress(&self, step: impl Display) {
        let seconds = self.started.elapsed().as_secs();
        eprintln!("{seconds:4} s  {}: {step}", self.suite);
    }

    /// Pins the calling thread, and all that it starts from now on, to [`Self::cpu`].
    pub fn pin(&self) -> Result<()> {
        pin_to(self.cpu)
    }

    /// Measures every contender once a round, so that the machine's moods hit all alike. A quick
    /// run has a third of the rounds.
    pub fn interleave<C>(
        &self,
        rounds: usize,
        contenders: &mut [C],
        mut measure: impl FnMut(&mut C) -> Result<f64>,
    ) -> Result<Rounds> {
        let rounds = rounds.div_ceil(if self.quick { 3 } else { 1 });
        let mut samples = vec![Vec::new(); contenders.len()];
        for round in 0..rounds {
            for turn in 0..contenders.len() {
                // Every other round runs backwards, so nobody always follows the same rival.
                let index = match round % 2 {
                    0 => turn,
                    _ => contenders.len() - 1 - turn,
                };
                samples[index].push(measure(&mut contenders[index])?);
            }
        }
        Ok(Rounds(samples))
    }
}

/// Each contender's sample of each round.
pub struct Rounds(Vec<Vec<f64>>);

impl Rounds {
    pub fn figures(&self) -> Result<Vec<Figure>> {
        self.0.iter().cloned().map(Figure::of).collect()
    }

    /// The median over the rounds of one contender's sample divided by another's.
    pub fn ratio(&self, one: usize, other: usize) -> Result<f64> {
        Ok(self.ratios(one, other)?.median)
    }

    /// The first contender's sample divided by each other's, round by round.
    pub fn first_against_others(&self) -> Result<Vec<Figure>> {
        (1..self.0.len())
            .map(|other| self.ratios(0, other))
            .collect()
    }

    /// By how many percent `one` is below `other`.
    pub fn shortfall(&self, one: usize, other: usize) -> Result<Figure> {
        let pairs = self.0[one].iter().zip(&self.0[other]);
        Figure::of(
            pairs
                .map(|(one, other)| 100.0 * (1.0 - one / other))
                .collect(),
        )
    }

    pub fn ratios(&self, one: usize, other: usize) -> Result<Figure> {
        let ratios = self.0[one]
            .iter()
            .zip(&self.0[other])
            .map(|(one, other)| one / other);
        Figure::of(ratios.collect())
    }
}

pub fn workspace() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// For results that do not go into the docs.
pub fn scratch_folder() -> PathBuf {
    workspace().join("target/bench")
}

pub fn pin_to(cpu: usize) -> Result<()> {
    let mut cpus = CpuSet::new();
    cpus.set(cpu);
    Ok(sched_setaffinity(None, &cpus)?)
}

/// The router, which `cargo xtask bench` builds in the folder above this program, or `RIPWIRE_BINARY`.
pub fn ripwire_binary() -> Result<PathBuf> {
    let path = match std::env::var_os("RIPWIRE_BINARY") {
        Some(path) => std::path::absolute(path)?,
        None => std::env::current_exe()?.with_file_name("../ripwire"),
    };
    ensure!(
        path.exists(),
        "{} is missing; use `cargo xtask bench`",
        path.display()
    );
    Ok(path)
}

/// Compiles a peer's C source. The output lasts as long as the returned value.
pub fn compile_c(compiler: &str, source: &str, flags: &str) -> Result<TempPath> {
    let (input, output) = (
        NamedTempFile::with_suffix(".c")?,
        NamedTempFile::new()?.into_temp_path(),
    );
    std::fs::write(&input, source)?;
    let status = Command::new(compiler)
        .arg(input.path())
        .arg("-o")
        .arg(&output)
        .args(flags.split_whitespace())
        .status()
        .with_context(|| {
            format!("cannot run {compiler}; `scripts/install-tools bench` installs it")
        })?;
    ensure!(status.success(), "{compiler} cannot compile a peer");
    Ok(output)
}

fn describe_machine(cores: u32) -> Result<String> {
    let cpuinfo = std::fs::read_to_string("/proc/cpuinfo")?;
    let field = |name: &str| {
        let mut fields = cpuinfo.lines().filter_map(|line| line.split_once(':'));
        let found = fields.find(|(key, _)| key.trim() == name);
        found.map_or("", |(_, value)| value.trim())
    };
    let has = |flag: &str| field("flags").split(' ').any(|each| each == flag);
    let caches = (2..4).filter_map(|index| {
        let path = format!("/sys/devices/system/cpu/cpu0/cache/index{index}/size");
        let size = std::fs::read_to_string(path).ok()?;
        let kib: f64 = size.trim().strip_suffix('K')?.parse().ok()?;
        Some(format!(", {} MiB L{index}", kib / 1024.0))
    });
    let uname = rustix::system::uname();
    let release = uname.release().to_string_lossy();
    Ok(format!(
        "{} (family {}), {cores} {}cores{}{}, Linux {}",
        field("model name"),
        field("cpu family"),
        if has("hypervisor") { "virtual " } else { "" },
        caches.collect::<String>(),
        if has("avx512f") { ", AVX-512" } else { "" },
        release.split('-').next().unwrap_or_default(),
    ))
}
