//! What needs a machine of its own: `cargo xtask vm` runs these on Debian's kernel.

mod amprnet;
mod clock;
mod firewall;
mod iptables;
mod jit;
mod pktgen;
mod rip_in_vrfs;
mod service;
mod vlan;

use std::fs;

use lab::Result;

/// These tests step the clock, install packages and take cards, so they run nowhere else.
fn insist_on_the_vm() -> Result<()> {
    let booted_by_xtask = fs::read_to_string("/proc/cmdline")?
        .split_whitespace()
        .any(|word| word == "ripwire.vm=stable");
    anyhow::ensure!(
        booted_by_xtask,
        "this test runs only under `cargo xtask vm`"
    );
    Ok(())
}
