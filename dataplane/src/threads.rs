//! Named threads.

use std::thread::JoinHandle;

use crate::error::{Doing, Error};

pub fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, Error> {
    std::thread::Builder::new()
        .name(name.to_owned())
        .spawn(work)
        .doing("start a thread")
}
