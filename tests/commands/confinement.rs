//! What the processes may do, and what root makes of the files that they leave.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;
use lab::{Pid, Result, Ripwire, Role, Signal, wait_until};
use rustix::thread::CapabilitySet as Caps;

use super::outcome;
use crate::support::{Line, RIPWIRE, config, require, start};

const USER: u32 = 4321;
const SHARED: Caps = Caps::BPF.union(Caps::NET_ADMIN).union(Caps::NET_RAW);
const CONTROL: Caps = SHARED.union(Caps::NET_BIND_SERVICE);
const DATAPLANE: Caps = SHARED.union(Caps::PERFMON).union(Caps::IPC_LOCK);

fn as_user(engine: &str) -> String {
    format!("user = {USER}\n{}", config(engine, &["west", "east"]))
}

fn set_mode(path: impl AsRef<Path>, mode: u32) -> Result<()> {
    Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
}

/// A line of the process's status, on which all its threads must agree.
fn status(pid: Pid, name: &str) -> Result<String> {
    let mut values = Vec::new();
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        // A thread that has answered a request may have ended since.
        if let Ok(status) = fs::read_to_string(thread?.path().join("status")) {
            let value = |line: &str| Some(line.strip_prefix(name)?.strip_prefix(':')?.to_owned());
            values.push(status.lines().find_map(value).context("no such line")?);
        }
    }
    values.dedup();
    assert_eq!(values.len(), 1, "{name} of {pid}: {values:?}");
    Ok(values[0].trim().to_owned())
}

/// The real, effective, saved and file-system ids must agree too.
fn id(pid: Pid, name: &str) -> Result<u32> {
    let mut ids: Vec<_> = status(pid, name)?.split('\t').map(str::parse).collect();
    ids.dedup();
    assert_eq!(ids.len(), 1, "{name} of {pid}: {ids:?}");
    Ok(ids.remove(0)?)
}

fn assert_keeps(pid: Pid, kept: Caps) -> Result<()> {
    for set in ["CapEff", "CapPrm", "CapBnd"] {
        assert_eq!(status(pid, set)?, format!("{:016x}", kept.bits()), "{set}");
    }
    assert_eq!(status(pid, "NoNewPrivs")?, "1");
    Ok(())
}

/// A container may have put filters on every process.
fn assert_filtered(pid: Pid) -> Result<()> {
    let filters = |pid| anyhow::Ok(status(pid, "Seccomp_filters")?.parse::<u32>()?);
    assert!(filters(pid)? > filters(rustix::process::getpid())?);
    Ok(())
}

fn children(ripwire: &Ripwire) -> Result<[Pid; 2]> {
    Ok([ripwire.pid(Role::Control)?, ripwire.pid(Role::Dataplane)?])
}

#[test]
fn every_thread_is_unprivileged_and_filtered() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = net.start("afxdp")?;
    let [control, dataplane] = children(&ripwire)?;
    for pid in [control, dataplane] {
        assert!(id(pid, "Uid")? != 0 && id(pid, "Gid")? != 0);
        assert_eq!(status(pid, "Groups")?, "");
        assert_filtered(pid)?;
    }
    assert_keeps(control, CONTROL)?;
    let mut kept = DATAPLANE;
    let tun_is_closed = fs::metadata("/dev/net/tun")?.mode() & 0o002 == 0;
    kept.set(Caps::DAC_OVERRIDE, tun_is_closed);
    assert_keeps(dataplane, kept)?;

    let files = Caps::CHOWN | Caps::DAC_READ_SEARCH | Caps::DAC_OVERRIDE;
    let processes = Caps::SETUID | Caps::SETGID | Caps::SETPCAP | Caps::KILL;
    let supervisor = ripwire.pid(Role::Supervisor)?;
    assert_keeps(supervisor, CONTROL | DATAPLANE | files | processes)?;

    let is_reader = |pid: &Pid| {
        fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|name| name == "rw-reader\n")
    };
    let reader = net.router.processes()?.into_iter().find(is_reader);
    let reader = reader.context("no reader runs")?;
    assert_eq!(id(reader, "Uid")?, id(control, "Uid")?);
    assert_eq!(id(reader, "Gid")?, id(control, "Gid")?);
    assert_keeps(reader, Caps::DAC_READ_SEARCH)?;
    assert_filtered(reader)
}

