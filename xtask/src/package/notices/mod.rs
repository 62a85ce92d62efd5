//! The licence notices of all that is linked into the binary, from the files that came with each part.

mod c_libraries;
mod crates;
mod standard_library;

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::target::Target;

const PREFACE: &str = "\
ripwire is licensed under MIT or Apache-2.0, at your choice; see LICENSE-MIT and LICENSE-APACHE.
Its binary also holds the following work of others. Each part is listed with its licence files.
A text that several parts share is printed once.
";

pub struct Notices {
    pub text: String,
    /// The source packages of the C libraries, as `Built-Using` lists them.
    pub debian_sources: Vec<String>,
}

/// A piece of others' work.
struct Part {
    name: String,
    remarks: String,
    texts: Vec<Text>,
}

struct Text {
    name: String,
    body: String,
}

impl Text {
    fn read(file: &Path) -> Result<Self> {
        let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
        Ok(Self {
            name: file.file_name().unwrap_or_default().display().to_string(),
            body: String::from_utf8_lossy(&bytes).into_owned(),
        })
    }
}

pub fn collect(target: &Target) -> Result<Notices> {
    let (mut parts, debian_sources) = c_libraries::parts(target)?;
    parts.extend(crates::parts(target)?);
    parts.extend(standard_library::parts(target)?);
    Ok(Notices {
        text: render(&parts),
        debian_sources,
    })
}

fn render(parts: &[Part]) -> String {
    let rule = "=".repeat(80);
    let mut all = PREFACE.to_owned();
    let mut printed = HashMap::new();
    for part in parts {
        all += &format!(
            "\n{rule}\n{}\n{rule}\n{}\n",
            part.name,
            part.remarks.trim_end()
        );
        for Text { name, body } in &part.texts {
            let words = Vec::from_iter(body.split_whitespace());
            if let Some(earlier) = printed.get(&words) {
                all += &format!("\n--- {name}: the same text as {earlier}, above\n");
            } else {
                all += &format!("\n--- {name}\n\n{}\n", body.trim_end());
                printed.insert(words, format!("{name} of {}", part.name));
            }
        }
    }
    all
}

#[test]
fn only_a_text_with_the_same_words_is_left_out() {
    let part = |name: &str, body: &str| Part {
        name: name.into(),
        remarks: String::new(),
        texts: vec![Text {
            name: "LICENSE".into(),
            body: body.into(),
        }],
    };
    let text = render(&[
        part("a", "(c) Ann"),
        part("b", "(c) Bo"),
        part("c", " (c)\nAnn"),
    ]);
    assert_eq!(
        (text.matches("Ann").count(), text.matches("Bo").count()),
        (1, 1)
    );
    assert!(text.ends_with("the same text as LICENSE of a, above\n"));
}
