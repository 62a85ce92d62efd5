//! A ripwire router in a node.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal};
use serde_json::Value;

use crate::lab::unique;
use crate::{Node, PATIENCE, Process, stdout_of, wait_for, wait_within};

/// One of a router's processes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Supervisor,
    Control,
    Dataplane,
}

impl Role {
    /// The command that starts it.
    pub fn command(self) -> &'static str {
        match self {
            Self::Supervisor => "run",
            Self::Control => "control",
            Self::Dataplane => "dataplane",
        }
    }
}

/// Packets that ended for one reason, by who decided it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counted {
    pub program: u64,
    pub workers: u64,
}

impl Counted {
    pub fn total(self) -> u64 {
        self.program + self.workers
    }

    /// The share of `"xdp"` or `"afxdp"`.
    pub fn by(self, engine: &str) -> u64 {
        if engine == "afxdp" {
            self.workers
        } else {
            self.program
        }
    }
}

/// A configuration with its own `run_dir` and `pin_dir`, and the `ripwire run` that serves it.
pub struct Ripwire {
    supervisor: Option<Process>,
    node: Node,
    binary: PathBuf,
    dir: PathBuf,
    pin_dir: PathBuf,
}

impl Ripwire {
    /// Writes the configuration, which lacks only the two directories, and starts nothing.
    pub fn new(node: &Node, binary: impl AsRef<Path>, config: &str) -> Result<Self> {
        let router = Self {
            supervisor: None,
            node: node.clone(),
            binary: binary.as_ref().to_owned(),
            dir: node.lab().new_dir(node.name())?,
            pin_dir: node.lab().bpffs().join(unique(node.name())),
        };
        router.configure(config)?;
        Ok(router)
    }

    /// Starts a router and waits until it is ready.
    pub fn start(node: &Node, binary: impl AsRef<Path>, config: &str) -> Result<Self> {
        let mut router = Self::new(node, binary, config)?;
        router.launch()?;
        router.wait_until_ready()?;
        Ok(router)
    }

    /// Writes the configuration file anew, and tells nobody.
    pub fn configure(&self, config: &str) -> Result<()> {
        let directories = format!(
            "run_dir = {:?}\npin_dir = {:?}\n",
            self.run_dir(),
            self.pin_dir
        );
        Ok(fs::write(self.config_file(), directories + config)?)
    }

    /// Starts `ripwire run`, and does not wait.
    pub fn launch(&mut self) -> Result<()> {
        self.supervisor = Some(self.spawn("run")?);
        Ok(())
    }

    /// Waits until `show status` succeeds. Fails at once, with the log, if `run` has ended.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        let name = self.node.name().to_owned();
        let socket = self.run_dir().join("control.sock");
        // Under emulation the verifier alone takes seconds, and so does each `show status`.
        let ended = wait_within(
            3 * PATIENCE,
            &format!("ripwire in {name} is ready"),
            || match self
                .supervisor
                .as_mut()
                .map(Process::exit_status)
                .transpose()?
                .flatten()
            {
                Some(status) => Ok(Some(Some(status))),
                // A test may have mounted `run_dir` where only the node sees it.
                None if !socket.exists() && !self.log().contains("ready:") => Ok(None),
                None => self.text("show status").map(|_| Some(None)),
            },
        )?;
        match ended {
            Some(status) => bail!("ripwire in {name} ended with {status}\n{}", self.log()),
            None => Ok(()),
        }
    }

    /// Sends SIGTERM to `run` and waits for its end.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.supervisor()?.stop()
    }

    /// The `ripwire run` that was last launched.
    pub fn supervisor(&mut self) -> Result<&mut Process> {
        self.supervisor
            .as_mut()
            .context("ripwire was never launched")
    }

    /// What `run` and its children have logged.
    pub fn log(&self) -> String {
        self.supervisor
            .as_ref()
            .map(Process::log)
            .unwrap_or_default()
    }

    /// `ripwire -c FILE` with these arguments, split at white space, to run in the node.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.node.command(&self.binary);
        command
            .arg("-c")
            .arg(self.config_file())
            .args(arguments.split_whitespace());
        command
    }

    /// Starts a command in the background.
    pub fn spawn(&self, arguments: &str) -> Result<Process> {
        self.node.spawn(&mut self.command(arguments))
    }

    /// The output of a command that must succeed.
    pub fn text(&self, arguments: &str) -> Result<String> {
        stdout_of(&mut self.command(arguments))
    }

    /// The same, with `--json`.
    pub fn json(&self, arguments: &str) -> Result<Value> {
        let text = self.text(&format!("{arguments} --json"))?;
        serde_json::from_str(&text)
            .with_context(|| format!("`{arguments}` printed no JSON: {text}"))
    }

    /// A counter of `show counters`, such as `forwarded`, over all ports.
    pub fn counted(&self, reason: &str) -> Result<Counted> {
        let counters = self.json("show counters")?;
        let ports = counters["ports"]
            .as_array()
            .context("the counters name no ports")?;
        let sum = |who: &str| {
            let counts = ports.iter().map(|port| port[who][reason].as_u64());
            counts
                .sum::<Option<u64>>()
                .with_context(|| format!("there is no counter {reason}"))
        };
        Ok(Counted {
            program: sum("program")?,
            workers: sum("workers")?,
        })
    }

    /// The packets that Linux has forwarded, less the one in 65,536 whose checksum happens to look
    /// unfinished, which ripwire hands over on purpose.
    pub fn handed_off(&self) -> Result<i64> {
        let look_alikes = self.counted("checksum_offload")?.total();
        Ok(self.node.forwarded_by_linux()? as i64 - look_alikes as i64)
    }

    /// Fails while no process in the node has that role.
    pub fn pid(&self, role: Role) -> Result<Pid> {
        let has_role = |pid: &Pid| {
            let line = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            let mut words = line.split('\0');
            words
                .clone()
                .any(|word| Path::new(word).starts_with(&self.dir))
                && words.any(|word| word == role.command())
        };
        let found = self.node.processes()?.into_iter().find(has_role);
        found.with_context(|| {
            format!(
                "no `ripwire {}` runs in {}",
                role.command(),
                self.node.name()
            )
        })
    }

    /// Returns the pid that got the signal.
    pub fn signal(&self, role: Role, signal: Signal) -> Result<Pid> {
        let pid = self.pid(role)?;
        crate::process::send_signal(pid, signal)?;
        Ok(pid)
    }

    /// Waits until another process than `old` has the role, and the router is ready again.
    pub fn wait_until_replaced(&mut self, role: Role, old: Pid) -> Result<()> {
        wait_for(
            &format!("the {} process is replaced", role.command()),
            || Ok((self.pid(role)? != old).then_some(())),
        )?;
        self.wait_until_ready()
    }

    pub fn node(&self) -> &Node {
        &self.node
    }

    pub fn config_file(&self) -> PathBuf {
        self.dir.join("ripwire.toml")
    }

    pub fn run_dir(&self) -> PathBuf {
        self.dir.join("run")
    }

    pub fn pin_dir(&self) -> &Path {
        &self.pin_dir
    }
}

impl Drop for Ripwire {
    /// Leaves the node as a crash would, but without the pins and so without the XDP program.
    fn drop(&mut self) {
        self.supervisor = None;
        for role in [Role::Control, Role::Dataplane] {
            let _ = self.signal(role, Signal::KILL);
        }
        let _ = fs::remove_dir_all(&self.pin_dir);
    }
}
