//! Networks for the tests and the benchmarks: all of `ripwire-lab-core`, and what the demo does
//! without, which is BIRD and FRR, firewalls, switches, tunnels, captures and TCP.

mod firewalls;
mod held_thread;
mod peers;
mod softirq;
mod switch;
mod tap;
mod tcp;
mod tun;
mod tunnel;

pub use lab_core::*;

pub use firewalls::Firewall;
pub use held_thread::HeldThread;
pub use peers::{Daemon, Peer, PeerConfig, PeerRoute};
pub use softirq::softirqs_are_deferred;
pub use switch::Switch;
pub use tap::Tap;
pub use tcp::transfer;
pub use tunnel::{BlockedPort, Tunnel};
