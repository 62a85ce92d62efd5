//! The .deb under real dpkg and systemd: install, start confined, reload, upgrade and remove.

use std::fs;

use lab::{Pid, Process, Result, stdout_of, wait_until};

use crate::faults::Traffic;
use crate::support::{Line, config, package};

/// systemd as the first process of a container in the router's network.
struct Machine {
    init: Pid,
    _container: Process,
}

impl Machine {
    fn boot(net: &Line) -> Result<Self> {
        // Nothing but the journal starts, whatever the machine outside has enabled.
        let script = "
            mount -t tmpfs tmpfs /run && mount -t tmpfs tmpfs /etc/systemd/system
            mount -t bpf -o mode=700 bpf /sys/fs/bpf
            chmod 666 /dev/net/tun # As udev does.
            # With this file, a container image keeps packages from stopping their services.
            test ! -e /usr/sbin/policy-rc.d || mount --bind /bin/true /usr/sbin/policy-rc.d
            for wants in /lib/systemd/system/*.target.wants; do mount -t tmpfs tmpfs $wants; done
            mkdir /run/no-generators
            export container=lab SYSTEMD_GENERATOR_PATH=/run/no-generators
            exec /lib/systemd/systemd --unit=systemd-journald.service";
        let mut unshare = net.router.command("unshare");
        let container = net.router.spawn(unshare.args([
            "--pid",
            "--fork",
            "--mount-proc",
            "sh",
            "-ec",
            script,
        ]))?;
        let children = format!("/proc/{0}/task/{0}/children", container.pid());
        let init = lab::wait_for("systemd starts", || {
            Ok(Pid::from_raw(
                fs::read_to_string(&children)?.trim().parse()?,
            ))
        })?;
        let machine = Self {
            init,
            _container: container,
        };
        wait_until("systemd answers", || {
            machine
                .shell("systemctl is-active systemd-journald")
                .map(|_| true)
        })?;
        Ok(machine)
    }

    fn shell(&self, script: &str) -> Result<String> {
        let mut nsenter = std::process::Command::new("nsenter");
        stdout_of(nsenter.args([
            "--all",
            "--target",
            &self.init.to_string(),
            "sh",
            "-ec",
            script,
        ]))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if let Ok(journal) = self.shell("journalctl --no-pager --unit ripwire --lines 60") {
            eprintln!("{journal}");
        }
    }
}

#[test]
#[ignore = "needs cargo xtask vm"]
fn the_deb_runs_under_systemd_and_upgrades_without_loss() -> Result<()> {
    super::insist_on_the_vm()?;
    let net = Line::new()?;
    let machine = Machine::boot(&net)?;
    // With a database of its own, dpkg need not read about every other package.
    let dpkg = "dpkg --admindir /run/dpkg";
    let install = format!("{dpkg} --install {}", package(".deb")?.display());
    let main_and_control = || {
        machine.shell("systemctl show -P MainPID ripwire; ripwire show status --json | jq .processes.control.pid")
    };

    machine.shell(&format!(
        "mkdir -p /run/dpkg/info /run/dpkg/updates; {install}; ! systemctl is-active ripwire"
    ))?;
    fs::write(
        "/etc/ripwire/ripwire.toml",
        config("afxdp", &["west", "east"]),
    )?;
    machine.shell("systemctl enable --now ripwire; ripwire show status")?;
    net.wait_for_fast_path()?;
    let traffic = Traffic::start(&net.alice, &net.bob, Line::bob)?;

    fs::write(
        "/etc/ripwire/ripwire.toml",
        config("afxdp", &["west", "east"]) + "cost = 7\n",
    )?;
    machine.shell(
        "systemctl reload ripwire; ripwire show interfaces --json | jq -e 'any(.cost == 7)'",
    )?;

    let before = main_and_control()?;
    machine.shell(&install)?;
    let after = main_and_control()?;
    assert!(
        before.lines().next() == after.lines().next() && before != after,
        "{before} {after}"
    );
    let binary = machine.shell("readlink /proc/$(systemctl show -P MainPID ripwire)/exe")?;
    assert_eq!(
        binary.trim(),
        "/usr/bin/ripwire",
        "the old binary still runs"
    );
    machine.shell(
        "for role in control dataplane; do
            status=/proc/$(ripwire show status --json | jq .processes.$role.pid)/status
            grep -P \"^Uid:(\\t$(id -u ripwire)){4}$\" $status
        done
        ripwire drain; ripwire undrain
        ! journalctl --unit ripwire | grep -E 'without its seccomp|stay root|keeping CAP|denied|panicked'",
    )?;
    machine.shell("test $(systemctl show -P WatchdogTimestampMonotonic ripwire) -gt 0")?;
    traffic.loses_at_most(crate::faults::A_WORKERS_SHARE, "a reload and an upgrade")?;

    machine.shell(&format!(
        "{dpkg} --purge ripwire; test ! -e /sys/fs/bpf/ripwire; test ! -e /run/ripwire"
    ))?;
    assert_eq!(net.west.state()?.xdp_program, None);
    Ok(())
}
