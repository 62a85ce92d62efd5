use std::fmt;

use serde::{Deserialize, Serialize};

use crate::ConfigError;

/// A distance from 1 to 16, where 16 means unreachable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u8", into = "u8")]
pub struct Metric(u8);

impl Metric {
    pub const ONE: Self = Self(1);
    pub const INFINITY: Self = Self(16);

    /// A metric as a packet may carry it: 1 to 16.
    pub fn new(value: u32) -> Option<Self> {
        matches!(value, 1..=16).then_some(Self(value as u8))
    }

    /// A metric or a cost as a configuration may give it: 1 to 15.
    pub fn finite(value: u32) -> Result<Self, ConfigError> {
        Self::new(value)
            .filter(|metric| metric.is_finite())
            .ok_or(ConfigError::Metric(value))
    }

    pub fn get(self) -> u8 {
        self.0
    }

    pub fn is_finite(self) -> bool {
        self != Self::INFINITY
    }

    /// The sum, which stops at infinity.
    #[must_use]
    pub fn plus(self, hops: u8) -> Self {
        Self(self.0.saturating_add(hops)).min(Self::INFINITY)
    }
}

impl TryFrom<u8> for Metric {
    type Error = ConfigError;

    fn try_from(value: u8) -> Result<Self, ConfigError> {
        Self::new(value.into()).ok_or(ConfigError::Metric(value.into()))
    }
}

impl From<Metric> for u8 {
    fn from(metric: Metric) -> u8 {
        metric.0
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
