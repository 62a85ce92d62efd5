//! The supervisor's socket, on which `ripwire restart` names the binary that is to take over.
//!
//! Binaries of different versions meet here, so it stays this simple: the request is a path, up to
//! the end of the stream, and the answer is a reason for refusing it, or nothing. The one other
//! request is `log-level`, with or without a level, and its answer is the level in force.

use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::process::Command;
use std::sync::mpsc::Sender;
use std::time::Duration;

use control::run_dir::{Role, RunDir};
use linux::log_level::Level;
use rustix::io::Errno;
use rustix::process::{Pid, geteuid, test_kill_process};

use super::event::Event;

const LONGEST_PATH: u64 = 4096;
const LOG_LEVEL: &str = "log-level ";
const NO_PATH: &str = "the request is not a binary's full path";
const PATIENCE: Duration = Duration::from_secs(10);

/// Returns the supervisor's reason, if it refuses.
pub fn request(run_dir: &RunDir, binary: &Path) -> io::Result<Option<String>> {
    let answer = exchange(run_dir, binary.as_os_str().as_bytes())?;
    Ok(Some(answer).filter(|reason| !reason.is_empty()))
}

/// Sets the level if one is given, and returns the one in force.
pub fn log_level(run_dir: &RunDir, level: Option<Level>) -> io::Result<Level> {
    let request = LOG_LEVEL.to_owned() + level.map_or("", Level::name);
    let answer = exchange(run_dir, request.as_bytes())?;
    Level::named(&answer).ok_or_else(|| match answer == NO_PATH {
        true => io::Error::other("it is of an older version; run `ripwire restart`"),
        false => io::Error::other(answer),
    })
}

fn exchange(run_dir: &RunDir, request: &[u8]) -> io::Result<String> {
    let mut stream = UnixStream::connect(run_dir.socket(Role::Supervisor))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(request)?;
    stream.shutdown(Shutdown::Write)?;
    io::read_to_string(stream)
}

pub fn serve(listener: &UnixListener, events: &Sender<Event>) {
    for stream in listener.incoming().flatten() {
        let mut path = Vec::new();
        let read = (stream.set_read_timeout(Some(PATIENCE)))
            .and_then(|()| (&stream).take(LONGEST_PATH).read_to_end(&mut path));
        if read.is_ok() && path.starts_with(b"/") {
            let _ = events.send(Event::Restart(OsString::from_vec(path).into(), stream));
        } else if let (Ok(_), Some(name)) = (read, path.strip_prefix(LOG_LEVEL.as_bytes())) {
            let level = Level::named(&String::from_utf8_lossy(name));
            let _ = events.send(Event::LogLevel(level, stream));
        } else {
            refuse(stream, NO_PATH);
        }
    }
}

/// The socket's mode keeps out other users, but not children that had to stay root. Those cannot
/// fork, so one that asks is among `children`, or else has ended and been collected.
pub fn is_from_operator(stream: &UnixStream, children: &[Option<Pid>]) -> bool {
    linux::rpc::peer(stream).is_ok_and(|(uid, pid)| {
        // A process outside this pid namespace has no number here, and is no child.
        let is_child =
            |pid| children.contains(&Some(pid)) || test_kill_process(pid) == Err(Errno::SRCH);
        [0, geteuid().as_raw()].contains(&uid) && !Pid::from_raw(pid).is_some_and(is_child)
    })
}

/// Release 0.1.0 would give up the right to signal the children, and could then never stop them.
/// It is known by lacking the `reader` command.
pub fn needs_root_children(binary: &Path) -> bool {
    let answer = Command::new(binary).args(["reader", "--help"]).output();
    answer.is_ok_and(|answer| !answer.status.success())
}

pub fn tell_level(mut stream: UnixStream, level: Level) {
    let _ = stream.write_all(level.name().as_bytes());
}

pub fn refuse(mut stream: UnixStream, reason: &str) {
    let _ = stream.write_all(reason.as_bytes());
}

#[cfg(test)]
#[test]
fn a_child_is_refused_although_it_is_the_same_user() {
    let (stream, _theirs) = UnixStream::pair().unwrap();
    let asker = Some(rustix::process::getpid());
    assert!(is_from_operator(&stream, &[None, Some(Pid::INIT)]));
    assert!(!is_from_operator(&stream, &[None, asker]));
}
