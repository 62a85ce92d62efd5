//! Packets of tracked connections. The whole-system tests hold the translation against Linux's.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use bytemuck::Zeroable;
use fastrand::Rng;
use fixture::{EAST, EAST_VLAN, Router, WEST, ifindex};
use ripwire_forward::classifier::Key;
use ripwire_forward::flow::{Standing, Tracking, Tuple};
use ripwire_forward::layout::*;
use ripwire_forward::{
    Buffer, Choice, Class, Engine, Ip, Ipv4, Ipv6, Network, admit, filter, inspect,
};

use crate::packet::{Packet, octets, sum, udp};

const TCP: u8 = 6;
const UDP: u8 = 17;
const GENERATION: u64 = 5;

/// A table with one bucket and one connection.
fn table(protocol: u8, arriving: [SocketAddr; 2], leaving: [SocketAddr; 2]) -> Vec<Shared<Block>> {
    let table = Vec::from_iter((0..flow_blocks(1, 1)).map(|_| Shared::new(Block::zeroed())));
    let header = table.header().unwrap();
    header.set(FlowHeader::TRUSTED_UNTIL, 1);
    let original = Tuple::new(protocol, arriving[0], arriving[1]);
    let connection = table.connection(header, 0).unwrap();
    connection.assign([original, Tuple::new(protocol, leaving[1], leaving[0])]);
    let path = Path {
        ingress: ifindex(WEST),
        egress: ifindex(EAST),
    };
    connection.permit([path, Path::default()], GENERATION as u32);
    let hash = original.hash(header);
    (table.bucket(header, hash).unwrap()).set_slot(BUCKET_SLOTS - 1, Shared::<Bucket>::tag(hash));
    table
}

/// With a checksum that is computed from scratch.
fn segment(protocol: u8, ends: [SocketAddr; 2], filler: u16) -> Packet {
    let mut payload = ends.map(|it| it.port().to_be_bytes()).concat();
    let field = if protocol == UDP { 6 } else { 16 };
    payload.extend(match protocol {
        UDP => &[0, 10, 0, 0][..],
        _ => &[0, 0, 0, 1, 0, 0, 0, 1, 0x50, 0x10, 1, 0, 0, 0, 0, 0],
    });
    payload.extend(filler.to_be_bytes());
    let [source, destination] = ends.map(|it| it.ip());
    let rest = [0, protocol, 0, payload.len() as u8];
    let checksum =
        match !sum(&[&octets(source), &octets(destination), &rest[..], &payload].concat()) {
            0 if protocol == UDP => 0xFFFF,
            checksum => checksum,
        };
    payload[field..field + 2].copy_from_slice(&checksum.to_be_bytes());
    let [high, low] = filler.to_be_bytes();
    Packet {
        protocol,
        payload,
        fragment: [high, low, 0, 0],
        ..udp(&source.to_string(), &destination.to_string())
    }
}

/// What the table says of a frame, and the frame after NAT alone.
fn track(
    router: &Router,
    table: &[Shared<Block>],
    mut bytes: Vec<u8>,
    port: InterfaceKey,
) -> (Standing, Vec<u8>) {
    fn of<V: Ip>(
        frame: &mut Buffer<'_>,
        arrival: ripwire_forward::Arrival,
        table: &[Shared<Block>],
    ) -> Standing {
        let (transit, mut tracking) = (inspect::<V>(frame, arrival).unwrap(), Tracking::default());
        tracking.look_up(frame, &transit, Some(table), GENERATION, |_| true);
        tracking.translate::<V>(frame);
        tracking.standing
    }
    let mut frame = Buffer::new(&mut bytes, 0);
    let settings = PortSettings {
        ifindex: port.port_ifindex,
        ..PortSettings::default()
    };
    let arrival = admit(&frame, settings, router).unwrap();
    let standing = match arrival.network {
        Network::Ipv4 => of::<Ipv4>(&mut frame, arrival, table),
        Network::Ipv6 => of::<Ipv6>(&mut frame, arrival, table),
    };
    (standing, bytes)
}

fn random_ends(random: &mut Rng, is_ipv4: bool) -> [SocketAddr; 2] {
    [(); 2].map(|()| match is_ipv4 {
        true => (
            [10, random.u8(..), random.u8(..), random.u8(..)],
            random.u16(..),
        )
            .into(),
        false => (
            (0xFD80 << 112 | random.u128(..) >> 16).to_be_bytes(),
            random.u16(..),
        )
            .into(),
    })
}