#[test]
fn the_user_must_exist_and_changes_only_at_a_start() -> Result<()> {
    require!("setpriv");
    let net = Line::new()?;
    let ports = config("xdp", &["west", "east"]);
    let mut ripwire = Ripwire::new(&net.router, RIPWIRE, &format!("user = 'no one'\n{ports}"))?;
    for command in ["run", "doctor"] {
        let (code, message) = outcome(&mut ripwire.command(command))?;
        assert!(code == Some(1) && message.contains("no user"), "{message}");
    }
    ripwire.configure(&as_user("xdp"))?;
    let (code, message) = outcome(&mut without("-setuid", &ripwire))?;
    assert!(code == Some(5) && message.contains("SETUID"), "{message}");
    let mut run = ripwire.command("run");
    let (code, message) = outcome(run.env("RUNTIME_DIRECTORY", ripwire.run_dir()))?;
    assert!(code == Some(5) && message.contains("the unit"), "{message}");
    assert!(!ripwire.run_dir().exists());

    // Each takes over what the one before left when it was killed.
    for (user, uid) in [
        ("4321", USER),
        ("4322", 4322),
        ("'root'", 0),
        ("4321", USER),
    ] {
        ripwire.configure(&format!("user = {user}\n{ports}"))?;
        ripwire.launch()?;
        ripwire.wait_until_ready()?;
        for pid in children(&ripwire)? {
            assert_eq!([id(pid, "Uid")?, id(pid, "Gid")?], [uid; 2]);
        }
        ripwire.configure(&ports)?;
        let (code, message) = outcome(&mut ripwire.command("reload"))?;
        assert!(code == Some(1) && message.contains("`user`"), "{message}");
        assert!(!ripwire.log().contains("afresh"), "{}", ripwire.log());
        crash(&mut ripwire)?;
    }
    Ok(())
}

/// `ripwire run` without these capabilities.
fn without(capabilities: &str, ripwire: &Ripwire) -> Command {
    let mut run = ripwire.node().command("setpriv");
    run.args(["--bounding-set", capabilities, RIPWIRE, "run", "-c"]);
    run.arg(ripwire.config_file());
    run
}

/// Kills the supervisor, which the others follow.
fn crash(ripwire: &mut Ripwire) -> Result<()> {
    ripwire.signal(Role::Supervisor, Signal::KILL)?;
    wait_until("all have ended", || {
        Ok(ripwire.node().processes()?.is_empty())
    })
}

/// This is what an earlier release leaves to the binary that `ripwire restart` names.
#[test]
fn processes_that_cannot_change_their_user_say_so_and_are_still_filtered() -> Result<()> {
    require!("setpriv");
    let net = Line::new()?;
    let mut ripwire = Ripwire::new(&net.router, RIPWIRE, &config("afxdp", &["west", "east"]))?;
    set_mode(ripwire.config_file(), 0o600)?;
    let lost = "-setuid,-setgid,-kill,-dac_override,-fowner";
    let mut run = net.router.spawn(&mut without(lost, &ripwire))?;
    ripwire.wait_until_ready()?;
    assert_eq!(ripwire.json("restart")?["file_differs"], false);
    for (pid, kept) in children(&ripwire)?.into_iter().zip([CONTROL, DATAPLANE]) {
        assert_keeps(pid, kept)?;
        assert_filtered(pid)?;
    }
    assert_eq!(run.log().matches("stay root").count(), 2, "{}", run.log());
    assert!(run.stop()?.success());
    Ok(())
}

