//! Runs the whole-system tests on Debian's kernel under QEMU.
//!
//! The guest sees this machine's files, read-only under a writable layer, so it has the same
//! programs and the same paths. Its four cards are wired in pairs, and to nothing else.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::shell::{cargo, command, read, root, run, target_dir};

/// What the guest needs to reach the files. It loads the other modules from there.
const BOOT_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];
const TIME_LIMIT: &str = "15m";
const PASSED: &str = "vm: passed";

/// `arguments` go to the test harness, and `packages` is the folder of `cargo xtask package`.
pub fn test(arguments: &[String], packages: Option<&Path>) -> Result<()> {
    let tests = build_tests()?;
    let dir = target_dir().join("vm");
    let kernel = Kernel::fetch(&dir)?;
    let words = [tests.to_string_lossy().into_owned()]
        .into_iter()
        .chain(arguments.iter().cloned());
    let script = format!(
        "cd {}\nexport RIPWIRE_PACKAGES={}\nexec {}\n",
        quote(&root().to_string_lossy()),
        quote(&packages.map(Path::to_string_lossy).unwrap_or_default()),
        words.map(|word| quote(&word)).collect::<Vec<_>>().join(" "),
    );
    let initramfs = pack_initramfs(&dir, &kernel, &script)?;

    println!("Booting Linux {}", kernel.release);
    let mut qemu = qemu(&kernel.image(), &initramfs).spawn()?;
    let mut passed = false;
    for line in BufReader::new(qemu.stdout.take().context("QEMU has no output")?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
        passed |= line == PASSED;
        println!("{line}");
    }
    let status = qemu.wait()?;
    ensure!(
        passed,
        "the tests did not pass in the VM (QEMU ended with {status})"
    );
    Ok(())
}

fn build_tests() -> Result<PathBuf> {
    let mut build = cargo(
        "test --workspace --locked --test system --no-run --message-format json-render-diagnostics",
    );
    let messages = read(&mut build)?;
    let artifacts = messages
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    let mut tests = artifacts.filter(|artifact| artifact["target"]["name"] == "system");
    tests
        .find_map(|artifact| artifact["executable"].as_str().map(PathBuf::from))
        .context("cargo built no tests")
}

/// Debian's kernel package, unpacked but not installed.
struct Kernel {
    dir: PathBuf,
    release: String,
}

impl Kernel {
    fn fetch(vm_dir: &Path) -> Result<Self> {
        let depends = read(command("apt-cache").args(["depends", "linux-image-amd64"]))?;
        let mut releases = depends
            .split_whitespace()
            .filter_map(|word| word.strip_prefix("linux-image-"));
        let release = releases.find(|release| release.starts_with(char::is_numeric));
        let release = release
            .context("apt knows no kernel; run `apt-get update`")?
            .to_owned();
        let kernel = Self {
            dir: vm_dir.join(&release),
            release,
        };
        if !kernel.modules().join("modules.dep").exists() {
            fs::create_dir_all(&kernel.dir)?;
            let package = format!("linux-image-{}", kernel.release);
            run(command("apt-get")
                .args(["-qq", "download", &package])
                .current_dir(&kernel.dir))?;
            // Newer packages keep their modules under /usr.
            let unpack = "dpkg -x ./*.deb . && rm ./*.deb && { test -e lib || ln -s usr/lib lib; }";
            run(command("sh").args(["-c", unpack]).current_dir(&kernel.dir))?;
            run(command("depmod")
                .arg("-b")
                .arg(&kernel.dir)
                .arg(&kernel.release))?;
        }
        Ok(kernel)
    }

    fn image(&self) -> PathBuf {
        self.dir.join(format!("boot/vmlinuz-{}", self.release))
    }

    fn modules(&self) -> PathBuf {
        self.dir.join("lib/modules").join(&self.release)
    }

    /// In the order to load them, some more than once.
    fn boot_modules(&self) -> Result<Vec<PathBuf>> {
        let mut modprobe = command("modprobe");
        modprobe
            .arg("-d")
            .arg(&self.dir)
            .args(["-S", &self.release, "--show-depends", "-a"])
            .args(BOOT_MODULES);
        let steps = read(&mut modprobe)?;
        Ok(steps
            .lines()
            .filter_map(|step| Some(step.strip_prefix("insmod ")?.trim().into()))
            .collect())
    }
}

fn pack_initramfs(dir: &Path, kernel: &Kernel, script: &str) -> Result<PathBuf> {
    let (tree, archive) = (dir.join("initramfs"), dir.join("initramfs.cpio"));
    let _ = fs::remove_dir_all(&tree);
    fs::create_dir_all(tree.join("modules"))?;
    let mut modules = kernel.boot_modules()?;
    let mut seen = std::collections::HashSet::new();
    modules.retain(|module| seen.insert(module.clone()));
    for (place, module) in modules.iter().enumerate() {
        let name = module.file_name().unwrap_or_default().display();
        fs::copy(module, tree.join(format!("modules/{place:02}-{name}")))?;
    }
    fs::copy("/bin/busybox", tree.join("busybox")).context("busybox-static is not installed")?;
    fs::write(
        tree.join("all-modules"),
        kernel.modules().as_os_str().as_encoded_bytes(),
    )?;
    fs::write(tree.join("tests"), script)?;
    fs::write(tree.join("init"), include_str!("vm-init.sh"))?;
    fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?;
    let mut cpio = command("sh");
    run(cpio
        .args(["-c", "find . | cpio --quiet -o -H newc"])
        .current_dir(&tree)
        .stdout(fs::File::create(&archive)?))?;
    Ok(archive)
}

fn qemu(kernel: &Path, initramfs: &Path) -> Command {
    let mut qemu = command("timeout");
    qemu.args(["--foreground", TIME_LIMIT, "qemu-system-x86_64"]);
    // Emulation gives the same guest everywhere, and needs no privilege.
    qemu.args(
        "-accel tcg -smp 2 -m 3G -nodefaults -no-reboot -display none -serial stdio".split(' '),
    );
    qemu.arg("-kernel")
        .arg(kernel)
        .arg("-initrd")
        .arg(initramfs);
    qemu.args([
        "-append",
        "console=ttyS0 loglevel=3 panic=-1 mitigations=off ripwire.vm",
    ]);
    qemu.args([
        "-virtfs",
        "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
    ]);
    for card in 0..4 {
        // tests/vm/ knows the cards by these addresses.
        qemu.args([
            "-netdev",
            &format!("hubport,id=card{card},hubid={}", card / 2),
        ]);
        qemu.args([
            "-device",
            &format!("virtio-net-pci,netdev=card{card},romfile=,mac=02:72:69:70:00:0{card}"),
        ]);
    }
    qemu.stdin(Stdio::null()).stdout(Stdio::piped());
    qemu
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
