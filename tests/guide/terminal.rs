//! The reader's root shell, with a network, processes and a `/run` of its own.

use std::io::{PipeWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fs, io};

use anyhow::{Context, ensure};
use lab::{PATIENCE, Process, Result, wait_until, wait_within};

use super::output::agrees;
use super::page::Step;
use crate::support::{RIPWIRE, new_lab};

/// The shell is the first process of its PID namespace, so all that it started ends with it.
const UNSHARE: &str = "--mount --pid --fork --kill-child --mount-proc bash";

pub struct Terminal {
    keyboard: PipeWriter,
    dir: PathBuf,
    typed: usize,
    _shell: Process,
}

impl Terminal {
    pub fn open() -> Result<Self> {
        let machine = new_lab()?.host("machine")?;
        let dir = machine.lab().new_dir("terminal")?;
        let installed = Path::new(RIPWIRE).parent().context("no folder")?.display();
        let (input, keyboard) = io::pipe()?;
        let mut unshare = machine.command("unshare");
        unshare
            .args(UNSHARE.split(' '))
            .env("PATH", format!("{installed}:{}", env::var("PATH")?))
            .env("HOME", &dir)
            .env("VTYSH_HISTFILE", dir.join("history"))
            .current_dir(&dir)
            .stdin(input);
        let mut terminal = Self {
            _shell: machine.spawn(&mut unshare)?,
            keyboard,
            dir,
            typed: 0,
        };
        writeln!(terminal.keyboard, "set -E; trap 'failed=1' ERR")?;
        terminal.run("mount -t tmpfs tmpfs /run")?;
        Ok(terminal)
    }

    /// A command whose output is shown is repeated until it agrees, as a reader would wait for the
    /// network. After one that never does, the rest still run, so that one failure reports them all.
    pub fn follow<'a>(&mut self, steps: impl Iterator<Item = &'a Step>) -> Result<()> {
        let (mut compared, mut differences) = (0, String::new());
        for step in steps {
            let Some(shown) = &step.output else {
                self.take(step).with_context(|| differences.clone())?;
                continue;
            };
            // Under emulation ripwire takes long to start.
            let patience = match (differences.is_empty(), compared) {
                (true, 0) => 3 * PATIENCE,
                (true, _) => PATIENCE,
                (false, _) => Duration::from_secs(3),
            };
            let what = format!("`{}` prints\n{shown}", step.commands);
            let outcome = wait_within(patience, &what, || {
                let printed = self.take(step)?;
                ensure!(agrees(shown, &printed), "it prints\n{printed}");
                println!("$ {}\n{printed}", step.commands);
                Ok(Some(()))
            });
            differences.extend(outcome.err().map(|error| format!("{error}\n")));
            compared += 1;
        }
        ensure!(differences.is_empty(), differences);
        ensure!(compared > 0, "the page shows no output");
        Ok(())
    }

    /// No namespace, no file in `/run` and no program may outlast the page's last step.
    pub fn expect_nothing_left(&mut self) -> Result<()> {
        wait_until("the page has cleaned up", || {
            let left = self.run(
                "find /run -mindepth 1 ! -path /run/netns ! -path '/run/mount*'
                 ps -N --pid 1 -C ps -o comm=  || true",
            )?;
            ensure!(left.is_empty(), "it leaves\n{left}");
            Ok(true)
        })
    }

    fn take(&mut self, step: &Step) -> Result<String> {
        match &step.place {
            Some(place) => self.run(&format!(
                "on {place} bash -e <<'STEP'\n{}\nSTEP",
                step.commands
            )),
            None => self.run(&step.commands),
        }
    }

    /// Returns what the commands print, if each of them succeeds.
    pub fn run(&mut self, commands: &str) -> Result<String> {
        self.typed += 1;
        let stem = self.dir.join(self.typed.to_string());
        let file = |ending| stem.with_extension(ending);
        fs::write(file("sh"), format!("{commands}\n"))?;
        writeln!(
            self.keyboard,
            "failed=0; . {0}.sh </dev/null &>{0}.out; echo $failed >{0}.failed",
            stem.display()
        )?;
        let failed = wait_within(2 * PATIENCE, &format!("`{commands}` ends"), || {
            Ok(fs::read(file("failed"))?
                .first()
                .map(|digit| *digit != b'0'))
        })?;
        let printed = fs::read_to_string(file("out"))?;
        ensure!(!failed, "`{commands}` fails:\n{printed}");
        Ok(printed)
    }
}