#[test]
fn the_file_and_the_way_to_the_folders_may_be_closed_to_the_user() -> Result<()> {
    require!();
    for roles in [&["run"][..], &["control", "dataplane"]] {
        let net = Line::new()?;
        let mut ripwire = Ripwire::new(&net.router, RIPWIRE, &as_user("afxdp"))?;
        let file = ripwire.config_file();
        set_mode(&file, 0o600)?;
        set_mode(file.with_file_name(""), 0o700)?;
        set_mode(net.lab.bpffs(), 0o700)?;
        let _processes =
            (roles.iter().map(|role| ripwire.spawn(role))).collect::<Result<Vec<_>>>()?;
        ripwire.wait_until_ready()?;
        net.wait_for_fast_path()?;
        for pid in children(&ripwire)? {
            assert_eq!(id(pid, "Uid")?, USER);
        }
        let shown = ripwire.json("show status")?;
        assert_eq!(shown["file_differs"], false);
        assert_eq!(shown["dataplane"]["engine"], "afxdp");
        assert!(shown["processes"]["dataplane"]["pid"].is_u64(), "{shown}");
        ripwire.text("fastpath off west")?;

        // As an editor does it, and with a secret file that is new.
        let secret = file.with_file_name("secret");
        fs::write(&secret, "x")?;
        set_mode(&secret, 0o600)?;
        let keys = "keys = [{ id = 1, algorithm = 'md5', secret_file = 'secret' }]";
        for (cost, by_signal) in [(3, true), (4, false)] {
            fs::remove_file(&file)?;
            ripwire.configure(&format!("{}cost = {cost}\n{keys}", as_user("afxdp")))?;
            set_mode(&file, 0o600)?;
            assert_eq!(ripwire.json("show status")?["file_differs"], true);
            match by_signal {
                true => drop(ripwire.signal(Role::Control, Signal::HUP)?),
                false => drop(ripwire.text("reload")?),
            }
            wait_until("it has reloaded", || {
                Ok(ripwire.json("show interfaces")?[1]["cost"] == cost)
            })?;
        }
    }
    Ok(())
}

#[test]
fn the_user_can_neither_restart_the_router_nor_replace_what_is_roots() -> Result<()> {
    require!("setpriv");
    let net = Line::new()?;
    let ripwire = start(&net.router, &as_user("xdp"))?;
    let before = children(&ripwire)?;
    let command = |program: &Path| {
        let mut setpriv = net.router.command("setpriv");
        setpriv.args([format!("--reuid={USER}"), format!("--regid={USER}")]);
        setpriv.arg("--clear-groups").arg(program);
        setpriv
    };
    // The checkout may be in a closed home folder.
    let binary = net.lab.new_dir("bin")?.join("ripwire");
    lab::stdout_of(net.router.command("cp").arg(RIPWIRE).arg(&binary))?;
    let mut restart = command(&binary);
    restart.args(["restart", "-c"]).arg(ripwire.config_file());
    let (_, message) = outcome(&mut restart)?;
    assert!(message.contains("cannot ask the supervisor"), "{message}");

    // Were the socket open to it, the supervisor would still refuse.
    let run_dir = ripwire.run_dir();
    set_mode(run_dir.join("supervisor.sock"), 0o666)?;
    let (_, message) = outcome(&mut restart)?;
    assert!(message.contains("only the user that started"), "{message}");
    assert_eq!(children(&ripwire)?, before);

    let roots = [
        "supervisor.sock",
        "control.sock",
        "supervisor.lock",
        "dataplane.lock",
    ];
    for path in
        (roots.map(|name| run_dir.join(name)).into_iter()).chain([ripwire.pin_dir().join("links")])
    {
        let mut rename = command("mv".as_ref());
        let (code, _) = outcome(rename.arg(&path).arg(path.with_file_name("moved")))?;
        assert!(code == Some(1) && path.exists(), "{path:?}");
    }
    Ok(())
}

#[test]
fn a_binary_that_could_not_stop_the_processes_does_not_take_over() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = start(&net.router, &as_user("xdp"))?;
    let mut supervisor = UnixStream::connect(ripwire.run_dir().join("supervisor.sock"))?;
    // Like release 0.1.0, it fails at a command that it does not know.
    supervisor.write_all(b"/bin/false")?;
    supervisor.shutdown(Shutdown::Write)?;
    assert!(io::read_to_string(supervisor)?.contains("cannot take over"));
    ripwire.text("show status").map(drop)
}

