//! A TCP transfer whose every byte is checked.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, TcpListener, TcpStream};
use std::thread;

use anyhow::{Context, Result, ensure};

use crate::{Node, PATIENCE};

/// Sends `length` random bytes to an address of `to`, and fails unless exactly those arrive.
pub fn transfer(from: &Node, to: &Node, destination: IpAddr, length: usize) -> Result<()> {
    let mut sent = vec![0; length];
    fastrand::Rng::with_seed(length as u64).fill(&mut sent);

    let listener = to.run(|| Ok(TcpListener::bind((Ipv6Addr::UNSPECIFIED, 0))?))?;
    rustix::net::sockopt::set_socket_timeout(
        &listener,
        rustix::net::sockopt::Timeout::Recv,
        Some(PATIENCE),
    )?;
    let target = (destination, listener.local_addr()?.port()).into();
    let mut client = from
        .run(|| Ok(TcpStream::connect_timeout(&target, PATIENCE)?))
        .with_context(|| format!("cannot connect from {} to {target}", from.name()))?;
    client.set_write_timeout(Some(PATIENCE))?;
    let (mut server, _) = listener.accept()?;

    let mut received = Vec::with_capacity(length);
    thread::scope(|scope| {
        let sent = &sent;
        // A failure to write shows as bytes missing.
        scope.spawn(move || client.write_all(sent));
        server.read_to_end(&mut received)
    })
    .with_context(|| {
        format!(
            "the transfer to {target} stalled after {} bytes",
            received.len()
        )
    })?;
    ensure!(
        received == sent,
        "{} bytes reached {target}, not the {length} sent",
        received.len()
    );
    Ok(())
}
