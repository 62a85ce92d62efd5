//! Standard output, for people and for scripts.

mod screen;
mod table;
pub mod units;

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use anstream::AutoStream;
use anstyle::{AnsiColor, Style};
use anyhow::Context;
use forward::Fate;
use serde::Serialize;

pub use config::printable;
pub use screen::Screen;
pub use table::{Cell, Table};

pub const HEADING: Style = Style::new().bold();
pub const FAINT: Style = Style::new().dimmed();
pub const GOOD: Style = AnsiColor::Green.on_default();
pub const WARNING: Style = AnsiColor::Yellow.on_default();
pub const BAD: Style = AnsiColor::Red.on_default().bold();

pub fn style_of(fate: Fate) -> Style {
    match fate {
        Fate::Forwarded => GOOD,
        Fate::Linux => WARNING,
        Fate::Dropped => BAD,
    }
}

/// A line for the person rather than the script, on standard error.
pub fn aside(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{text}");
}

/// Standard output. It keeps colour for terminals only, and falls silent once its reader has gone,
/// so that a command's exit code does not depend on how much of its report was read.
pub struct Output {
    stream: BufWriter<AutoStream<io::Stdout>>,
    error: Option<io::Error>,
    /// Whether `--json` was given.
    pub wants_json: bool,
}

impl Output {
    pub fn new(wants_json: bool) -> Self {
        Self {
            stream: BufWriter::new(AutoStream::auto(io::stdout())),
            error: None,
            wants_json,
        }
    }

    pub fn text(&mut self, text: impl Display) {
        self.attempt(|stream| write!(stream, "{text}"));
    }

    pub fn line(&mut self, text: impl Display) {
        self.text(format_args!("{text}\n"));
    }

    /// Writes a value on one line, without ending it.
    pub fn compact(&mut self, value: &impl Serialize) {
        self.attempt(|stream| Ok(serde_json::to_writer(stream, value)?));
    }

    /// Writes a report as JSON if that was asked for, and otherwise as `for_people` does.
    pub fn report<T: Serialize>(&mut self, report: &T, for_people: impl FnOnce(&mut Self, &T)) {
        if self.wants_json {
            self.attempt(|stream| Ok(serde_json::to_writer_pretty(stream, report)?));
            self.line("");
        } else {
            for_people(self, report);
        }
    }

    /// Sends what has been written, and tells whether there is any point in writing more.
    pub fn flush(&mut self) -> bool {
        self.attempt(Write::flush);
        self.error.is_none()
    }

    pub fn finish(mut self) -> anyhow::Result<()> {
        self.flush();
        match self.error {
            Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                Err(error).context("cannot write the output")
            }
            _ => Ok(()),
        }
    }

    fn attempt(
        &mut self,
        write: impl FnOnce(&mut BufWriter<AutoStream<io::Stdout>>) -> io::Result<()>,
    ) {
        if self.error.is_none() {
            self.error = write(&mut self.stream).err();
        }
    }
}
