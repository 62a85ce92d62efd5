//! What conntrack must be told about a connection whose packets it does not see, and when.

use std::time::Duration;

use forward::layout::{FLOW_LEASE_NS, Path};
use linux::conntrack::{Change, Entry, Tcp, status};

use super::timeouts::Timeouts;

/// Conntrack assures a UDP connection with replies once it has lasted this long.
const STREAM_AGE: Duration = Duration::from_secs(2);
/// A connection that is idle for this long leaves the table.
const IDLE: Duration = Duration::from_secs(30);
const LONGEST_PAUSE: Duration = Duration::from_secs(40);
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
/// Linux sees some TCP packets that no miss tells of: fragments, and all while the fast path is off. They bring back
/// what [`TCP_MASK`] clears, and may shorten the timeout. So TCP is visited this often, as far as the rate allows.
const TCP_PAUSE: Duration = Duration::from_secs(1);
const TCP_VISITS_A_SECOND: usize = 500;
/// By then Linux has dealt with the packets that it got before the entry took hold.
pub const SETTLING: Duration = Duration::from_millis(50);
/// For a connection that does not tell of its deletion.
const POLL: Duration = Duration::from_millis(100);

/// Conntrack's windows go stale, so it must take packets outside them. It would also hold a reset against a stale
/// acknowledgement, and shorten the timeout for data whose acknowledgement it has missed.
const TCP_MASK: u8 = Tcp::LIBERAL | Tcp::LAST_ACK_KNOWN | Tcp::DATA_UNACKNOWLEDGED;
const TCP_FLAGS: u8 = Tcp::LIBERAL;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hearing {
    /// Nothing has been written to the connection yet, which is how to find out.
    #[default]
    Untested,
    Events,
    Polled,
}

/// What the control process keeps beside an entry of the table. Times are on [`linux::clock::uptime`].
#[derive(Clone, Debug, Default)]
pub struct Flow {
    /// Where each direction is believed to go, whether the rules accept that or not.
    pub paths: [Path; 2],
    /// What policy rules read of the mark that each direction gets at that ingress.
    pub routing_marks: [u32; 2],
    /// As conntrack last told.
    pub status: u32,
    pub mark: u32,
    pub hearing: Hearing,
    /// What conntrack told may be out of date.
    pub is_doubted: bool,
    /// Some direction is permitted.
    pub is_accelerated: bool,
    pub added: Duration,
    pub examined: Duration,
    pub due: Duration,
    /// The entry's mark of use that conntrack's timeout accounts for.
    pub accounted: u64,
}

/// When the fast path made a mark.
pub fn time_of(mark: u64) -> Duration {
    Duration::from_nanos(mark.saturating_sub(FLOW_LEASE_NS))
}

/// The longest time between two visits of a TCP connection, among so many connections.
pub fn tcp_pause(connections: usize, timeouts: &Timeouts) -> Duration {
    let affordable = (connections / TCP_VISITS_A_SECOND) as u64;
    let safe = u64::from(timeouts.shortest_established() / 3);
    Duration::from_secs(affordable.min(safe)).clamp(TCP_PAUSE, LONGEST_PAUSE)
}

impl Flow {
    /// `used` is the entry's mark. It then counts as accounted for, unless that can wait for the next visit.
    pub fn change(
        &mut self,
        entry: &Entry,
        used: u64,
        timeouts: &Timeouts,
        tcp_pause: Duration,
        now: Duration,
    ) -> Change {
        let mut change = Change::default();
        if (entry.tcp)
            .is_some_and(|tcp| tcp.flags.iter().any(|flags| flags & TCP_MASK != TCP_FLAGS))
        {
            change.tcp_flags = Some([TCP_FLAGS, TCP_MASK]);
        }
        if used != self.accounted {
            if is_becoming_a_stream(entry) && time_of(used) > self.added + STREAM_AGE {
                change.status = Some(entry.status | status::ASSURED);
            }
            let timeout = timeouts.of(entry.tcp, change.status.unwrap_or(entry.status));
            let left = u64::from(timeout)
                .saturating_sub(now.saturating_sub(time_of(used)).as_secs())
                as u32;
            // Each write is an event for conntrack's other listeners.
            let [ahead, behind] = [entry.timeout, left.saturating_sub(entry.timeout)]
                .map(|seconds| Duration::from_secs(seconds.into()));
            let can_wait = entry.tcp.is_some()
                && now < time_of(used) + TCP_PAUSE
                && ahead > 3 * LONGEST_PAUSE
                && behind + tcp_pause < LONGEST_PAUSE;
            if !can_wait {
                change.timeout = (left > entry.timeout).then_some(left);
                self.accounted = used;
            }
        }
        change
    }

