//! What other users may do to a router.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use lab::{Daemon, Node, Result, wait_until};

use super::outcome;
use crate::rip::star::Star;
use crate::support::{Line, RIPWIRE, config, require, start};

#[test]
fn only_the_group_reads_the_status_and_nobody_changes_anything() -> Result<()> {
    require!("setpriv");
    let net = Line::new()?;
    let ripwire = start(
        &net.router,
        &format!(
            "[control]\ngroup = '4242'\n{}",
            config("xdp", &["west", "east"])
        ),
    )?;
    // The checkout may be in a closed home folder.
    let binary = net.lab.new_dir("bin")?.join("ripwire");
    fs::copy(RIPWIRE, &binary)?;
    let as_member_of = |group: &str| {
        let mut setpriv = net.router.command("setpriv");
        setpriv.args(["--reuid=65534", "--regid=65534", "--groups", group]);
        setpriv
    };
    let code = |group, arguments: &str| {
        let mut command = as_member_of(group);
        command
            .arg(&binary)
            .arg("-c")
            .arg(ripwire.config_file())
            .args(arguments.split(' '));
        Ok::<_, anyhow::Error>(outcome(&mut command)?.0)
    };

    for reading in [
        "show status",
        "show routes",
        "show counters",
        "show config",
        "show announced",
        "show filtered",
        "route get 10.0.2.2",
    ] {
        assert_eq!(
            [code("4242", reading)?, code("1", reading)?],
            [Some(0), Some(5)],
            "{reading}"
        );
    }
    for changing in [
        "reload",
        "drain",
        "confirm",
        "restart",
        "fastpath off west",
        "trace",
        "reload --dry-run",
        "trace rip",
        "clear routes",
        "clear neighbors",
        "clear counters",
        "log-level debug",
        "detach",
    ] {
        assert_eq!(code("4242", changing)?, Some(5), "{changing}");
    }
    for closed in [
        ripwire.pin_dir().join("rw_state"),
        ripwire.run_dir().join("rip.state"),
    ] {
        lab::wait_until("the file is there", || Ok(closed.exists()))?;
        assert_eq!(
            outcome(as_member_of("4242").args(["test", "-r"]).arg(&closed))?.0,
            Some(1),
            "{closed:?}"
        );
    }
    Ok(())
}

/// The outcome of a command that a member of group 4242 runs.
pub fn as_member(node: &Node, file: &Path, arguments: &str) -> Result<(Option<i32>, String)> {
    // The checkout may be in a closed home folder.
    let binary = node.lab().new_dir("bin")?.join("ripwire");
    lab::stdout_of(node.command("cp").arg(RIPWIRE).arg(&binary))?;
    let mut setpriv = node.command("setpriv");
    setpriv.args(["--reuid=65534", "--regid=65534", "--groups=4242"]);
    outcome(
        setpriv
            .arg(binary)
            .arg("-c")
            .arg(file)
            .args(arguments.split(' ')),
    )
}

fn close(file: &Path) -> Result<()> {
    Ok(fs::set_permissions(file, Permissions::from_mode(0o600))?)
}

/// Gives the node a default `run_dir` that is not the machine's.
fn own_run_folder(node: &Node) -> Result<()> {
    node.exec("mount -n -t tmpfs -o mode=755 tmpfs /run")
        .map(drop)
}

#[test]
fn a_member_who_cannot_read_the_file_reaches_its_router_or_is_told_why_not() -> Result<()> {
    require!("setpriv", "mount");
    let net = Line::new()?;
    own_run_folder(&net.router)?;
    let group = "[control]\ngroup = 4242\n";
    let ripwire = start(&net.router, &(group.to_owned() + &config("xdp", &["west"])))?;
    close(&ripwire.config_file())?;
    let is_told_why_not = || {
        let (code, message) = as_member(&net.router, &ripwire.config_file(), "show status")?;
        assert!(
            code == Some(5) && message.contains("cannot read"),
            "{message}"
        );
        anyhow::Ok(())
    };
    is_told_why_not()?;

    let usual = net.lab.new_dir("usual")?.join("ripwire.toml");
    let pin_dir = net.lab.bpffs().join("usual");
    let east = "[[interface]]\nname = 'east'\npassive = true";
    fs::write(&usual, format!("pin_dir = {pin_dir:?}\n{group}{east}"))?;
    close(&usual)?;
    let mut control = net.router.command(RIPWIRE);
    let _control = net
        .router
        .spawn(control.arg("-c").arg(&usual).arg("control"))?;
    wait_until("the router in the usual folder answers", || {
        Ok(as_member(&net.router, &usual, "show interfaces")?.0 == Some(0))
    })?;
    is_told_why_not()?;

    fs::write(&usual, format!("run_dir = {:?}", ripwire.run_dir()))?;
    fs::set_permissions(&usual, Permissions::from_mode(0o644))?;
    assert_eq!(as_member(&net.router, &usual, "show status")?.0, Some(0));
    Ok(())
}

#[test]
fn a_query_without_root_names_what_it_lacked() -> Result<()> {
    require!("setpriv", "mount", "birdc");
    let star = Star::new(1)?;
    own_run_folder(&star.hub)?;
    let _bird = star.peer(Daemon::Bird, 1)?;
    let file = star.hub.lab().new_dir("query")?.join("ripwire.toml");
    let secret = file.with_file_name("secret");
    let keys = "keys = [{ id = 1, algorithm = 'md5', secret_file = 'secret' }]";
    fs::write(&file, format!("[[interface]]\nname = 'p1'\n{keys}"))?;
    fs::write(&secret, "x")?;
    let lacked = || {
        let (code, message) = as_member(&star.hub, &file, "query 10.0.1.2 --timeout 100ms")?;
        assert!(code == Some(1) && message.contains("as root"), "{message}");
        anyhow::Ok(["port 520", "the keys"].map(|lack| message.contains(lack)))
    };
    assert_eq!(lacked()?, [true, false]);
    for closed in [&secret, &file] {
        close(closed)?;
        assert_eq!(lacked()?, [true, true]);
        assert_eq!(as_member(&star.hub, &file, "check")?.0, Some(5));
    }
    Ok(())
}
