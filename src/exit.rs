//! How a command ends: the exit codes that scripts rely on.

use std::process::ExitCode;

use control::api::{Error, Refusal};

/// A failure that has an exit code of its own. Any other exits with 1.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// The command line makes no sense. clap uses the same code.
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    InvalidConfiguration(String),
    #[error("{0}")]
    NotRunning(String),
    #[error("{0}")]
    NotPermitted(String),
}

pub fn code(error: &anyhow::Error) -> ExitCode {
    match error.downcast_ref() {
        Some(config::Failure::InvalidConfiguration(_)) => return ExitCode::from(3),
        Some(config::Failure::NotPermitted(_)) => return ExitCode::from(5),
        None => {}
    }
    let code = match (error.downcast_ref(), error.downcast_ref()) {
        (Some(Failure::Usage(_)), _)
        | (_, Some(Error::Refused(Refusal::NoSuchInterface { .. }))) => 2,
        (Some(Failure::InvalidConfiguration(_)), _)
        | (_, Some(Error::Refused(Refusal::InvalidConfiguration(_)))) => 3,
        (Some(Failure::NotRunning(_)), _)
        | (_, Some(Error::NotRunning(_) | Error::Silent | Error::HungUp)) => 4,
        (Some(Failure::NotPermitted(_)), _)
        | (_, Some(Error::Closed(_) | Error::Refused(Refusal::NotPermitted))) => 5,
        _ => 1,
    };
    ExitCode::from(code)
}
