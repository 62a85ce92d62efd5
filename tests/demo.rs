//! `ripwire demo`, as a newcomer runs it.

use std::fs;

use lab::{Node, Pid, Process, Result, Signal, wait_until};

use crate::support::{RIPWIRE, new_lab, require, run_alone};

/// Starts the demo with no other program within reach. All that it starts carries the mark.
fn start_demo(node: &Node, mark: &str) -> Result<Process> {
    node.spawn(
        node.command(RIPWIRE)
            .arg("demo")
            .env_clear()
            .env("PATH", "/nowhere")
            .env("MARK", mark),
    )
}

fn marked_processes(mark: &str) -> Result<Vec<Pid>> {
    let pids = fs::read_dir("/proc")?
        .filter_map(|entry| Pid::from_raw(entry.ok()?.file_name().to_str()?.parse().ok()?));
    let marked = |pid: &Pid| {
        let environment = fs::read_to_string(format!("/proc/{pid}/environ")).unwrap_or_default();
        environment.contains(&format!("MARK={mark}\0"))
    };
    Ok(pids.filter(marked).collect())
}

#[test]
fn it_shows_every_step_and_leaves_nothing() -> Result<()> {
    require!();
    // Its closed loop would keep other tests' workers off that core.
    run_alone();
    let (machine, mark) = (
        new_lab()?.host("machine")?,
        format!("whole-{}", std::process::id()),
    );
    let mut demo = start_demo(&machine, &mark)?;

    for step in [
        "know the way",
        "IPv6 flows again",
        "plain Linux",
        "afxdp engine",
        " xdp engine",
    ] {
        demo.wait_for_log(step)?;
    }

    assert!(demo.wait()?.success());
    assert_eq!(demo.log().matches("packets/s").count(), 6);
    assert!(!demo.log().contains('\x1b'), "colour in a file");
    assert_eq!(marked_processes(&mark)?, []);
    assert_eq!(machine.netlink()?.links()?.len(), 1);
    Ok(())
}

#[test]
fn it_leaves_nothing_when_interrupted_or_killed() -> Result<()> {
    require!();
    let (machine, mark) = (
        new_lab()?.host("machine")?,
        format!("cut-{}", std::process::id()),
    );
    for signal in [Signal::INT, Signal::KILL] {
        let mut demo = start_demo(&machine, &mark)?;
        demo.wait_for_log("know the way")?;
        assert!(marked_processes(&mark)?.len() > 12);

        demo.signal(signal)?;

        assert!(!demo.wait()?.success());
        assert_eq!(demo.log().contains("interrupted"), signal == Signal::INT);
        wait_until("its routers are gone", || {
            Ok(marked_processes(&mark)?.is_empty())
        })?;
    }
    Ok(())
}