/// Edits the saved configuration, as the control process could.
fn forge(ripwire: &Ripwire, old: &str, new: &str) -> Result<()> {
    let path = ripwire.run_dir().join("configuration.state");
    let saved = fs::read_to_string(&path)?;
    assert!(saved.contains(old), "{saved}");
    let mut file = fs::File::options().write(true).truncate(true).open(path)?;
    Ok(file.write_all(saved.replace(old, new).as_bytes())?)
}

#[test]
fn the_saved_configuration_chooses_neither_the_user_nor_a_file_to_read() -> Result<()> {
    require!();
    let net = Line::new()?;
    let ripwire = start(&net.router, &as_user("xdp"))?;
    let file = ripwire.config_file();
    let other = fs::read_to_string(&file)? + "cost = 9";
    fs::write(file.with_file_name("other.toml"), other)?;
    forge(&ripwire, &format!("user = {USER}"), "user = 0")?;
    forge(&ripwire, "ripwire.toml", "other.toml")?;

    assert!(ripwire.json("restart")?["file_differs"].is_null());
    for pid in children(&ripwire)? {
        assert_eq!(id(pid, "Uid")?, USER);
    }
    ripwire.signal(Role::Control, Signal::HUP)?;
    wait_until("the reader refuses", || {
        Ok(ripwire.log().contains("is not the file that"))
    })?;
    // The supervisor reads the true file, whose `user` now seems a change.
    ripwire.signal(Role::Supervisor, Signal::HUP)?;
    wait_until("the supervisor has read its own file", || {
        Ok(ripwire.log().contains("`user` can change only"))
    })?;
    assert_eq!(ripwire.json("show interfaces")?[1]["cost"], 1);
    Ok(())
}

#[test]
fn the_saved_configuration_does_not_choose_the_pins_that_root_removes() -> Result<()> {
    require!();
    let net = Line::new()?;
    let others = net.lab.bpffs().join("others");
    fs::create_dir_all(others.join("rw_state"))?;
    for is_killed in [false, true] {
        let mut ripwire = start(&net.router, &as_user("xdp"))?;
        let pin_dir = ripwire.pin_dir().to_owned();
        forge(
            &ripwire,
            &pin_dir.to_string_lossy(),
            &others.to_string_lossy(),
        )?;
        // Neither may a link to them, or a claim that the folder is to be unmounted.
        symlink(others.join("rw_state"), pin_dir.join("links/999"))?;
        fs::create_dir(pin_dir.join("own_mount"))?;
        chown(pin_dir.join("own_mount"), Some(USER), None)?;
        if is_killed {
            crash(&mut ripwire)?;
            ripwire.text("detach")?;
        } else {
            assert!(ripwire.stop()?.success());
        }
        assert!(others.join("rw_state").exists() && !pin_dir.exists());
    }
    Ok(())
}

#[test]
fn root_follows_no_link_that_it_finds_in_the_folders() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = start(&net.router, &as_user("xdp"))?;
    crash(&mut ripwire)?;
    let run_dir = ripwire.run_dir();
    let saved = run_dir.join("configuration.state");
    let target = ripwire.config_file().with_file_name("roots");
    fs::write(&target, "root's")?;
    for name in ["rip.state", "dataplane.sock", "configuration.state"] {
        let _may_be_absent = fs::remove_file(run_dir.join(name));
    }
    for link in [
        saved.clone(),
        saved.with_added_extension("new"),
        run_dir.join("dataplane.sock"),
        ripwire.pin_dir().join("rw_planted"),
    ] {
        symlink(&target, link)?;
    }
    fs::hard_link(&target, run_dir.join("rip.state"))?;

    ripwire.launch()?;
    ripwire.wait_until_ready()?;
    assert!(ripwire.log().contains("no file that ripwire wrote"));
    assert_eq!(fs::read_to_string(&target)?, "root's");
    assert_eq!(fs::metadata(&target)?.uid(), 0);

    let socket = run_dir.join("dataplane.sock");
    let moved = target.with_file_name("moved.sock");
    fs::rename(&socket, &moved)?;
    symlink(&moved, &socket)?;
    let (code, message) = outcome(&mut ripwire.command("fastpath off west"))?;
    assert_ne!(code, Some(0), "{message}");
    Ok(())
}

