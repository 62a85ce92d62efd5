//! A kernel in lockdown, which lets no BPF program read its memory.
//!
//! Only a reboot ends lockdown, so this runs alone: `cargo xtask vm --machine current lockdown::`.

use std::fs;
use std::process::Command;

use lab::{Result, Role};
use rustix::process::Signal;

use crate::support::Line;

/// Leaves securityfs unmounted, so that only the kernel's refusal can tell ripwire.
fn lock_the_vm_down() -> Result<()> {
    anyhow::ensure!(
        fs::read_to_string("/proc/cmdline")?.contains("ripwire.vm=current"),
        "this test runs only under `cargo xtask vm --machine current`"
    );
    let script = "mount -t securityfs none /sys/kernel/security
        echo confidentiality > /sys/kernel/security/lockdown";
    lab::stdout_of(Command::new("unshare").args(["--mount", "sh", "-ec", script])).map(drop)
}

#[test]
#[ignore = "locks the kernel down until it reboots"]
fn the_fast_path_runs_and_says_that_it_misses_hidden_tags() -> Result<()> {
    lock_the_vm_down()?;
    let net = Line::new()?;
    let mut ripwire = net.start("xdp")?;
    for command in ["show status", "doctor"] {
        let said = ripwire.text(command)?;
        assert!(said.contains("passes for untagged"), "{said}");
    }

    let program = |it: &lab::Ripwire| -> Result<_> {
        Ok(it.json("show status")?["dataplane"]["program_id"].as_u64())
    };
    let before = program(&ripwire)?;
    let old = ripwire.signal(Role::Dataplane, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Dataplane, old)?;
    assert_eq!(program(&ripwire)?, before);
    Ok(())
}
