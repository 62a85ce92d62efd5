//! The process that reads the configuration file for the control process.
//!
//! A file with secrets is closed to all but root, an editor replaces it by a new one, and it may
//! come to name any secret file. So the control process leaves a small one behind that may read any.
//! That reads the file that it was started with, whatever it is asked.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use control::configuration::{Source, Unloaded};
use linux::rpc::Connection;
use signal_hook::consts::SIGHUP;

use super::terms::{self, Terms};
use super::{child, confine, sandbox};
use config::Failure;

const PATIENCE: Duration = Duration::from_secs(1);

static CONNECTION: Mutex<Option<Connection>> = Mutex::new(None);

/// Ends the process when it is dropped. It also ends by itself once the control process has gone.
pub struct Reader {
    process: Child,
    stream: UnixStream,
}

impl Reader {
    pub fn start(file: &Path, terms: &Terms) -> io::Result<Self> {
        let (stream, theirs) = UnixStream::pair()?;
        *CONNECTION.lock().unwrap_or_else(PoisonError::into_inner) =
            Some(connect(stream.try_clone()?)?);
        let process = child::this_binary()
            .args(["reader", "-c"])
            .arg(file)
            .envs(terms.environment())
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { process, stream })
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let _ = self.stream.shutdown(Shutdown::Both);
        // The file may be on a server that has gone.
        let asked = Instant::now();
        while matches!(self.process.try_wait(), Ok(None)) && asked.elapsed() < PATIENCE {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

/// In the control process: what the file says now.
pub fn load(file: &Path) -> Result<Source, Unloaded> {
    let mut connection = CONNECTION.lock().unwrap_or_else(PoisonError::into_inner);
    let mut ask = || {
        let connection = connection.as_mut().ok_or(ErrorKind::NotConnected)?;
        connection.send(&file)?;
        connection.receive()
    };
    ask().unwrap_or_else(|cause: io::Error| {
        Err(Unloaded::Closed(format!(
            "the process that reads {} has gone ({cause}); use `ripwire reload`",
            file.display()
        )))
    })
}

/// The reader's whole life.
pub fn serve(file: &Path) -> Result<()> {
    rustix::thread::set_name(c"rw-reader")?;
    signal_hook::flag::register(SIGHUP, Arc::default())?;
    confine::keep_for_reading(terms::inherited_user()?)?;
    sandbox::enter(&sandbox::for_reading())?;
    let mut control = connect(io::stdin().as_fd().try_clone_to_owned()?.into())?;
    while let Ok(meant) = control.receive::<PathBuf>()
        && control.send(&answer(file, &meant)).is_ok()
    {}
    Ok(())
}

fn connect(stream: UnixStream) -> io::Result<Connection> {
    let connection = Connection::new(stream, Duration::from_secs(60))?;
    connection.wait_without_limit()?;
    Ok(connection)
}

/// `meant` is another file after a `reload` that named one.
fn answer(file: &Path, meant: &Path) -> Result<Source, Unloaded> {
    let closed = |why| Err(Unloaded::Closed(format!("{} {why}", meant.display())));
    let is_same = |own: PathBuf| meant.canonicalize().is_ok_and(|meant| meant == own);
    if meant != file && !file.canonicalize().is_ok_and(is_same) {
        return closed("is not the file that ripwire was started with");
    }
    if fs::metadata(file).is_ok_and(|found| !found.is_file()) {
        return closed("can be read only once");
    }
    match config::load(file) {
        Ok((source, _)) => Ok(source),
        Err(Failure::NotPermitted(cause)) => Err(Unloaded::Closed(cause)),
        Err(mistakes) => Err(Unloaded::Invalid(mistakes.to_string())),
    }
}
