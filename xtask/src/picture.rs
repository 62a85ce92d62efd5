//! The README's picture, which is the output of a real run of the demo.

use std::fs;

use anyhow::Result;

use crate::shell::{as_root, cargo, read, root, run, target_dir};

const PICTURE: &str = "docs/images/demo.svg";

pub fn draw() -> Result<()> {
    run(&mut cargo("build --release --locked"))?;
    let mut demo = as_root(target_dir().join("release/ripwire"));
    let output = read(demo.arg("demo").env("CLICOLOR_FORCE", "1"))?;
    let screen = format!("$ sudo ripwire demo\n{}", output.trim_end());

    let terminal = anstyle_svg::Term::new().palette(anstyle_svg::WIN10_CONSOLE);
    fs::create_dir_all(root().join("docs/images"))?;
    fs::write(root().join(PICTURE), terminal.render_svg(&screen))?;
    println!("{output}\nWrote {PICTURE}");
    Ok(())
}
