//! The XDP program on the oldest kernel, compiled and interpreted. The setting is the whole machine's.

use std::fs;

use lab::{Result, wait_until};

use crate::support::{Line, config, run_alone, start};

const SETTING: &str = "/proc/sys/net/core/bpf_jit_enable";
const SFLOW: &str = "[sflow]\ncollectors = ['127.0.0.1']\nsampling_rate = 2\n";

#[test]
#[ignore = "needs cargo xtask vm"]
fn the_fast_path_forwards_with_the_compiler_and_without() -> Result<()> {
    super::insist_on_the_vm()?;
    run_alone();
    let net = Line::new()?;
    for compiles in [true, false] {
        fs::write(SETTING, u8::from(compiles).to_string())?;
        let started = start(
            &net.router,
            &(SFLOW.to_owned() + &config("xdp", &["west", "east"])),
        );
        fs::write(SETTING, "1")?;
        let mut ripwire = started?;

        net.wait_for_fast_path()?;

        wait_until("packets are sampled", || {
            net.wait_for_fast_path()?;
            Ok(ripwire.json("show status")?["sflow"]["packet_samples"].as_u64() > Some(0))
        })?;
        let log = ripwire.log();
        assert_eq!(log.contains("bpf_jit_enable"), !compiles, "{log}");
        assert!(ripwire.stop()?.success());
    }
    Ok(())
}
