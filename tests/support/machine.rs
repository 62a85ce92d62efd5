//! Tests share the machine, but a few need it to themselves.

use std::any::Any;
use std::cell::OnceCell;
use std::sync::{PoisonError, RwLock};

static MACHINE: RwLock<()> = RwLock::new(());

thread_local! {
    /// Each test has a thread, so this is given up when the test ends.
    static CLAIM: OnceCell<Box<dyn Any>> = const { OnceCell::new() };
}

pub fn share() {
    claim(|| Box::new(MACHINE.read().unwrap_or_else(PoisonError::into_inner)));
}

/// For a test in which a program that is kept waiting loses packets. Call it before making a lab.
pub fn run_alone() {
    claim(|| Box::new(MACHINE.write().unwrap_or_else(PoisonError::into_inner)));
}

fn claim(lock: impl FnOnce() -> Box<dyn Any>) {
    CLAIM.with(|claim| _ = claim.get_or_init(lock));
}
