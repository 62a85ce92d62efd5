//! How the engines sit on queues and CPUs.

use std::collections::BTreeSet;

use bytemuck::Pod;
use dataplane::Maps;
use forward::layout::{Adjacency, Port, Queue, Shared};
use lab::{Family, Result, Stream, Veth, wait_until};

use crate::support::{Line, config, require, start};

/// Processors fetch cache lines in pairs.
const LINE_PAIR: usize = 128;

fn port_slots(maps: &Maps) -> impl Iterator<Item = u32> {
    let ports = (0..).zip(maps.ports());
    ports.filter_map(|(slot, port)| (port.get(Port::QUEUE_BLOCK) != 0).then_some(slot))
}

/// Each word of the writable maps that a worker sees, with its address.
fn words(maps: &Maps) -> Vec<(usize, u64)> {
    fn of<T: Pod>(entry: &Shared<T>, contents: T) -> Vec<(usize, u64)> {
        let words = bytemuck::cast_slice::<T, u64>(&[contents]).to_vec();
        (std::ptr::from_ref(entry).addr()..)
            .step_by(8)
            .zip(words)
            .collect()
    }
    let queues = port_slots(maps).flat_map(|slot| [0, 1].map(|queue| maps.queue(slot, queue)));
    let mut all: Vec<_> = queues.flat_map(|it| of(it, it.load())).collect();
    all.extend(maps.ports().iter().flat_map(|it| of(it, it.load())));
    all.extend(
        maps.served_interfaces()
            .flat_map(|(_, it)| of(it, it.load())),
    );
    // Whoever first uses a neighbour after the control process has cleared its mark sets it again.
    let neighbors = [maps.next_hops(), maps.hosts()]
        .into_iter()
        .flat_map(|table| (0..table.slots()).map(|slot| &table[slot]))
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
        let entries = port_slots(maps).map(move |slot| maps.queue(slot, queue as u32));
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
