//! Programs that run in a node.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal};

use crate::{Node, wait_for, wait_until};

const LOG_LINES_SHOWN: usize = 60;

/// Runs a program to its end. A failure's message holds all that it printed.
pub fn stdout_of(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {command:?}"))?;
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(
        output.status.success(),
        "{command:?} ended with {}\n{stdout}{stderr}",
        output.status
    );
    Ok(stdout.into_owned())
}

/// A program in the background. Dropping it kills it.
pub struct Process {
    name: String,
    child: Child,
    log: PathBuf,
    node: Node,
}

impl Process {
    pub(crate) fn spawn(node: &Node, command: &mut Command) -> Result<Self> {
        let program = Path::new(command.get_program())
            .file_name()
            .unwrap_or_default();
        let name = format!("{} in {}", program.display(), node.name());
        let log = node.lab().new_dir("process")?.join("log");
        let file = File::options().create(true).append(true).open(&log)?;
        // In a group of its own, Ctrl-C reaches the lab alone, which then ends it.
        command
            .stdout(file.try_clone()?)
            .stderr(file)
            .process_group(0);
        let child = command
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        Ok(Self {
            name,
            child,
            log,
            node: node.clone(),
        })
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it has been waited for, its pid may be another's.
        ensure!(self.exit_status()?.is_none(), "{} has ended", self.name);
        send_signal(self.pid(), signal)
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for(&format!("{} ends", self.name), || self.exit_status())
    }

    /// Sends SIGTERM and waits.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::TERM)?;
        self.wait()
    }

    /// All that it and its children have printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn wait_for_log(&self, text: &str) -> Result<()> {
        wait_until(&format!("{} logs {text:?}", self.name), || {
            Ok(self.log().contains(text))
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.node.lab().shows_logs() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("--- {} ---\n{}", self.name, last.join("\n"));
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// After SIGSTOP it waits for every thread. The kernel tells only one, and the others run on until that one has its turn.
pub fn send_signal(pid: Pid, signal: Signal) -> Result<()> {
    rustix::process::kill_process(pid, signal)?;
    if signal != Signal::STOP {
        return Ok(());
    }
    wait_until("every thread has stopped", || {
        for thread in fs::read_dir(format!("/proc/{}/task", pid.as_raw_pid()))? {
            if !fs::read_to_string(thread?.path().join("status"))?.contains("State:\tT") {
                return Ok(false);
            }
        }
        Ok(true)
    })
}
