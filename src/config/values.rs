//! The kinds of value that several sections share.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use rip::Metric;

use super::Surroundings;
use super::reader::Value;

impl Value<'_> {
    pub fn duration(self) -> Option<Duration> {
        const WANTED: &str = r#"a time with its unit, such as "30s" or "500ms""#;
        let text = self.string(WANTED)?;
        // A capital M would be a month.
        let parsed = humantime::parse_duration(&text.trim().to_lowercase());
        parsed.ok().or_else(|| self.expected(WANTED))
    }

    /// A moment in Unix seconds.
    pub fn moment(self) -> Option<u64> {
        const WANTED: &str = "a moment in UTC, such as 2027-01-31T12:00:00Z";
        let text = self
            .datetime()
            .or_else(|| self.string(WANTED).map(str::to_owned))?;
        humantime::parse_rfc3339(&text.trim().to_uppercase().replacen(' ', "T", 1))
            .ok()
            .and_then(|moment| moment.duration_since(UNIX_EPOCH).ok())
            .map(|since| since.as_secs())
            .or_else(|| self.expected(WANTED))
    }

    pub fn metric(self) -> Option<Metric> {
        Metric::new(self.integer(1..=15)?)
    }

    pub fn tag(self) -> Option<u16> {
        self.integer(0..=u16::MAX)
    }

    pub fn address(self) -> Option<IpAddr> {
        self.parsed(r#"an address, such as "192.0.2.1""#)
    }

    pub fn prefix(self) -> Option<IpNet> {
        let prefix: IpNet = self.parsed(r#"a prefix with its length, such as "192.0.2.0/24""#)?;
        if prefix != prefix.trunc() {
            let network = prefix.trunc();
            return self.refuse(format_args!(
                "{prefix} has bits set past its length; did you mean \"{network}\"?"
            ));
        }
        Some(prefix)
    }

    /// A prefix, or one address.
    pub fn hosts(self) -> Option<IpNet> {
        match self
            .string("an address or a prefix, in quotes")?
            .trim()
            .parse::<IpAddr>()
        {
            Ok(address) => Some(address.into()),
            Err(_) => self.prefix(),
        }
    }

    pub fn path(&self, surroundings: &Surroundings) -> Option<PathBuf> {
        match self.string("a path, in quotes")? {
            named if named.is_empty() || named.contains('\0') => self.expected("a path"),
            named => Some(super::beside(surroundings.file, named)),
        }
    }
}
