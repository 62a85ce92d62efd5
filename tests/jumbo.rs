//! Frames that fill several buffers.

use std::net::{IpAddr, Ipv6Addr, UdpSocket};

use lab::{Family, PATIENCE, Result, Veth, wait_until};

use crate::support::{Line, in_both_engines, require};

in_both_engines!(
    jumbo_frames_take_the_fast_path,
    linux_gets_the_whole_of_a_jumbo_frame_that_needs_fragmenting
);

const JUMBO: Veth = Veth {
    queues: 1,
    mtu: 9000,
    untuned: false,
};

/// Sends one datagram of random bytes for each length, and checks that it arrives as it was.
fn deliver(net: &Line, to: IpAddr, lengths: impl IntoIterator<Item = usize>) -> Result<u64> {
    let open = || Ok(UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?);
    let (sender, receiver) = (net.alice.run(open)?, net.bob.run(open)?);
    receiver.set_read_timeout(Some(PATIENCE))?;
    let (mut random, mut count) = (fastrand::Rng::with_seed(9000), 0);
    for length in lengths {
        let (mut sent, mut received) = (vec![0; length], vec![0; length + 1]);
        random.fill(&mut sent);
        sender.send_to(&sent, (to, receiver.local_addr()?.port()))?;
        let arrived = receiver.recv(&mut received);
        let arrived = arrived.map_err(|_| anyhow::anyhow!("{length} bytes did not reach {to}"))?;
        assert!(
            received[..arrived] == sent,
            "{length} bytes changed on the way to {to}"
        );
        count += 1;
    }
    Ok(count)
}

fn jumbo_frames_take_the_fast_path(engine: &str) -> Result<()> {
    require!();
    let net = Line::of(JUMBO)?;
    let ripwire = net.start(engine)?;
    let (before, by_linux) = (
        ripwire.counted("forwarded")?,
        net.router.forwarded_by_linux()?,
    );

    // Closely around the ends of a veth's first buffer, and of a socket's first two.
    let lengths = || {
        ((0..8952).step_by(97).chain([8952]))
            .chain(3440..3490)
            .chain(3770..3805)
            .chain(7610..7645)
    };
    let mut sent = 0;
    for family in Family::BOTH {
        sent += deliver(&net, Line::bob(family), lengths())?;
    }

    assert_eq!(net.router.forwarded_by_linux()?, by_linux);
    wait_until("this engine has counted them all", || {
        Ok(ripwire.counted("forwarded")?.by(engine) >= before.by(engine) + sent)
    })
}

fn linux_gets_the_whole_of_a_jumbo_frame_that_needs_fragmenting(engine: &str) -> Result<()> {
    require!();
    let net = Line::of(JUMBO)?;
    net.east.set_mtu(5000)?;
    net.alice.sysctl("ipv4/ip_no_pmtu_disc", "1")?;
    let ripwire = net.start(engine)?;

    let sent = deliver(&net, Line::bob(Family::V4), [4973, 7680, 8972])?;

    wait_until("this engine has handed them over", || {
        Ok(ripwire.counted("too_big")?.by(engine) == sent)
    })
}
