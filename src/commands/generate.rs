//! The manual pages and shell completions that packages carry.

use std::fs;
use std::path::Path;

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;

pub fn run(command: Command, folder: &Path) -> anyhow::Result<()> {
    write(command, folder).with_context(|| format!("cannot write into {}", folder.display()))
}

fn write(command: Command, folder: &Path) -> std::io::Result<()> {
    let (pages, completions) = (folder.join("man"), folder.join("completions"));
    fs::create_dir_all(&pages)?;
    fs::create_dir_all(&completions)?;
    clap_mangen::generate_to(command.clone(), pages)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut command.clone(), "ripwire", &completions)?;
    }
    Ok(())
}
