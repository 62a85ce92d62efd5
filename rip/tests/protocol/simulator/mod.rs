//! Whole networks of the real state machine, on seeded random topologies with faults.

mod network;
mod plain;
mod speaker;
mod topology;

use fastrand::Rng;
use ripwire_rip::InterfaceConfig;

use self::network::{Fault, Network};
use self::plain::Plain;
use self::speaker::{Ripwire, Speaker};
use self::topology::Topology;
use crate::keys::{ALGORITHMS, key};
use crate::rig::Ip;

/// `RIPWIRE_SEEDS=10` runs ten times as many networks.
fn seeds(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("RIPWIRE_SEEDS").map_or(1, |factor| factor.parse().unwrap())
}

fn topology(seed: u64, routers: usize) -> Topology {
    Topology::random(
        &mut Rng::with_seed(seed),
        Ip::BOTH[seed as usize % 2],
        routers,
        4,
    )
}

/// Lets the network settle, and then puts it through bursts of faults while packets are lost.
fn storm<S: Speaker>(network: &mut Network<S>, seed: u64, loss: f64, faults: &[Fault]) {
    let mut random = Rng::with_seed(seed);
    network.settle();
    for _ in 0..3 {
        network.loss = loss;
        for _ in 0..random.usize(1..8) {
            network.suffer(*random.choice(faults).unwrap(), random.usize(..));
            network.run(random.f64().powi(3) * 20.0);
        }
        network.run(60.0);
        // Loss that lasts makes RIP time routes out, but a demand circuit must get through it.
        network.loss = if network.has_demand_circuits() {
            loss
        } else {
            0.0
        };
        network.settle();
    }
}

#[test]
fn random_networks_settle_on_the_shortest_paths() {
    for seed in seeds(60) {
        let routers = if seed % 30 < 2 {
            200
        } else {
            3 + seed as usize % 30
        };
        let mut network =
            Network::<Ripwire>::new(topology(seed, routers), seed, InterfaceConfig::new(""));
        storm(&mut network, seed, 0.2, &Fault::ALL);
    }
}

#[test]
fn demand_circuits_settle_through_30_percent_loss_with_each_key_and_then_fall_silent() {
    for seed in seeds(42) {
        let mut interface = InterfaceConfig::new("");
        interface.demand_circuit = true;
        interface.keys.extend(
            ALGORITHMS
                .get(seed as usize % 7)
                .map(|&it| key(1, it, "secret")),
        );
        let family = Ip::BOTH[seed as usize % 2];
        let topology =
            Topology::random(&mut Rng::with_seed(seed), family, 2 + seed as usize % 11, 2);
        let mut network = Network::<Ripwire>::new(topology, seed, interface);
        storm(
            &mut network,
            seed,
            0.3,
            &[Fault::Cut, Fault::Mend, Fault::Reboot, Fault::Restart],
        );

        let before = network.packets;
        network.run(3600.0);
        assert_eq!(network.packets, before, "seed {seed}");
    }
}

#[test]
fn fast_convergence_loops_no_more_than_the_strict_pause_or_the_rfcs_algorithm() {
    fn looping<S: Speaker>(loss: f64) -> (u64, f64) {
        let runs = seeds(200).map(|seed| {
            let mut network = Network::<S>::new(
                topology(seed, 5 + seed as usize % 25),
                seed,
                InterfaceConfig::new(""),
            );
            storm(
                &mut network,
                seed,
                loss,
                &[
                    Fault::Cut,
                    Fault::Cut,
                    Fault::Silence,
                    Fault::Mend,
                    Fault::Withdraw,
                ],
            );
            (network.loops, network.loop_seconds)
        });
        runs.fold((0, 0.0), |sum, run| (sum.0 + run.0, sum.1 + run.1))
    }
    // The loops and their seconds in these 200 networks, when ripwire had no burst and sent a worse
    // metric twice.
    for (loss, strict) in [(0.0, (14, 97.0)), (0.2, (216, 1984.0))] {
        let (ripwire, plain) = (looping::<Ripwire>(loss), looping::<Plain>(loss));
        println!(
            "loss {loss}: loops and their seconds, {ripwire:.0?} against the RFC's {plain:.0?}"
        );
        assert!(plain.0 > 0 && ripwire.0 <= plain.0 && ripwire.1 <= plain.1);
        assert!(seeds(1).end > 1 || (ripwire.0 <= strict.0 && ripwire.1 <= strict.1));
    }
}

#[test]
fn a_ring_of_five_heals_within_a_simulated_second() {
    for seed in seeds(100) {
        let ring = Topology::ring(Ip::BOTH[seed as usize % 2], 5);
        let mut network = Network::<Ripwire>::new(ring, seed, InterfaceConfig::new(""));
        network.settle();
        network.suffer(Fault::Cut, seed as usize);
        assert!(!network.delivers());
        network.run(1.0);
        assert!(network.delivers(), "seed {seed}");
    }
}

#[test]
fn on_quick_links_a_ring_heals_in_120_ms_and_again_half_a_second_later() {
    for seed in seeds(20) {
        // A sixth router leads round the link that is cut second.
        let mut ring = Topology::ring(Ip::BOTH[seed as usize % 2], 5);
        ring.add_detour(2);
        let mut network = Network::<Ripwire>::new(ring, seed, InterfaceConfig::new(""));
        // Packets keep their order. One that is overtaken may cost a second hold-down.
        let delay = 50 + seed % 20 * 50;
        network.delay = delay..delay + 1;
        network.settle();
        for wire in [0, 2] {
            network.suffer(Fault::Cut, wire);
            assert!(!network.delivers());
            network.run(0.12);
            assert!(network.delivers(), "seed {seed}, wire {wire}");
            network.run(0.38);
        }
    }
}
