//! What a guest boots into, before it sees this machine's files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::kernel::Kernel;
use crate::shell::{command, run};

/// What the guest needs to reach the files. It loads the other modules from there.
const BOOT_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];

pub fn pack(dir: &Path, kernel: &Kernel, script: &str) -> Result<PathBuf> {
    let (tree, archive) = (dir.join("initramfs"), dir.join("initramfs.cpio"));
    let _ = fs::remove_dir_all(&tree);
    fs::create_dir_all(tree.join("modules"))?;
    for (place, module) in kernel.module_files(&BOOT_MODULES)?.iter().enumerate() {
        let name = module.file_name().unwrap_or_default().display();
        fs::copy(module, tree.join(format!("modules/{place:02}-{name}")))?;
    }
    fs::copy("/bin/busybox", tree.join("busybox")).context("busybox-static is not installed")?;
    fs::write(
        tree.join("all-modules"),
        kernel.modules().as_os_str().as_encoded_bytes(),
    )?;
    fs::write(tree.join("tests"), script)?;
    fs::write(tree.join("init"), include_str!("init.sh"))?;
    fs::set_permissions(tree.join("init"), fs::Permissions::from_mode(0o755))?;
    let mut cpio = command("sh");
    run(cpio
        .args(["-c", "find . | cpio --quiet -o -H newc"])
        .current_dir(&tree)
        .stdout(fs::File::create(&archive)?))?;
    Ok(archive)
}
