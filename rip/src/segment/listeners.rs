//! The routers that need unicast updates although they are not neighbours: those that have nothing
//! to announce, and those whose packets are refused. A multicast would reach them all.
//!
//! They are kept however long they are silent. One that starts later is known by its first request.
//! FRR that has started earlier answers only a request for a named prefix, so a roll call sends one.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use crate::family::Family;
use crate::time::Tick;

const MOST: usize = 64;
/// More than one, because a packet may be lost.
const ROLL_CALLS: u8 = 3;
const ANSWER_TIME: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub struct Listeners {
    /// The oldest first.
    addresses: VecDeque<IpAddr>,
    roll_calls: u8,
    last_roll_call: Option<Tick>,
}

impl Listeners {
    /// What a roll call asks for: a dummy address (RFC 7600, RFC 9780), to which nobody has a route.
    pub fn dummy(family: Family) -> IpAddr {
        match family {
            Family::V4 => Ipv4Addr::new(192, 0, 0, 8).into(),
            Family::V6 => Ipv6Addr::new(0x100, 0, 0, 1, 0, 0, 0, 0).into(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = IpAddr> {
        self.addresses.iter().copied()
    }

    /// Returns whether it is new and displaced nobody, so that a flood prompts few updates.
    pub fn add(&mut self, address: IpAddr) -> bool {
        if self.addresses.contains(&address) {
            return false;
        }
        self.addresses.push_back(address);
        self.addresses.len() <= MOST || self.addresses.pop_front().is_none()
    }

    /// Starts a roll call if one is due, and returns how many came before it.
    pub fn start_roll_call(&mut self, now: Tick, interval: Duration) -> Option<u8> {
        let is_due = self.last_roll_call.is_none_or(|at| at + interval <= now);
        (is_due && self.roll_calls < ROLL_CALLS).then(|| {
            self.last_roll_call = Some(now);
            self.roll_calls += 1;
            self.roll_calls - 1
        })
    }

    pub fn awaits_answers(&self, now: Tick) -> bool {
        self.last_roll_call.is_some_and(|at| now < at + ANSWER_TIME)
    }
}
