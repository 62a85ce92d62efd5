//! Rewrites the figures of the performance page from the saved reports.
//!
//! A suite's tables stand between `<!-- begin SUITE -->` and `<!-- end SUITE -->`, and the targets
//! of all suites between the markers named `targets`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::report::{Report, Target};

/// The folder under `docs/` that holds the reports and charts.
pub const FIGURES: &str = "figures";

pub fn rewrite_page<'a>(docs: &Path, suites: impl Iterator<Item = &'a str>) -> Result<()> {
    let path = docs.join("performance.md");
    let page = fs::read_to_string(&path).context("cannot read the performance page")?;
    Ok(fs::write(path, with_figures(page, docs, suites)?)?)
}

fn with_figures<'a>(
    mut page: String,
    docs: &Path,
    suites: impl Iterator<Item = &'a str>,
) -> Result<String> {
    let mut targets = Target::HEADING.to_string();
    for suite in suites {
        let path = docs.join(FIGURES).join(format!("{suite}.json"));
        if !path.exists() {
            continue;
        }
        let report: Report = serde_json::from_slice(&fs::read(&path)?)
            .with_context(|| format!("{} is not a report", path.display()))?;
        targets.extend(report.targets.iter().map(Target::to_string));
        page = replace(&page, suite, &report.markdown(Some(FIGURES)))?;
    }
    replace(&page, "targets", &targets)
}

fn replace(page: &str, name: &str, content: &str) -> Result<String> {
    let (begin, end) = (
        format!("<!-- begin {name} -->"),
        format!("<!-- end {name} -->"),
    );
    let parts = page.split_once(&begin);
    let parts = parts.and_then(|(before, rest)| Some((before, rest.split_once(&end)?.1)));
    let (before, after) =
        parts.with_context(|| format!("the performance page lacks {begin} or {end}"))?;
    Ok(format!("{before}{begin}\n\n{content}\n{end}{after}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_text_between_the_markers_changes() {
        let page = "a\n<!-- begin x -->\nold\n<!-- end x -->\nb\n";
        let rewritten = replace(page, "x", "new\n").unwrap();
        assert_eq!(
            rewritten,
            "a\n<!-- begin x -->\n\nnew\n\n<!-- end x -->\nb\n"
        );
        assert!(replace(page, "y", "new\n").is_err());
    }
}
