//! AF_XDP sockets outlive the process and the configuration, since each new one resets a queue of a real card.

use std::collections::BTreeSet;

use lab::{Family, Flood, Node, PATIENCE, Result, Ripwire, Role, Signal, Sink, Veth, wait_until};

use super::Traffic;
use crate::support::{Line, config, require, start, wait_for_all_frames, wait_for_engine};

/// The inodes of the AF_XDP sockets that the dataplane process has open.
fn sockets(ripwire: &Ripwire) -> Result<BTreeSet<String>> {
    let pid = ripwire.pid(Role::Dataplane)?.as_raw_pid();
    let mut found = BTreeSet::new();
    for file in std::fs::read_dir(format!("/proc/{pid}/fd"))?.flatten() {
        let mut protocol = [0; 16];
        let _other_files_have_none =
            rustix::fs::getxattr(file.path(), "system.sockprotoname", &mut protocol);
        if protocol.starts_with(b"XDP\0") {
            found.insert(std::fs::read_link(file.path())?.display().to_string());
        }
    }
    Ok(found)
}

fn is_taken(router: &Node, port: &str) -> Result<bool> {
    let ifindex = router.port(port)?.index();
    router.run(|| Ok(dataplane::xsk::is_queue_busy(ifindex, 0)?))
}

fn assert_no_leak(ripwire: &Ripwire) -> Result<()> {
    assert!(wait_for_all_frames(ripwire)? > 0, "there is no worker");
    Ok(())
}

#[test]
fn a_restart_a_kill_and_a_reload_keep_the_sockets() -> Result<()> {
    require!();
    let net = Line::of(Veth {
        queues: 2,
        ..Veth::default()
    })?;
    let with = |keys: &str, ports: &[&str]| {
        config("afxdp", ports).replace("[dataplane]", &format!("[dataplane]\n{keys}"))
    };
    let mut ripwire = start(&net.router, &with("cpus = [0]", &["west", "east"]))?;
    net.wait_for_fast_path()?;
    let _traffic = Traffic::start(&net.alice, &net.bob, Line::bob)?;
    let first = sockets(&ripwire)?;
    assert_eq!(first.len(), 4);
    let after = |change: &str, ripwire: &Ripwire, count: usize| {
        wait_for_engine(ripwire, "afxdp")?;
        let now = sockets(ripwire)?;
        assert!(
            now.is_superset(&first) && now.len() == count,
            "{change}: {first:?} became {now:?}"
        );
        assert_no_leak(ripwire)
    };

    let program = net.west.state()?.xdp_program;
    ripwire.text("restart")?;
    after("restart", &ripwire, 4)?;
    assert_eq!(net.west.state()?.xdp_program, program);
    let old = ripwire.signal(Role::Dataplane, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Dataplane, old)?;
    after("kill -9", &ripwire, 4)?;

    let veth = Veth {
        queues: 2,
        ..Veth::default()
    };
    let carol = net.lab.host("carol")?;
    veth.attach_host(3, (&net.router, "south"), &carol)?;
    for (keys, ports) in [
        ("cpus = [1, 0]", &["west", "east"][..]),
        ("busy_poll = true", &["west", "east"]),
        ("", &["south", "west", "east"]),
        ("", &["west", "east"]),
    ] {
        ripwire.configure(&with(keys, ports))?;
        ripwire.text("reload")?;
        after(&format!("{keys} on {ports:?}"), &ripwire, 2 * ports.len())?;
    }
    wait_until("the port that went is free", || {
        Ok(!is_taken(&net.router, "south")?)
    })?;

    assert!(is_taken(&net.router, "west")?);
    ripwire.configure(&config("xdp", &["west", "east"]))?;
    ripwire.text("reload")?;
    wait_until("the store lets go too", || {
        Ok(!is_taken(&net.router, "west")?)
    })
}

/// Under a flood, the kills fall at any instruction.
#[test]
fn kills_under_load_lose_no_frame_of_the_umem() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = net.start("afxdp")?;
    let (first, _sink) = (sockets(&ripwire)?, Sink::open(&net.bob)?);
    let (source, destination) = (Line::alice(Family::V4), Line::bob(Family::V4));
    let mut flood = Flood::new(
        &net.alice.port("eth0")?,
        net.west.mac()?,
        source,
        vec![destination],
    )?;

    for _ in 0..4 {
        let old = std::thread::scope(|scope| {
            let before = ripwire.counted("forwarded")?.workers;
            scope.spawn(|| flood.send(300_000, PATIENCE / 30));
            wait_until("the flood has begun", || {
                Ok(ripwire.counted("forwarded")?.workers > before)
            })?;
            ripwire.signal(Role::Dataplane, Signal::KILL)
        })?;
        ripwire.wait_until_replaced(Role::Dataplane, old)?;
    }

    let traffic = Traffic::start(&net.alice, &net.bob, Line::bob)?;
    wait_for_engine(&ripwire, "afxdp")?;
    assert_eq!(sockets(&ripwire)?, first);
    assert_no_leak(&ripwire)?;
    traffic.loses_nothing("after the kills")
}
