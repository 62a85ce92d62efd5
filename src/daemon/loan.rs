//! A `run_dir` or `pin_dir` that others use too, such as `/run` or `/sys/fs/bpf` itself.
//!
//! Such a folder is only lent to the user's group. What it was like is kept in the name of an empty
//! folder of root's inside it, which outlives a crash, and which bpffs can hold.

use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use super::user::User;

/// Sticky, and all for the group.
pub const SHARED: u32 = 0o1070;
const SET_GROUP: u32 = 0o2000;
const RECEIPT: &str = "ripwire_was_";

/// Empty at boot, and everybody's all the same.
const SYSTEM_BPFFS: &str = "/sys/fs/bpf";

pub fn is_used_by_others(folder: &Path, is_ours: fn(&str) -> bool) -> bool {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.any(|entry| !entry.file_name().to_str().is_some_and(is_ours))
        || (folder.canonicalize()).is_ok_and(|real| real == Path::new(SYSTEM_BPFFS))
}

/// The group whose members would lose something by a loan.
pub fn group_in_the_way(folder: &Path, user: User) -> Option<u32> {
    let found = fs::metadata(folder).ok()?;
    let matters = found.mode() >> 3 & !found.mode() & 0o7 != 0 || found.mode() & SET_GROUP != 0;
    let is_another = ![0, user.gid.as_raw()].contains(&found.gid());
    (matters && is_another && !is_open_to(&found, user) && Receipt::find(folder).is_none())
        .then_some(found.gid())
}

pub fn lend(folder: &Path, user: User) -> io::Result<()> {
    let found = fs::metadata(folder)?;
    if is_open_to(&found, user) {
        return Ok(());
    }
    if Receipt::find(folder).is_none() {
        let (gid, mode) = (found.gid(), found.mode() & 0o7777);
        fs::create_dir(folder.join(format!("{RECEIPT}{gid}_{mode:o}")))?;
    }
    chown(folder, None, Some(user.gid.as_raw()))?;
    fs::set_permissions(folder, Permissions::from_mode(found.mode() | SHARED))
}

/// Does nothing to a folder that was not lent.
pub fn give_back(folder: &Path) -> io::Result<()> {
    let Some(Receipt { path, gid, mode }) = Receipt::find(folder) else {
        return Ok(());
    };
    fs::set_permissions(folder, Permissions::from_mode(mode))?;
    chown(folder, None, Some(gid))?;
    fs::remove_dir(path)
}

fn is_open_to(folder: &Metadata, user: User) -> bool {
    user == User::ROOT || folder.uid() == user.uid.as_raw() || folder.mode() & 0o007 == 0o007
}

struct Receipt {
    path: PathBuf,
    gid: u32,
    mode: u32,
}

impl Receipt {
    fn find(folder: &Path) -> Option<Self> {
        fs::read_dir(folder).ok()?.flatten().find_map(|entry| {
            let name = entry.file_name();
            let (gid, mode) = name.to_str()?.strip_prefix(RECEIPT)?.split_once('_')?;
            // The user could make one too.
            (entry.metadata().ok()).filter(|found| found.is_dir() && found.uid() == 0)?;
            Some(Self {
                path: entry.path(),
                gid: gid.parse().ok()?,
                mode: u32::from_str_radix(mode, 8).ok()?,
            })
        })
    }
}
