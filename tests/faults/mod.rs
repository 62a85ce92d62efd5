//! Faults under steady traffic. With `--nocapture` each test prints what it lost.

mod interfaces;
mod order;
mod overload;
mod processes;
mod soak;
mod sockets;

use std::net::IpAddr;
use std::time::Duration;

use lab::{Family, Node, Result, Stream};

/// What a worker may hold when it dies.
pub const A_WORKERS_SHARE: Duration = Duration::from_millis(4);
/// What waits for a stuck worker before the XDP program gives up on it: 200 ms, and the clock is read at every 16th.
pub const A_STUCK_WORKERS_SHARE: Duration = Duration::from_millis(220);

/// A packet of each family every millisecond.
pub struct Traffic([Stream; 2]);

impl Traffic {
    /// Returns once packets are arriving.
    pub fn start(from: &Node, to: &Node, address: impl Fn(Family) -> IpAddr) -> Result<Self> {
        let [v4, v6] = Family::BOTH.map(|family| Stream::start(from, to, address(family)));
        let traffic = Self([v4?, v6?]);
        traffic.flows()?;
        Ok(traffic)
    }

    /// Waits for another 50 packets of each family.
    pub fn flows(&self) -> Result<()> {
        self.flows_for(Duration::from_millis(50))
    }

    pub fn flows_for(&self, time: Duration) -> Result<()> {
        let goals = self
            .0
            .each_ref()
            .map(|stream| stream.received() + time.as_millis() as u64);
        let mut streams = self.0.iter().zip(goals);
        streams
            .try_for_each(|(stream, goal)| stream.wait_for(goal.saturating_sub(stream.received())))
    }

    /// Ends the traffic once it flows, and returns the loss of the family that fared worse.
    pub fn loss(self, fault: &str) -> Result<Duration> {
        self.flows()?;
        let [v4, v6] = self.0.map(Stream::finish);
        let (v4, v6) = (v4?, v6?);
        let test = std::thread::current();
        println!(
            "loss: {}: {fault}: IPv4 {} of {}, IPv6 {} of {}",
            test.name().unwrap_or_default(),
            v4.lost,
            v4.sent,
            v6.lost,
            v6.sent
        );
        assert_eq!(
            v4.duplicated + v6.duplicated,
            0,
            "{fault} duplicated packets"
        );
        Ok(v4.lost_time.max(v6.lost_time))
    }

    pub fn loses_at_most(self, allowed: Duration, fault: &str) -> Result<()> {
        let lost = self.loss(fault)?;
        anyhow::ensure!(lost <= allowed, "{fault} lost {lost:?} of traffic");
        Ok(())
    }

    pub fn loses_nothing(self, fault: &str) -> Result<()> {
        self.loses_at_most(Duration::ZERO, fault)
    }
}
