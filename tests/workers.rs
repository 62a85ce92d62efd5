//! How the engines sit on queues, CPUs and drivers.

use std::collections::BTreeSet;

use bytemuck::Pod;
use dataplane::Maps;
use forward::layout::{Adjacency, PORT_SLOTS, Queue, Shared};
use lab::{Family, Result, Stream, Veth, wait_until};
use linux::ethtool::Queues;

use crate::support::{Line, config, new_lab, require, start, wait_for_fast_path};

/// Processors fetch cache lines in pairs.
const LINE_PAIR: usize = 128;

/// Each word of the writable maps that a worker sees, with its address.
fn words(maps: &Maps) -> Vec<(usize, u64)> {
    fn of<T: Pod>(entry: &Shared<T>, contents: T) -> Vec<(usize, u64)> {
        let words = bytemuck::cast_slice::<T, u64>(&[contents]).to_vec();
        (std::ptr::from_ref(entry).addr()..)
            .step_by(8)
            .zip(words)
            .collect()
    }
    let queues = (0..PORT_SLOTS).flat_map(|slot| [0, 1].map(|queue| maps.queue(slot, queue)));
    let mut all: Vec<_> = queues.flat_map(|it| of(it, it.load())).collect();
    all.extend(maps.ports().iter().flat_map(|it| of(it, it.load())));
    all.extend(maps.interfaces().iter().flat_map(|it| of(it, it.load())));
    // Whoever first uses a neighbour after the control process has cleared its mark sets it again.
    let neighbors = maps
        .next_hops()
        .iter()
        .chain(maps.hosts())
        .filter(|it| !it.is_free());
    all.extend(neighbors.flat_map(|it| {
        of(
            it,
            Adjacency {
                used: 0,
                ..it.load()
            },
        )
    }));
    all
}

/// The rest of what a worker writes is its own: its stack, its UMEM and its rings.
#[test]
fn two_workers_on_two_queues_write_to_no_common_cache_line() -> Result<()> {
    require!();
    let net = Line::of(Veth {
        queues: 2,
        ..Veth::default()
    })?;
    let config =
        config("afxdp", &["west", "east"]).replace("[dataplane]", "[dataplane]\ncpus = [0, 1]");
    let ripwire = start(
        &net.router,
        &config.replace("name = ", "passive = true\nname = "),
    )?;
    net.wait_for_fast_path()?;
    let workers = &ripwire.json("show status")?["dataplane"]["workers"];
    assert_eq!(
        workers[1]["queues"].as_array().map(Vec::len),
        Some(2),
        "{workers}"
    );
    let maps = &Maps::open(ripwire.pin_dir())?;
    let (west, _) = forward::find_port(maps, net.west.index()).expect("a port");
    let forwarded = || [0, 1].map(|queue| maps.queue(west, queue).counters().forwarded);

    // A worker writes its heartbeats at all times. Any other change is that of the one which has the flow.
    let heartbeats = |queue| {
        let entries = (0..PORT_SLOTS).map(move |slot| maps.queue(slot, queue as u32));
        let word = |it: &Shared<Queue>| {
            std::ptr::from_ref(it).addr() + std::mem::offset_of!(Queue, progress)
        };
        BTreeSet::from_iter(entries.map(word))
    };
    let mut written = [const { BTreeSet::new() }; 2];
    let mut has_had_a_flow = [false; 2];
    wait_until("each worker has had a flow", || {
        let (before, counted) = (words(maps), forwarded());
        let stream = Stream::start(&net.alice, &net.bob, Line::bob(Family::V4))?;
        let busy = lab::wait_for("a worker is busy", || {
            Ok((0..2).find(|&it| forwarded()[it] > counted[it] + 200))
        })?;
        stream.finish()?;
        let idle_heartbeats = heartbeats(1 - busy);
        for (old, new) in before.into_iter().zip(words(maps)) {
            if old != new {
                let writer = if idle_heartbeats.contains(&old.0) {
                    1 - busy
                } else {
                    busy
                };
                written[writer].insert(old.0 / LINE_PAIR);
            }
        }
        has_had_a_flow[busy] = true;
        Ok(has_had_a_flow == [true; 2])
    })?;
    assert!(written[0].is_disjoint(&written[1]), "{written:x?}");
    Ok(())
}

#[test]
fn a_port_in_generic_mode_goes_native_once_its_driver_agrees() -> Result<()> {
    require!();
    let net = Line::of(Veth {
        queues: 2,
        ..Veth::default()
    })?;
    let set_queues = |rx| {
        net.west
            .ethtool()?
            .set_channels(Queues {
                rx,
                tx: rx,
                combined: 0,
            })
            .map_err(anyhow::Error::from)
    };
    // A veth refuses native XDP while its peer has more queues.
    set_queues(1)?;
    let ripwire = net.start("xdp")?;
    let west =
        || Ok::<_, anyhow::Error>(ripwire.json("show status")?["dataplane"]["ports"][0].clone());
    assert_eq!(west()?["attachment"], "generic");

    set_queues(2)?;

    wait_until("it is native", || Ok(west()?["attachment"] == "native"))?;
    assert!(!net.west.state()?.xdp_generic);
    net.wait_for_fast_path()
}

#[test]
fn busy_polling_workers_forward() -> Result<()> {
    require!();
    let net = Line::new()?;
    let config =
        config("afxdp", &["west", "east"]).replace("[dataplane]", "[dataplane]\nbusy_poll = true");
    let mut ripwire = start(&net.router, &config)?;
    let _stream = Stream::start(&net.alice, &net.bob, Line::bob(Family::V6))?;
    wait_until("the worker forwards", || {
        Ok(ripwire.counted("forwarded")?.workers > 100)
    })?;
    assert!(ripwire.stop()?.success());
    Ok(())
}

#[test]
fn a_driver_without_native_xdp_gets_generic_mode_and_a_warning() -> Result<()> {
    require!("ip");
    let lab = new_lab()?;
    let (alice, router, bob) = (lab.host("alice")?, lab.router("router")?, lab.host("bob")?);
    for (network, name, host) in [(1, "west", &alice), (2, "east", &bob)] {
        let (lower, _) = lab::attach_host(network, (&router, &format!("{name}-lower")), host)?;
        router.exec(&format!(
            "ip link add {name} link {name}-lower up type macvlan"
        ))?;
        for family in Family::BOTH {
            lower.delete_address(family.on_link(network, 1))?;
            router.port(name)?.add_address(family.on_link(network, 1))?;
        }
    }
    router.sysctl("ipv4/conf/all/arp_ignore", "1")?;

    let ripwire = start(&router, &config("afxdp", &["west", "east"]))?;

    wait_for_fast_path(&alice, &router, &bob, Line::bob)?;
    let dataplane = &ripwire.json("show status")?["dataplane"];
    assert_eq!(
        [&dataplane["engine"], &dataplane["ports"][0]["attachment"]],
        ["xdp", "generic"]
    );
    assert!(ripwire.log().contains("generic mode"));
    Ok(())
}
