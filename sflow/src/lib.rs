//! An sFlow version 5 agent, as sflow.org's specification of July 2004 describes it. It has no socket and no clock.

#![forbid(unsafe_code)]

mod agent;
mod wire;

pub use agent::{Agent, Datagram};
pub use wire::{Counters, Discard, Duplex, Output, Packet, Traffic};

pub const PORT: u16 = 6343;
