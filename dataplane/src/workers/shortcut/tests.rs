//! A batch's shortcut against the steps, with more outlets than a batch remembers.

use fastrand::Rng;
use fib::{V4, V6};
use fixture::{EAST_VLAN, Router, WEST, ifindex, own_mac, policy};
use forward::layout::{InterfaceKey, Policy, ReversePath};
use forward::{Ipv4, Ipv6, Reason};

use super::*;

const HEADROOM: usize = 8;
const PORTS: std::ops::Range<u8> = 3..4 + 2 * OUTLETS as u8;
/// The worker has no socket there.
const UNREACHED: u8 = PORTS.end - 1;

fn port(number: u8) -> InterfaceKey {
    InterfaceKey {
        port_ifindex: number.into(),
        vlan: 0,
    }
}

/// Network `100 + n` lies behind port `n`. Its subnets 0 and 1 have a gateway, and the second an MTU too. Subnet 2
/// is connected.
fn router() -> Router {
    let mut router = Router::new();
    for number in PORTS {
        let (key, network) = (port(number), 100 + number);
        router.set_policy(key, policy(ReversePath::Off));
        let gateway = router.gateway(key, 20 + number);
        let connected = Hop::connected(router.slot(key), ifindex(key), None);
        for (subnet, hop) in (0..).zip([gateway, Hop { mtu: 70, ..gateway }, connected]) {
            router.add(&format!("10.{network}.{subnet}.0/24"), hop);
            router.add(&format!("fd80:{network}:{subnet}::/48"), hop);
        }
        router.resolve_host(key, &format!("10.{network}.2.254"), 9);
        router.resolve_host(key, &format!("fd80:{network}:2::254"), 9);
    }
    router
}

fn random_frame(rng: &mut Rng) -> Vec<u8> {
    let (is_ipv4, ttl, payload) = (rng.bool(), rng.u8(..20), rng.u8(8..80));
    let mut address = |usual: u8| {
        let network = [usual, usual, usual, 1, 7, 9, 100 + rng.u8(PORTS)][rng.usize(..7)];
        let (subnet, host) = (rng.u8(..3), rng.u8(253..255));
        match is_ipv4 {
            true => vec![10, network, subnet, host],
            false => {
                let text = format!("fd80:{network}:{subnet}::{host}");
                Vec::from(text.parse::<std::net::Ipv6Addr>().unwrap().octets())
            }
        }
    };
    let addresses = [address(1), address(100 + PORTS.start + payload % 16)].concat();
    let (ethertype, front) = match is_ipv4 {
        true => (
            [8, 0],
            vec![0x45, 0, 0, 20 + payload, 0, 0, 0, 0, ttl, 17, 0, 0],
        ),
        false => ([0x86, 0xDD], vec![0x60, 0, 0, 0, 0, payload, 17, ttl]),
    };
    let mut header = [front, addresses].concat();
    if is_ipv4 {
        let words = header
            .chunks(2)
            .map(|it| u32::from(it[0]) << 8 | u32::from(it[1]));
        let checksum = !((words.sum::<u32>() % 0xFFFF) as u16);
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
    }
    let payload = vec![0; payload.into()];
    let mut frame = [&own_mac(WEST)[..], &[2; 6], &ethertype, &header, &payload].concat();
    match rng.u8(..16) {
        0 => frame.push(0),
        1 => frame.truncate(rng.usize(..frame.len())),
        2 => frame[rng.usize(..34)] ^= 1 << rng.u8(..8),
        _ => {}
    }
    frame
}

/// Returns how many frames took the shortcut.
fn compare<V: Ip, F: Family<Address = V::Address>>(router: &Router, sent: &[Vec<u8>]) -> u32
where
    V::Address: Zeroable,
{
    let mut egress_ports = EgressPorts::default();
    for number in 2..UNREACHED {
        egress_ports.add(number.into(), number.into(), number);
    }
    let snapshot = router.snapshot::<V>();
    let shortcut = Shortcut {
        tables: router,
        port_ifindex: WEST.port_ifindex,
        inlet: Inlet::of::<V>(router, WEST.port_ifindex).unwrap(),
        trie: Trie::<F>::new(&snapshot.memory[snapshot.header.trie_offset as usize..]).unwrap(),
        snapshot,
        egress_ports: &egress_ports,
        metering: &(),
    };
    let mut memory = Vec::from_iter(sent.iter().map(|it| [&[0; HEADROOM], &it[..]].concat()));
    let mut frames = Vec::from_iter(memory.iter_mut().map(|it| Buffer::new(it, HEADROOM)));
    let mut outcomes = [Err(Reason::NoRoute); BATCH];

    let taken = shortcut.take::<V>(&mut frames, &mut outcomes);

    for (place, (frame, sent)) in frames.iter().zip(sent).enumerate() {
        if taken >> place & 1 == 0 {
            assert_eq!(frame.bytes(), sent, "it changed a frame that it left");
            continue;
        }
        let by_steps = router.send(WEST, sent);
        assert_eq!(
            outcomes[place].map(|egress| (egress, frame.bytes().to_vec())),
            by_steps.map(|(key, bytes)| (key.port_ifindex as u8, bytes)),
        );
        assert_ne!(outcomes[place], Ok(UNREACHED));
    }
    taken.count_ones()
}

#[test]
fn a_batch_leaves_as_the_steps_would_send_it() {
    let (mut rng, router, mut taken) = (Rng::with_seed(1), router(), [0, 0]);
    for _ in 0..1_000 {
        for key in PORTS.map(port).chain([WEST, EAST_VLAN]) {
            let filters = [ReversePath::Off, ReversePath::Loose, ReversePath::Strict];
            let (mtu, rp_filter) = (rng.u32(60..200), filters[rng.usize(..3)]);
            let egress = (rng.u8(..8) == 0).then_some(Reason::Ipsec);
            router.set_policy(key, Policy::new(mtu, rp_filter, rng.bool(), None, egress));
        }
        let count = [rng.usize(..BATCH), BATCH][rng.usize(..2)];
        let sent = Vec::from_iter((0..count).map(|_| random_frame(&mut rng)));
        taken[0] += compare::<Ipv4, V4>(&router, &sent);
        taken[1] += compare::<Ipv6, V6>(&router, &sent);
    }
    assert!(taken.iter().all(|&it| it > 2_000), "{taken:?} took it");
}
