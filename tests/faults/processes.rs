//! Processes that die, hang or are replaced.

use std::time::{Duration, Instant};

use forward::layout::{State, VERSION};
use lab::{Daemon, Deletions, Family, Peer, PeerConfig, Result, Ripwire, Role, Signal, wait_until};

use super::{A_STUCK_WORKERS_SHARE, A_WORKERS_SHARE, Traffic};
use crate::support::{
    Chain, Line, RIPWIRE, config, in_both_engines, require, start, wait_for_engine,
};

in_both_engines!(
    kills_and_a_restart_go_unnoticed,
    a_hung_process_is_replaced,
    with_every_process_dead_linux_takes_over,
    maps_of_another_layout_are_replaced_without_a_gap,
);

/// ripwire beside BIRD, with a watch on both routers' tables.
struct Watched {
    ripwire: Ripwire,
    peer: Peer,
    net: Chain,
    deletions: [Deletions; 2],
    engine: String,
}

impl Watched {
    fn new(engine: &str, config: &str) -> Result<Self> {
        let net = Chain::new()?;
        let peer = Peer::start(Daemon::Bird, &net.peer, &PeerConfig::on(&["west"]))?;
        let ripwire = start(&net.router, config)?;
        net.wait_for_fast_path()?;
        for family in Family::BOTH {
            net.peer.wait_for_route(family.network(1))?;
        }
        let deletions = [Deletions::watch(&net.router)?, Deletions::watch(&net.peer)?];
        Ok(Self {
            ripwire,
            peer,
            net,
            deletions,
            engine: engine.into(),
        })
    }

    /// Runs `fault` under traffic, which must stay on the fast path, and no route may go.
    fn survives(
        &mut self,
        name: &str,
        allowed: Duration,
        fault: impl FnOnce(&mut Ripwire) -> Result<()>,
    ) -> Result<()> {
        let by_linux = self.ripwire.handed_off()?;
        let traffic = Traffic::start(&self.net.alice, &self.net.bob, Chain::bob)?;

        fault(&mut self.ripwire)?;
        wait_for_engine(&self.ripwire, &self.engine)?;
        // Longer than the interval between RIP's updates.
        traffic.flows_for(Duration::from_millis(1200))?;

        traffic.loses_at_most(allowed, name)?;
        assert_eq!(
            self.ripwire.handed_off()? - by_linux,
            0,
            "{name} left packets to Linux"
        );
        for deletions in &mut self.deletions {
            assert_eq!(deletions.take()?, [], "{name}");
        }
        Ok(())
    }

    fn survives_signal(&mut self, name: &str, role: Role, signal: Signal) -> Result<()> {
        let workers_hit = role == Role::Dataplane && self.engine == "afxdp";
        let allowed = match signal {
            _ if !workers_hit => Duration::ZERO,
            Signal::STOP => A_STUCK_WORKERS_SHARE,
            _ => A_WORKERS_SHARE,
        };
        self.survives(name, allowed, |ripwire| {
            let old = ripwire.signal(role, signal)?;
            ripwire.wait_until_replaced(role, old)
        })
    }
}

fn kills_and_a_restart_go_unnoticed(engine: &str) -> Result<()> {
    require!("birdc");
    let mut router = Watched::new(engine, &config(engine, &["west", "east"]))?;
    router.survives_signal("kill -9 control", Role::Control, Signal::KILL)?;
    router.survives_signal("kill -9 dataplane", Role::Dataplane, Signal::KILL)?;
    router.survives("restart", Duration::ZERO, |ripwire| {
        let old = [ripwire.pid(Role::Control)?, ripwire.pid(Role::Dataplane)?];
        ripwire.text("restart")?;
        assert!(
            ripwire
                .node()
                .processes()?
                .iter()
                .all(|pid| !old.contains(pid))
        );
        Ok(())
    })
}

fn a_hung_process_is_replaced(engine: &str) -> Result<()> {
    require!("birdc");
    let mut router = Watched::new(engine, &config(engine, &["west", "east"]))?;
    router.survives_signal("hung control", Role::Control, Signal::STOP)?;
    router.survives_signal("hung dataplane", Role::Dataplane, Signal::STOP)
}

