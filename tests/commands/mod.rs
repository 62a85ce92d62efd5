//! The `ripwire` binary, used as an operator would.

mod supervisor;
