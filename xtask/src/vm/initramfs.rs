//! What a guest boots into, before it sees this machine's files.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::kernel::Kernel;
use crate::shell::{self, command, run};

/// What the guest needs to reach the files. It loads the other modules from there.
const BOOT_MODULES: [&str; 4] = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];

/// `root` is the folder that becomes the guest's `/`.
pub fn pack(dir: &Path, kernel: &Kernel, root: &Path, script: &str) -> Result<PathBuf> {
    let (tree, archive) = (dir.join("initramfs"), dir.join("initramfs.cpio"));
    let _ = fs::remove_dir_all(&tree);
    fs::create_dir_all(tree.join("modules"))?;
    for (place, module) in kernel.module_files(&BOOT_MODULES)?.iter().enumerate() {
        let name = module.file_name().unwrap_or_default().display();
        fs::copy(module, tree.join(format!("modules/{place:02}-{name}")))?;
    }
    fs::copy(root.join("bin/busybox"), tree.join("busybox"))
        .context("busybox-static is not installed")?;
    // The guest would follow a link within its own root.
    let write_path = |name, path: &Path| -> Result<()> {
        let path = path.canonicalize()?;
        Ok(fs::write(
            tree.join(name),
            path.as_os_str().as_encoded_bytes(),
        )?)
    };
    write_path("guest-root", root)?;
    write_path("all-modules", &kernel.modules())?;
    write_path("checkout", shell::root())?;
    write_path("build", &shell::target_dir())?;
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