#[test]
fn a_new_control_process_keeps_saved_routes_until_they_time_out() -> Result<()> {
    require!("birdc");
    let config =
        config("xdp", &["west", "east"]).replace(r#"timeout = "20s""#, r#"timeout = "12s""#);
    let mut router = Watched::new("xdp", &config)?;
    let learned = |ripwire: &Ripwire| -> Result<Vec<_>> {
        let routes = ripwire.json("show routes --source rip")?;
        let routes = routes.as_array().into_iter().flatten();
        Ok(routes
            .map(|route| ["prefix", "metric", "tag"].map(|field| route[field].clone()))
            .collect())
    };
    let before = learned(&router.ripwire)?;
    assert_eq!(before.len(), 2);
    // Time for the table to be saved.
    router.survives("nothing", Duration::ZERO, |_| Ok(()))?;

    // The neighbour falls silent, so only the saved state can tell of its routes.
    for pid in router.peer.pids() {
        rustix::process::kill_process(pid, Signal::STOP)?;
    }
    router.survives_signal("kill -9 control", Role::Control, Signal::KILL)?;

    assert_eq!(learned(&router.ripwire)?, before);
    Family::BOTH
        .into_iter()
        .try_for_each(|family| router.net.router.wait_for_no_route(family.network(3)))
}

fn with_every_process_dead_linux_takes_over(engine: &str) -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start(engine)?;
    let maps = dataplane::Maps::open(ripwire.pin_dir())?;
    let traffic = Traffic::start(&net.alice, &net.bob, Line::bob)?;

    // Stopped first, so that it neither replaces a child nor ends one in good order.
    ripwire.signal(Role::Supervisor, Signal::STOP)?;
    for role in [Role::Control, Role::Dataplane, Role::Supervisor] {
        ripwire.signal(role, Signal::KILL)?;
    }
    let (died, by_linux) = (Instant::now(), net.router.forwarded_by_linux()?);
    traffic.flows()?;
    assert!(
        net.router.forwarded_by_linux()? < by_linux + 3,
        "the program carries on at first"
    );

    let now = Duration::try_from(rustix::time::clock_gettime(
        rustix::time::ClockId::Monotonic,
    ))?;
    let lease = Duration::from_nanos(maps.state().get(State::TRUSTED_UNTIL)).saturating_sub(now);
    assert!(lease <= Duration::from_secs(10), "{lease:?}");
    wait_until("Linux forwards", || {
        Ok(net.router.forwarded_by_linux()? > by_linux + 20)
    })?;
    println!("Linux took over after {:.1?}", died.elapsed());
    drop(maps);

    assert!(net.west.state()?.xdp_program.is_some());
    // Table 1000 is a VRF's that ripwire ran in, and table 1001 is another RIP daemon's.
    std::fs::write(ripwire.run_dir().join("rip-1000.state"), "")?;
    for table in [254, 1000, 1001] {
        (net.router).exec(&format!(
            "ip route add blackhole 10.9.0.0/16 proto rip table {table}"
        ))?;
    }
    ripwire.text("detach")?;
    let left = net.router.exec("ip route show table all proto rip")?;
    assert_eq!(left.trim(), "blackhole 10.9.0.0/16 table 1001");
    assert_eq!(
        (net.west.state()?.xdp_program, net.east.state()?.xdp_program),
        (None, None)
    );
    assert!(!ripwire.pin_dir().exists());
    let allowed = A_WORKERS_SHARE * u32::from(engine == "afxdp");
    traffic.loses_at_most(allowed, "kill -9 all, then detach")
}

fn maps_of_another_layout_are_replaced_without_a_gap(engine: &str) -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start(engine)?;
    let old = dataplane::Maps::open(ripwire.pin_dir())?;
    let traffic = Traffic::start(&net.alice, &net.bob, Line::bob)?;

    old.state().set(State::LAYOUT_VERSION, VERSION + 1);
    ripwire.text("restart")?;

    let new = dataplane::Maps::open(ripwire.pin_dir())?;
    assert_eq!(new.state().get(State::LAYOUT_VERSION), VERSION);
    assert_eq!(
        old.state().get(State::LAYOUT_VERSION),
        VERSION + 1,
        "the old maps were used again"
    );
    wait_for_engine(&ripwire, engine)?;
    traffic.loses_nothing("another layout version")
}

#[test]
fn the_two_processes_start_alone_in_either_order() -> Result<()> {
    require!();
    for [first, second] in [["control", "dataplane"], ["dataplane", "control"]] {
        let net = Line::new()?;
        let mut ripwire = Ripwire::new(&net.router, RIPWIRE, &config("afxdp", &["west", "east"]))?;
        let traffic = Traffic::start(&net.alice, &net.bob, Line::bob)?;

        let _first = ripwire.spawn(first)?;
        wait_until("it listens", || {
            Ok(ripwire.run_dir().join(format!("{first}.sock")).exists())
        })?;
        assert!(ripwire.text("show status").is_err());
        let _second = ripwire.spawn(second)?;

        ripwire.wait_until_ready()?;
        wait_for_engine(&ripwire, "afxdp")?;
        traffic.loss(&format!("{first} first"))?;
    }
    Ok(())
}
