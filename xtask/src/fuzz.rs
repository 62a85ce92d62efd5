//! Running the targets of `fuzz/` under libFuzzer.
//!
//! cargo-fuzz builds only binaries, and these are examples, so that `cargo install` finds ripwire alone.

use std::fs;

use anyhow::{Result, ensure};

use crate::metadata;
use crate::shell::{cargo, command, host_triple, root, run, target_dir};

/// The coverage that guides libFuzzer. The parsers have no `unsafe`, and without a sanitizer stable Rust will do.
const FLAGS: [&str; 7] = [
    "--cfg=fuzzing",
    "-Cpasses=sancov-module",
    "-Cllvm-args=-sanitizer-coverage-level=4",
    "-Cllvm-args=-sanitizer-coverage-inline-8bit-counters",
    "-Cllvm-args=-sanitizer-coverage-pc-table",
    "-Cllvm-args=-sanitizer-coverage-trace-compares",
    // Branches that are folded into one would hide the progress from one to the next.
    "-Cllvm-args=-simplifycfg-branch-fold-threshold=0",
];

pub fn all(chosen: &[String], seconds: u32) -> Result<()> {
    let listed = targets()?;
    for name in chosen {
        ensure!(
            listed.contains(name),
            "there is no target {name}, only:\n{}",
            listed.join("\n")
        );
    }
    let corpora = target_dir().join("corpus");
    run(cargo("run --quiet --package ripwire-fuzz --example seeds").arg(&corpora))?;
    // Naming the target keeps the flags from macros and build scripts, which have no libFuzzer.
    let host = host_triple()?;
    for name in if chosen.is_empty() { &listed } else { chosen } {
        let mut build =
            cargo("build --locked --profile fuzz --package ripwire-fuzz --features libfuzzer");
        build.env("CARGO_ENCODED_RUSTFLAGS", FLAGS.join("\x1f"));
        run(build.args(["--target", &host, "--example", name]))?;
        let findings = root().join("fuzz/artifacts").join(name);
        fs::create_dir_all(&findings)?;
        run(
            command(target_dir().join(&host).join("fuzz/examples").join(name))
                .arg(corpora.join(name))
                .arg(format!("-artifact_prefix={}/", findings.display()))
                .args(["-timeout=5", &format!("-max_total_time={seconds}")]),
        )?;
    }
    Ok(())
}

fn targets() -> Result<Vec<String>> {
    let folder = root().join("fuzz/fuzz_targets");
    let all = (metadata::own_packages(root())?.into_iter()).flat_map(|package| package.targets);
    Ok(all
        .filter(|it| it.src_path.starts_with(&folder))
        .map(|it| it.name)
        .collect())
}
