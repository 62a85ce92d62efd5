//! Other daemons that want what ripwire wants.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use control::api::Client;
use control::api::report::Status;
use control::kernel::Protocol;
use control::run_dir::Role;

use super::{Check, Finding};
use config::Settings;

const CHECK: Check = Check("daemons");

pub fn examine(settings: &Settings) -> Vec<Finding> {
    let interfaces = || {
        settings
            .speaker
            .rip
            .interfaces
            .iter()
            .filter(|it| !it.passive)
    };
    let ripng = interfaces().any(|it| it.ripng);
    let own = settings.run_dir.holder(Role::Control).map(|it| it.pid);
    // Where the router's sockets cannot be told from others', it knows best whether it has its ports.
    let has_its_ports = own.is_some_and(is_out_of_sight) && rip_has_not_failed(settings);
    let rip_ports = interfaces().filter(|_| !has_its_ports).flat_map(|it| {
        [
            ("RIP", "udp", it.rip_port, true),
            ("RIPng", "udp6", it.ripng_port, it.ripng),
        ]
    });
    let bfd = interfaces().any(|it| it.bfd.is_some());
    let bfd_ports = [
        ("BFD", "udp", 3784, bfd && !can_share(false, 3784)),
        (
            "BFD for IPv6",
            "udp6",
            3784,
            bfd && ripng && !can_share(true, 3784),
        ),
    ];
    let ports = BTreeSet::from_iter(rip_ports).into_iter().chain(bfd_ports);
    let neighbors = processes_of_this_namespace();

    let taken = |(protocol, table, port, needed): (&str, &str, u16, bool)| {
        let owner = |socket: &PathBuf| neighbors.iter().find(|process| process.holds(socket));
        let sockets = sockets_on(table, port).into_iter().filter(|_| needed);
        let conflict = sockets
            .map(|socket| owner(&socket))
            .find(|owner| own.is_none() || owner.map(|it| it.pid) != own)?;
        let message = |who: &str| format!("{who} has UDP port {port}, which {protocol} needs");
        Some(match conflict {
            Some(Process { pid, name }) => CHECK.problem(
                message(&format!("{name} (pid {pid})")),
                format!("switch {protocol} off there, or stop it: kill {pid}"),
            ),
            None => CHECK.problem(
                message("a process"),
                format!("find it, and stop it: sudo ss -ulpn sport = {port}"),
            ),
        })
    };
    let mut findings: Vec<_> = ports.filter_map(taken).collect();
    if settings.kernel.protocol == Protocol::RIP && neighbors.iter().any(|it| it.name == "zebra") {
        findings.push(CHECK.warning(
            "FRR's zebra runs here, and takes routes of protocol `rip` for its own",
            "set `kernel_protocol = 200` under [rip]",
        ));
    }
    if findings.is_empty() {
        findings.push(CHECK.ok("no other daemon has the ports that ripwire needs"));
    }
    findings
}

/// As it is for a member of the group, and for root without `CAP_SYS_PTRACE`.
fn is_out_of_sight(pid: u32) -> bool {
    fs::read_link(format!("/proc/{pid}/ns/net")).is_err()
}

fn rip_has_not_failed(settings: &Settings) -> bool {
    let interfaces = Client::new(&settings.run_dir).interfaces();
    interfaces.is_ok_and(|all| all.iter().all(|it| it.rip != "failed"))
}

/// Whether the port's holders share it. Tried on the loopback link, where it takes no packet of theirs.
fn can_share(ipv6: bool, port: u16) -> bool {
    const LOOPBACK: u32 = 1;
    let socket = linux::udp::Socket::new(ipv6, Some(LOOPBACK));
    socket.is_ok_and(|socket| socket.share_port().and_then(|()| socket.bind(port)).is_ok())
}

/// Binds the address for a moment, since only the kernel knows all that could prevent it.
pub fn metrics(settings: &Settings, running: Option<&Status>) -> Option<Finding> {
    const CHECK: Check = Check("metrics");
    let address = settings.metrics?;
    let usable = || CHECK.ok(format!("{address} is available"));
    let Err(cause) = TcpListener::bind(address) else {
        return Some(usable());
    };
    let cause = match cause.kind() {
        // The router has the privilege that a low port takes.
        ErrorKind::PermissionDenied => return None,
        ErrorKind::AddrNotAvailable => "no interface that is up has this address".to_owned(),
        ErrorKind::AddrInUse => match listener_on(address.port()) {
            Some(Process { pid, .. })
                if settings
                    .run_dir
                    .holder(Role::Control)
                    .is_some_and(|it| it.pid == pid) =>
            {
                return Some(usable());
            }
            Some(Process { pid, name }) => format!("{name} (pid {pid}) has the port"),
            // A member of the group sees the router, but not its sockets.
            None if running.is_some() => return None,
            None => "another process has the port".to_owned(),
        },
        _ => cause.to_string(),
    };
    Some(CHECK.warning(
        format!("no metrics can be served on {address}: {cause}"),
        "set another `listen`, or `enabled = false`, under [metrics]",
    ))
}

fn listener_on(port: u16) -> Option<Process> {
    let sockets = ["tcp", "tcp6"]
        .map(|table| sockets_on(table, port))
        .concat();
    let mut processes = processes_of_this_namespace().into_iter();
    processes.find(|process| sockets.iter().any(|socket| process.holds(socket)))
}

/// The sockets that are bound to a port, named as in `/proc/PID/fd`.
fn sockets_on(table: &str, port: u16) -> Vec<PathBuf> {
    let table = fs::read_to_string(format!("/proc/self/net/{table}")).unwrap_or_default();
    let port = format!(":{port:04X}");
    let socket = |line: &str| {
        let mut columns = line.split_whitespace();
        let (local, inode) = (columns.nth(1)?, columns.nth(7)?);
        local
            .ends_with(&port)
            .then(|| format!("socket:[{inode}]").into())
    };
    table.lines().filter_map(socket).collect()
}

struct Process {
    pid: u32,
    name: String,
}

impl Process {
    fn holds(&self, socket: &Path) -> bool {
        let files = fs::read_dir(format!("/proc/{}/fd", self.pid));
        let mut files = files.into_iter().flatten().flatten();
        files.any(|file| fs::read_link(file.path()).is_ok_and(|target| target == socket))
    }
}

/// As far as this user may see them.
fn processes_of_this_namespace() -> Vec<Process> {
    let own = fs::read_link("/proc/self/ns/net").ok();
    let read = |entry: fs::DirEntry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        let namespace = fs::read_link(entry.path().join("ns/net")).ok();
        let name = fs::read_to_string(entry.path().join("comm")).ok()?;
        (namespace == own).then(|| Process {
            pid,
            name: name.trim_end().to_owned(),
        })
    };
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(read).collect()
}
