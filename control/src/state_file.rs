//! State that outlives the process. The file is replaced by renaming, so a kill leaves either the
//! old state or the new. Its first line names the boot, outside which its times mean nothing.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use rustix::fs::{Mode, OFlags, open};
use serde::{Deserialize, Serialize};
use tracing::warn;

const TITLE: &[u8] = b"ripwire state of boot ";
/// Far more than the largest table takes.
const LARGEST: u64 = 1 << 30;

/// Names the version of state that is kept as JSON.
#[derive(Serialize, Deserialize)]
pub(crate) enum Versioned<T> {
    V1(T),
}

#[derive(Debug, Clone)]
pub struct StateFile {
    path: PathBuf,
    header: Vec<u8>,
}

impl StateFile {
    pub fn new(path: PathBuf) -> Self {
        let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let header = [TITLE, boot.trim_ascii(), b"\n"].concat();
        let path = linux::held::reach(&path);
        Self { path, header }
    }

    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    /// Gives the state to `resume`, if there is any. A file that is of no use is logged.
    pub fn load<T, E: Display>(&self, resume: impl FnOnce(&[u8]) -> Result<T, E>) -> Option<T> {
        let cause = match self.read() {
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            Err(error) => error.to_string(),
            Ok(bytes) => match bytes.strip_prefix(self.header.as_slice()).map(resume) {
                Some(Ok(resumed)) => return Some(resumed),
                Some(Err(error)) => error.to_string(),
                None if bytes.starts_with(TITLE) => "it is from an earlier boot".to_owned(),
                None => "it is damaged".to_owned(),
            },
        };
        let path = self.path.display();
        warn!("starting afresh, without the saved state in {path}: {cause}");
        None
    }

    /// Root reads here too, and the control process may have put anything in the file's place.
    fn read(&self) -> io::Result<Vec<u8>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = File::from(open(&self.path, flags, Mode::empty())?);
        let found = handle.metadata()?;
        if !found.is_file() || found.nlink() > 1 || found.len() > LARGEST {
            return Err(io::Error::other("it is no file that ripwire wrote"));
        }
        let mut bytes = Vec::new();
        let file = File::open(linux::held::path_of(&handle))?;
        file.take(found.len()).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Replaces the file. There is no need to sync it, since a power cut ends the boot.
    pub fn write(&self, state: &[u8]) -> io::Result<()> {
        let mut options = File::options();
        options.write(true).create_new(true).mode(0o600);
        let write = || {
            // What is there may be a link, and is never written through.
            let _ = fs::remove_file(self.draft());
            let mut draft = options.open(self.draft())?;
            draft.write_all(&self.header)?;
            draft.write_all(state)?;
            fs::rename(self.draft(), &self.path)
        };
        write().map_err(|error| {
            let message = format!("cannot save state in {}: {error}", self.path.display());
            io::Error::new(error.kind(), message)
        })
    }

    pub fn remove(&self) {
        for path in [&self.path, &self.draft()] {
            if let Err(error) = fs::remove_file(path)
                && error.kind() != ErrorKind::NotFound
            {
                warn!("cannot remove {}: {error}", path.display());
            }
        }
    }

    fn draft(&self) -> PathBuf {
        self.path.with_added_extension("new")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(file: &StateFile) -> Option<Vec<u8>> {
        file.load(|state| io::Result::Ok(state.to_vec()))
    }

    #[test]
    fn the_last_state_comes_back_although_a_later_write_was_cut_short() {
        let dir = tempfile::tempdir().unwrap();
        let file = StateFile::new(dir.path().join("state"));
        file.write(b"first").unwrap();
        file.write(b"second").unwrap();
        fs::write(file.draft(), b"thi").unwrap();
        assert_eq!(load(&file).unwrap(), b"second");

        file.remove();
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    }

    #[test]
    fn state_from_an_earlier_boot_is_passed_over() {
        let dir = tempfile::tempdir().unwrap();
        let file = StateFile::new(dir.path().join("state"));
        let header = [TITLE, b"another\n"].concat();
        let earlier = StateFile {
            header,
            ..file.clone()
        };
        earlier.write(b"routes").unwrap();
        assert_eq!(load(&file), None);
    }
}
