//! The kinds of value that several sections share.

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use rip::Metric;
use toml::value::{Datetime, Offset};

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
        const WANTED: &str = "a date, a time and its zone, such as 2027-01-31T12:00:00Z or 2027-01-31T13:00:00+01:00";
        let moment = match self.datetime() {
            None => self.string(WANTED)?.trim().parse().ok(),
            given => given,
        };
        moment.and_then(unix_time).or_else(|| self.expected(WANTED))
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

/// `None` without a zone: two routers would each guess their own.
fn unix_time(moment: Datetime) -> Option<u64> {
    let (date, time) = (moment.date?, moment.time?);
    let minutes_ahead = match moment.offset? {
        Offset::Z => 0,
        Offset::Custom { minutes } => i64::from(minutes),
    };
    let (hour, minute, second) = (time.hour, time.minute, time.second.unwrap_or(0));
    let as_utc =
        humantime::parse_rfc3339(&format!("{date}T{hour:02}:{minute:02}:{second:02}Z")).ok()?;
    (as_utc.duration_since(UNIX_EPOCH).ok()?.as_secs()).checked_sub_signed(minutes_ahead * 60)
}
