//! Reads the rule set of nftables from the kernel.

use std::io;

use firewall::RuleSet;
use linux::netlink::{Error, NETFILTER, Raw, Socket};
use rustix::io::Errno;

const GET_GENERATION: u16 = (libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | libc::NFT_MSG_GETGEN as u16;
const NFTA_GEN_ID: u16 = 1;
const ATTEMPTS: usize = 10;

/// The rule set of this thread's network namespace, all of one generation.
pub fn read_rule_set() -> io::Result<RuleSet> {
    let opened = Socket::open(NETFILTER).and_then(|mut it| Ok((generation(&mut it)?, it)));
    let (mut before, mut socket) = match opened {
        // This kernel has no nftables.
        Err(error) if matches!(error.errno(), Errno::PROTONOSUPPORT | Errno::INVAL) => {
            return Ok(RuleSet::default());
        }
        opened => opened?,
    };
    for _ in 0..ATTEMPTS {
        let read = RuleSet::read(&mut |request, each| socket.dump_each(request, each));
        // A change can also show as an error, such as that a set is gone.
        let after = generation(&mut socket)?;
        if after == before && !matches!(read, Err(Error::Interrupted)) {
            return Ok(read?);
        }
        before = after;
    }
    Err(Error::Interrupted.into())
}

fn generation(socket: &mut Socket) -> Result<Option<u32>, Error> {
    socket.get(&Raw::new(GET_GENERATION, &[0; 4]), |reply| {
        reply.attributes(4).get(NFTA_GEN_ID)?.u32()
    })
}
