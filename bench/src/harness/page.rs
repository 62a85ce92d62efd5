//! Rewrites the figures of the performance page from the saved reports.
//!
//! A suite's tables stand between `<!-- begin SUITE -->` and `<!-- end SUITE -->`, and what the
//! suites have in common between the markers named `run`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::report::Report;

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
    let mut reports = Vec::new();
    for suite in suites {
        let path = docs.join(FIGURES).join(format!("{suite}.json"));
        if !path.exists() {
            continue;
        }
        let report: Report = serde_json::from_slice(&fs::read(&path)?)
            .with_context(|| format!("{} is not a report", path.display()))?;
        reports.push((suite, report));
    }
    let run = take_common_part(&mut reports);
    for (suite, report) in reports {
        page = replace(&page, suite, &report.markdown(Some(FIGURES)))?;
    }
    replace(&page, "run", &run)
}

/// Names the machine, and takes out the notes that several suites make.
fn take_common_part(reports: &mut [(&str, Report)]) -> String {
    let (mut machines, mut counts) = (BTreeMap::<_, Vec<_>>::new(), BTreeMap::<_, u32>::new());
    for (suite, report) in reports.iter() {
        (machines.entry(report.machine.clone()).or_default()).push(format!("`{suite}`"));
        for note in &report.notes {
            *counts.entry(note.clone()).or_default() += 1;
        }
    }
    counts.retain(|_, count| *count > 1);
    for (_, report) in reports {
        report.notes.retain(|note| !counts.contains_key(note));
    }
    machines.values_mut().for_each(|suites| suites.sort());
    let sentence = |(machine, suites): (&String, &Vec<String>)| match machines.len() {
        1 => format!("All figures were measured on {machine}."),
        _ => format!("Measured on {machine}: {}.", suites.join(", ")),
    };
    let sentences = machines.iter().map(sentence).chain(counts.into_keys());
    sentences.map(|it| it + "\n").collect()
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
    fn the_committed_page_holds_the_committed_figures() {
        let docs = crate::harness::workspace().join("docs");
        let page = fs::read_to_string(docs.join("performance.md")).unwrap();
        let files = fs::read_dir(docs.join(FIGURES)).unwrap();
        let names = Vec::from_iter(files.map(|it| it.unwrap().file_name().into_string().unwrap()));
        let mut suites = Vec::from_iter(names.iter().filter_map(|it| it.strip_suffix(".json")));
        suites.sort_unstable();
        assert!(!suites.is_empty());
        let rewritten = with_figures(page.clone(), &docs, suites.into_iter()).unwrap();
        assert!(rewritten == page, "the page's figures were edited by hand");
    }

    #[test]
    fn the_page_names_each_machine_and_each_note_once() {
        let report = |machine: &str, own_note: &str| {
            let mut report = Report::new(machine.into());
            report.notes = vec!["Shared.".into(), own_note.into()];
            report
        };
        let mut alike = [("a", report("one", "A.")), ("b", report("one", "B."))];
        let text = take_common_part(&mut alike);
        assert_eq!(text, "All figures were measured on one.\nShared.\n");
        assert_eq!(alike[1].1.markdown(Some(FIGURES)), "B.\n");

        let text = take_common_part(&mut [("a", report("one", "A.")), ("b", report("two", "B."))]);
        assert_eq!(
            text,
            "Measured on one: `a`.\nMeasured on two: `b`.\nShared.\n"
        );
    }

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
