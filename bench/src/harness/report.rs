//! A suite's results, and their form as JSON and Markdown.

use std::fmt::{self, Display};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::chart;
use super::table::{Table, rounded};

#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

struct Target {
    what: String,
    measured: f64,
    unit: String,
    goal: Goal,
}

impl Target {
    const HEADING: &str = "| | Measured | Target | Met |\n|---|--:|--:|---|\n";
}

impl Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (relation, limit, met) = match self.goal {
            Goal::AtLeast(limit) => ('≥', limit, self.measured >= limit),
            Goal::AtMost(limit) => ('≤', limit, self.measured <= limit),
        };
        let Self { what, unit, .. } = self;
        let (measured, met) = (rounded(self.measured), if met { "yes" } else { "**no**" });
        writeln!(
            f,
            "| {what} | {measured} {unit} | {relation} {limit} {unit} | {met} |"
        )
    }
}

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub(super) machine: String,
    /// Facts about this run that its reader needs, each a sentence.
    pub notes: Vec<String>,
    pub tables: Vec<Table>,
    /// For whoever runs the suite. They stay out of the docs.
    #[serde(skip)]
    targets: Vec<Target>,
}

impl Report {
    pub(super) fn new(machine: String) -> Self {
        Self {
            machine,
            notes: Vec::new(),
            tables: Vec::new(),
            targets: Vec::new(),
        }
    }

    /// Holds a result against its target. A miss is reported, and fails nothing.
    pub fn target(&mut self, what: impl Display, measured: f64, unit: &str, goal: Goal) {
        self.targets.push(Target {
            what: what.to_string(),
            measured,
            unit: unit.into(),
            goal,
        });
    }

    /// The tables, with their charts from the folder `charts` or else with the targets and the machine.
    pub fn markdown(&self, charts: Option<&str>) -> String {
        let mut text = String::new();
        for table in &self.tables {
            if let Some((folder, chart)) = charts.zip(table.chart.as_ref()) {
                text += &format!("![{}]({folder}/{chart})\n\n", table.title);
            }
            text += &(table.markdown() + "\n");
        }
        if charts.is_none() && !self.targets.is_empty() {
            text += Target::HEADING;
            text.extend(self.targets.iter().map(Target::to_string));
            text += "\n";
        }
        text.extend(self.notes.iter().map(|note| format!("{note}\n")));
        if charts.is_none() {
            text += &format!("Measured on {}.\n", self.machine);
        }
        text
    }

    /// Writes `SUITE.json` and the charts into `folder`.
    pub fn save(&self, folder: &Path, suite: &str) -> Result<()> {
        let write = |name: &str, content: String| {
            let path = folder.join(name);
            fs::create_dir_all(folder)
                .and_then(|()| fs::write(&path, content))
                .with_context(|| format!("cannot write {}", path.display()))
        };
        for table in &self.tables {
            if let Some(name) = &table.chart {
                write(name, chart::draw(table))?;
            }
        }
        write(
            &format!("{suite}.json"),
            serde_json::to_string(self)? + "\n",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missed_target_says_so() {
        let mut report = Report::new("a machine".into());
        report.target("Speed", 0.899, "×", Goal::AtLeast(0.9));
        report.target("Time", 19.0, "ms", Goal::AtMost(20.0));
        let text = report.markdown(None);
        assert!(
            text.contains("| Speed | 0.90 × | ≥ 0.9 × | **no** |"),
            "{text}"
        );
        assert!(
            text.contains("| Time | 19.0 ms | ≤ 20 ms | yes |"),
            "{text}"
        );
    }
}
