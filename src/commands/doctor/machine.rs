//! The kernel, and this user's standing with it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

use control::run_dir::{Role, RunDir};
use dataplane::Engine;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SocketType};
use rustix::thread::{CapabilitySet, capabilities, sched_getaffinity};

use super::{Check, Finding, quoted};
use crate::daemon::user::User;
use crate::daemon::{preflight, privileges, terms};
use config::Settings;

const OLDEST_KERNEL: (u32, u32) = (6, 1);

pub fn examine(settings: &Settings) -> Vec<Finding> {
    let release = rustix::system::uname()
        .release()
        .to_string_lossy()
        .into_owned();
    let always = [
        kernel(&release),
        privileges(),
        bpffs(&settings.dataplane.pin_dir),
        run_dir(&settings.run_dir),
    ];
    let configured = [
        workers(settings.dataplane.engine),
        cpus(&settings.dataplane.cpus),
        user(settings),
        group(settings),
    ];
    always
        .into_iter()
        .chain(configured.into_iter().flatten())
        .collect()
}

fn kernel(release: &str) -> Finding {
    const CHECK: Check = Check("kernel");
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let mut next = || numbers.next().and_then(|it| it.parse().ok()).unwrap_or(0);
    let (major, minor) = OLDEST_KERNEL;
    match (next(), next()) >= OLDEST_KERNEL {
        true => CHECK.ok(format!("Linux {release}")),
        false => CHECK.problem(
            format!("Linux {release} is too old"),
            format!("install Linux {major}.{minor} or later"),
        ),
    }
}

fn privileges() -> Finding {
    const CHECK: Check = Check("privileges");
    match privileges::missing(Role::Supervisor).join(", ") {
        missing if missing.is_empty() => CHECK.ok("this user has all that ripwire needs"),
        missing => CHECK.problem(
            format!("this user lacks {missing}, so some findings may be incomplete"),
            "sudo ripwire doctor",
        ),
    }
}

fn bpffs(pin_dir: &Path) -> Finding {
    const CHECK: Check = Check("bpffs");
    let folder = pin_dir.display();
    let known = fs::read_to_string("/proc/filesystems").unwrap_or_default();
    let may_mount =
        capabilities(None).is_ok_and(|held| held.effective.contains(CapabilitySet::SYS_ADMIN));
    let Some(target) = dataplane::bpffs_to_mount(pin_dir) else {
        return CHECK.ok(format!("{folder} is on a BPF file system"));
    };
    if !known.split_whitespace().any(|name| name == "bpf") {
        CHECK.problem(
            "this kernel has no BPF file system",
            "install a kernel with CONFIG_BPF_SYSCALL",
        )
    } else if fs::read_dir(target).is_ok_and(|mut files| files.next().is_some()) {
        CHECK.problem(
            format!("{folder} is neither on a BPF file system nor empty"),
            "set `pin_dir` to a folder under /sys/fs/bpf",
        )
    } else if may_mount {
        CHECK.ok(format!("ripwire will mount one on {}", target.display()))
    } else {
        CHECK.problem(
            format!("{folder} is not on a BPF file system, and this user cannot mount one"),
            format!(
                "mount --mkdir -t bpf bpf {}",
                quoted(&target.to_string_lossy())
            ),
        )
    }
}

fn run_dir(run_dir: &RunDir) -> Finding {
    const CHECK: Check = Check("run_dir");
    let folder = run_dir.path().display();
    let Err(cause) = run_dir.check() else {
        return CHECK.ok(format!(
            "{folder} has room for the sockets and the saved state"
        ));
    };
    let remedy = match cause.kind() {
        ErrorKind::StorageFull => "make room on its file system, or set another `run_dir`",
        _ => "set `run_dir` to a folder of its own on a writable file system, such as /run/ripwire",
    };
    CHECK.problem(format!("cannot use {folder}: {cause}"), remedy)
}

/// What the `afxdp` engine needs beyond the `xdp` engine.
fn workers(engine: Engine) -> Option<Finding> {
    const CHECK: Check = Check("afxdp");
    if engine == Engine::Xdp {
        return None;
    }
    let socket = rustix::net::socket(AddressFamily::XDP, SocketType::RAW, None);
    let tun = File::options().read(true).write(true).open("/dev/net/tun");
    Some(match (socket, tun) {
        (Err(Errno::PERM), _) => return None,
        (Err(cause), _) => CHECK.warning(
            format!("no AF_XDP socket ({cause}), so the xdp engine forwards"),
            "install a kernel with CONFIG_XDP_SOCKETS",
        ),
        (_, Err(cause)) => CHECK.warning(
            format!("workers cannot hand packets to Linux without /dev/net/tun ({cause}), so the xdp engine forwards"),
            "modprobe tun",
        ),
        _ => CHECK.ok("the kernel has AF_XDP and tun"),
    })
}

fn cpus(wanted: &[usize]) -> Option<Finding> {
    let allowed = sched_getaffinity(None).ok()?;
    let absent = wanted.iter().find(|&&cpu| !allowed.is_set(cpu))?;
    Some(Check("cpus").problem(
        format!("CPU {absent} is not one that this process may run on"),
        "take it out of `cpus` under [dataplane]",
    ))
}

fn user(settings: &Settings) -> Option<Finding> {
    const CHECK: Check = Check("user");
    let name = settings.user.as_ref()?;
    if User::find(Some(name)).is_err() {
        return Some(CHECK.problem(
            format!("/etc/passwd has no user {name:?}"),
            format!("useradd --system --user-group {}", quoted(name)),
        ));
    }
    // Others are told to come back as root.
    let refusal = (terms::user(settings).err()).filter(|_| rustix::process::geteuid().is_root())?;
    Some(CHECK.problem(refusal.to_string(), "mend that, or take `user` out"))
}

fn group(settings: &Settings) -> Option<Finding> {
    let name = (settings.group.as_ref()).filter(|_| preflight::group_id(settings).is_err())?;
    Some(Check("group").problem(
        format!("/etc/group has no group {name:?}"),
        format!("groupadd --system {}", quoted(name)),
    ))
}

#[cfg(test)]
#[test]
fn kernels_are_compared_by_number() {
    let supported = [
        "5.15.0-91-generic",
        "6.0.19",
        "6.1.0-18-amd64",
        "6.12-rc1",
        "10.0",
    ]
    .map(|it| kernel(it).remedy.is_none());
    assert_eq!(supported, [false, false, true, true, true]);
}
