//! The log: one line for each event on standard error, as text or as JSON.

use std::fmt::{self, Write as _};
use std::time::SystemTime;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use linux::log_level;
use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::reload;
use tracing_subscriber::util::SubscriberInitExt;

use crate::output::printable;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Options {
    /// How each line of the log is written
    #[arg(
        long,
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    log_format: Format,
    /// The least serious events to log
    #[arg(long, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    #[arg(value_parser = level_parser())]
    log_level: log_level::Level,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// The level that a supervisor hands to its successor, which gets the same command line.
const INHERITED_LEVEL: &str = "RIPWIRE_LOG_LEVEL";

pub fn level_parser() -> impl TypedValueParser<Value = log_level::Level> {
    PossibleValuesParser::new(log_level::Level::ALL.map(log_level::Level::name))
        .try_map(|name| log_level::Level::named(&name).ok_or("no such level"))
}

impl Options {
    /// For a supervisor that takes over from another.
    pub fn inherited(self) -> Self {
        let inherited = std::env::var(INHERITED_LEVEL).ok();
        let inherited = inherited.and_then(|name| log_level::Level::named(&name));
        Self {
            log_level: inherited.unwrap_or(self.log_level),
            ..self
        }
    }

    /// Starts the log of the process with this name.
    pub fn start(self, process: &'static str) {
        let (filter, handle) = reload::Layer::new(threshold(self.log_level));
        tracing_subscriber::fmt()
            .with_max_level(LevelFilter::TRACE)
            .with_writer(std::io::stderr)
            // Reporting a failed write on the same stream would panic.
            .log_internal_errors(false)
            .event_format(Line {
                process,
                format: self.log_format,
                journal: writes_to_journal(),
            })
            .finish()
            .with(filter)
            .init();
        log_level::register(self.log_level, move |old, new| {
            // The line is written under whichever of the two levels shows more.
            let _ = handle.reload(threshold(old).max(threshold(new)));
            tracing::info!("the log level is now {new}");
            let _ = handle.reload(threshold(new));
        });
    }

    /// The argument that makes another process write its lines in the same way.
    pub fn format_argument(self) -> String {
        format!("--log-format={:?}", self.log_format).to_lowercase()
    }
}

/// The argument that gives a child the level in force.
pub fn level_argument() -> String {
    format!("--log-level={}", log_level::current())
}

/// The variable that gives it to a successor.
pub fn level_variable() -> [(&'static str, &'static str); 1] {
    [(INHERITED_LEVEL, log_level::current().name())]
}

fn threshold(level: log_level::Level) -> LevelFilter {
    match level {
        log_level::Level::Error => LevelFilter::ERROR,
        log_level::Level::Warn => LevelFilter::WARN,
        log_level::Level::Info => LevelFilter::INFO,
        log_level::Level::Debug => LevelFilter::DEBUG,
        log_level::Level::Trace => LevelFilter::TRACE,
    }
}

pub fn has_started() -> bool {
    LevelFilter::current() != LevelFilter::OFF
}

/// systemd names the journal's stream by device and inode, so that a redirection can be told apart.
fn writes_to_journal() -> bool {
    let (Ok(journal), Ok(stderr)) = (
        std::env::var("JOURNAL_STREAM"),
        rustix::fs::fstat(std::io::stderr()),
    ) else {
        return false;
    };
    journal == format!("{}:{}", stderr.st_dev, stderr.st_ino)
}

struct Line {
    process: &'static str,
    format: Format,
    journal: bool,
}

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let (level, priority) = match *event.metadata().level() {
            Level::ERROR => ("error", 3),
            Level::WARN => ("warn", 4),
            Level::INFO => ("info", 6),
            Level::DEBUG => ("debug", 7),
            Level::TRACE => ("trace", 7),
        };
        let mut fields = Fields::default();
        event.record(&mut fields);
        let time = humantime::format_rfc3339_millis(SystemTime::now());
        if self.journal {
            write!(out, "<{priority}>")?;
        }
        match self.format {
            Format::Json => {
                let mut object: Map<_, _> = fields.others.into_iter().collect();
                object.insert("time".into(), time.to_string().into());
                object.insert("level".into(), level.into());
                object.insert("process".into(), self.process.into());
                object.insert("message".into(), fields.message.into());
                writeln!(out, "{}", Value::Object(object))
            }
            Format::Text if self.journal => writeln!(out, "{}: {}", self.process, fields.text()?),
            Format::Text => writeln!(out, "{time} {level:5} {}: {}", self.process, fields.text()?),
        }
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<(String, Value)>,
}

impl Fields {
    fn add(&mut self, field: &Field, value: impl Into<Value>) {
        match (field.name(), value.into()) {
            ("message", Value::String(message)) => self.message = message,
            // The source position that the bridge from the `log` crate adds.
            (name, _) if name.starts_with("log.") => {}
            (name, value) => self.others.push((name.to_owned(), value)),
        }
    }

    fn text(self) -> Result<String, fmt::Error> {
        let mut text = self.message;
        for (name, value) in self.others {
            match value {
                Value::String(word) if !word.contains([' ', '"']) => {
                    write!(text, " {name}={word}")?
                }
                value => write!(text, " {name}={value}")?,
            }
        }
        Ok(printable(&text).into_owned())
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }
}
