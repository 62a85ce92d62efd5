//! Huge pages that are reserved for the length of a run.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};

const POOL: &str = "/sys/kernel/mm/hugepages/hugepages-2048kB/nr_hugepages";
const PAGE_MIB: usize = 2;

pub struct HugePages {
    /// Puts the pool back once its input closes, which it does even if this process is killed.
    keeper: Child,
}

impl HugePages {
    /// Adds to the machine's pool.
    pub fn reserve(mib: usize) -> Result<Self> {
        Self::add_to(Path::new(POOL), mib.div_ceil(PAGE_MIB))
    }

    fn add_to(pool: &Path, pages: usize) -> Result<Self> {
        let count = || -> Result<usize> {
            let text = fs::read_to_string(pool).context("the kernel offers none of 2 MiB")?;
            Ok(text.trim().parse()?)
        };
        let before = count()?;
        let keeper = Command::new("sh")
            .args(["-c", r#"read -r _; echo "$1" > "$2""#, "sh"])
            .arg(before.to_string())
            .arg(pool)
            .stdin(Stdio::piped())
            .stderr(Stdio::null())
            // Out of reach of the terminal's Ctrl-C.
            .process_group(0)
            .spawn()
            .context("cannot run sh")?;
        let reserved = Self { keeper };
        fs::write(pool, (before + pages).to_string()).context("cannot enlarge the pool")?;
        let got = count()?.saturating_sub(before);
        ensure!(got >= pages, "the kernel found only {got} of {pages}");
        Ok(reserved)
    }
}

impl Drop for HugePages {
    fn drop(&mut self) {
        // This closes the input first. The kernel frees pages in use when their user ends.
        let _ = self.keeper.wait();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pool_is_put_back_when_its_owner_ends_without_a_word() -> Result<()> {
        let pool = tempfile::NamedTempFile::new()?;
        fs::write(&pool, "3\n")?;
        let mut pages = HugePages::add_to(pool.path(), 512)?;
        assert_eq!(fs::read_to_string(&pool)?, "515");

        // All that a killed process does.
        drop(pages.keeper.stdin.take());
        pages.keeper.wait()?;
        assert_eq!(fs::read_to_string(&pool)?, "3\n");
        Ok(())
    }
}
