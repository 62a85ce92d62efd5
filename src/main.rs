//! The `ripwire` command.

fn main() {}
