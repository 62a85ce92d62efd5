//! Reads a page's blocks as steps. docs/recipes/practice.md tells the reader the same rules.

use std::fs;

use anyhow::{Context, bail};
use lab::Result;

use crate::support::project_file;

pub struct Step {
    /// The box to type it on, or else the reader's own shell.
    pub place: Option<String>,
    pub commands: String,
    /// What the page shows it to print.
    pub output: Option<String>,
}

pub struct Page {
    text: String,
    /// Each with the heading above it.
    steps: Vec<(String, Step)>,
}

impl Page {
    pub fn read(name: &str) -> Result<Self> {
        let text = fs::read_to_string(project_file(&format!("docs/{name}.md")))?;
        let (mut steps, mut heading) = (Vec::new(), "");
        let mut lines = text.lines();
        while let Some(line) = lines.next() {
            if line.starts_with('#') {
                heading = line.trim_start_matches(['#', ' ']);
            } else if let Some(language) = line.strip_prefix("```") {
                let block = Vec::from_iter(lines.by_ref().take_while(|line| *line != "```"));
                let found =
                    steps_of(language, &block).with_context(|| format!("{name}: {heading}"))?;
                steps.extend(found.into_iter().map(|step| (heading.to_owned(), step)));
            }
        }
        Ok(Self { text, steps })
    }

    /// The steps under the headings that are wanted.
    pub fn steps(&self, is_wanted: impl Fn(&str) -> bool) -> impl Iterator<Item = &Step> {
        let wanted = self
            .steps
            .iter()
            .filter(move |(heading, _)| is_wanted(heading));
        wanted.map(|(_, step)| step)
    }

    /// The rest of a command that stands in a sentence.
    pub fn quoted_after(&self, start: &str) -> Result<&str> {
        let rest = self.text.split_once(&format!("`{start}"));
        rest.and_then(|(_, rest)| rest.split('`').next())
            .with_context(|| format!("the page has no `{start}`"))
    }
}

fn steps_of(language: &str, block: &[&str]) -> Result<Vec<Step>> {
    let (first, text) = (block.first().unwrap_or(&""), block.join("\n"));
    let step = |place: Option<&str>, commands: &str| Step {
        place: place.map(str::to_owned),
        commands: commands.to_owned(),
        output: None,
    };
    let on_each = |places: &str, commands: &str| {
        Vec::from_iter(
            places
                .split(" and ")
                .map(|place| step(Some(place), commands)),
        )
    };
    Ok(match language {
        "text" => Vec::new(),
        "console" => dialogue(block)?,
        "sh" => match first.strip_prefix("# On ") {
            Some(places) => on_each(places, &text),
            None => vec![step(None, &text)],
        },
        _ => match first
            .strip_prefix("# ")
            .and_then(|it| it.split_once(" on "))
        {
            Some((path, places)) => on_each(places, &format!("cat >{path} <<'FILE'\n{text}\nFILE")),
            None => bail!("a {language} block does not say where to save it"),
        },
    })
}

/// Commands behind `$ ` or `box# `, each followed by its output.
fn dialogue(block: &[&str]) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    for line in block {
        let (prompt, command) = line.split_once(' ').unwrap_or_default();
        let place = prompt.strip_suffix('#');
        if prompt == "$" || place.is_some() {
            steps.push(Step {
                place: place.map(str::to_owned),
                commands: command.to_owned(),
                output: None,
            });
        } else {
            let step = steps.last_mut().context("output comes before a command")?;
            *step.output.get_or_insert_default() += &format!("{line}\n");
        }
    }
    Ok(steps)
}
