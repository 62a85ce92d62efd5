//! How the demo looks, and how it is interrupted.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::output::{FAINT, GOOD, HEADING, Output};

pub struct Screen<'a> {
    output: &'a mut Output,
    steps: usize,
    interrupted: Arc<AtomicBool>,
}

impl<'a> Screen<'a> {
    pub fn new(output: &'a mut Output) -> Result<Self> {
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            // The second one ends the process at once, which leaves nothing behind either.
            signal_hook::flag::register_conditional_default(signal, interrupted.clone())?;
            signal_hook::flag::register(signal, interrupted.clone())?;
        }
        Ok(Self {
            output,
            steps: 0,
            interrupted,
        })
    }

    pub fn step(&mut self, title: &str) -> Result<()> {
        self.steps += 1;
        let gap = if self.steps == 1 { "" } else { "\n" };
        self.show(format!("{gap}{HEADING}{}. {title}{HEADING:#}", self.steps))
    }

    pub fn text(&mut self, text: impl Display) -> Result<()> {
        text.to_string()
            .lines()
            .try_for_each(|line| self.show(format!("   {line}")))
    }

    pub fn aside(&mut self, text: impl Display) -> Result<()> {
        self.text(format!("{FAINT}{text}{FAINT:#}"))
    }

    /// Reports something that was checked.
    pub fn done(&mut self, text: impl Display) -> Result<()> {
        self.text(format!("{GOOD}✓{GOOD:#} {text}"))
    }

    pub fn go_on(&self) -> Result<()> {
        ensure!(
            !self.interrupted.load(Ordering::Relaxed),
            "interrupted; nothing is left behind"
        );
        Ok(())
    }

    fn show(&mut self, line: String) -> Result<()> {
        self.go_on()?;
        self.output.line(line);
        self.output.flush();
        Ok(())
    }
}

/// A bar that is 16 columns long for a value of `unit`.
pub fn bar(value: f64, unit: f64) -> String {
    let columns = (16.0 * value / unit).round().clamp(1.0, 48.0);
    format!("{GOOD}{}{GOOD:#}", "■".repeat(columns as usize))
}
