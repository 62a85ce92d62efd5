//! Packets of one flow stay in order, whatever keeps a worker from running.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use lab::{Family, PATIENCE, Pace, Result, Role, Signal, Stream, wait_until};

use crate::support::{Line, require, run_alone};

#[test]
fn a_flow_stays_in_order_beside_two_busy_loops() -> Result<()> {
    require!();
    run_alone();
    let net = Line::new()?;
    let ripwire = net.start("afxdp")?;
    let cpu = ripwire.json("show status")?["dataplane"]["workers"][0]["cpu"].as_u64();
    let mut workers_cpu = rustix::thread::CpuSet::new();
    workers_cpu.set(cpu.expect("a worker") as usize);
    let (over, start) = (AtomicBool::new(false), Instant::now());
    let spin = || {
        rustix::thread::sched_setaffinity(None, &workers_cpu).expect("the worker's CPU");
        while !over.load(Relaxed) && start.elapsed() < PATIENCE {
            std::hint::spin_loop();
        }
    };

    let before = ripwire.counted("forwarded")?;
    let fifty_megabits = Pace {
        per_second: 4500,
        payload: 1400,
        ..Pace::default()
    };
    let report = thread::scope(|scope| {
        let _loops = [(); 2].map(|()| scope.spawn(spin));
        let stream = Stream::paced(&net.alice, &net.bob, Line::bob(Family::V4), fifty_megabits);
        let report = stream.and_then(|stream| stream.wait_for(15_000).and(stream.finish()));
        over.store(true, Relaxed);
        report
    })?;

    println!("{report:?}");
    assert!(report.reordered * 1000 < report.sent, "{report:?}");
    let by_workers = ripwire.counted("forwarded")?.workers - before.workers;
    assert!(by_workers >= 14_000, "{by_workers} by the workers");
    Ok(())
}

#[test]
fn a_worker_that_was_stuck_sends_nothing_that_has_been_overtaken() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start("afxdp")?;
    let overruns = ripwire.counted("worker_overrun")?.total();
    let stream = Stream::start(&net.alice, &net.bob, Line::bob(Family::V6))?;
    stream.wait_for(10)?;

    let dataplane = ripwire.signal(Role::Dataplane, Signal::STOP)?;
    let taken_over = stream.wait_for(300);
    rustix::process::kill_process(dataplane, Signal::CONT)?;
    taken_over?;
    let before = ripwire.counted("forwarded")?.workers;
    wait_until("the worker forwards again", || {
        Ok(ripwire.counted("forwarded")?.workers > before + 20)
    })?;

    let report = stream.finish()?;
    assert!(report.lost > 0, "{report:?}");
    // The worker may have been stopped with one batch in hand.
    assert!(report.reordered <= 4, "{report:?}");
    let counted = ripwire.counted("worker_overrun")?.total() - overruns;
    assert_eq!(counted, report.lost);
    Ok(())
}
