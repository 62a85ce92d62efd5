//! The timeouts that Linux gives its connections, in seconds.

use linux::conntrack::{Entry, Tcp, status};
use linux::sysctl;

/// By conntrack's number for the state, from 1 on.
const TCP_STATES: [&str; 9] = [
    "syn_sent",
    "syn_recv",
    "established",
    "fin_wait",
    "close_wait",
    "last_ack",
    "time_wait",
    "close",
    "syn_sent",
];
/// How long ago the packet that caused a sample may have passed.
const SLACK: u32 = 3;

#[derive(Clone, Copy, Debug, Default)]
pub struct Timeouts {
    udp: u32,
    udp_stream: u32,
    tcp: [u32; TCP_STATES.len()],
    /// What an established connection gets instead while data is unacknowledged, and while it is retransmitted.
    tcp_troubled: [u32; 2],
}

impl Timeouts {
    /// All are zero while conntrack is not loaded.
    pub fn read() -> Self {
        let read = |name: &str| {
            let seconds = sysctl::read(&format!("netfilter/nf_conntrack_{name}"));
            seconds.and_then(|it| it.try_into().ok()).unwrap_or(0)
        };
        let tcp = |name| read(&format!("tcp_timeout_{name}"));
        Self {
            udp: read("udp_timeout"),
            udp_stream: read("udp_timeout_stream"),
            tcp: TCP_STATES.map(tcp),
            tcp_troubled: ["unacknowledged", "max_retrans"].map(tcp),
        }
    }

    /// What a packet sets the timeout of a connection in this state to.
    pub fn of(&self, tcp: Option<Tcp>, status: u32) -> u32 {
        match tcp {
            Some(tcp) => *(self.tcp.get(usize::from(tcp.state).wrapping_sub(1))).unwrap_or(&0),
            None if status & status::ASSURED != 0 => self.udp_stream,
            None => self.udp,
        }
    }

    /// The least that one packet may set the timeout of an established TCP connection to.
    pub fn shortest_established(&self) -> u32 {
        self.tcp_troubled[0].min(self.tcp_troubled[1])
    }

    /// Of a connection that Linux has just seen a packet of. Nothing else tells that a rule has given it timeouts of
    /// its own.
    pub fn explain(&self, entry: &Entry) -> bool {
        let fits =
            |timeout: u32| (timeout.saturating_sub(SLACK)..=timeout).contains(&entry.timeout);
        fits(self.of(entry.tcp, entry.status))
            || entry.tcp.is_some() && self.tcp_troubled.into_iter().any(fits)
    }
}

#[cfg(test)]
impl Timeouts {
    pub fn of_tcp(any_state: u32, troubled: u32) -> Self {
        Self {
            tcp: [any_state; TCP_STATES.len()],
            tcp_troubled: [troubled; 2],
            ..Self::default()
        }
    }
}
