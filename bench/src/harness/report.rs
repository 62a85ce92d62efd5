//! A suite's results, and their form as JSON and Markdown.

use std::fmt::{self, Display};
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::chart;

/// The median of some samples, and the quartiles on either side of it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Figure {
    pub median: f64,
    pub low: f64,
    pub high: f64,
    pub samples: usize,
}

impl Figure {
    pub fn of(mut samples: Vec<f64>) -> Result<Self> {
        ensure!(!samples.is_empty(), "nothing was measured");
        ensure!(
            samples.iter().all(|s| s.is_finite()),
            "a sample is not finite"
        );
        samples.sort_by(f64::total_cmp);
        let quantile = |share: f64| {
            let place = share * (samples.len() - 1) as f64;
            let below = samples[place.floor() as usize];
            below + (samples[place.ceil() as usize] - below) * place.fract()
        };
        Ok(Self {
            median: quantile(0.5),
            low: quantile(0.25),
            high: quantile(0.75),
            samples: samples.len(),
        })
    }

    /// A value that was taken once.
    pub fn single(value: f64) -> Self {
        Self {
            median: value,
            low: value,
            high: value,
            samples: 1,
        }
    }
}

impl Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&rounded(self.median))?;
        if self.samples > 1 {
            let spread = (self.high - self.low) / 2.0;
            write!(f, " ± {spread:.0$}", decimals(self.median))?;
        }
        Ok(())
    }
}

fn decimals(value: f64) -> usize {
    [10.0, 100.0].iter().filter(|limit| value < **limit).count()
}

/// About three significant digits.
pub fn rounded(value: f64) -> String {
    format!("{value:.0$}", decimals(value))
}

/// Figures in one unit: a column for each contender, a row for each case.
#[derive(Serialize, Deserialize)]
pub struct Table {
    pub title: String,
    pub unit: String,
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
    /// The name of the table's chart, if it has one.
    pub chart: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub case: String,
    pub figures: Vec<Option<Figure>>,
}

impl Table {
    pub fn new(title: &str, unit: &str, columns: impl IntoIterator<Item: Display>) -> Self {
        Self {
            title: title.into(),
            unit: unit.into(),
            columns: columns.into_iter().map(|name| name.to_string()).collect(),
            rows: Vec::new(),
            chart: None,
        }
    }

    /// Has the table drawn as `NAME.svg` too.
    pub fn with_chart(mut self, name: &str) -> Self {
        self.chart = Some(format!("{name}.svg"));
        self
    }

    /// Adds a case. `None` stands for a contender that took no part in it.
    pub fn row(
        &mut self,
        case: impl Display,
        figures: impl IntoIterator<Item: Into<Option<Figure>>>,
    ) {
        self.rows.push(Row {
            case: case.to_string(),
            figures: figures.into_iter().map(Into::into).collect(),
        });
    }

    fn markdown(&self) -> String {
        let mut text = format!(
            "| {}, {} | {} |\n",
            self.title,
            self.unit,
            self.columns.join(" | ")
        );
        text += &format!("|---|{}\n", "--:|".repeat(self.columns.len()));
        for row in &self.rows {
            let cell = |figure: &Option<Figure>| figure.map_or("–".into(), |f| f.to_string());
            let cells: Vec<_> = row.figures.iter().map(cell).collect();
            text += &format!("| {} | {} |\n", row.case, cells.join(" | "));
        }
        text
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
}

#[derive(Serialize, Deserialize)]
pub struct Target {
    what: String,
    measured: f64,
    unit: String,
    goal: Goal,
}

impl Target {
    pub const HEADING: &str = "| | Measured | Target | Met |\n|---|--:|--:|---|\n";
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
    machine: String,
    /// Facts about this run that its reader needs, each a sentence.
    pub notes: Vec<String>,
    pub tables: Vec<Table>,
    pub(super) targets: Vec<Target>,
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

    /// The tables, with their charts from the folder `charts` or else with the targets.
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
        text + &format!("Measured on {}.\n", self.machine)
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
    fn an_outlier_moves_neither_median_nor_spread() {
        let figure = Figure::of(vec![14.0, 900.0, 10.0, 12.0, 16.0]).unwrap();
        assert_eq!(figure.to_string(), "14.0 ± 2.0");
        assert!(Figure::of(Vec::new()).is_err());
        assert!(Figure::of(vec![f64::INFINITY]).is_err());
    }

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
