//! A `run_dir` that can take no more.

use lab::{Result, Ripwire, Role, wait_until};

use super::outcome;
use crate::support::{Line, RIPWIRE, config, require};

/// A router that is not started yet, with a small file system of its own as `run_dir`.
pub fn cramped(net: &Line) -> Result<Ripwire> {
    let ripwire = Ripwire::new(&net.router, RIPWIRE, &config("xdp", &["west", "east"]))?;
    let folder = ripwire.run_dir();
    let mount = "mount -n --mkdir -t tmpfs -o size=64k,mode=755 tmpfs";
    net.router.exec(&format!("{mount} {}", folder.display()))?;
    Ok(ripwire)
}

/// Shrinking it, unlike filling it, leaves no room when a state file is replaced meanwhile.
pub fn remount(ripwire: &Ripwire, options: &str) -> Result<()> {
    let folder = ripwire.run_dir();
    let command = format!("mount -n -o remount,{options} {}", folder.display());
    wait_until("the folder is remounted", || {
        ripwire.node().exec(&command).map(|_| true)
    })
}

/// Leaves room for just the two state files that are there.
fn fill(ripwire: &Ripwire) -> Result<()> {
    remount(ripwire, "nr_blocks=2")
}

fn started(net: &Line) -> Result<Ripwire> {
    let mut ripwire = cramped(net)?;
    ripwire.launch()?;
    ripwire.wait_until_ready()?;
    Ok(ripwire)
}

#[test]
fn drain_and_restart_do_not_pretend_that_the_state_is_saved() -> Result<()> {
    require!("mount");
    let net = Line::new()?;
    let ripwire = started(&net)?;
    let control = ripwire.pid(Role::Control)?;
    fill(&ripwire)?;
    for command in ["drain", "restart"] {
        let (code, message) = outcome(&mut ripwire.command(command))?;
        assert!(
            code == Some(1) && message.contains("No space left"),
            "{command}: {message}"
        );
    }
    assert_eq!(ripwire.pid(Role::Control)?, control);

    remount(&ripwire, "size=64k")?;
    assert_eq!(ripwire.json("restart")?["rip"]["draining"], true);
    Ok(())
}

#[test]
fn a_rollback_needs_no_room() -> Result<()> {
    require!("mount");
    let net = Line::new()?;
    let mut ripwire = started(&net)?;
    ripwire.configure(&(config("xdp", &["west", "east"]) + "cost = 9"))?;
    ripwire.text("reload --confirm-within 2s")?;
    fill(&ripwire)?;
    let is_rolled_back = |ripwire: &Ripwire| Ok(ripwire.json("show interfaces")?[1]["cost"] == 1);
    wait_until("it has rolled back", || is_rolled_back(&ripwire))?;

    let killed = ripwire.signal(Role::Control, lab::Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Control, killed)?;
    wait_until("its successor has too", || is_rolled_back(&ripwire))
}
