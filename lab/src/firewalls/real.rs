//! Runs ufw and firewalld in a node. They see a configuration, `/run` and `/var/log` of their own.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use super::{Firewall, service};
use crate::{Family, Node, stdout_of, wait_until};

const PUBLISHED: u16 = Firewall::PUBLISHED_PORT;
const SERVICE: u16 = Firewall::SERVICE_PORT;
const BLOCKED: u16 = Firewall::BLOCKED_PORT;

/// A shell script that finds `dir` at `place`.
fn with_own_files(router: &Node, dir: &Path, place: &str, script: &str) -> Command {
    let mounts = r#"mount --bind "$1" "$2"; mount -t tmpfs run /run; mount -t tmpfs log /var/log"#;
    let mut command = router.command("unshare");
    command.args(["--mount", "sh", "-ec", &format!("{mounts}\n{script}"), "sh"]);
    command.arg(dir).arg(place);
    command
}

pub fn ufw(router: &Node, inside: &str, outside: &str) -> Result<()> {
    let dir = router.lab().new_dir("ufw")?;
    // The package's own files, whatever the machine's administrator has made of them.
    for file in fs::read_dir("/usr/share/ufw/iptables")? {
        let file = file?;
        fs::copy(file.path(), dir.join(file.file_name()))?;
    }
    fs::copy("/usr/share/ufw/ufw.conf", dir.join("ufw.conf"))?;
    fs::write(dir.join("sysctl.conf"), "")?;
    fs::create_dir(dir.join("applications.d"))?;
    // ufw has no command for NAT. Its manual has it added to these files.
    for (family, file) in [(Family::V4, "before.rules"), (Family::V6, "before6.rules")] {
        let mut rules = fs::read_to_string(dir.join(file))? + "*nat\n";
        for protocol in ["tcp", "udp"] {
            let to = service(family);
            rules += &format!(
                "-A PREROUTING -i {outside} -p {protocol} --dport {PUBLISHED} -j DNAT --to {to}\n"
            );
        }
        if Firewall::Ufw.masquerades(family) {
            let network = family.network(1);
            rules += &format!("-A POSTROUTING -s {network} -o {outside} -j MASQUERADE\n");
        }
        fs::write(dir.join(file), rules + "COMMIT\n")?;
    }
    let script = format!(
        "ufw route deny in on {inside} to any port {BLOCKED}
        ufw route allow in on {inside} out on {outside}
        ufw route allow in on {outside} out on {inside} to any port {SERVICE}
        ufw --force enable"
    );
    stdout_of(&mut with_own_files(router, &dir, "/etc/ufw", &script)).map(drop)
}

pub fn firewalld(router: &Node, inside: &str, outside: &str) -> Result<()> {
    let dir = router.lab().new_dir("firewalld")?;
    let bus = format!("unix:path={}", dir.join("bus").display());
    let (mut forwards, mut blocks) = (String::new(), String::new());
    for protocol in ["tcp", "udp"] {
        for (family, name) in [(Family::V4, "ipv4"), (Family::V6, "ipv6")] {
            let to = service(family).ip();
            forwards += &format!(
                r#"<rule family="{name}"><forward-port port="{PUBLISHED}" protocol="{protocol}"
                to-port="{SERVICE}" to-addr="{to}"/></rule>"#
            );
        }
        blocks +=
            &format!(r#"<rule><port port="{BLOCKED}" protocol="{protocol}"/><reject/></rule>"#);
    }
    let files = [
        (
            "firewalld.conf",
            "CleanupOnExit=no\nIPv6_rpfilter=yes\nRFC3964_IPv4=yes\n".to_owned(),
        ),
        (
            "zones/internal.xml",
            format!(r#"<zone><interface name="{inside}"/><service name="ssh"/><forward/></zone>"#),
        ),
        (
            "zones/external.xml",
            format!(r#"<zone><interface name="{outside}"/><masquerade/>{forwards}</zone>"#),
        ),
        (
            "policies/outward.xml",
            format!(
                r#"<policy target="ACCEPT"><ingress-zone name="internal"/>
                <egress-zone name="external"/>{blocks}</policy>"#
            ),
        ),
        (
            "bus.conf",
            format!(
                r#"<busconfig><listen>{bus}</listen><policy context="default"><allow own="*"/>
                <allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"#
            ),
        ),
    ];
    fs::create_dir(dir.join("zones"))?;
    fs::create_dir(dir.join("policies"))?;
    for (name, text) in files {
        fs::write(dir.join(name), text)?;
    }

    let mut dbus = router.command("dbus-daemon");
    dbus.args(["--nofork", "--print-address", "--config-file"]);
    let dbus = router.spawn(dbus.arg(dir.join("bus.conf")))?;
    dbus.wait_for_log(&bus)?;
    let command = |script| {
        let mut command = with_own_files(router, &dir, "/etc/firewalld", script);
        command.env("DBUS_SYSTEM_BUS_ADDRESS", &bus);
        command
    };
    let mut daemon = router.spawn(&mut command("exec firewalld --nofork --nopid"))?;
    wait_until("firewalld runs", || {
        ensure!(daemon.exit_status()?.is_none(), "{}", daemon.log());
        Ok(command("firewall-cmd --state").output()?.status.success())
    })?;
    daemon.stop().map(drop)
}
