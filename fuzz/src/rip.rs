//! Packets into a RIP router that has a plain link, a demand circuit, a link with keys and one for
//! version 1, with time passing in between.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use rip::*;

use crate::{step, steps};

const IPV6: u8 = 4;
const FROM_A_HOST: u8 = 8;

pub(crate) fn at(uptime: Duration) -> Now {
    Now {
        uptime,
        unix_time: 1000,
    }
}

fn address(link: u8, host: u8, ipv6: bool) -> IpAddr {
    match ipv6 {
        false => [10, 0, link, host].into(),
        true => [0xfe80, 0, 0, 0, 0, 0, link.into(), host.into()].into(),
    }
}

pub(crate) fn router(host: u8, now: Now) -> Router {
    let mut interfaces = [0, 1, 2, 3].map(|link| InterfaceConfig::new(link.to_string()));
    interfaces[0]
        .summaries
        .push(IpNet::new_assert(address(0, 0, false), 16));
    interfaces[1].demand_circuit = true;
    let algorithms = (1..).zip([Algorithm::Md5, Algorithm::Password, Algorithm::HmacSha1]);
    interfaces[2]
        .keys
        .extend(algorithms.map(|(id, it)| Key::new(id, it, Secret::new("secret"))));
    interfaces[3].send = SendMode::V1;
    let mut router = Router::new(
        Config {
            interfaces: interfaces.into(),
            ..Config::default()
        },
        now,
        1,
    );
    let link = |link: u8| Link {
        index: link.into(),
        name: link.to_string(),
        up: true,
        mtu: 1500,
        multicast: true,
        addresses: vec![
            IpNet::new_assert(address(link, host, false), 24).into(),
            IpNet::new_assert(address(link, host, true), 64).into(),
            IpNet::new_assert([0xfd00, link.into(), host.into(), 0, 0, 0, 0, 1].into(), 64).into(),
        ],
    };
    router.set_links(now, (0..4).map(link).collect());
    router
}

/// Lets the router work, and checks all that it puts out.
pub(crate) fn run_until(router: &mut Router, end: Duration) -> Vec<Transmit> {
    let mut sent = Vec::new();
    for turn in 0.. {
        assert!(turn < 10_000, "it never comes to rest");
        router.handle_timeout(at(end));
        sent.extend(std::iter::from_fn(|| router.poll_transmit(at(end))));
        if router.poll_timeout().is_none_or(|due| due > end) {
            break;
        }
    }
    assert!(
        sent.iter()
            .all(|it| it.payload.len() <= if it.source.is_ipv4() { 512 } else { 1452 })
    );
    while let Some(RouteChange {
        prefix, forwarding, ..
    }) = router.poll_route_change()
    {
        assert_eq!(prefix, prefix.trunc());
        if let Some(Forwarding::Via(hops)) = forwarding {
            assert!(
                !hops.is_empty()
                    && hops
                        .iter()
                        .all(|it| it.address.is_ipv4() == prefix.addr().is_ipv4())
            );
        }
    }
    while router.poll_event().is_some() {}
    sent
}

pub(crate) fn after(data: &[u8]) -> (Router, Duration) {
    let mut now = Duration::ZERO;
    let mut router = router(1, at(now));
    for (choice, payload) in steps(data) {
        let (link, ipv6) = (choice & 3, choice & IPV6 != 0);
        let port = match choice & FROM_A_HOST {
            0 if ipv6 => RIPNG_PORT,
            0 => RIP_PORT,
            _ => 5000,
        };
        let source = SocketAddr::new(address(link, 2 + (choice >> 4 & 1), ipv6), port);
        let datagram = Datagram {
            interface: link.into(),
            source,
            destination: address(link, 1, ipv6),
            hop_limit: 255,
            payload,
        };
        router.handle_datagram(at(now), datagram);
        let _ = router.query(at(now), source.ip(), &[]).read(payload);
        now += Duration::from_millis(1 << (5 * (choice >> 6) + 2));
        run_until(&mut router, now);
    }
    (router, now)
}

pub fn run(data: &[u8]) -> bool {
    let (before, now) = after(data);
    let offers: usize = before
        .routes(at(now), None)
        .map(|route| route.offers.len())
        .sum();
    let neighbors = before.neighbors(at(now));
    assert_eq!(offers, neighbors.iter().map(|it| it.routes).sum::<usize>());
    assert_eq!(
        router(1, at(now)).resume(at(now), &before.save(at(now))),
        Ok(())
    );
    !neighbors.is_empty() && neighbors.iter().all(|it| it.ignored == Ignored::default())
}

/// What a neighbour sends when it starts: each packet alone, and all together.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut neighbor = router(2, at(Duration::ZERO));
    let sent = run_until(&mut neighbor, Duration::ZERO);
    let as_step = |it: &Transmit| {
        step(
            it.interface as u8 | if it.source.is_ipv6() { IPV6 } else { 0 },
            &it.payload,
        )
    };
    let mut seeds: Vec<_> = sent.iter().map(as_step).collect();
    seeds.push(seeds.concat());
    seeds
}
