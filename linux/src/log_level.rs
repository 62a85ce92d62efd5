//! How much this process logs. The binary owns the log, and any crate's socket may be asked to
//! change its level.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

impl Level {
    pub const ALL: [Self; 5] = [
        Self::Error,
        Self::Warn,
        Self::Info,
        Self::Debug,
        Self::Trace,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Error => "error",
            Self::Warn => "warn",
            Self::Info => "info",
            Self::Debug => "debug",
            Self::Trace => "trace",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        (Self::ALL.into_iter()).find(|it| it.name().eq_ignore_ascii_case(name))
    }
}

impl fmt::Display for Level {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

struct Log {
    level: Level,
    /// Takes the old level and the new.
    change: Option<Box<dyn Fn(Level, Level) + Send>>,
}

static LOG: Mutex<Log> = Mutex::new(Log {
    level: Level::Info,
    change: None,
});

fn log() -> MutexGuard<'static, Log> {
    LOG.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For whoever has started the log at `level`. `change` gets the old level and the new.
pub fn register(level: Level, change: impl Fn(Level, Level) + Send + 'static) {
    let change = Some(Box::new(change) as _);
    *log() = Log { level, change };
}

pub fn current() -> Level {
    log().level
}

/// Sets the level if one is given, and returns the one in force.
pub fn adjust(level: Option<Level>) -> Level {
    let mut log = log();
    if let (Some(level), Some(change)) = (level.filter(|&it| it != log.level), &log.change) {
        change(log.level, level);
        log.level = level;
    }
    log.level
}
