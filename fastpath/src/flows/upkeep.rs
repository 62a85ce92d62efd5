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

impl Flow {
    /// `used` is the entry's mark.
    pub fn change(&self, entry: &Entry, used: u64, timeouts: &Timeouts, now: Duration) -> Change {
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
            change.timeout = (left > entry.timeout).then_some(left);
        }
        change
    }

    /// Also if it is about to expire: a packet at the last moment must then reach conntrack itself.
    pub fn is_idle(&self, used: u64, timeout_left: u32, now: Duration) -> bool {
        now > time_of(used).max(self.added) + IDLE
            || used == self.accounted && timeout_left <= 1 && now > self.added + SHORTEST_PAUSE
    }

    /// How long until the next visit.
    pub fn pause(&self, entry: &Entry, change: Change) -> Duration {
        let left = Duration::from_secs(change.timeout.unwrap_or(entry.timeout).into());
        let longest = if self.hearing == Hearing::Polled {
            POLL
        } else if change.tcp_flags.is_some() {
            // Linux is seeing some of its packets.
            Duration::from_secs(1)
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