/// Every filler gives another checksum, so both zeros come up, before and after.
#[test]
fn a_translated_packet_is_the_one_that_is_built_from_scratch() {
    let (router, mut random) = (Router::new(), Rng::with_seed(14));
    for (protocol, is_ipv4, port) in [
        (UDP, true, WEST),
        (TCP, true, EAST_VLAN),
        (UDP, false, EAST_VLAN),
        (TCP, false, WEST),
    ] {
        let [arriving, leaving] = [(); 2].map(|()| random_ends(&mut random, is_ipv4));
        let table = table(protocol, arriving, leaving);
        for filler in 0..=u16::MAX {
            let [before, after] =
                [arriving, leaving].map(|it| segment(protocol, it, filler).arriving(port));
            assert_eq!(
                track(&router, &table, before, port),
                (Standing::Translated, after)
            );
        }
    }
}

#[test]
fn udp_without_a_checksum_gets_none() {
    let [arriving, leaving] = [1, 2].map(|seed| random_ends(&mut Rng::with_seed(seed), true));
    let [before, after] = [arriving, leaving].map(|ends| {
        let mut packet = segment(UDP, ends, 0);
        packet.payload[6..8].fill(0);
        packet.arriving(WEST)
    });
    assert_eq!(
        track(&Router::new(), &table(UDP, arriving, leaving), before, WEST).1,
        after
    );
}

#[test]
fn syn_fin_and_rst_close_an_entry_and_a_fragment_has_none() {
    let (router, ends) = (Router::new(), random_ends(&mut Rng::with_seed(1), true));
    let data = segment(TCP, ends, 0);
    let standing =
        |table: &[_], packet: &Packet| track(&router, table, packet.arriving(WEST), WEST).0;
    for flag in [0x01, 0x02, 0x04] {
        let (table, mut control) = (table(TCP, ends, ends), data.clone());
        control.payload[13] |= flag;
        let fragment = Packet {
            fragment: [0, 0, 0x20, 0],
            ..data.clone()
        };
        let standings = [&fragment, &data, &control, &data].map(|it| standing(&table, it));
        assert_eq!(
            standings,
            [
                Standing::Unknown,
                Standing::Untranslated,
                Standing::Closing,
                Standing::Closing
            ]
        );
    }
}

/// The whole-system tests hold the hash of an untranslated packet against Linux's.
#[test]
fn a_bond_hashes_a_packet_as_it_is_after_translation() {
    const SLAVES: u8 = 5;
    struct NoRules;
    impl Engine for NoRules {
        fn choice_of_linux(&mut self) -> Choice {
            Choice::UNKNOWN
        }
        fn routed(&mut self, _: u32) {}
        fn classify(&mut self, _: Key) -> Class {
            Class::Unknown
        }
    }
    fn slave<V: Ip>(router: &Router, table: &[Shared<Block>], mut bytes: Vec<u8>) -> u32 {
        let frame = Buffer::new(&mut bytes, 0);
        let port = PortSettings {
            ifindex: WEST.port_ifindex,
            ..PortSettings::default()
        };
        let transit = inspect::<V>(&frame, admit(&frame, port, router).unwrap()).unwrap();
        let (mut tracking, snapshot) = (Tracking::default(), router.snapshot::<V>());
        tracking.look_up(&frame, &transit, Some(table), GENERATION, |_| true);
        let departure = filter(&frame, &transit, &tracking, &snapshot, router, &mut NoRules);
        departure.unwrap().interface.port_ifindex
    }

    let (mut router, mut random) = (Router::new(), Rng::with_seed(15));
    let bond = router.add_bond(
        &[
            "10.0.0.0/8",
            "10.1.0.0/16",
            "10.2.0.0/16",
            "10.7.0.0/16",
            "fd80::/16",
        ],
        SLAVES,
    );
    let mut used = BTreeSet::new();
    for is_ipv4 in [true, false].repeat(50) {
        let [arriving, leaving] = [(); 2].map(|()| random_ends(&mut random, is_ipv4));
        let (sent, _) = (router.send(WEST, &segment(UDP, leaving, 0).arriving(WEST))).unwrap();
        let table = table(UDP, arriving, leaving);
        let path = Path {
            ingress: ifindex(WEST),
            egress: ifindex(bond),
        };
        let connection = table.connection(table.header().unwrap(), 0).unwrap();
        connection.permit([path, Path::default()], GENERATION as u32);
        let choose = if is_ipv4 {
            slave::<Ipv4>
        } else {
            slave::<Ipv6>
        };
        let chosen = choose(&router, &table, segment(UDP, arriving, 0).arriving(WEST));
        assert_eq!(chosen, sent.port_ifindex, "{arriving:?} as {leaving:?}");
        used.insert(chosen);
    }
    assert_eq!(used.len(), usize::from(SLAVES));
}
