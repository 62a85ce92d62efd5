//! Writes each target's seeds into its corpus, below the folder that the argument names.

use std::path::PathBuf;

fn main() -> std::io::Result<()> {
    let corpora = PathBuf::from(std::env::args_os().nth(1).unwrap_or_default());
    for target in ripwire_fuzz::TARGETS {
        let corpus = corpora.join(target.name);
        std::fs::create_dir_all(&corpus)?;
        for (number, seed) in (target.seeds)().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{number}")), seed)?;
        }
    }
    Ok(())
}
