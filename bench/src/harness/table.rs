//! Measured figures, and tables of them.

use std::fmt::{self, Display};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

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

    pub(super) fn markdown(&self) -> String {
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
}
