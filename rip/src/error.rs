//! Why a configuration is refused.

use ipnet::IpNet;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigError {
    #[error("a metric or cost is from 1 to 15, not {0}")]
    Metric(u32),
    #[error("`{0}` must be from 10 ms to 24 hours")]
    Timer(&'static str),
    #[error("`timeout` must be longer than `update_interval`, or routes expire between updates")]
    TimeoutTooShort,
    #[error("`trigger_delay` gives the shortest pause, then the longest, of 24 hours at most")]
    TriggerDelay,
    #[error("lengths {min} to {max} do not fit inside {prefix}")]
    Lengths { prefix: IpNet, min: u8, max: u8 },
    #[error("RIPv1 cannot carry authentication: remove `keys` or change `send`")]
    KeysWithVersion1,
    #[error("`unicast_only` needs `neighbors` to send to")]
    NoNeighbors,
    #[error("a demand circuit must both send and receive, and in IPv4 use version 2")]
    DemandCircuitSwitches,
    #[error("two keys have the id {0}")]
    DuplicateKey(u8),
    #[error("the secret of key {0} is empty")]
    EmptySecret(u8),
    #[error("the secret of key {0} is longer than the {1} bytes that its algorithm allows")]
    LongSecret(u8, usize),
    #[error("a lifetime of key {0} ends before it starts")]
    Lifetime(u8),
}
