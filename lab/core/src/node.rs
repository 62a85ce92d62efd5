//! One host or router: a network namespace.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::{panic, thread};

use anyhow::{Context, Result};
use rustix::mount::{self, MountFlags};
use rustix::process::Pid;
use rustix::thread::UnshareFlags;

use crate::Lab;
use crate::reaper::{self, Reaper};
use crate::sys::{self, Namespaces};

/// The programs in it are killed when its last clone is dropped.
#[derive(Clone)]
pub struct Node(Arc<Shared>);

struct Shared {
    name: String,
    _reaper: Reaper,
    namespaces: Arc<Namespaces>,
    lab: Lab,
}

impl Node {
    /// The namespaces as Linux makes them, with the loopback down.
    pub(crate) fn bare(lab: &Lab, name: &str) -> Result<Self> {
        let namespaces = on_own_thread(|| {
            sys::unshare(UnshareFlags::NEWNET | UnshareFlags::NEWNS)?;
            // A sysfs shows the interfaces of the namespace that mounted it.
            mount::mount("sysfs", "/sys", "sysfs", MountFlags::empty(), None)?;
            let open = |kind| File::open(format!("/proc/thread-self/ns/{kind}"));
            Ok(Namespaces {
                net: open("net")?.into(),
                mounts: open("mnt")?.into(),
            })
        })?;
        Ok(Self(Arc::new(Shared {
            name: name.to_owned(),
            _reaper: Reaper::watch(namespaces.net.as_fd())?,
            namespaces: Arc::new(namespaces),
            lab: lab.clone(),
        })))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn lab(&self) -> &Lab {
        &self.0.lab
    }

    /// Runs a closure inside the node. The sockets that it opens and the threads that it starts
    /// stay there.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            self.0.namespaces.enter()?;
            work()
        })
    }

    /// A program that will run inside the node.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.stdin(Stdio::null());
        self.0.namespaces.clone().enter_before_exec(&mut command);
        command
    }

    /// The programs that are running in the node.
    pub fn processes(&self) -> Result<Vec<Pid>> {
        let mut pids = Vec::new();
        reaper::for_each_process(self.namespace(), |pid, _| pids.push(pid))?;
        Ok(pids)
    }

    /// Sets a key under `/proc/sys/net`, such as `ipv4/conf/all/rp_filter`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.run(|| Ok(fs::write(format!("/proc/sys/net/{key}"), value)?))
            .with_context(|| format!("cannot set {key} in {}", self.name()))
    }

    /// A counter of the kernel, by its name in `nstat`, such as `IpForwDatagrams`.
    pub fn counter(&self, name: &str) -> Result<u64> {
        self.counters()?
            .remove(name)
            .with_context(|| format!("the kernel has no counter {name}"))
    }

    /// The packets of both families that Linux itself has forwarded.
    pub fn forwarded_by_linux(&self) -> Result<u64> {
        Ok(self.counter("IpForwDatagrams")? + self.counter("Ip6OutForwDatagrams")?)
    }

    /// All of the kernel's counters, by their names in `nstat`.
    pub fn counters(&self) -> Result<HashMap<String, u64>> {
        let mut counters = HashMap::new();
        let mut note =
            |name: String, value: &str| counters.extend(value.parse().map(|value| (name, value)));
        // These two have pairs of lines, "Ip: Name Name" and "Ip: 1 2".
        let tables = self.proc_net("snmp")? + &self.proc_net("netstat")?;
        let mut lines = tables.lines().filter_map(|line| line.split_once(": "));
        while let (Some((group, names)), Some((_, values))) = (lines.next(), lines.next()) {
            for (name, value) in names.split(' ').zip(values.split(' ')) {
                note(format!("{group}{name}"), value);
            }
        }
        for (name, value) in self
            .proc_net("snmp6")?
            .lines()
            .filter_map(|line| line.split_once('\t'))
        {
            note(name.trim().to_owned(), value);
        }
        Ok(counters)
    }

    pub(crate) fn proc_net(&self, file: &str) -> Result<String> {
        self.run(|| Ok(fs::read_to_string(format!("/proc/thread-self/net/{file}"))?))
    }

    pub(crate) fn namespace(&self) -> BorrowedFd<'_> {
        self.0.namespaces.net.as_fd()
    }
}

fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|cause| panic::resume_unwind(cause))
}
