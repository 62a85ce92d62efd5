//! Building the XDP object. It is committed, so that installing ripwire takes only stable Rust.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use sha2::{Digest, Sha256};

use crate::shell::{cargo, command, read, root, run, target_dir};

const OBJECT: &str = "ebpf/ripwire.bpf.o";
/// What the object was built from, as `sha256sum` prints it. Git keeps no times, so contents tell its age.
const SOURCES: &str = "ebpf/ripwire.bpf.sha256";
const TARGET: &str = "bpfel-unknown-none";

pub fn build() -> Result<()> {
    run(&mut bpf_cargo("build")?)?;
    let built = output_dir().join(TARGET).join("release/ripwire-ebpf");
    // BTF stays. DWARF is most of the file, and nothing reads it.
    run(command(objcopy())
        .arg("--strip-debug")
        .arg(&built)
        .arg(OBJECT))?;
    mark_characters(&root().join(OBJECT))?;

    let dependencies = fs::read_to_string(built.with_extension("d"))?;
    let mut sources = own_files(&dependencies);
    sources.extend(["ebpf/Cargo.lock", "ebpf/Cargo.toml"].map(String::from));
    sources.sort();
    fs::write(root().join(SOURCES), checksums(&sources)?)?;
    println!("Wrote {OBJECT}");
    Ok(())
}

/// bpftool prints an array as text only if BTF calls its elements characters, which Rust cannot
/// say. So this changes the encoding of `i8`, which the maps use for text alone.
fn mark_characters(object: &Path) -> Result<()> {
    /// An integer type after its name: its kind, a size of 1, then 8 bits with the encoding last.
    const SIGNED_BYTE: [u8; 12] = [0, 0, 0, 1, 1, 0, 0, 0, 8, 0, 0, 1];
    const CHARACTER: u8 = 2;
    let mut bytes = fs::read(object)?;
    let found = bytes
        .windows(SIGNED_BYTE.len())
        .enumerate()
        .filter(|(_, it)| *it == SIGNED_BYTE);
    let [start] = Vec::from_iter(found.map(|(start, _)| start))[..] else {
        bail!("the object's BTF does not have just one `i8`");
    };
    bytes[start + SIGNED_BYTE.len() - 1] = CHARACTER;
    Ok(fs::write(object, bytes)?)
}

pub fn clippy() -> Result<Command> {
    bpf_cargo("clippy")
}

fn output_dir() -> PathBuf {
    target_dir().join("ebpf")
}

fn bpf_cargo(subcommand: &str) -> Result<Command> {
    let mut cargo = cargo_with_sources()?;
    cargo
        .current_dir(root().join("ebpf"))
        .args([subcommand, "--release", "--locked", "--target", TARGET])
        .args(["-Z", "build-std=core", "--target-dir"])
        .arg(output_dir())
        .env("CARGO_ENCODED_RUSTFLAGS", compiler_flags()?.join("\x1f"));
    Ok(cargo)
}

/// BPF has no prebuilt `core`, so this takes a toolchain with the library's sources and unstable flags.
fn cargo_with_sources() -> Result<Command> {
    let mut nightly = command("rustup");
    let components = nightly
        .args(["component", "list", "--installed", "--toolchain", "nightly"])
        .env("RUSTUP_AUTO_INSTALL", "0")
        .stderr(Stdio::null())
        .output();
    if components.is_ok_and(|listed| String::from_utf8_lossy(&listed.stdout).contains("rust-src")) {
        let mut cargo = command("rustup");
        cargo
            .args(["run", "nightly", "cargo"])
            .env_remove("CARGO")
            .env_remove("RUSTC");
        return Ok(cargo);
    }
    if !Path::new("/usr/bin/cargo").exists() {
        bail!(
            "this needs a nightly toolchain with rust-src, or Debian's: run `scripts/install-tools ebpf`"
        );
    }
    let mut cargo = command("/usr/bin/cargo");
    // Cargo looks for its subcommands in its home first, where rustup's are, unless that is on the path.
    let path = format!(
        "/usr/bin:{}:{}",
        std::env::var("PATH")?,
        cargo_home()?.join("bin").display()
    );
    cargo
        .env("PATH", path)
        .env("RUSTC", "/usr/bin/rustc")
        .env("RUSTC_BOOTSTRAP", "1");
    // Rustup's proxy put its own compiler's libraries here.
    cargo.env_remove("CARGO").env_remove("LD_LIBRARY_PATH");
    Ok(cargo)
}

fn cargo_home() -> Result<PathBuf> {
    let default = || Some(std::env::home_dir()?.join(".cargo"));
    std::env::var_os("CARGO_HOME")
        .map(PathBuf::from)
        .or_else(default)
        .context("there is no home folder")
}

fn compiler_flags() -> Result<Vec<String>> {
    let mut flags = Vec::from(
        [
            // aya asks for an architecture. Nothing that the program uses depends on it.
            r#"--cfg=bpf_target_arch="x86_64""#,
            "-Cdebuginfo=2",
            "-Clink-arg=--btf",
            "-Ctarget-cpu=v3",
            // Else each word of a header is read a byte at a time.
            "-Clink-arg=--cpu-features=+allows-misaligned-mem-access",
        ]
        .map(String::from),
    );
    // BTF names source files, and the builder's folders do not belong in it. Of several matches the last wins.
    let mut remap =
        |from: &Path, to| flags.push(format!("--remap-path-prefix={}={to}", from.display()));
    remap(&std::env::home_dir().unwrap_or_default(), "~");
    remap(root(), "..");
    for registry in registries()? {
        remap(&registry, "crates");
    }
    Ok(flags)
}

/// The folders that dependencies are unpacked in.
fn registries() -> Result<Vec<PathBuf>> {
    read(&mut cargo("fetch --locked --manifest-path ebpf/Cargo.toml"))?;
    let folders = fs::read_dir(cargo_home()?.join("registry/src"))?;
    let mut folders: Vec<_> = folders.flatten().map(|folder| folder.path()).collect();
    folders.sort();
    Ok(folders)
}

/// Debian keeps each LLVM in a folder of its own.
fn objcopy() -> PathBuf {
    let folders = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
    let installed = folders
        .map(|folder| folder.path().join("bin/llvm-objcopy"))
        .filter(|path| path.exists());
    installed.max().unwrap_or("llvm-objcopy".into())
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
        let recorded = fs::read_to_string(root().join(SOURCES)).unwrap();
        let files: Vec<_> = recorded
            .lines()
            .filter_map(|line| Some(line.split_once("  ")?.1))
            .collect();
        for part in ["ebpf/src/main.rs", "forward/src/route.rs", "fib/src/v6.rs"] {
            assert!(files.contains(&part), "{SOURCES} lacks {part}");
        }
        let present = checksums(&files).unwrap();
        let changed: Vec<_> = present
            .lines()
            .filter(|line| !recorded.contains(line))
            .collect();
        assert!(
            changed.is_empty(),
            "run `cargo xtask ebpf`, since these have changed: {changed:#?}"
        );
    }
}
