//! What the processes may do, and what other users may do to them.

use std::fs;

use lab::{Result, Role};
use rustix::thread::CapabilitySet as Caps;

use super::outcome;
use crate::support::{Line, RIPWIRE, config, require, start};

#[test]
fn every_thread_keeps_only_the_capabilities_that_its_process_needs() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start("afxdp")?;
    let shared = Caps::BPF | Caps::NET_ADMIN | Caps::NET_RAW;
    let (control, dataplane) = (
        shared | Caps::NET_BIND_SERVICE,
        shared | Caps::PERFMON | Caps::IPC_LOCK,
    );
    for (role, kept) in [
        (Role::Control, control),
        (Role::Dataplane, dataplane),
        (
            Role::Supervisor,
            control | dataplane | Caps::CHOWN | Caps::DAC_READ_SEARCH,
        ),
    ] {
        for thread in fs::read_dir(format!("/proc/{}/task", ripwire.pid(role)?))? {
            let status = fs::read_to_string(thread?.path().join("status"))?;
            for line in [
                format!("CapEff:\t{:016x}", kept.bits()),
                format!("CapPrm:\t{:016x}", kept.bits()),
                "NoNewPrivs:\t1".into(),
            ] {
                assert!(status.contains(&line), "{role:?} lacks {line}\n{status}");
            }
        }
    }
    Ok(())
}

#[test]
fn only_the_group_reads_the_status_and_nobody_changes_anything() -> Result<()> {
    require!("setpriv");
    let net = Line::new()?;
    let ripwire = start(
        &net.router,
        &format!(
            "[control]\ngroup = '4242'\n{}",
            config("xdp", &["west", "east"])
        ),
    )?;
    // The checkout may be in a closed home folder.
    let binary = net.lab.new_dir("bin")?.join("ripwire");
    fs::copy(RIPWIRE, &binary)?;
    let as_member_of = |group: &str| {
        let mut setpriv = net.router.command("setpriv");
        setpriv.args(["--reuid=65534", "--regid=65534", "--groups", group]);
        setpriv
    };
    let code = |group, arguments: &str| {
        let mut command = as_member_of(group);
        command
            .arg(&binary)
            .arg("-c")
            .arg(ripwire.config_file())
            .args(arguments.split(' '));
        Ok::<_, anyhow::Error>(outcome(&mut command)?.0)
    };

    for reading in [
        "show status",
        "show routes",
        "show counters",
        "route get 10.0.2.2",
    ] {
        assert_eq!(
            [code("4242", reading)?, code("1", reading)?],
            [Some(0), Some(5)],
            "{reading}"
        );
    }
    for changing in [
        "reload",
        "drain",
        "confirm",
        "restart",
        "fastpath off west",
        "trace",
        "detach",
    ] {
        assert_eq!(code("4242", changing)?, Some(5), "{changing}");
    }
    for closed in [
        ripwire.pin_dir().join("rw_state"),
        ripwire.run_dir().join("rip.state"),
    ] {
        lab::wait_until("the file is there", || Ok(closed.exists()))?;
        assert_eq!(
            outcome(as_member_of("4242").args(["test", "-r"]).arg(&closed))?.0,
            Some(1),
            "{closed:?}"
        );
    }
    Ok(())
}
