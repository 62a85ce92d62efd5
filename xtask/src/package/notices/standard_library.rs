//! The notices of Rust's standard library and of the crates inside it, from the toolchain's own pages.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Context, Result};

use super::Target;
use super::{Part, Text};
use crate::debians_rust;
use crate::shell::{command, read};

/// What the page of the library names without quoting, and the exception that `compiler_builtins` has.
const LICENCES: [&str; 5] = [
    "Apache-2.0",
    "BSD-2-Clause",
    "LLVM-exception",
    "MIT",
    "Unicode-3.0",
];

pub fn parts(target: &Target) -> Result<Vec<Part>> {
    if let Some(sysroot) = target.debians_sysroot()? {
        return Ok(vec![debians(&sysroot)?]);
    }
    let sysroot = read(command("rustc").args(["--print", "sysroot"]))?;
    let sysroot = Path::new(sysroot.trim());
    let text = |file: &str| {
        Text::read(&sysroot.join("share/doc/rust").join(file))
            .context("packaging needs the notices that come with rustup's toolchains")
    };
    let library = text("COPYRIGHT-library.html")?.body;
    // The library's page leaves out the crates that print backtraces. The whole toolchain's has them.
    let toolchain = text("COPYRIGHT.html")?.body;

    let (_, own) = library
        .split_once("</ul>")
        .context("the library's page has no table of contents")?;
    let own = own.split("<h2 id=\"out-of-tree").next().unwrap_or(own);
    let licences = LICENCES
        .iter()
        .map(|it| text(&format!("licenses/{it}.txt")));
    let mut parts = vec![Part {
        name: "The Rust standard library".into(),
        remarks: read(command("rustc").arg("--version"))? + &paragraphs(own),
        texts: licences.collect::<Result<_>>()?,
    }];
    for (name, version) in crates_in(&sysroot.join("lib/rustlib").join(target.triple()))? {
        let section = section(&[&library, &toolchain], &name, &version).with_context(|| {
            format!("the toolchain has no notice for {name}, which its library holds")
        })?;
        parts.push(part(
            &format!("{name} {version}, in the Rust standard library"),
            section,
        ));
    }
    Ok(parts)
}

/// Debian has one copyright file for the compiler, the library and all their crates.
fn debians(sysroot: &Path) -> Result<Part> {
    let folder = sysroot
        .join("share/doc")
        .join(debians_rust::LIBRARY_PACKAGE);
    let apache = Path::new("/usr/share/common-licenses/Apache-2.0");
    let version = read(
        command(debians_rust::RUSTC)
            .arg("--version")
            .env_remove("LD_LIBRARY_PATH"),
    )?;
    Ok(Part {
        name: "The Rust standard library".into(),
        remarks: version + "Its notice also covers the compiler, which is not in this binary.",
        texts: vec![Text::read(&folder.join("copyright"))?, Text::read(apache)?],
    })
}

/// The compiled library names the folder of each crate that it was built with.
fn crates_in(folder: &Path) -> Result<BTreeSet<(String, String)>> {
    let mut grep = command("grep");
    grep.env("LC_ALL", "C")
        .args(["-raohE", "--include=*.rlib", "--include=*.rmeta"]);
    let found = read(
        grep.arg(r"/rust/deps/[[:alnum:]_-]+-[0-9]+\.[0-9]+\.[0-9]+")
            .arg(folder),
    )
    .with_context(|| format!("found no standard library in {}", folder.display()))?;
    let crates =
        (found.lines()).filter_map(|line| line.strip_prefix("/rust/deps/")?.rsplit_once('-'));
    Ok(crates
        .map(|(name, version)| (name.into(), version.into()))
        .collect())
}

/// What the pages say of this version of a crate, or else of the last version that they list.
fn section<'a>(pages: &[&'a str], name: &str, version: &str) -> Option<&'a str> {
    let sections = pages.iter().flat_map(|page| page.split("<h3>").skip(1));
    let versions = sections.filter_map(|section| {
        let (heading, body) = section.split_once("</h3>")?;
        let listed = heading.split_whitespace().last()?.rsplit_once('-')?;
        (listed.0 == name && body.contains("<pre>")).then_some((listed.1 == version, body))
    });
    versions.max_by_key(|it| it.0).map(|it| it.1)
}

fn part(name: &str, section: &str) -> Part {
    let mut pieces = section.split("<details>");
    let facts = paragraphs(pieces.next().unwrap_or_default());
    let facts =
        (facts.lines()).filter(|it| it.starts_with("Authors:") || it.starts_with("License:"));
    let texts = pieces.filter_map(|piece| {
        let (name, rest) = piece.split_once("<pre>")?;
        Some(Text {
            name: paragraphs(name),
            body: plain(rest.split_once("</pre>")?.0),
        })
    });
    Part {
        name: name.into(),
        remarks: Vec::from_iter(facts).join("\n"),
        texts: texts.collect(),
    }
}

fn paragraphs(html: &str) -> String {
    let text = plain(html);
    Vec::from_iter(text.lines().map(str::trim).filter(|it| !it.is_empty())).join("\n")
}

fn plain(html: &str) -> String {
    let pieces = html
        .split('<')
        .map(|it| it.split_once('>').map_or(it, |(_tag, text)| text));
    // The ampersand comes last, so that nothing is decoded twice.
    let escaped = ['"', '\'', '<', '>', '&'].into_iter();
    escaped.fold(pieces.collect::<String>(), |text, it| {
        text.replace(&format!("&#{};", u32::from(it)), &it.to_string())
    })
}
