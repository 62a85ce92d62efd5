//! Netlink's framing and attributes, and the links, addresses, neighbours, nexthops and routes in them.

use linux::netlink::{Message, Raw};

// The kinds of message, as `RTM_NEWLINK` and so on.
const LINK: u16 = 16;
const ADDRESS: u16 = 20;
const ROUTE: u16 = 24;
const NEIGHBOR: u16 = 28;
const NEXTHOP: u16 = 104;

pub fn run(data: &[u8]) -> bool {
    Message::split(data)
        .map(mirror::count_readings)
        .sum::<usize>()
        > 0
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (v4, v6) = ([10, 0, 0, 0].into(), [0xfd00, 0, 0, 0, 0, 0, 0, 0].into());
    let route = |family| Raw::new(ROUTE, &[family, 24, 0, 0, 254, 4, 0, 1, 0, 0, 0, 0]);
    let two_ways = [16, 0, 0, 0, 2, 0, 0, 0, 8, 0, 5, 0, 10, 0, 0, 1].repeat(2);
    let link = Raw::new(LINK, &[0, 0, 1, 0, 2, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0])
        .text(3, "eth0")
        .u32(4, 1500);
    let messages = [
        route(2)
            .address(1, v4)
            .attribute(9, &two_ways)
            .nested(8, |metrics| metrics.u32(2, 1300)),
        route(10)
            .address(1, v6)
            .address(5, v6)
            .u32(4, 2)
            .attribute(12, &[0; 32]),
        link.u32(5, 1).nested(18, |info| {
            info.text(1, "vlan").nested(2, |vlan| {
                vlan.attribute(1, &[7, 0]).attribute(5, &[0x81, 0])
            })
        }),
        Raw::new(ADDRESS, &[2, 24, 0, 0, 2, 0, 0, 0])
            .address(1, v4)
            .address(2, v4),
        Raw::new(NEIGHBOR, &[2, 0, 0, 0, 2, 0, 0, 0, 2, 0, 0, 0])
            .address(1, v4)
            .attribute(2, &[2; 6]),
        Raw::new(NEXTHOP, &[0; 8])
            .u32(1, 7)
            .attribute(2, &[1, 0, 0, 0, 1, 0, 0, 0]),
    ];
    let framed = |(message, kind): (&Raw, u16)| {
        let length = 16 + message.payload().len() as u32;
        [
            &length.to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &[0; 10],
            message.payload(),
        ]
        .concat()
    };
    messages
        .iter()
        .zip([ROUTE, ROUTE, LINK, ADDRESS, NEIGHBOR, NEXTHOP])
        .map(framed)
        .collect()
}
