//! The notices of the crates in the binary, and in the XDP objects that it embeds.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::Target;
use super::{Part, Text};
use crate::metadata::{self, Package};
use crate::shell::{cargo, read, root};

const FILE_NAMES: [&str; 6] = [
    "COPYING",
    "COPYRIGHT",
    "LICENCE",
    "LICENSE",
    "NOTICE",
    "UNLICENSE",
];

/// Where the notice comes from for a crate that was published without its licence files.
enum Substitute {
    /// A crate from the same repository, with the same licence.
    Sibling(&'static str),
    /// A crate by the same authors, with the same licence.
    SameAuthors(&'static str),
    /// The crate offers Apache-2.0, whose text is the same for everyone.
    Apache,
}

const WITHOUT_FILES: [(&str, Substitute); 5] = [
    ("aya-ebpf", Substitute::Sibling("aya")),
    ("aya-ebpf-bindings", Substitute::Sibling("aya")),
    ("aya-log-ebpf", Substitute::Sibling("aya")),
    ("byteorder_slice", Substitute::SameAuthors("pcap-file")),
    ("etherparse", Substitute::Apache),
];

pub fn parts(target: &Target) -> Result<Vec<Part>> {
    let packages = metadata::all_packages(root())?;
    let own = metadata::own_packages(root())?;
    let mut crates = linked("Cargo.toml", target.triple())?;
    crates.extend(linked("ebpf/Cargo.toml", "bpfel-unknown-none")?);
    crates.retain(|(name, _)| own.iter().all(|it| it.name != *name));
    let part_of = |(name, version): &(String, String)| {
        let package = (packages
            .iter()
            .find(|it| it.name == *name && it.version == *version))
        .with_context(|| format!("cargo does not describe {name} {version}"))?;
        part(package, &packages)
    };
    crates.iter().map(part_of).collect()
}

/// The name and version of each crate in a manifest's program. Macros and build scripts only run in the compiler.
fn linked(manifest: &str, triple: &str) -> Result<BTreeSet<(String, String)>> {
    let tree = read(&mut cargo(&format!(
        "tree --locked --edges normal,no-proc-macro --prefix none --color never --manifest-path {manifest} --target {triple}"
    )))?;
    let parse = |line: &str| {
        let (name, rest) = line.split_once(" v")?;
        Some((name.to_owned(), rest.split(' ').next()?.to_owned()))
    };
    (tree.lines())
        .map(|line| parse(line).with_context(|| format!("`cargo tree` printed {line:?}")))
        .collect()
}

fn part(package: &Package, all: &[Package]) -> Result<Part> {
    let name = format!("{} {}", package.name, package.version);
    let licence = package.license.as_deref().unwrap_or("as below");
    let mut remarks = format!("Licence: {licence}\n");
    if !package.authors.is_empty() {
        remarks += &format!("Authors: {}\n", package.authors.join(", "));
    }
    if let Some(repository) = &package.repository {
        remarks += &format!("Source: {repository}\n");
    }
    let mut texts = texts_of(package)?;
    let texts_of_alike = |name: &str, is_alike: &dyn Fn(&Package) -> bool| {
        let mut named = (all.iter()).filter(|it| it.name == name && it.license == package.license);
        named
            .find(|it| is_alike(it))
            .map_or(Ok(Vec::new()), texts_of)
    };
    match WITHOUT_FILES
        .iter()
        .find(|it| texts.is_empty() && it.0 == package.name)
    {
        Some((_, Substitute::Sibling(sibling))) => {
            texts = texts_of_alike(sibling, &|it| it.repository == package.repository)?;
            remarks += &format!(
                "The crate holds no licence file. These are its repository's, as {sibling} has them."
            );
        }
        Some((_, Substitute::SameAuthors(other))) => {
            let authors = |it: &Package| it.authors.concat().to_lowercase();
            texts = texts_of_alike(other, &|it| authors(it) == authors(package))?;
            remarks += &format!(
                "The crate holds no licence file. This is its authors' text of that licence, as {other} has it."
            );
        }
        Some((_, Substitute::Apache)) if licence.split(" OR ").any(|it| it == "Apache-2.0") => {
            texts = vec![Text::read(&root().join("LICENSE-APACHE"))?];
            remarks += "The crate holds no licence file. It is used under Apache-2.0.";
        }
        _ => {}
    }
    ensure!(
        !texts.is_empty(),
        "{name} holds no licence file, so its notice cannot be shipped; see {}",
        file!()
    );
    Ok(Part {
        name,
        remarks,
        texts,
    })
}

fn texts_of(package: &Package) -> Result<Vec<Text>> {
    let top = package
        .manifest_path
        .parent()
        .context("a manifest has no folder")?;
    texts_below(top, Path::new(""))
}

/// At any depth, since borrowed code keeps its licence beside it.
fn texts_below(top: &Path, folder: &Path) -> Result<Vec<Text>> {
    let mut entries = fs::read_dir(top.join(folder))?.collect::<Result<Vec<_>, _>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    let mut texts = Vec::new();
    for entry in entries {
        let name = entry.file_name().to_string_lossy().to_uppercase();
        let path = folder.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            if !name.starts_with('.') {
                texts.extend(texts_below(top, &path)?);
            }
        } else if FILE_NAMES.iter().any(|it| name.starts_with(it)) && !name.ends_with(".RS") {
            let (name, body) = (path.display().to_string(), Text::read(&entry.path())?.body);
            texts.push(Text { name, body });
        }
    }
    Ok(texts)
}

#[test]
fn a_crate_with_no_notice_is_refused() {
    let package = |name: &str, licence: &str, folder: &str| Package {
        name: name.into(),
        version: "1.0.0".into(),
        license: Some(licence.into()),
        authors: Vec::new(),
        repository: None,
        manifest_path: root().join(folder).join("Cargo.toml"),
        targets: Vec::new(),
        dependencies: Vec::new(),
    };
    let files = |name, licence, folder| {
        let part = part(&package(name, licence, folder), &[]).ok()?;
        Some(Vec::from_iter(part.texts.into_iter().map(|it| it.name)).join(" "))
    };
    assert_eq!(
        files("some", "MIT", "packaging").unwrap(),
        "debian/copyright"
    );
    assert_eq!(files("some", "MIT OR Apache-2.0", "bfd"), None);
    assert_eq!(
        files("etherparse", "MIT OR Apache-2.0", "bfd").unwrap(),
        "LICENSE-APACHE"
    );
    assert_eq!(files("etherparse", "MIT", "bfd"), None);
    assert_eq!(files("aya-ebpf", "MIT", "bfd"), None);
}
