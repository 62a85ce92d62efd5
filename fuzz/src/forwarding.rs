//! Frames through the per-packet function. The first byte picks the port.

use std::sync::LazyLock;

use forward::Choice;
use forward::layout::{Owner, ReversePath};

use fixture::{EAST, EAST_VLAN, Router, WEST, ifindex, own_mac, policy};

static ROUTER: LazyLock<Router> = LazyLock::new(|| {
    let mut router = Router::new();
    let ways = [router.gateway(EAST, 3), router.gateway(EAST_VLAN, 4)];
    let shared = router.multipath(&ways);
    router.add("10.3.0.0/16", shared);
    router.add("fd80:3::/32", shared);
    router.set_policy(EAST, policy(ReversePath::Strict));
    router.offloaded_checksums = true;
    router
});

fn packet_in(frame: &[u8]) -> &[u8] {
    &frame[if frame[12..14] == [0x81, 0] { 18 } else { 14 }..]
}

fn sum(header: &[u8]) -> u32 {
    header
        .chunks(2)
        .map(|word| u32::from(word[0]) << 8 | u32::from(word[1]))
        .sum::<u32>()
        % 0xffff
}

/// A frame for Linux must be untouched, which `send` checks. In any other, only the TTL changes.
pub fn run(data: &[u8]) -> bool {
    let Some((&port, frame)) = data.split_first() else {
        return false;
    };
    let Ok((egress, sent)) = ROUTER.send([WEST, EAST][usize::from(port & 1)], frame) else {
        return false;
    };
    assert_eq!(sent[6..12], own_mac(egress));
    let (arrived, left) = (packet_in(frame), packet_in(&sent));
    let word = |at: usize| usize::from(u16::from_be_bytes([arrived[at], arrived[at + 1]]));
    let (length, ttl) = if arrived[0] == 0x45 {
        (word(2), 8)
    } else {
        (40 + word(4), 7)
    };
    let mut expected = arrived[..length].to_vec();
    expected[ttl] -= 1;
    if arrived[0] == 0x45 {
        assert_eq!([sum(&arrived[..20]), sum(&left[..20])], [0, 0]);
        expected[10..12].copy_from_slice(&left[10..12]);
    }
    assert!(left == expected && left[ttl] > 0 && length <= 1500);
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let ipv4 = |network: u8| {
        let mut header = [
            0x45, 0, 0, 28, 0, 0, 0, 0, 64, 17, 0, 0, 10, 1, 0, 1, 10, network, 0, 1,
        ];
        let checksum = 0xffff - sum(&header) as u16;
        header[10..12].copy_from_slice(&checksum.to_be_bytes());
        [&[8, 0][..], &header].concat()
    };
    let ipv6 = |network: u8| {
        let address = |network| std::net::Ipv6Addr::new(0xfd80, network, 0, 0, 0, 0, 0, 1).octets();
        [
            &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 8, 17, 64][..],
            &address(1),
            &address(network.into()),
        ]
        .concat()
    };
    let headers = [2, 3, 7]
        .into_iter()
        .flat_map(|network| [ipv4(network), ipv6(network)]);
    // A worker finds Linux's choice among several paths behind the frame. To other routes it is padding.
    let Choice(choice) = Choice::of(Owner {
        ifindex: ifindex(EAST),
        address: std::net::IpAddr::from([10, 0, 0, 3]).into(),
    });
    let rest = [&[7; 12][..], &choice.to_ne_bytes()].concat();
    headers
        .map(|header| [&[0][..], &own_mac(WEST), &[2; 6], &header, &rest].concat())
        .collect()
}
