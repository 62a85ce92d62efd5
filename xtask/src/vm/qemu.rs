//! The emulator, and the hardware of each machine.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;

use super::Machine;
use crate::apt::{Archive, once};
use crate::shell::command;

const TIME_LIMIT: &str = "15m";
const PACKAGES: [&str; 4] = [
    "qemu-system-x86",
    "qemu-system-common",
    "qemu-system-data",
    "seabios",
];

const VIRTIO: &str = "virtio-net-pci";
/// virtio-net gives zero-copy only through the DMA API.
const VIRTIO_WITH_DMA: &str = "virtio-net-pci,disable-legacy=on,iommu_platform=on";
/// The comparison with Linux takes four ports.
const WIRES_OF_A_KIND: usize = 4;

pub struct Qemu {
    /// Where it is unpacked, unless it is installed.
    root: Option<PathBuf>,
}

impl Qemu {
    pub fn of(machine: Machine, vm_dir: &Path) -> Result<Self> {
        match machine {
            Machine::Current => Self::backported(vm_dir),
            _ => Ok(Self { root: None }),
        }
    }

    /// Debian 12's own QEMU has no igb.
    fn backported(vm_dir: &Path) -> Result<Self> {
        let root = vm_dir.join("qemu");
        once(&root, |root| {
            let archive = Archive::of_this_machine()?;
            let backports = format!("{}-backports", archive.codename);
            println!("Fetching QEMU from {backports}");
            let apt = archive.apt(&vm_dir.join("apt"), &[&archive.codename, &backports])?;
            apt.unpack(&apt.with_dependencies(&PACKAGES, &backports)?, root)
        })?;
        Ok(Self { root: Some(root) })
    }

    pub fn command(&self, machine: Machine, kernel: &Path, initramfs: &Path) -> Command {
        let mut qemu = command("timeout");
        qemu.args(["--foreground", TIME_LIMIT]);
        let (program, console) = match machine.is_arm64() {
            true => ("qemu-system-aarch64", "ttyAMA0"),
            false => ("qemu-system-x86_64", "ttyS0"),
        };
        if let Some(root) = &self.root {
            let libraries = format!(
                "{0}/usr/lib/x86_64-linux-gnu:{0}/lib/x86_64-linux-gnu",
                root.display()
            );
            qemu.env("LD_LIBRARY_PATH", libraries);
            qemu.arg(root.join("usr/bin").join(program));
            for firmware in ["usr/share/qemu", "usr/share/seabios"] {
                qemu.arg("-L").arg(root.join(firmware));
            }
        } else {
            qemu.arg(program);
        }
        // Emulation gives the same guest everywhere, and needs no privilege.
        qemu.args(
            "-accel tcg -smp 2 -m 3G -nodefaults -no-reboot -display none -serial stdio".split(' '),
        );
        qemu.arg("-kernel").arg(kernel);
        qemu.arg("-initrd").arg(initramfs);
        qemu.arg("-append").arg(format!(
            "console={console} loglevel=3 oops=panic panic=-1 mitigations=off ripwire.vm={}",
            machine.name()
        ));
        qemu.args([
            "-virtfs",
            "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap",
        ]);
        qemu.args(hardware(machine).split_whitespace());
        qemu.stdin(Stdio::null());
        qemu
    }
}

fn hardware(machine: Machine) -> String {
    match machine {
        Machine::Stable => (0..4).map(|number| card(number, VIRTIO)).collect(),
        // A server's processor, without the pointer authentication of `max`, which is slow to emulate.
        Machine::Arm64 | Machine::Arm64LargePages => "-machine virt -cpu neoverse-n1".into(),
        Machine::Current => {
            let wires = ["igb", VIRTIO_WITH_DMA].map(|model| [[model, VIRTIO]; WIRES_OF_A_KIND]);
            let models = wires.as_flattened().as_flattened().iter().enumerate();
            // igb needs PCI Express, where a port holds one card.
            let cards = models.map(|(number, model)| {
                format!("-device pcie-root-port,id=port{number},chassis={number},io-reserve=0 ")
                    + &card(number, &format!("{model},bus=port{number}"))
            });
            format!("-machine q35 -cpu max {}", String::from_iter(cards))
        }
    }
}

/// Cards 0 and 1 share a wire, and so on. The tests know them by their addresses.
fn card(number: usize, device: &str) -> String {
    format!(
        "-netdev hubport,id=card{number},hubid={} \
         -device {device},netdev=card{number},romfile=,mac=02:72:69:70:00:{number:02x} ",
        number / 2
    )
}