    /// Also if it is about to expire: a packet at the last moment must then reach conntrack itself.
    pub fn is_idle(&self, used: u64, timeout_left: u32, now: Duration) -> bool {
        now > time_of(used).max(self.added) + IDLE
            || used == self.accounted && timeout_left <= 1 && now > self.added + SHORTEST_PAUSE
    }

    /// How long until the next visit.
    pub fn pause(&self, entry: &Entry, change: Change, tcp_pause: Duration) -> Duration {
        let left = Duration::from_secs(change.timeout.unwrap_or(entry.timeout).into());
        let longest = if self.hearing == Hearing::Polled {
            POLL
        } else if change.tcp_flags.is_some() {
            // Linux is seeing some of its packets.
            TCP_PAUSE
        } else if entry.tcp.is_some() {
            tcp_pause
        } else if change.status.is_none() && is_becoming_a_stream(entry) {
            STREAM_AGE + 2 * SHORTEST_PAUSE
        } else {
            LONGEST_PAUSE
        };
        (left / 3).max(SHORTEST_PAUSE).min(longest)
    }
}

fn is_becoming_a_stream(entry: &Entry) -> bool {
    entry.tcp.is_none()
        && entry.status & (status::SEEN_REPLY | status::ASSURED) == status::SEEN_REPLY
}

#[cfg(test)]
mod tests {
    use linux::conntrack::Tuple;

    use super::*;

    const ESTABLISHED: u32 = 432_000;

    /// The timeout that is written to a TCP connection which has so much left, and has been idle for so long.
    fn written(timeout: u32, idle: u64) -> Option<u32> {
        let tuple = Tuple {
            protocol: 6,
            ends: [([10, 0, 0, 1], 1).into(); 2],
        };
        let entry = Entry {
            tuples: [tuple; 2],
            is_deleted: false,
            status: status::ASSURED,
            mark: 0,
            timeout,
            tcp: Some(Tcp {
                state: Tcp::ESTABLISHED,
                flags: [TCP_FLAGS; 2],
            }),
            has_helper: false,
            has_zone: false,
        };
        let (used, timeouts) = (100 * FLOW_LEASE_NS, Timeouts::of_tcp(ESTABLISHED, 300));
        let now = time_of(used) + Duration::from_secs(idle);
        (Flow::default().change(&entry, used, &timeouts, TCP_PAUSE, now)).timeout
    }

    #[test]
    fn a_busy_connection_is_written_to_seldom_and_an_idle_one_at_once() {
        assert_eq!(written(ESTABLISHED - 20, 0), None);
        assert_eq!(written(ESTABLISHED - 39, 0), Some(ESTABLISHED));
        assert_eq!(written(300, 0), Some(ESTABLISHED));
        assert_eq!(written(ESTABLISHED - 20, 2), Some(ESTABLISHED - 2));
    }

    #[test]
    fn tcp_is_visited_before_its_shortest_timeout_can_end() {
        let pause = |connections, troubled| {
            tcp_pause(connections, &Timeouts::of_tcp(ESTABLISHED, troubled)).as_secs()
        };
        assert_eq!([1, 5_000, 1 << 20].map(|it| pause(it, 300)), [1, 10, 40]);
        assert_eq!(pause(1 << 20, 30), 10);
    }
}
