//! Running the targets of `fuzz/` under cargo-fuzz.

use anyhow::{Result, ensure};

use crate::shell::{cargo, read, run, target_dir};

pub fn all(chosen: &[String], seconds: u32) -> Result<()> {
    let listed = read(&mut cargo("fuzz list"))?;
    for name in chosen {
        ensure!(
            listed.lines().any(|it| it == name),
            "there is no target {name}, only:\n{listed}"
        );
    }
    let corpora = target_dir().join("corpus");
    run(cargo("run --quiet --package ripwire-fuzz --example seeds").arg(&corpora))?;
    for name in listed
        .lines()
        .filter(|&it| chosen.is_empty() || chosen.iter().any(|name| name == it))
    {
        // The parsers have no `unsafe`, and without a sanitizer stable Rust will do.
        let mut fuzzer = cargo(
            "fuzz run --sanitizer none --debug-assertions --features libfuzzer --codegen-units 16",
        );
        fuzzer
            .env("CARGO_PROFILE_RELEASE_LTO", "off")
            .env("CARGO_TARGET_DIR", target_dir().join("fuzz"));
        fuzzer.arg(name).arg(corpora.join(name)).arg("--");
        run(fuzzer.args(["-timeout=5", &format!("-max_total_time={seconds}")]))?;
    }
    Ok(())
}
