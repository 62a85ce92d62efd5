//! Starting and stopping: a refusal changes nothing, and a stop leaves nothing.

use std::process::Command;

use lab::{Daemon, Family, Node, Peer, PeerConfig, Result, Ripwire, Signal, Stream};

use crate::support::{Chain, Line, RIPWIRE, config, in_both_engines, require, start};

/// All that ripwire may change in a node.
fn state_of(node: &Node) -> Result<String> {
    let pins: Vec<_> = std::fs::read_dir(node.lab().bpffs())?
        .map(|entry| Ok(entry?.file_name()))
        .collect::<Result<_>>()?;
    let mut state = format!("{pins:?}\n{:?}\n", node.routes()?);
    for link in node.netlink()?.links()? {
        let strips_tags = node
            .port(&link.name)?
            .ethtool()?
            .feature(linux::ethtool::Feature::RxVlan)?;
        state += &format!(
            "{} {:?} {} {strips_tags}\n",
            link.name, link.xdp_program, link.mtu
        );
    }
    Ok(state)
}

#[track_caller]
fn assert_refused(ripwire: &Ripwire, run: &mut Command, code: i32, cause: &str) -> Result<()> {
    let before = state_of(ripwire.node())?;
    let mut process = ripwire.node().spawn(run)?;

    let (status, message) = (process.wait()?, process.log());

    assert_eq!(status.code(), Some(code), "{message}");
    assert!(message.contains(cause), "{message}");
    assert_eq!(message.lines().count(), 1, "{message}");
    assert_eq!(state_of(ripwire.node())?, before);
    assert!(!ripwire.run_dir().exists());
    Ok(())
}

#[test]
fn a_missing_interface_is_refused() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = Ripwire::new(&net.router, RIPWIRE, &config("auto", &["west", "north"]))?;
    assert_refused(
        &ripwire,
        &mut ripwire.command("run"),
        1,
        "no interface north",
    )
}

#[test]
fn an_invalid_file_is_refused() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = Ripwire::new(
        &net.router,
        RIPWIRE,
        &(config("auto", &["west", "east"]) + "cots = 2\n"),
    )?;
    assert_refused(&ripwire, &mut ripwire.command("run"), 3, "cots")
}

#[test]
fn a_missing_privilege_is_refused() -> Result<()> {
    require!("setpriv");
    let net = Line::new()?;
    let ripwire = Ripwire::new(&net.router, RIPWIRE, &config("auto", &["west", "east"]))?;
    let mut run = net.router.command("setpriv");
    run.args(["--bounding-set=-net_admin", RIPWIRE, "run", "-c"])
        .arg(ripwire.config_file());
    assert_refused(&ripwire, &mut run, 5, "CAP_NET_ADMIN")
}

#[test]
fn a_second_instance_on_the_same_ports_is_refused() -> Result<()> {
    require!();
    let net = Line::new()?;
    let first = net.start("xdp")?;
    let stream = Stream::start(&net.alice, &net.bob, Line::bob(Family::V4))?;

    let second = Ripwire::new(&net.router, RIPWIRE, &config("xdp", &["west", "east"]))?;
    assert_refused(&second, &mut second.command("run"), 1, "west")?;

    stream.wait_for(20)?;
    assert_eq!(stream.finish()?.lost, 0);
    first.text("show status").map(drop)
}

in_both_engines!(a_stop_withdraws_the_routes_and_leaves_nothing);

fn a_stop_withdraws_the_routes_and_leaves_nothing(engine: &str) -> Result<()> {
    require!("birdc");
    let net = Chain::new()?;
    let peer = Peer::start(Daemon::Bird, &net.peer, &PeerConfig::on(&["west"]))?;
    // As FRR's RIP would have it, in a VRF that is not ripwire's.
    net.router
        .exec("ip route add blackhole 10.9.0.0/16 table 99 proto rip")?;
    let before = state_of(&net.router)?;
    for signal in [Signal::TERM, Signal::INT] {
        let mut ripwire = start(&net.router, &config(engine, &["west", "east"]))?;
        for family in Family::BOTH {
            net.router.wait_for_route(family.network(3))?;
            peer.wait_for_route(family.network(1))?;
        }

        ripwire.supervisor()?.signal(signal)?;

        assert!(ripwire.supervisor()?.wait()?.success());
        assert_eq!(state_of(&net.router)?, before);
        assert!(
            net.router
                .exec("ip route show table 99")?
                .contains("10.9.0.0/16")
        );
        assert_eq!(net.router.processes()?, []);
        assert!(!ripwire.run_dir().exists());
        // BIRD's own timeout would take three minutes.
        Family::BOTH
            .into_iter()
            .try_for_each(|family| peer.wait_for_withdrawal(family.network(1)))?;
    }
    Ok(())
}
