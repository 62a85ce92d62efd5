//! FRR's zebra, ripd, ripngd and bfdd.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::Result;
use ipnet::IpNet;
use rustix::mount::{self, MountFlags};
use rustix::thread::UnshareFlags;

use super::{PeerConfig, PeerRoute, wait_until_ready};
use crate::{Node, Process, stdout_of, sys};

pub const PROGRAM: &str = "/usr/lib/frr/zebra";

pub fn start(node: &Node, dir: &Path, config: &PeerConfig) -> Result<Vec<Process>> {
    fs::write(dir.join("vtysh.conf"), "")?;
    let mut files = vec![("zebra", String::new())];
    if !config.interfaces.is_empty() {
        files.push(("ripd", render_rip(config)));
        files.push(("ripngd", render_ripng(config)));
    }
    files.extend(config.bfd.clone().map(|file| ("bfdd", file)));
    node.run(|| {
        // FRR keeps buffers there, and leaves them when it is killed.
        sys::unshare(UnshareFlags::NEWNS)?;
        mount::mount("tmpfs", "/var/tmp", "tmpfs", MountFlags::empty(), None)?;
        let start = |(name, file): &(&str, String)| start_daemon(node, dir, name, file);
        files.iter().map(start).collect()
    })
}

fn start_daemon(node: &Node, dir: &Path, name: &str, config: &str) -> Result<Process> {
    let file = dir.join(format!("{name}.conf"));
    fs::write(&file, config)?;
    let mut daemon = Command::new(Path::new(PROGRAM).with_file_name(name));
    daemon.stdin(Stdio::null());
    daemon.args(["-P", "0", "-u", "root", "-g", "frrvty", "--log", "stdout"]);
    daemon.arg("-f").arg(file).arg("--vty_socket").arg(dir);
    daemon.arg("-i").arg(dir.join(format!("{name}.pid")));
    daemon.arg("-z").arg(dir.join("zserv"));
    if name == "bfdd" {
        daemon.arg("--bfdctl").arg(dir.join("bfdd.sock"));
    }
    let mut process = node.spawn(&mut daemon)?;
    wait_until_ready(&mut process, || {
        fs::metadata(dir.join(format!("{name}.vty")))?;
        stdout_of(vtysh(dir).args(["-d", name, "-c", "show daemons"]))
    })?;
    Ok(process)
}

fn render_rip(config: &PeerConfig) -> String {
    let timers = config.frequent_updates.then_some("timers basic 5 180 120");
    let router = format!("router rip\n{}\n{}", timers.unwrap_or_default(), config.rip);
    format!(
        "{}\n{}",
        config.preamble,
        render(config, &config.rip_interface, &router)
    )
}

fn render_ripng(config: &PeerConfig) -> String {
    let timers = config.frequent_updates.then_some("timers basic 1 180 120");
    let router = format!("router ripng\n{}", timers.unwrap_or_default());
    render(config, &config.ripng_interface, &router)
}

fn render(config: &PeerConfig, interface_options: &str, router: &str) -> String {
    let (mut interfaces, mut networks) = (String::new(), String::new());
    for name in &config.interfaces {
        interfaces += &format!("interface {name}\n{interface_options}\nexit\n");
        networks += &format!("network {name}\n");
    }
    format!("{interfaces}{router}\n{networks}redistribute connected\nredistribute kernel\n")
}

fn vtysh(dir: &Path) -> Command {
    let mut vtysh = Command::new("vtysh");
    vtysh
        // Or it leaves a file of root's in the user's home.
        .env("VTYSH_HISTFILE", dir.join("history"))
        .arg("--vty_socket")
        .arg(dir)
        .arg("--config_dir")
        .arg(dir);
    vtysh
}

pub fn command(dir: &Path, lines: &str) -> Result<String> {
    stdout_of(vtysh(dir).args(lines.lines().flat_map(|line| ["-c", line])))
}

pub fn routes(dir: &Path) -> Result<BTreeMap<IpNet, PeerRoute>> {
    let listing = command(dir, "show ip rip\nshow ipv6 ripng")?;
    // RIPng's rows take two lines, so go by words from each mark of a learned route.
    let parse = |row: &str| {
        let words: Vec<_> = row.split_whitespace().take(5).collect();
        let &[prefix, next_hop, third, fourth, tag] = words.as_slice() else {
            return None;
        };
        let prefix: IpNet = prefix.parse().ok()?;
        let metric = if prefix.addr().is_ipv4() {
            third
        } else {
            fourth
        };
        let route = PeerRoute {
            metric: metric.parse().ok()?,
            tag: tag.parse().ok()?,
            next_hop: next_hop.parse().ok()?,
        };
        (route.metric < 16).then_some((prefix, route))
    };
    Ok(listing.split("R(n)").filter_map(parse).collect())
}
