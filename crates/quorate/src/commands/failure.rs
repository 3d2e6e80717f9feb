//! How a command ends when it does not succeed.

use std::{fmt::Display, process::ExitCode};

use quorate_client::{ConfigError, Error};

use super::output;

/// An exit status, and what to tell the user: the cause and the remedy.
#[derive(Debug)]
pub(crate) struct Failure {
    status: u8,
    message: Option<String>,
}

impl Failure {
    /// Refused, not found or failed: exit status 1.
    pub(crate) fn new(message: impl Display) -> Self {
        Self { status: 1, message: Some(message.to_string()) }
    }

    /// Wrong usage: exit status 2.
    pub(crate) fn usage(message: impl Display) -> Self {
        Self { status: 2, ..Self::new(message) }
    }

    /// The request may or may not take effect: exit status 3.
    pub(crate) fn unknown(message: impl Display) -> Self {
        Self { status: 3, ..Self::new(message) }
    }

    /// Ends with this status, and has nothing to add.
    pub(crate) fn silent(status: u8) -> Self {
        Self { status, message: None }
    }

    pub(crate) fn report(self) -> ExitCode {
        if let Some(message) = self.message {
            output::note(format_args!("error: {message}"));
        }
        ExitCode::from(self.status)
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.message.as_deref().unwrap_or_default())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::OutcomeUnknown(_) => Self::unknown(error),
            _ => Self::new(error),
        }
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::new(error)
    }
}
