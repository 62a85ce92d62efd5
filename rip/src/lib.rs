//! RIP and RIPng: wire formats and the state machine, with no I/O.
