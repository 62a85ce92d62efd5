//! Asks for nftables' dumps.

use linux::netlink::{Error, Message, Raw};

use super::record::Record;
use crate::judgement::Cause;

/// Sends a request for a dump to netfilter, and hands over each message of the answer.
pub type Dump<'a> = dyn FnMut(&Raw, &mut dyn FnMut(Message<'_>)) -> Result<(), Error> + 'a;

pub const INET: u8 = 1;
pub const IP: u8 = 2;
pub const IP6: u8 = 10;
const NFNL_SUBSYS_NFTABLES: u16 = 10 << 8;

/// The `NFT_MSG_NEW` numbers. The one that asks for each is the next.
#[derive(Clone, Copy)]
pub enum Object {
    Table = 0,
    Chain = 3,
    Rule = 6,
    Set = 9,
    Elements = 12,
}

pub enum Failure {
    Netlink(Error),
    /// The rule set was read, and is of no use.
    Refused(Cause),
}

impl Failure {
    pub fn malformed() -> Self {
        Self::Refused(Cause::NotUnderstood("netlink".into()))
    }
}

/// A count that must not pass one of the limits.
pub struct Allowance {
    what: &'static str,
    limit: usize,
    used: usize,
}

impl Allowance {
    pub fn new(limit: usize, what: &'static str) -> Self {
        Self {
            what,
            limit,
            used: 0,
        }
    }

    pub fn left(&self) -> usize {
        self.limit.saturating_sub(self.used)
    }

    pub fn take(&mut self, count: usize) -> Result<(), Failure> {
        self.used += count;
        let Self { what, limit, used } = *self;
        match used <= limit {
            true => Ok(()),
            false => Err(Failure::Refused(Cause::TooLarge { what, limit })),
        }
    }
}

impl Object {
    /// Family 0 asks for all.
    pub fn request(self, family: u8) -> Raw {
        Raw::new(NFNL_SUBSYS_NFTABLES + self as u16 + 1, &[family, 0, 0, 0])
    }

    /// Hands `each` the objects of `ip`, `ip6` and `inet` tables, until it fails.
    pub fn dump(
        self,
        dump: &mut Dump<'_>,
        request: &Raw,
        mut each: impl FnMut(u8, Record<'_>) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut outcome = Ok(());
        dump(request, &mut |message| {
            if let [family @ (INET | IP | IP6), _, _, _, attributes @ ..] = message.payload
                && message.kind == NFNL_SUBSYS_NFTABLES + self as u16
                && outcome.is_ok()
            {
                outcome = each(*family, Record::new(attributes));
            }
        })
        .map_err(Failure::Netlink)?;
        outcome
    }
}
