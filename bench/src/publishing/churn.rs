//! The full tables in a router's kernel, and the replay of their updates.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use fastrand::Rng;
use ipnet::IpNet;
use lab::{Family, Node};
use linux::netlink::Socket;
use rustix::io::Errno;

use crate::prefixes::Version;
use lab::Route;

/// Of both families together.
pub const UPDATES_PER_SECOND: usize = 10_000;
const UPDATES_PER_BATCH: usize = 20;

/// A prefix with its new gateway, or `None` for a withdrawal.
pub type Update = (IpNet, Option<IpAddr>);

/// One of 64 hosts of the sink's network, which never get a packet.
pub fn some_gateway(rng: &mut Rng, prefix: IpNet) -> IpAddr {
    let family = if prefix.addr().is_ipv4() {
        Family::V4
    } else {
        Family::V6
    };
    family.address(2, rng.u8(100..164))
}

pub fn load(router: &Node, prefixes: impl IntoIterator<Item = IpNet>) -> Result<()> {
    let mut rng = Rng::with_seed(1);
    router.add_routes(
        prefixes
            .into_iter()
            .map(|prefix| (prefix, some_gateway(&mut rng, prefix))),
    )
}

/// The updates of both families in turn.
pub fn updates() -> Result<Vec<Update>> {
    let mut rng = Rng::with_seed(2);
    let both = Version::V4
        .updates()?
        .into_iter()
        .zip(Version::V6.updates()?);
    let update = |(prefix, announced): (IpNet, bool)| {
        (prefix, announced.then(|| some_gateway(&mut rng, prefix)))
    };
    Ok(both.flat_map(<[_; 2]>::from).map(update).collect())
}

/// Returns the rate that it kept up, in updates a second.
pub fn replay(mut socket: Socket, updates: &[Update]) -> Result<f64> {
    let (start, pause) = (
        Instant::now(),
        Duration::from_secs(1) / (UPDATES_PER_SECOND / UPDATES_PER_BATCH) as u32,
    );
    for (batch, turn) in updates.chunks(UPDATES_PER_BATCH).zip(1..) {
        for outcome in socket.batch(
            batch
                .iter()
                .map(|&(prefix, gateway)| Route::change(prefix, gateway)),
        )? {
            match outcome {
                // BGP also withdraws what it has not announced.
                Err(error) if error.errno() == Errno::SRCH => {}
                outcome => outcome?,
            }
        }
        std::thread::sleep((pause * turn).saturating_sub(start.elapsed()));
    }
    Ok(updates.len() as f64 / start.elapsed().as_secs_f64())
}
