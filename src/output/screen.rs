//! A terminal taken over for a display that is drawn again and again.

use std::io::{self, IsTerminal, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{self, LocalModes, OptionalActions, Termios};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::Output;

/// The alternate screen, no cursor, and long lines cut rather than wrapped.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[2K";
const CLEAR_BELOW: &str = "\x1b[J";
const CTRL_C: u8 = 3;

/// Dropping it gives the terminal back as it was.
pub struct Screen {
    before: Termios,
    signalled: UnixStream,
}

impl Screen {
    /// `None` unless a person is at both ends.
    pub fn open() -> io::Result<Option<Self>> {
        let capable = std::env::var_os("TERM").is_some_and(|kind| kind != "dumb");
        if !(capable && io::stdin().is_terminal() && io::stdout().is_terminal()) {
            return Ok(None);
        }
        let (signalled, bell) = UnixStream::pair()?;
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::low_level::pipe::register(signal, bell.try_clone()?)?;
        }
        let before = termios::tcgetattr(io::stdin())?;
        let mut key_by_key = before.clone();
        key_by_key.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &key_by_key)?;
        steer(ENTER);
        Ok(Some(Self { before, signalled }))
    }

    /// How many lines of a page fit.
    pub fn lines(&self) -> usize {
        let rows = termios::tcgetwinsize(io::stdout()).map_or(0, |size| size.ws_row.into());
        if rows > 1 { rows - 1 } else { usize::MAX }
    }

    /// Shows as much of the page as fits.
    pub fn draw(&self, page: &str, out: &mut Output) {
        let size = termios::tcgetwinsize(io::stdout()).ok();
        let columns = size.map(|it| it.ws_col).filter(|&it| it > 0);
        steer(HOME);
        for line in page.lines().take(self.lines()) {
            steer(CLEAR_LINE);
            out.line(cut(line, columns.map_or(usize::MAX, usize::from)));
            out.flush();
        }
        steer(CLEAR_BELOW);
    }

    /// Waits, and returns false as soon as the user has had enough.
    pub fn linger(&self, time: Duration) -> bool {
        let (end, stdin) = (Instant::now() + time, io::stdin());
        loop {
            let left = Timespec::try_from(end.saturating_duration_since(Instant::now()))
                .unwrap_or_default();
            let mut watched = [
                PollFd::new(&stdin, PollFlags::IN),
                PollFd::new(&self.signalled, PollFlags::IN),
            ];
            let mut key = [0];
            match poll(&mut watched, Some(&left)) {
                Ok(0) => return true,
                Ok(_)
                    if watched[1].revents().is_empty()
                        && rustix::io::read(&stdin, &mut key) == Ok(1) => {}
                _ => return false,
            }
            if matches!(key, [b'q' | b'Q' | CTRL_C]) {
                return false;
            }
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        steer(LEAVE);
        let _ = termios::tcsetattr(io::stdin(), OptionalActions::Flush, &self.before);
    }
}

/// Keeps the colours. The terminal itself would put the line's last letter into its last column.
fn cut(line: &str, mut columns: usize) -> String {
    let mut in_sequence = false;
    let fits = |&letter: &char| {
        if in_sequence || letter == '\x1b' {
            in_sequence = letter != 'm';
            return true;
        }
        let left = columns.checked_sub(1);
        columns = left.unwrap_or(0);
        left.is_some()
    };
    line.chars().filter(fits).collect()
}

/// Goes round [`Output`], which strips every escape sequence when colour is off.
fn steer(sequence: &str) {
    let mut terminal = io::stdout();
    let _ = terminal
        .write_all(sequence.as_bytes())
        .and_then(|()| terminal.flush());
}

#[cfg(test)]
#[test]
fn a_long_line_is_cut_and_its_colour_still_ends() {
    assert_eq!(cut("a \x1b[2mmäm\x1b[0m b", 4), "a \x1b[2mmä\x1b[0m");
}