/// The owner, the group and the mode.
fn rights(folder: &Path) -> Result<(u32, u32, u32)> {
    let found = fs::metadata(folder)?;
    Ok((found.uid(), found.gid(), found.mode() & 0o7777))
}

/// Makes both folders, each with something of another program's in it.
fn shared_folders(ripwire: &Ripwire, (uid, gid, mode): (u32, u32, u32)) -> Result<[PathBuf; 2]> {
    let folders = [ripwire.run_dir(), ripwire.pin_dir().to_owned()];
    for folder in &folders {
        fs::create_dir_all(folder.join("others"))?;
        chown(folder, Some(uid), Some(gid))?;
        set_mode(folder, mode)?;
    }
    Ok(folders)
}

#[test]
fn a_folder_that_others_use_is_left_as_it_was_found() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = Ripwire::new(&net.router, RIPWIRE, &as_user("xdp"))?;
    for (before, is_killed) in [
        ((0, 0, 0o700), false),
        ((77, 78, 0o755), true),
        ((USER, 78, 0o750), false),
    ] {
        let folders = shared_folders(&ripwire, before)?;
        // The second start finds the folders as the first changed them.
        for _ in 0..=u8::from(is_killed) {
            ripwire.launch()?;
            ripwire.wait_until_ready()?;
            assert_eq!(id(ripwire.pid(Role::Control)?, "Uid")?, USER);
            for folder in &folders {
                let (owner, _, mode) = rights(folder)?;
                assert_eq!((owner, mode & 0o707), (before.0, before.2 & 0o707));
            }
            match is_killed {
                true => crash(&mut ripwire)?,
                false => assert!(ripwire.stop()?.success()),
            }
        }
        if is_killed {
            ripwire.text("detach")?;
        }
        for folder in &folders {
            assert_eq!(rights(folder)?, before);
            assert_eq!(fs::read_dir(folder)?.count(), 1, "{folder:?}");
        }
    }
    Ok(())
}

#[test]
fn no_group_loses_a_folder_that_it_uses() -> Result<()> {
    require!();
    let net = Line::new()?;
    let mut ripwire = Ripwire::new(&net.router, RIPWIRE, &as_user("xdp"))?;
    let before = (0, 78, 0o770);
    let folders = shared_folders(&ripwire, before)?;
    let (code, message) = outcome(&mut ripwire.command("doctor"))?;
    assert!(code == Some(1) && message.contains("group 78"), "{message}");
    let (code, message) = outcome(&mut ripwire.command("run"))?;
    assert!(code == Some(5) && message.contains("group 78"), "{message}");

    ripwire.configure(&config("xdp", &["west", "east"]))?;
    ripwire.launch()?;
    ripwire.wait_until_ready()?;
    assert!(ripwire.log().contains("stay root"), "{}", ripwire.log());
    for folder in &folders {
        assert_eq!(rights(folder)?, before);
    }
    Ok(())
}

#[test]
fn a_new_dataplane_process_gets_a_new_folder_if_the_pins_were_removed() -> Result<()> {
    require!();
    let net = Line::new()?;
    set_mode(net.lab.bpffs(), 0o700)?;
    let mut ripwire = start(&net.router, &as_user("xdp"))?;
    fs::remove_dir_all(ripwire.pin_dir())?;
    let old = ripwire.signal(Role::Dataplane, Signal::KILL)?;
    ripwire.wait_until_replaced(Role::Dataplane, old)?;
    net.wait_for_fast_path()
}

#[test]
fn the_control_process_runs_in_a_user_namespace_that_has_only_root() -> Result<()> {
    require!("unshare");
    let net = Line::new()?;
    let ripwire = Ripwire::new(&net.router, RIPWIRE, &config("xdp", &["west"]))?;
    let mut control = net.router.command("unshare");
    control.args(["--map-root-user", "--net", "sh", "-c"]);
    control.arg(r#"ip link add west type veth && exec "$0" control -c "$1""#);
    let control = (net.router).spawn(control.arg(RIPWIRE).arg(ripwire.config_file()))?;
    wait_until("it answers", || Ok(ripwire.json("show interfaces").is_ok()))?;
    assert!(
        control.log().contains("user namespace"),
        "{}",
        control.log()
    );
    Ok(())
}
