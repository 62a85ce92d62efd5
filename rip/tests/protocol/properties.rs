//! Seeded damage to packets and saved state breaks nothing.

use fastrand::Rng;
use ripwire_rip::{Algorithm, Forwarding, NextHop};

use crate::keys::key;
use crate::packets::{REQUEST, RESPONSE, encode, rte, whole_table_request};
use crate::restart::resume;
use crate::rig::{Ip, Rig, datagram};

fn damage(bytes: &mut Vec<u8>, random: &mut Rng) {
    for _ in 0..random.usize(..4) {
        let at = random.usize(..bytes.len());
        let wild = random.u8(..);
        bytes[at] = random.choice([0, 1, 16, 0xff, wild]).unwrap();
    }
    if random.u8(..8) == 0 {
        bytes.resize(random.usize(..bytes.len() + 20), 0);
    }
}

/// The first link is plain, the second a demand circuit, and the third has a key.
fn under_fire(random: &mut Rng) -> Rig {
    let mut rig = Rig::with(|config| {
        config.interfaces[0].summaries = Ip::BOTH.map(Ip::all_far).into();
        config.interfaces[1].demand_circuit = true;
        config.interfaces[2]
            .keys
            .push(key(1, Algorithm::Md5, "right"));
    });
    for _ in 0..500 {
        let v = random.choice(Ip::BOTH).unwrap();
        let entries = [(); 3].map(|()| rte(v.far(random.u32(..8)), random.u8(1..=16)));
        let mut packet = match random.u8(..5) {
            0 => whole_table_request(v.version()),
            1 => encode(REQUEST, v.version(), &entries),
            2 => {
                let mut packet = encode(random.u8(9..=11), v.version(), &entries);
                packet.splice(4..4, [1, random.u8(..2), 0, random.u8(..3)]);
                packet
            }
            _ => encode(RESPONSE, v.version(), &entries),
        };
        damage(&mut packet, random);
        rig.receive(datagram(
            v.host(random.u32(1..=3), random.u8(2..5)),
            &packet,
        ));
        rig.wait(random.f64());
    }
    rig
}

fn assert_next_hops_are_neighbors(rig: &Rig) {
    for (prefix, forwarding) in &rig.kernel {
        assert_eq!(*prefix, prefix.trunc());
        let Forwarding::Via(next_hops) = forwarding else {
            continue;
        };
        for &NextHop { interface, address } in next_hops {
            let own = &rig.links[interface as usize - 1].addresses;
            let on_link = own.iter().any(|own| own.network.contains(&address));
            let link_local =
                matches!(address, std::net::IpAddr::V6(it) if it.is_unicast_link_local());
            assert!((on_link || link_local) && address.is_ipv4() == prefix.addr().is_ipv4());
        }
    }
}

#[test]
fn damaged_packets_leave_a_sound_table_and_pass_no_key() {
    for seed in 0..40 {
        let rig = under_fire(&mut Rng::with_seed(seed));
        assert!(
            rig.kernel.len() > 5 && rig.ignored().len() > 7,
            "seed {seed}"
        );
        assert_next_hops_are_neighbors(&rig);

        let neighbors = rig.router.neighbors(rig.now());
        let offers = rig
            .router
            .routes(rig.now(), None)
            .map(|route| route.offers.len());
        assert_eq!(
            neighbors.iter().map(|it| it.routes).sum::<usize>(),
            offers.sum()
        );
        assert!(
            neighbors
                .iter()
                .all(|it| it.routes == 0 || it.interface != "eth3" || it.address.is_ipv6())
        );
    }
}

#[test]
fn damaged_state_leaves_a_sound_table() {
    let mut random = Rng::with_seed(1);
    let mut rig = under_fire(&mut random);
    let saved = rig.router.save(rig.now());
    let accepted = (0..300).filter(|_| {
        let mut saved = saved.clone();
        damage(&mut saved, &mut random);
        let outcome = resume(&mut rig, &saved);
        assert_next_hops_are_neighbors(&rig);
        outcome.is_ok()
    });
    assert!((1..300).contains(&accepted.count()));
}
