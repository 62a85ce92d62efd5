//! Each release's configuration file and saved state open in this build.
//!
//! ```text
//! [router] east ──network 2── west [peer], which announces network 50
//! ```

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Context;
use lab::{Family, Node, Result, Signal, stdout_of, wait_for, wait_until};
use rustix::time::{ClockId, clock_gettime};
use serde_json::Value;

use super::{recording, releases};
use crate::rip::star::row;
use crate::support::{QUICK_RIP, RIPWIRE, new_lab, require, start};

/// Saved state names the file, the run folder and the links' indices, so none of them may vary.
const FILE: &str = "/run/etc/ripwire.toml";
const RUN_DIR: &str = "/run/ripwire";
const STATE_FILES: [&str; 3] = ["configuration.state", "rip.state", "bfd.state"];

/// The router, with a `/run` of its own that holds the release's file, and its peer.
fn network(release: &Path) -> Result<(Node, Node)> {
    let lab = new_lab()?;
    let (router, peer) = (lab.router("router")?, lab.router("peer")?);
    router.exec("ip link add east index 20 type veth peer name west index 21")?;
    let ends = [
        router.port("east")?,
        router.run(|| peer.take_card(21, "west"))?,
    ];
    for (host, port) in (1..).zip(&ends) {
        port.set_up(true)?;
        for family in Family::BOTH {
            port.add_address(family.on_link(2, host))?;
        }
    }
    for port in &ends {
        port.wait_for_link_local()?;
    }
    let (text, secret) = (
        fs::read(release.join("ripwire.toml"))?,
        fs::read(release.join("secret"))?,
    );
    router.exec("mount -n -t tmpfs -o mode=755 tmpfs /run")?;
    router.exec(&format!("mkdir /run/etc {RUN_DIR}"))?;
    router.run(|| {
        fs::write(FILE, text)?;
        Ok(fs::write("/run/etc/secret", secret)?)
    })?;
    Ok((router, peer))
}

fn ripwire(router: &Node, arguments: &str) -> Command {
    let mut command = router.command(RIPWIRE);
    command.args(["-c", FILE]).args(arguments.split(' '));
    command
}

/// Whatever the exit code: no dataplane runs, so the router is never ready.
fn json(router: &Node, arguments: &str) -> Result<Value> {
    let output = ripwire(router, arguments).arg("--json").output()?;
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn sessions_up(router: &Node) -> Result<usize> {
    let neighbors = json(router, "show neighbors")?;
    let neighbors = neighbors.as_array().into_iter().flatten();
    Ok(neighbors.filter(|it| it["bfd"]["state"] == "up").count())
}

fn uptime() -> i64 {
    clock_gettime(ClockId::Monotonic).tv_sec
}

/// Saves the state of a drained router, in the middle of a reload that raised `cost` from 2 to 3.
fn record(release: &Path) -> Result<()> {
    let (router, peer) = network(release)?;
    let routes = Family::BOTH.map(|family| family.network(50).to_string());
    let key = format!(
        "id = 1, algorithm = 'hmac-sha256', secret_file = {:?}",
        release.join("secret")
    );
    let bfd = "bfd = true\nbfd_interval = '1s'\nbfd_multiplier = 100";
    let _peer = start(
        &peer,
        &format!(
            "{QUICK_RIP}routes = {routes:?}\n[[interface]]\nname = 'west'\nkeys = [{{ {key} }}]\n{bfd}"
        ),
    )?;
    let text = fs::read_to_string(release.join("ripwire.toml"))?;
    router.run(|| Ok(fs::write(FILE, text.replace("cost = 3", "cost = 2"))?))?;
    let mut control = router.spawn(&mut ripwire(&router, "control"))?;
    wait_until("BFD is up", || Ok(sessions_up(&router)? == 2))?;

    router.run(|| Ok(fs::write(FILE, text)?))?;
    stdout_of(&mut ripwire(&router, "reload --confirm-within 1h"))?;
    stdout_of(&mut ripwire(&router, "drain"))?;
    control.signal(Signal::USR1)?;
    control.wait()?;

    for name in STATE_FILES {
        let state = router.run(|| Ok(fs::read(Path::new(RUN_DIR).join(name))?))?;
        fs::write(release.join(name), state)?;
    }
    Ok(fs::write(
        release.join("uptime"),
        format!("{}\n", uptime()),
    )?)
}

/// State is good only in the boot that wrote it, so the first line gets this boot's id, and the
/// process a clock that reads what it read then, and `later` seconds more.
fn resume(release: &Path, router: &Node, later: i64) -> Result<lab::Process> {
    let boot = fs::read("/proc/sys/kernel/random/boot_id")?;
    for name in STATE_FILES {
        let mut state = fs::read(release.join(name))?;
        let line = state.iter().position(|&byte| byte == b'\n');
        let end = line.context("the state has no first line")? + 1;
        state[end - boot.len()..end].copy_from_slice(&boot);
        router.run(|| Ok(fs::write(Path::new(RUN_DIR).join(name), state)?))?;
    }
    let then: i64 = fs::read_to_string(release.join("uptime"))?.trim().parse()?;
    let mut unshare = router.command("unshare");
    unshare.arg(format!("--monotonic={}", then + later - uptime()));
    router.spawn(unshare.args(["--time", "--kill-child", RIPWIRE, "-c", FILE, "control"]))
}

#[test]
fn a_router_resumes_from_the_state_that_each_release_saved() -> Result<()> {
    require!("ip", "mount", "unshare");
    if let Some(release) = recording() {
        record(&release)?;
    }
    for release in releases()? {
        // The peer stays silent, so all that the router knows comes from the files.
        let (router, _peer) = network(&release)?;
        let control = resume(&release, &router, 1)?;
        let status = wait_for("the control process answers", || {
            Ok(Some(json(&router, "show status")?).filter(|it| it["rip"].is_object()))
        })?;
        assert!(status["rollback_in_ms"].is_u64(), "{release:?}: {status}");
        assert_eq!(status["rip"]["draining"], true, "{release:?}");
        assert_eq!(sessions_up(&router)?, 2, "{release:?}");
        // The peer's 1, the link's cost, and for IPv4 an offset.
        for (family, metric) in Family::BOTH.into_iter().zip([6, 4]) {
            wait_until(&format!("the {family} route is installed"), || {
                let routes = json(&router, "show routes --source rip")?;
                let route = row(&routes, "prefix", family.network(50))?;
                Ok(route["metric"] == metric && route["kernel_metric"] == 130)
            })?;
        }
        assert!(!control.log().contains("afresh"), "{release:?}");

        let (router, _peer) = network(&release)?;
        let _control = resume(&release, &router, 2 * 60 * 60)?;
        wait_until("the reload is rolled back", || {
            Ok(json(&router, "show interfaces")?[0]["cost"] == 2)
        })?;
    }
    Ok(())
}
