//! Building the XDP object. It is committed, so that installing ripwire takes only stable Rust.

mod toolchain;

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

use crate::shell::{command, root, run};
use toolchain::Toolchain;

const OBJECT: &str = "ebpf/ripwire.bpf.o";
/// The XDP program that loads a router in the demo and the benchmarks.
const TESTER: &str = "ebpf/tester.bpf.o";
const BINARIES: [&str; 2] = ["ripwire-ebpf", "tester"];
/// The versions of the tools that built the object. Only those give the same bytes again.
const TOOLS: &str = "ebpf/ripwire.bpf.tools";
/// The object and what it was built from, as `sha256sum` prints them. Git keeps no times, so contents tell its age.
const SOURCES: &str = "ebpf/ripwire.bpf.sha256";

pub fn build() -> Result<()> {
    let toolchain = Toolchain::find(&recorded(TOOLS))?;
    for (file, bytes) in compile(toolchain)? {
        fs::write(root().join(file), bytes)?;
    }
    fs::write(root().join(TOOLS), toolchain.versions()?)?;
    fs::write(root().join(SOURCES), checksums(&files_of_last_build()?)?)?;
    println!("Wrote {OBJECT} and {TESTER}");
    Ok(())
}

pub fn check() -> Result<()> {
    let its_tools = recorded(TOOLS);
    let toolchain = Toolchain::find(&its_tools)?;
    let rebuilt = compile(toolchain)?;
    check_sums(&files_of_last_build()?)?;
    let our_tools = toolchain.versions()?;
    if our_tools != its_tools {
        let only_in = |one: &str, other: &str| {
            let lines = one
                .lines()
                .filter(|&line| other.lines().all(|it| it != line));
            Vec::from_iter(lines).join("; ")
        };
        println!(
            "warning: {OBJECT} was NOT compared with a rebuild, since other tools built it. Its sources are unchanged and compile.\n  then: {}\n  here: {}",
            only_in(&its_tools, &our_tools),
            only_in(&our_tools, &its_tools)
        );
        return Ok(());
    }
    for (file, bytes) in rebuilt {
        ensure!(
            bytes == fs::read(root().join(file))?,
            "{file} differs from a rebuild with the same tools; run `cargo xtask ebpf`"
        );
        println!("{file} equals a rebuild, byte for byte");
    }
    Ok(())
}

pub fn clippy() -> Result<Command> {
    Toolchain::find(&recorded(TOOLS))?.cargo("clippy")
}

/// A record that is missing matches nothing.
fn recorded(file: &str) -> String {
    fs::read_to_string(root().join(file)).unwrap_or_default()
}

/// Each object's file, and what belongs in it.
fn compile(toolchain: Toolchain) -> Result<[(&'static str, Vec<u8>); 2]> {
    run(&mut toolchain.cargo("build")?)?;
    let [router, tester] = BINARIES.map(strip);
    Ok([(OBJECT, mark_characters(router?)?), (TESTER, tester?)])
}

fn strip(binary: &str) -> Result<Vec<u8>> {
    let linked = toolchain::linked_object(binary);
    let stripped = linked.with_extension("o");
    // BTF stays. DWARF is most of the file, and nothing reads it.
    run(command(toolchain::objcopy())
        .arg("--strip-debug")
        .args([&linked, &stripped]))?;
    Ok(fs::read(stripped)?)
}

/// bpftool prints an array as text only if BTF calls its elements characters, which Rust cannot
/// say. So this changes the encoding of `i8`, which the maps use for text alone.
fn mark_characters(mut bytes: Vec<u8>) -> Result<Vec<u8>> {
    /// An integer type after its name: its kind, a size of 1, then 8 bits with the encoding last.
    const SIGNED_BYTE: [u8; 12] = [0, 0, 0, 1, 1, 0, 0, 0, 8, 0, 0, 1];
    const CHARACTER: u8 = 2;
    let found = bytes
        .windows(SIGNED_BYTE.len())
        .enumerate()
        .filter(|(_, it)| *it == SIGNED_BYTE);
    let [start] = Vec::from_iter(found.map(|(start, _)| start))[..] else {
        bail!("the object's BTF does not have just one `i8`");
    };
    bytes[start + SIGNED_BYTE.len() - 1] = CHARACTER;
    Ok(bytes)
}

fn files_of_last_build() -> Result<Vec<String>> {
    let others = ["ebpf/Cargo.lock", "ebpf/Cargo.toml", OBJECT, TESTER, TOOLS];
    let mut files = Vec::from(others.map(String::from));
    for binary in BINARIES {
        let rule = fs::read_to_string(toolchain::linked_object(binary).with_extension("d"))?;
        files.extend(own_files(&rule));
    }
    files.sort();
    files.dedup();
    Ok(files)
}

fn check_sums(files: &[impl AsRef<str>]) -> Result<()> {
    let (recorded, present) = (recorded(SOURCES), checksums(files)?);
    let changed: Vec<_> = (present.lines().filter(|line| !recorded.contains(line)))
        .filter_map(|line| Some(line.split_once("  ")?.1))
        .collect();
    ensure!(
        changed.is_empty(),
        "run `cargo xtask ebpf`, since these have changed: {}",
        changed.join(", ")
    );
    Ok(())
}

/// The checkout's files in a make rule of Cargo's, from the top of the checkout.
fn own_files(rule: &str) -> Vec<String> {
    let rule = rule.replace("\\ ", "\0");
    let files = rule
        .split_whitespace()
        .skip(1)
        .filter_map(|file| fs::canonicalize(file.replace('\0', " ")).ok());
    let top = fs::canonicalize(root()).unwrap_or_default();
    files
        .filter_map(|file| Some(file.strip_prefix(&top).ok()?.to_str()?.to_owned()))
        .collect()
}

fn checksums(files: &[impl AsRef<str>]) -> Result<String> {
    let line = |file: &str| {
        let contents =
            fs::read(root().join(file)).with_context(|| format!("cannot read {file}"))?;
        let digits: String = Sha256::digest(contents)
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        Ok(format!("{digits}  {file}\n"))
    };
    files.iter().map(|file| line(file.as_ref())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_committed_object_is_as_new_as_its_sources() {
        let recorded = recorded(SOURCES);
        let files: Vec<_> = recorded
            .lines()
            .filter_map(|line| Some(line.split_once("  ")?.1))
            .collect();
        for part in [
            "ebpf/src/main.rs",
            "forward/src/route.rs",
            "fib/src/lookup.rs",
        ] {
            assert!(files.contains(&part), "{SOURCES} lacks {part}");
        }
        check_sums(&files).unwrap();
    }
}
