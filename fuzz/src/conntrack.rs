//! Conntrack's replies and events, and the requests that are made from them.

use linux::conntrack::{Change, Entry, Tuple};
use linux::netlink::{Message, Raw};

/// `IPCTNL_MSG_CT_NEW` and `IPCTNL_MSG_CT_DELETE`.
const KINDS: [u16; 2] = [0x100, 0x102];

pub fn run(data: &[u8]) -> bool {
    let entries = Vec::from_iter(Message::split(data).filter_map(Entry::parse));
    for entry in &entries {
        // A change must name the very connection that was read.
        let change = Change {
            status: Some(entry.status),
            ..Change::default()
        };
        let request = (change.of(entry.tuples[0])).nested(2, |it| entry.tuples[1].add_to(it));
        let again = Message::split(&framed(KINDS[0], &request)).find_map(Entry::parse);
        assert_eq!(
            again.map(|it| (it.tuples, it.status)),
            Some((entry.tuples, entry.status))
        );
    }
    !entries.is_empty()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let connections = [
        (6, ["10.0.0.1:4000", "10.0.1.1:80"]),
        (17, ["[fd80::1]:4000", "[fd80:1::1]:53"]),
    ];
    let seed = |((protocol, ends), kind): ((u8, [&str; 2]), u16)| {
        let [client, server] = ends.map(|it| it.parse().unwrap());
        let [original, reply] =
            [[client, server], [server, client]].map(|ends| Tuple { protocol, ends });
        let message = Raw::new(kind, &[0; 4])
            .nested(1, |it| original.add_to(it))
            .nested(2, |it| reply.add_to(it))
            .u32(3, 14u32.to_be())
            .nested(4, |info| {
                info.nested(1, |tcp| tcp.attribute(1, &[3]).attribute(4, &[8, 0]))
            })
            .u32(7, 30u32.to_be())
            .u32(8, 1u32.to_be());
        framed(kind, &message)
    };
    connections.into_iter().zip(KINDS).map(seed).collect()
}

fn framed(kind: u16, message: &Raw) -> Vec<u8> {
    let length = 16 + message.payload().len() as u32;
    [
        &length.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &[0; 10],
        message.payload(),
    ]
    .concat()
}
